"""Normalisation."""

import xarray as xr

from msi_dask import engine
from msi_dask.cube import as_cube, record
from msi_dask.errors import check_choice
from msi_dask.kernels import normalization

__all__ = ["normalize"]


def normalize(cube: xr.DataArray, *, method: str = "tic") -> xr.DataArray:
    """Divide every spectrum by its total. One whose total is 0 or less becomes zeros."""
    cube = as_cube(cube)
    check_choice("method", method, ["tic"])
    result = engine.map_pixels(cube, normalization.normalize, normalization.totals, slice(None))
    return record(result, cube, "normalize", method=method)
