"""Smoothing along the rows. Spectra are reflected at their ends, which keeps their totals."""

import numpy as np

from msi_dask.kernels.dispatch import Array, ndimage, twinned


def savitzky_golay_weights(half: int, order: int) -> np.ndarray:
    """The centre value of a least-squares polynomial, as weights (Race 2016, §1.6.2)."""
    positions = np.linspace(-1, 1, 2 * half + 1)
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(positions, min(order, 2 * half)))
    return basis @ basis[half]


@twinned
def convolve(rows: Array, weights: Array) -> Array:
    """Filter with an odd number of symmetric weights."""
    return ndimage(rows).correlate1d(rows, weights, axis=1, mode="reflect")
