"""Smoothing along m/z."""

import functools

import xarray as xr

from msi_dask import engine
from msi_dask.cube import as_cube, record
from msi_dask.errors import check_choice
from msi_dask.kernels import smoothing
from msi_dask.kernels.piecewise import Piecewise
from msi_dask.preprocess import windows

__all__ = ["smooth"]


def smooth(
    cube: xr.DataArray,
    *,
    method: str = "savitzky_golay",
    window: float | None = None,
    unit: str | None = None,
) -> xr.DataArray:
    """Smooth every spectrum."""
    cube = as_cube(cube)
    check_choice("method", method, ["savitzky_golay"])
    if windows.passes_through(cube, "smooth"):
        return cube
    halves = windows.half_windows(cube, window, unit, windows.SMOOTHING)
    weights = functools.partial(smoothing.savitzky_golay_weights, order=2)
    pieces = windows.derive(windows.pieces, halves, 1, weights)
    result = engine.map_pixels(cube, Piecewise(smoothing.convolve), pieces)
    return record(result, cube, "smooth", method=method, window=window, unit=unit)
