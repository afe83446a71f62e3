"""Each pass is a loop over whole slices, since only that form is vectorised."""

import numpy as np

from msi_dask.kernels.compiled.options import jit, jit_sums
from msi_dask.kernels.compiled.padding import STRETCH, reflected

_LONGEST_DIRECT_MEAN = 8


def convolve(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out, spare = np.empty_like(rows), np.empty(STRETCH + len(weights), rows.dtype)
    _convolve(rows, weights.astype(rows.dtype), spare, out)
    return out


def moving_mean(rows: np.ndarray, half: int) -> np.ndarray:
    if half <= _LONGEST_DIRECT_MEAN:
        return convolve(rows, np.full(2 * half + 1, 1 / (2 * half + 1)))
    out = np.empty_like(rows)
    _moving_mean(rows, half, np.empty(rows.shape[1] + 2 * half + 1, rows.dtype), out)
    return out


def dilated(rows: np.ndarray, taps: np.ndarray, step: int, adjoint: bool) -> np.ndarray:
    out = np.zeros_like(rows)
    shifts = np.arange(len(taps)) * (-step if adjoint else step) % rows.shape[1]
    _dilated(rows, taps.astype(rows.dtype), shifts, out)
    return out


def garrote(rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    out = np.empty_like(rows)
    _garrote(rows, limits, out)
    return out


@jit
def _convolve(rows: np.ndarray, weights: np.ndarray, spare: np.ndarray, out: np.ndarray) -> None:
    half, n = len(weights) // 2, rows.shape[1]
    for r in range(len(rows)):
        for start in range(0, n, STRETCH):
            stop = min(start + STRETCH, n)
            x = reflected(rows[r], start - half, stop + half, spare)
            _weigh(x, weights, out[r, start:stop])


@jit_sums
def _weigh(x: np.ndarray, w: np.ndarray, out: np.ndarray) -> None:
    """Two pairs of weights to a pass, which halves the traffic through ``out``."""
    last, middle, k = len(w) - 1, len(w) // 2, 0
    centre, a = x[middle:], w[middle]
    for i in range(len(out)):
        out[i] = a * centre[i]
    while k + 2 <= middle:
        left, right, a, b = x[k:], x[last - k - 1 :], w[k], w[k + 1]
        for i in range(len(out)):
            out[i] += a * (left[i] + right[i + 1]) + b * (left[i + 1] + right[i])
        k += 2
    if k < middle:
        left, right, a = x[k:], x[last - k :], w[k]
        for i in range(len(out)):
            out[i] += a * (left[i] + right[i])


@jit
def _moving_mean(rows: np.ndarray, half: int, spare: np.ndarray, out: np.ndarray) -> None:
    n, size = rows.shape[1], 2 * half + 1
    for r in range(len(rows)):
        x = reflected(rows[r], -half, n + half + 1, spare)
        entering, total, share = x[size:], 0.0, 1 / size
        for i in range(size):
            total += x[i]
        for i in range(n):
            out[r, i] = total * share
            total += np.float64(entering[i]) - x[i]


@jit
def _dilated(rows: np.ndarray, taps: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    for r in range(len(rows)):
        for k in range(len(taps)):
            turn = rows.shape[1] - shifts[k]
            add_multiple(rows[r, shifts[k] :], taps[k], out[r, :turn])
            add_multiple(rows[r, : shifts[k]], taps[k], out[r, turn:])


@jit_sums
def add_multiple(x: np.ndarray, weight: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += weight * x[i]


@jit
def _garrote(rows: np.ndarray, limits: np.ndarray, out: np.ndarray) -> None:
    for r in range(len(rows)):
        limit = limits[r]
        for i in range(rows.shape[1]):
            x = rows[r, i]
            out[r, i] = x - limit * (limit / x) if abs(x) > limit else x - x
