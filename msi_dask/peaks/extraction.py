"""Peak intensities in every pixel: peak tables and ion images (Race 2016, §2.5.6, §3.2)."""

import os
from collections.abc import Sequence

import numpy as np
import xarray as xr

from msi_dask import engine
from msi_dask.cube import as_cube, mz_values, record
from msi_dask.kernels import extraction

__all__ = ["extract_peaks", "ion_image"]


def extract_peaks(
    cube: xr.DataArray,
    peaks: xr.Dataset | Sequence[float] | str | os.PathLike[str],
    *,
    ppm: float | None = None,
) -> xr.DataArray:
    """The peak table."""
    cube = as_cube(cube)
    axis = mz_values(cube)
    if isinstance(peaks, xr.Dataset):
        mz, left, right = (peaks[name].values for name in ("mz", "left", "right"))
    else:
        left = right = mz = np.sort(np.asarray(peaks, float))
    if ppm is not None:
        left, right = mz * (1 - ppm * 1e-6), mz * (1 + ppm * 1e-6)
    start, stop = np.searchsorted(axis, left), np.searchsorted(axis, right, "right")
    nearest = np.searchsorted((axis[1:] + axis[:-1]) / 2, mz)
    start, stop = np.where(stop > start, [start, stop], [nearest, nearest + 1])
    low = start.min()
    sliver = engine.narrow(cube, slice(low, stop.max())) if len(mz) == 1 else cube
    low = low if len(mz) == 1 else 0
    channels = xr.DataArray(mz, {"mz": mz}, "mz")
    table = engine.map_pixels(
        sliver, extraction.window_sums, start - low, stop - low, axis=channels
    )
    return record(table.assign_attrs(representation="centroid"), cube, "extract_peaks", ppm=ppm)


def ion_image(cube: xr.DataArray, mz: float, *, ppm: float | None = None) -> xr.DataArray:
    """The image of one ion."""
    return extract_peaks(cube, [mz], ppm=ppm).isel(mz=0)
