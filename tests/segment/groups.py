"""Gaussian groups of pixels, for the tests of all segmentations."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

from tests import cubes


def blobs(sizes, width=6, spread=4.0, seed=0):
    """One row of pixels from Gaussian groups, and each pixel's group."""
    rng = np.random.default_rng(seed)
    truth = np.repeat(np.arange(len(sizes)), sizes)
    rows = rng.normal(0, spread, (len(sizes), width))[truth] + rng.normal(size=(len(truth), width))
    return cubes.cube_of(rows.astype(np.float32)[None, None]), truth


def agreement(found, truth):
    return adjusted_rand_score(np.ravel(truth), found.labels.values.ravel())
