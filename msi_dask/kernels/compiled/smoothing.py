"""Each pass is a function over whole slices, since only that form is vectorised."""

import numpy as np

from msi_dask.kernels.compiled.options import jit, jit_sums
from msi_dask.kernels.compiled.padding import STRETCH, reflected


def convolve(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out, spare = np.empty_like(rows), np.empty(STRETCH + len(weights), rows.dtype)
    _convolve(rows, weights.astype(rows.dtype), spare, out)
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
