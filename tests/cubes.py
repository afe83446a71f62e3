"""Small cubes for tests."""

import numpy as np

from msi_dask.cube import make_cube

PEAK_BINS = np.array([30, 75, 120, 165, 210])


def cube_of(values, mask=None, mz=None, **attrs):
    """A NumPy-backed cube from an array (z, y, x, mz), NaN outside the mask."""
    values = np.array(values)
    mask = np.ones(values.shape[:3], bool) if mask is None else mask
    if not mask.all():
        values[~mask] = np.nan
    mz = 100.0 + np.arange(values.shape[3]) if mz is None else mz
    return make_cube(values, mz, mask, (1, 3, 2), attrs)


def rows_of(cube):
    """The measured pixels of a cube or image, as NumPy rows."""
    return cube.values[cube["mask"].values]


def stripes(shape):
    """Three classes side by side."""
    return np.broadcast_to(np.arange(shape[2]) * 3 // shape[2], shape)


def _outline(shape, rng):
    mask = rng.random(shape) > 0.08
    mask[:, :4, :5] = False  # a whole block of the contract's chunking
    return mask


def table(shape=(1, 11, 13), channels=8, seed=0):
    """A positive peak table of three noisy classes, with unmeasured pixels."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(2, 20, (3, channels))[stripes(shape)]
    values = np.abs(values + rng.normal(0, 0.5, values.shape)).astype(np.float32)
    return cube_of(values, _outline(shape, rng), representation="centroid")


def spectra(shape=(1, 11, 13), seed=0):
    """Profile spectra of 240 bins: peaks at PEAK_BINS with σ = 2 bins, a baseline and noise."""
    rng = np.random.default_rng(seed)
    bins = np.arange(240)
    shapes = np.exp(-0.5 * ((bins - PEAK_BINS[:, None]) / 2.0) ** 2)
    heights = rng.uniform(20, 100, (3, 5))[stripes(shape)] * rng.uniform(0.8, 1.2, (*shape, 5))
    values = heights @ shapes + 10 + 15 * np.exp(-bins / 90) + rng.normal(0, 1, (*shape, 240))
    mz = 500 + 0.1 * bins
    return cube_of(values.astype(np.float32), _outline(shape, rng), mz, representation="profile")
