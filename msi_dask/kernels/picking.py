"""Pickers that look for maxima above the local noise. They run on the CPU only."""

from typing import NamedTuple

import numpy as np

from msi_dask.kernels.dispatch import ndimage
from msi_dask.kernels.maxima import local_maxima, local_quantile
from msi_dask.kernels.shapes import FWHM_PER_SIGMA
from msi_dask.kernels.warping import Warp

SAMPLES = 6
"""Samples to a peak width on the even axis of the matched filter."""

_FILTER = 0.5  # as a share of the peak's own width: a full match would merge neighbours
_OPENING, _OFFSET_WINDOW, _NOISE_WINDOW = 8, 50, 100  # in peak widths
_QUARTILE = 0.3186  # of the size of a standard normal value


class Found(NamedTuple):
    """Peaks in order of row and position."""

    row: np.ndarray
    bin: np.ndarray
    """Fractional."""
    score: np.ndarray

    def take(self, keep: np.ndarray) -> "Found":
        return Found(self.row[keep], self.bin[keep], self.score[keep])


class Filtered(NamedTuple):
    """Smoothed spectra less their baseline, and the standard deviation of their noise."""

    signal: np.ndarray
    noise: np.ndarray


def filtered(rows: np.ndarray, warp: Warp) -> Filtered:
    """Apply the matched filter, on the even axis of ``warp``."""
    filters = ndimage(rows)
    sigma = _FILTER * warp.fwhm / FWHM_PER_SIGMA
    smooth = filters.gaussian_filter1d(warp.apply(rows), sigma, axis=1, mode="nearest")
    noise = local_noise(smooth, round(0.67 * warp.fwhm), round(_NOISE_WINDOW * warp.fwhm))
    noise = np.maximum(noise, least_noise(rows))
    window = 2 * round(_OPENING * warp.fwhm / 2) + 1
    above = smooth - filters.grey_opening(smooth, (1, window), mode="nearest")
    # An opening runs below the noise, by up to 1.6 standard deviations.
    offset = np.minimum(local_quantile(above, round(_OFFSET_WINDOW * warp.fwhm), 0.5), 1.6 * noise)
    return Filtered(above - offset, noise)


def local_noise(rows: np.ndarray, lag: int, window: int) -> np.ndarray:
    """The local standard deviation of noise that is independent ``lag`` bins apart.

    It comes from the lower quartile of second differences, which peaks and baseline leave alone.
    """
    lag = min(lag, (rows.shape[1] - 1) // 2)
    if not lag:
        return np.zeros_like(rows)
    bend = np.abs(rows[:, 2 * lag :] + rows[:, : -2 * lag] - 2 * rows[:, lag:-lag])
    quartile = np.pad(local_quantile(bend, window, 0.25), ((0, 0), (lag, lag)), "edge")
    return quartile / (_QUARTILE * 6**0.5)


def least_noise(rows: np.ndarray) -> np.ndarray:
    """A floor for spectra that are mostly flat: a share of their smallest step, or rounding."""
    steps = np.abs(np.diff(rows, axis=1))
    smallest = np.where(steps > 0, steps, np.inf).min(axis=1, keepdims=True, initial=np.inf)
    rounding = 1e-6 * np.abs(rows).max(axis=1, keepdims=True)
    return np.where(np.isfinite(smallest), np.maximum(0.25 * smallest, rounding), 1)


def matched_filter(rows: np.ndarray, fwhm: np.ndarray, snr: float) -> Found:
    """Maxima of the filtered spectra that are ``snr`` high and half as prominent."""
    warp = Warp.of(fwhm, SAMPLES)
    signal, noise = filtered(rows, warp)
    row, at, prominence = local_maxima(signal)
    score = np.minimum(signal[row, at], 2 * prominence) / noise[row, at]
    row, at, score = Found(row, at, score).take(score >= snr)
    return Found(row, warp.bins(vertex(signal, row, at)), score)


def vertex(rows: np.ndarray, row: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The top of the parabola through a maximum and its two neighbours."""
    before, here, after = (rows[row, np.clip(at + i, 0, rows.shape[1] - 1)] for i in (-1, 0, 1))
    bend = 2 * here - before - after
    shift = np.divide(after - before, 2 * bend, np.zeros(len(at)), where=bend > 0)
    return at + np.clip(shift, -0.5, 0.5)
