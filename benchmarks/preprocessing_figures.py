"""How close preprocessing comes to simulated truth, in figures and in pictures."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import ndimage

import msi_dask as md
from benchmarks.harness import ROOT, Bench
from benchmarks.pictures import save

SMOOTHERS = ["savitzky_golay", "gaussian", "mean", "wavelet"]
BASELINES = ["top_hat", "snip", "local_minimum", "local_median", "quantile", "mixture"]
BASELINES += ["convex_hull", "monotone_minimum", "double_exponential", "wavelet"]
DENOISERS = ["gaussian", "median", "bilateral", "total_variation", "adaptive_total_variation"]


def rms(values: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def strongest_peaks(cube: xr.DataArray) -> np.ndarray:
    return md.find_peaks(md.remove_baseline(cube), n_peaks=6)["mz"].values


def spectral_errors(bench: Bench) -> dict[tuple[Any, str], float]:
    """RMS errors with default options, as shares of the noise."""

    def simulated(**options: Any) -> xr.DataArray:
        return md.simulate((4, 8), anatomy="rectangle", **options).intensity.compute()

    raw, clean = simulated(), simulated(noise=0)
    ground, noise = clean - simulated(noise=0, baseline=0), rms(raw - clean)
    errors = {(md.smooth, m): rms(md.smooth(raw, method=m) - clean) / noise for m in SMOOTHERS}
    smoothed = md.smooth(raw).compute()
    for method in BASELINES:
        found = md.estimate_baseline(smoothed, method=method)
        errors[md.remove_baseline, method] = rms(found - ground) / noise
    if not bench.quick:
        draw_baselines(smoothed, ROOT / "docs" / "images" / "baselines.png", (9, 7))
    return errors


def draw_baselines(cube: xr.DataArray, path: Path, size: tuple[float, float]) -> None:
    figure, mz, spectrum = Figure(size, layout="constrained"), cube["mz"], cube[0, 0, 0].values
    axes = figure.subplots(5, 2, sharex=True, sharey=True)
    for ax, method in zip(axes.flat, BASELINES, strict=True):
        baseline = md.estimate_baseline(cube, method=method)[0, 0, 0]
        ax.plot(mz, spectrum, color="0.6", linewidth=0.5)
        ax.plot(mz, baseline, color="#0072b2", linewidth=1.2)
        ax.set_title(method, fontsize=10)
    axes[0, 0].set_ylim(0, 1.5 * np.quantile(spectrum, 0.93))
    figure.supxlabel("m/z", fontsize=10)
    save(figure, path)


def draw_serum(bench: Bench) -> None:
    """Measured spectra, to be looked at with ``--keep``. They stay out of the manual."""
    if "MSI_DASK_TEST_DATA" in os.environ:
        cube = md.smooth(md.open(bench.data("spectra/serum")))
        draw_baselines(cube, bench.folder / "serum-baselines.png", (16, 12))


def image_errors(bench: Bench) -> dict[str, dict[str, float]]:
    """RMS errors inside regions and at their edges, as shares of the noise there."""
    options = {"representation": "centroid", "thin": True, "n_peaks": 12, "gain": 0}
    shape = bench.size((128, 128), (32, 32))
    data = md.simulate(shape, **options).compute()
    truth = md.simulate(shape, ion_noise=0, noise=0, **options).intensity.values
    labels = data["labels"].values
    edge = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    results = {"truth": truth, "noisy": data.intensity.values}
    results |= {method: md.denoise(data.intensity, method=method).values for method in DENOISERS}
    level = np.nanmean(truth, axis=(0, 1, 2))
    misses = {name: (values - truth) / level for name, values in results.items()}
    if not bench.quick:
        channel = np.argsort(np.nanstd(truth, axis=(0, 1, 2)) / level)[-3]
        draw_images({name: values[0, :, :, channel] for name, values in results.items()})
    places = {"Error inside": ~edge & (labels >= 0), "Error at edges": edge & (labels >= 0)}
    return {
        method: {k: rms(misses[method][at]) / rms(misses["noisy"][at]) for k, at in places.items()}
        for method in DENOISERS
    }


def draw_images(images: dict[str, np.ndarray]) -> None:
    figure, top = Figure((8, 4.4), layout="constrained"), 1.2 * np.nanmax(images["truth"])
    axes = figure.subplots(2, 4).ravel()
    for ax, (name, values) in zip(axes, images.items(), strict=False):
        ax.imshow(values, vmin=0, vmax=top, interpolation="nearest")
        ax.set_title(name, fontsize=10)
    for ax in axes:
        ax.set_axis_off()
    save(figure, ROOT / "docs" / "images" / "denoising.png")
