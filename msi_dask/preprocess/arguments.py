"""Arguments that several stages read in the same way."""

import os
from typing import Any

import numpy as np
import xarray as xr

from msi_dask.cube import mz_values
from msi_dask.errors import InputError, check_positive
from msi_dask.io.tables import read_peaks


def peak_list(peaks: Any) -> xr.Dataset:
    if isinstance(peaks, str | os.PathLike):
        return read_peaks(peaks)
    if isinstance(peaks, xr.Dataset):
        return peaks
    masses = np.atleast_1d(np.asarray(peaks))
    if masses.dtype.kind not in "fiu" or masses.ndim != 1 or not masses.size:
        raise InputError("Peaks are a list of m/z values, the result of md.find_peaks or a file.")
    return xr.Dataset(coords={"mz": masses.astype(float)})


def masses_of(peaks: Any) -> np.ndarray:
    return np.unique(peak_list(peaks)["mz"].values)


def peak_windows(cube: xr.DataArray, peaks: Any, ppm: float | None) -> np.ndarray:
    """Where each peak's channels start and stop. A window without any takes the nearest."""
    axis, peaks = mz_values(cube), peak_list(peaks)
    mz, left, right = (peaks.get(name, peaks["mz"]).values for name in ("mz", "left", "right"))
    if ppm is not None:
        left, right = mz * (1 - check_positive("ppm", ppm) * 1e-6), mz * (1 + ppm * 1e-6)
    if len(outside := mz[~((right >= axis[0] * 0.9999) & (left <= axis[-1] * 1.0001))]):
        raise InputError(f"m/z {outside[0]:g} is outside the axis, {axis[0]:g} to {axis[-1]:g}.")
    start, stop = np.searchsorted(axis, left), np.searchsorted(axis, right, "right")
    nearest = np.searchsorted((axis[1:] + axis[:-1]) / 2, mz)
    return np.where(stop > start, [start, stop], [nearest, nearest + 1])
