"""A running extreme of w bins in log₄ w passes, each over four shifted slices.

Only whole slices and ``a if a < b else b`` are vectorised; ``min`` is six times slower.
"""

import numpy as np

from msi_dask.kernels.compiled.options import jit
from msi_dask.kernels.compiled.padding import STRETCH, copy, reflected


def opening(rows: np.ndarray, half: int, subtract: bool) -> np.ndarray:
    half = min(half, rows.shape[1])
    stretch = max(STRETCH, 16 * half)
    out, spare = np.empty_like(rows), np.empty((2, stretch + 4 * half), rows.dtype)
    _opening(rows, half, stretch, subtract, spare, out)
    return out


@jit
def _opening(
    rows: np.ndarray, half: int, stretch: int, subtract: bool, spare: np.ndarray, out: np.ndarray
) -> None:
    n, size = rows.shape[1], 2 * half + 1
    for r in range(len(rows)):
        for start in range(0, n, stretch):
            stop = min(start + stretch, n)
            x, other = reflected(rows[r], start - 2 * half, stop + 2 * half, spare[0]), spare[1]
            length = len(x)
            for side in range(2):
                span = 1
                while span < size:
                    wider = min(4 * span, size)
                    length -= wider - span
                    _widen(x, span, wider, side == 0, other[:length])
                    x, other, span = other, x, wider
            if subtract:
                _difference(rows[r, start:stop], x, out[r, start:stop])
            else:
                copy(x, out[r, start:stop])


@jit
def _widen(x: np.ndarray, span: int, wider: int, lowest: bool, out: np.ndarray) -> None:
    """From the extremes of ``span`` bins to those of ``wider`` bins, at most four times as many."""
    last = wider - span
    b, c, d = x[min(span, last) :], x[min(2 * span, last) :], x[last:]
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
