"""A running extreme of w bins takes log₄ w passes, each over four shifted slices.

Only whole slices and ``a if a < b else b`` are vectorised; ``min`` is six times slower.
"""

from typing import Any

import numpy as np

from msi_dask.kernels.compiled.medians import running_median
from msi_dask.kernels.compiled.options import jit
from msi_dask.kernels.compiled.padding import STRETCH, aligned, copy, reflected


def opening(rows: np.ndarray, half: int, subtract: bool) -> np.ndarray:
    return _extremes(rows, half, 2, subtract)


def local_minimum(rows: np.ndarray, half: int, subtract: bool) -> np.ndarray:
    return _extremes(rows, half, 1, subtract)


def local_median(rows: np.ndarray, half: int, subtract: bool) -> np.ndarray:
    median = running_median(rows, half)
    return rows - median if subtract else median


def snip(rows: np.ndarray, half: int, subtract: bool) -> np.ndarray:
    out, half = np.empty_like(rows), min(half, (rows.shape[1] - 1) // 2)
    _snip(rows, half, rows.dtype.type(0.5), np.empty((2, rows.shape[1]), rows.dtype), out)
    return np.subtract(rows, out, out=out) if subtract else out


def monotone_minimum(rows: np.ndarray, subtract: bool) -> np.ndarray:
    out = np.empty_like(rows)
    _lowest_so_far(rows, out)
    return np.subtract(rows, out, out=out) if subtract else out


def _extremes(rows: np.ndarray, half: int, sides: int, subtract: bool) -> np.ndarray:
    """The running minimum, and with two ``sides`` the running maximum of that."""
    half = min(half, rows.shape[1])
    stretch = max(STRETCH, 16 * half)
    out, spare = np.empty_like(rows), aligned(2, (stretch + 4 * half) // 64 * 64 + 128, rows.dtype)
    _slide(rows, (half, sides, stretch), subtract, spare, out)
    return out


@jit
def _slide(
    rows: np.ndarray,
    sizes: tuple[int, int, int],
    subtract: bool,
    spare: np.ndarray,
    out: np.ndarray,
) -> None:
    half, sides, stretch = sizes
    n, size, reach = rows.shape[1], 2 * half + 1, sides * half
    for r in range(len(rows)):
        for start in range(0, n, stretch):
            stop = min(start + stretch, n)
            x, other = spare[0], spare[1]
            length = len(reflected(rows[r], start - reach, stop + reach, x))
            for side in range(sides):
                span: Any = np.intp(1)  # a literal would compile the pass twice
                while span < size:
                    wider = min(4 * span, size)
                    length -= wider - span
                    whole = (length + 63) // 64 * 64  # no scalar remainder
                    _widen(x, span, wider, side == 0, other[:whole])
                    x, other, span = other, x, wider
            if subtract:
                _difference(rows[r, start:stop], x, out[r, start:stop])
            else:
                copy(x, out[r, start:stop])


@jit
def _widen(x: np.ndarray, span: int, wider: int, lowest: bool, out: np.ndarray) -> None:
    """From the extremes of ``span`` bins to those of ``wider`` bins, at most four times as many."""
    last = wider - span
    # A slice that is not needed repeats the first, which is aligned and so cheap to load.
    b, c, d = x[span * (span < last) :], x[2 * span * (2 * span < last) :], x[last:]
    if lowest:
        for i in range(len(out)):
            p, q, r, s = x[i], b[i], c[i], d[i]
            p, r = p if p < q else q, r if r < s else s
            out[i] = p if p < r else r
    else:
        for i in range(len(out)):
            p, q, r, s = x[i], b[i], c[i], d[i]
            p, r = p if p > q else q, r if r > s else s
            out[i] = p if p > r else r


@jit
def _difference(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = a[i] - b[i]


@jit
def _snip(rows: np.ndarray, half: int, a_half: float, spare: np.ndarray, out: np.ndarray) -> None:
    n = rows.shape[1]
    for r in range(len(rows)):
        x, other = spare[0], spare[1]
        copy(rows[r], x)
        copy(rows[r], other)  # each pass covers all that the one before it changed
        for k in range(half, 0, -1):
            _clip(x, x[k:], x[2 * k :], a_half, other[k : n - k])
            x, other = other, x
        copy(x, out[r])


@jit
def _clip(left: np.ndarray, x: np.ndarray, right: np.ndarray, half: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        value, mean = x[i], (left[i] + right[i]) * half
        out[i] = value if value < mean else mean


@jit
def _lowest_so_far(rows: np.ndarray, out: np.ndarray) -> None:
    for r in range(len(rows)):
        lowest = rows[r, 0]
        for i in range(rows.shape[1]):
            value = rows[r, i]
            lowest = lowest if lowest < value else value
            out[r, i] = lowest
