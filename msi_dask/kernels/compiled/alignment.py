import numpy as np

from msi_dask.kernels.compiled.options import jit


@jit
def count_points(
    lengths: np.ndarray,
    mz: np.ndarray,
    logs: np.ndarray,
    intensity: np.ndarray,
    start: float,
    scale: float,
    first: int,
    low: float,
    high: float,
    same: float,
    nearby: float,
    cells: np.ndarray,
) -> None:
    """Add points to the four sums of their cells. A point of zero intensity is no peak."""
    stop = 0
    for length in lengths:
        begin, stop = stop, stop + length
        last, counted, unmarked = -(2**40), -(2**40), False
        for i in range(begin, stop):
            weight = abs(np.float64(intensity[i]))
            if not (0 < weight < np.inf and low <= mz[i] <= high):
                continue
            cell = np.int64(np.floor((logs[i] - start) * scale)) - first
            sums, crowded = cells[np.uint64(cell)], abs(cell - last) <= nearby
            if crowded and unmarked:
                cells[last, 1] += 1
            unmarked = False
            if abs(cell - counted) > same:
                sums[0] += 1
                sums[1] += crowded
                counted, unmarked = cell, not crowded
            sums[2] += weight
            sums[3] += weight * mz[i]
            last = cell
