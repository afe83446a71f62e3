"""Principal components from merged per-block moments (Race 2016, §3.5)."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from msi_dask import engine
from msi_dask.cube import as_cube, check_same_channels, components, record, with_images
from msi_dask.errors import check_choice
from msi_dask.kernels import moments
from msi_dask.kernels.scaling import Factors
from msi_dask.reduce.common import CHANNEL, count_components, lazy_model, signs
from msi_dask.reduce.scaling import SCALINGS, factors

__all__ = ["pca"]


def pca(
    cube: xr.DataArray, *, n_components: int | None = None, scale: str | None = None
) -> xr.Dataset:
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
    n = count_components(n_components, cube)
    check_choice("scale", scale, (None, *SCALINGS))
    total = engine.reduce_pixels(cube, moments.covariances, moments.merge_moments, tile=1024)
    fit = engine.later(_decompose, total, factors(cube, scale, total), n)
    variables = {
        "loadings": ("component", CHANNEL),
        "explained_variance": ("component",),
        "explained_variance_ratio": ("component",),
        "center": (CHANNEL,),
        "scale": (CHANNEL,),
    }
    model = lazy_model("pca", fit, cube, {"component": n}, variables)
    return record(apply_pca(model, cube), cube, "pca", n_components=n, scale=scale)


def apply_pca(model: xr.Dataset, cube: xr.DataArray) -> xr.Dataset:
    cube = as_cube(cube)
    check_same_channels(cube, model)
    axis = components(model.sizes["component"])
    basis = engine.later(np.transpose, engine.later(np.divide, model.loadings, model["scale"]))
    scores = engine.map_pixels(cube, moments.project, model.center, basis, axis=axis)
    return with_images(model, scores=scores)


class _Fit(NamedTuple):
    center: np.ndarray
    scale: np.ndarray
    loadings: np.ndarray
    explained_variance: np.ndarray
    explained_variance_ratio: np.ndarray


def _decompose(total: moments.Moments, by: Factors, n: int) -> _Fit:
    covariance = total.scatter / max(total.n - 1, 1) / np.outer(by.scale, by.scale)
    variance, vectors = np.linalg.eigh(covariance)
    variance, loadings = np.maximum(variance[::-1][:n], 0), vectors[:, ::-1][:, :n].T
    ratio = variance / (np.trace(covariance) or 1.0)
    return _Fit(*by, loadings * signs(loadings)[:, None], variance, ratio)
