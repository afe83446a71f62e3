"""Baselines."""

import xarray as xr

from msi_dask import engine
from msi_dask.cube import as_cube, record
from msi_dask.errors import check_choice
from msi_dask.kernels import morphology
from msi_dask.kernels.piecewise import Piecewise
from msi_dask.preprocess import windows

__all__ = ["remove_baseline"]


def remove_baseline(
    cube: xr.DataArray,
    *,
    method: str = "top_hat",
    window: float | None = None,
    unit: str | None = None,
) -> xr.DataArray:
    """Subtract the baseline of every spectrum."""
    cube = as_cube(cube)
    check_choice("method", method, ["top_hat"])
    if windows.passes_through(cube, "remove_baseline"):
        return cube
    halves = windows.half_windows(cube, window, unit, windows.BASELINE)
    pieces = windows.derive(windows.pieces, halves, 2)
    result = engine.map_pixels(cube, Piecewise(morphology.opening), pieces, True)
    return record(result, cube, "remove_baseline", method=method, window=window, unit=unit)
