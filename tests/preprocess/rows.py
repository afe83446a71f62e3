"""Stages applied to plain rows."""

import functools

import numpy as np

from tests import cubes
from tests.contract import Case

BINS = np.arange(3000)


def apply(stage, rows, *args, mz=None, **options):
    rows = np.atleast_2d(rows)
    return stage(cubes.cube_of(rows[None, None], mz=mz), *args, **options).values[0, 0]


def peaks(centres, fwhm, heights=1.0, bins=BINS):
    distances = (bins - np.reshape(centres, (-1, 1))) / np.reshape(fwhm, (-1, 1))
    return (np.reshape(heights, (-1, 1)) * 0.5 ** (4 * distances**2)).sum(axis=0)


def noisy(shape, seed=0, dtype=np.float32):
    return np.random.default_rng(seed).normal(5, 3, shape).astype(dtype)


def case(stage, data=cubes.spectra, gpu=True, tolerance=1e-4, **options):
    return Case(functools.partial(stage, **options), data, gpu=gpu, tolerance=tolerance)
