"""Numba twins of `msi_dask.kernels.extraction`."""

import numpy as np

from msi_dask.kernels.compiled.options import jit


@jit
def window_sums(rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    out = np.empty((len(rows), len(start)), rows.dtype)
    for i in range(len(rows)):
        for j in range(len(start)):
            total = 0.0
            for k in range(np.uint64(start[j]), np.uint64(stop[j])):  # unsigned: no wrap-around
                total += rows[i, k]
            out[i, j] = total
    return out


@jit
def window_maxima(rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    out = np.zeros((len(rows), len(start)), rows.dtype)
    for i in range(len(rows)):
        for j in range(len(start)):
            if stop[j] > start[j]:
                highest = rows[i, start[j]]
                for k in range(np.uint64(start[j]), np.uint64(stop[j])):
                    highest = rows[i, k] if rows[i, k] > highest else highest
                out[i, j] = highest
    return out
