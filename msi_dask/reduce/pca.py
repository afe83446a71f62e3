"""Principal components from merged per-block moments (Race 2016, §3.5)."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from msi_dask import engine
from msi_dask.cube import (
    as_cube,
    channel_axis,
    check_same_channels,
    components,
    fitted_channels,
    record,
    with_images,
)
from msi_dask.errors import InputError, check_finite, check_int
from msi_dask.kernels import moments

__all__ = ["pca"]


def pca(cube: xr.DataArray, *, n_components: int | None = None) -> xr.Dataset:
    """Principal component analysis, equal to one done in memory.

    One pass fits and a second projects.

    Parameters
    ----------
    n_components
        How many to keep; by default 20, or all if there are fewer channels.

    Returns
    -------
    A lazy Dataset: ``scores``, ``loadings``, ``explained_variance``,
    ``explained_variance_ratio`` and the channels' ``center``. The largest entry of each
    loading is positive. `apply` projects other data with it.
    """
    cube = engine.reusable(cube)
    channels = channel_axis(cube)
    if n_components is None:
        n_components = min(20, channels.size)
    n = check_int("n_components", n_components)
    if n > channels.size:
        raise InputError(f"n_components is {n}, but there are only {channels.size} channels.")

    total = engine.reduce_pixels(cube, moments.covariances, moments.merge_moments, tile=1024)
    fit = engine.later(_decompose, total, n)
    channels = fitted_channels(channels)
    dim = channels.dims[0]
    model = xr.Dataset(
        {
            "loadings": (("component", dim), engine.lazy_array(fit.loadings, (n, channels.size))),
            "explained_variance": ("component", engine.lazy_array(fit.variance, (n,))),
            "explained_variance_ratio": ("component", engine.lazy_array(fit.ratio, (n,))),
            "center": (dim, engine.lazy_array(fit.center, (channels.size,))),
        },
        coords={**channels.coords, **components(n).coords},
        attrs={"model": "pca"},
    )
    return record(apply_pca(model, cube), cube, "pca", n_components=n)


def apply_pca(model: xr.Dataset, cube: xr.DataArray) -> xr.Dataset:
    cube = as_cube(cube)
    check_same_channels(cube, model)
    axis = components(model.sizes["component"])
    scores = engine.map_pixels(cube, moments.project, model.center, model.loadings.T, axis=axis)
    return with_images(model, scores=scores)


class _Fit(NamedTuple):
    center: np.ndarray
    loadings: np.ndarray
    variance: np.ndarray
    ratio: np.ndarray


def _decompose(total: moments.Moments, n: int) -> _Fit:
    check_finite(total.scatter)
    covariance = total.scatter / max(total.n - 1, 1)
    variance, vectors = np.linalg.eigh(covariance)
    variance, loadings = np.maximum(variance[::-1][:n], 0), vectors[:, ::-1][:, :n].T
    largest = loadings[np.arange(n), np.abs(loadings).argmax(axis=1)]
    ratio = variance / (np.trace(covariance) or 1.0)
    return _Fit(total.mean, loadings * np.sign(largest)[:, None], variance, ratio)
