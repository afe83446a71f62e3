"""Baselines from running minima and maxima (Race 2016, §1.6.3).

Like every baseline kernel, these give the baseline, or with ``subtract`` what lies above it.
A window has ``2 * half + 1`` bins.
"""

from msi_dask.kernels.dispatch import Array, ndimage, twinned


@twinned
def opening(rows: Array, half: int, subtract: bool) -> Array:
    """The window maximum of the window minimum. Subtracting it is the top-hat filter."""
    filters, size = ndimage(rows), 2 * half + 1
    opened = filters.maximum_filter1d(filters.minimum_filter1d(rows, size, axis=1), size, axis=1)
    return rows - opened if subtract else opened
