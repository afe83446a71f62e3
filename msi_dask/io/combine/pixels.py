"""Checks that the stages on whole sections share."""

import numpy as np
import xarray as xr

from msi_dask.cube import SPACE, as_cube, as_image
from msi_dask.errors import InputError


def as_pixels(array: xr.DataArray) -> xr.DataArray:
    """A checked cube or image, whichever ``array`` is."""
    image = isinstance(array, xr.DataArray) and set(array.dims) <= set(SPACE)
    return as_image(array) if image else as_cube(array)


def first_position(array: xr.DataArray, dim: str) -> int:
    """Where ``array`` starts along ``dim``, provided that it goes on pixel by pixel."""
    at = array[dim].values
    if at.dtype.kind not in "iu" or (np.diff(at.astype(np.int64)) != 1).any():
        raise InputError(
            f"The positions along {dim} must be consecutive whole numbers. "
            f"Number them with cube.assign_coords({dim}=range({len(at)}))."
        )
    return int(at[0])


def spatial_coords(array: xr.DataArray) -> dict[str, xr.Variable]:
    return {str(n): c.variable for n, c in array.coords.items() if c.dims and {*c.dims} <= {*SPACE}}
