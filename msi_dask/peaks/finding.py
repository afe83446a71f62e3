"""Finding the peaks that a data set's spectra share."""

import math

import numpy as np
import xarray as xr

from msi_dask.cube import as_cube, is_centroid, log_choice, mz_values, record, restrict
from msi_dask.errors import InputError, check_choice, check_finite, check_int, check_number
from msi_dask.kernels import picking
from msi_dask.kernels.background import most_noise
from msi_dask.kernels.warping import Warp
from msi_dask.kernels.widths import Widths, measure_widths
from msi_dask.peaks.extraction import extract_peaks
from msi_dask.peaks.listing import Summary, centroid_list, profile_list
from msi_dask.peaks.summary import totals
from msi_dask.preprocess import width

__all__ = ["find_peaks"]

_ALL_PIXELS, _EVERY = 20_000, 8


def find_peaks(
    cube: xr.DataArray,
    *,
    method: str = "matched_filter",
    n_peaks: int | None = None,
    snr: float | None = None,
    every: int | None = None,
) -> xr.Dataset:
    """Find the peaks of a data set. This computes, since it decides a shape."""
    return survey(cube, method=method, n_peaks=n_peaks, snr=snr, every=every)[0]


def apply_find_peaks(model: xr.Dataset, cube: xr.DataArray) -> xr.DataArray:
    return extract_peaks(cube, model)


def survey(
    cube: xr.DataArray,
    *,
    method: str = "matched_filter",
    n_peaks: int | None = None,
    snr: float | None = None,
    every: int | None = None,
) -> tuple[xr.Dataset, Summary]:
    """`find_peaks`, and the summary spectra of the same pass."""
    cube = as_cube(cube)
    mz = mz_values(cube)
    check_choice("method", method, ["matched_filter"])
    least = 4.0 if snr is None else check_number("snr", snr)
    n_peaks = None if n_peaks is None else check_int("n_peaks", n_peaks)
    chosen, every = _lattice(cube, every)
    total = totals(chosen).compute()
    check_finite(total.sum)
    summary = Summary(mz, total.n, total.sum / total.n, total.max.astype(np.float64))
    if is_centroid(cube):
        rank = summary.mean * summary.base_peak
        best = np.sort(np.argsort(-rank, kind="stable")[:n_peaks])
        peaks = centroid_list(summary, best)
    else:
        w = measure_widths(summary.mean)
        if len(w.bins):
            w = Widths(*(v[w.fwhm > width._weighted_median(w) / 6] for v in w))
        fwhm = width._along_axis(w, mz)
        typical = float(np.median(fwhm))
        most = most_noise(summary.mean, summary.base_peak, summary.n, typical)
        setting = picking.Setting(Warp.of(fwhm), typical, least, most_noise=most)
        common = picking.matched_filter(summary.mean[None], setting)
        rare = picking.matched_filter(summary.base_peak[None], setting._replace(snr=2 * least, most_noise=None))
        near = np.abs(rare.bin[:, None] - common.bin).min(axis=1, initial=np.inf)
        rare = rare.take(near > fwhm[rare.bin.astype(int)])
        bins, score = np.append(common.bin, rare.bin), np.append(common.score, rare.score / 2)
        best = np.argsort(-score, kind="stable")[:n_peaks]
        best = best[np.argsort(bins[best])]
        if not len(best):
            raise InputError(f"No peak stands {least:g} times above the noise. Lower snr.")
        peaks = profile_list(summary, setting, bins[best], best >= len(common.bin))
    options = {"method": method, "n_peaks": n_peaks, "snr": least, "every": every}
    return record(peaks, cube, "find_peaks", **options), summary


def _lattice(cube: xr.DataArray, every: int | None) -> tuple[xr.DataArray, int]:
    """One pixel in ``every``, spread so evenly that for 8 any 3 × 3 square holds one."""
    mask = cube["mask"].values
    if every is None:
        every = _EVERY if np.count_nonzero(mask) > _ALL_PIXELS else 1
        log_choice("peaks are found on one pixel in", every)
    if check_int("every", every) == 1:
        return cube, 1
    z, y, x = np.ogrid[tuple(slice(size) for size in mask.shape)]
    step = math.isqrt(every - 1) + 1
    lattice = x % every == (step * (z - y)) % every
    return (restrict(cube, lattice), every) if (mask & lattice).any() else (cube, 1)
