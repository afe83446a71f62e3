import numpy as np

from msi_dask.kernels.compiled.options import jit_sums


def totals(rows: np.ndarray) -> np.ndarray:
    out = np.empty(len(rows))
    _totals(rows, out)
    return out


@jit_sums
def _totals(rows: np.ndarray, out: np.ndarray) -> None:
    for r in range(len(rows)):
        total = 0.0
        for i in range(rows.shape[1]):
            total += rows[r, i]
        out[r] = total
