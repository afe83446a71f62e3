"""The main job beside its peers: whole processes, on the same files, in one run."""

import compileall
import importlib.util
import os
import shutil
import tempfile
import tomllib
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from pyimzml.ImzMLWriter import ImzMLWriter
from sklearn.metrics import adjusted_rand_score

import msi_dask as md
from benchmarks import peers
from benchmarks.harness import ROOT, Bench, Usage

K = 6
OURS, M2AIA, SCRIPT, READ = "msi_dask", "pyM2aia, scikit-learn", "Dask script", "Bare read"


def measure(bench: Bench) -> None:
    compileall.compile_dir(Path(md.__file__).parent, quiet=2)  # as pip does on installing
    hard = {"anatomy": "rectangle", "contrast": 0.2, "ion_noise": 0.6}
    shape, n_bins = bench.size(((316, 400), 7677), ((40, 50), 2000))
    tissue = md.simulate(shape, n_bins=n_bins, n_peaks=bench.size(150, 30), **hard)
    path = _write_with_pyimzml(tissue["intensity"], bench.folder / "race.imzML")
    race = _Race(bench)

    _small_things(bench)
    ours = race.ours("imzML", path, tissue)
    steps = tomllib.loads((race.out / "recipe.toml").read_text("utf-8"))["clean"]
    smoothing, baseline = (step["window"] for step in steps[:2])
    if importlib.util.find_spec("m2aia"):
        peer = race.peer("imzML", M2AIA, tissue, peers.m2aia, path, baseline)
        bench.target("`run` against pyM2aia", peer.seconds / ours.seconds, at_least=3, unit="×")
    peer = race.peer("imzML", SCRIPT, tissue, peers.dask_script, path, smoothing, baseline)
    bench.target(
        "`run` against the Dask script", peer.seconds / ours.seconds, at_least=10, unit="×"
    )
    bench.target("Memory of `run`", ours.gigabytes, at_most=1.5, unit="GB")

    read = bench.time(lambda: peers.bare_read(str(path)))
    race.rows.append({"Input": "imzML", "Tool": READ, "Seconds": read})
    clean = md.remove_baseline(md.smooth(md.open(path), window=smoothing), window=baseline)
    one_pass = bench.time(md.tic_image(md.normalize(clean)).compute) / read
    bench.target("Smoothing, baseline and TIC against the bare read", one_pass, at_most=4, unit="×")

    store = bench.folder / "race.zarr"
    md.save(md.open(path), store, overwrite=True)
    race.ours("Zarr", store, tissue)
    race.peer("Zarr", SCRIPT, tissue, peers.dask_script_on_store, store, smoothing, baseline)

    shape, points = bench.size(((250, 400), 500), ((40, 50), 30))
    tissue = md.simulate(
        shape, representation="ragged", n_peaks=points, n_noise_peaks=3 * points, **hard
    )
    path = bench.folder / "centroids.imzML"
    if not path.exists():
        md.export(tissue["intensity"], path)
    ours = race.ours("Centroids", path, tissue)
    race.peer("Centroids", SCRIPT, tissue, peers.dask_script_on_centroids, path)
    bench.target("Memory of `run` on the centroids", ours.gigabytes, at_most=2, unit="GB")

    bench.table(race.rows)
    if not bench.quick:
        _chart([row for row in race.rows if row["Input"] == "imzML"])


class _Race:
    """Ours goes first, once to fill the page cache for all, then three times for a median."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.out, self.rows = bench, bench.folder / "race-result", []

    def ours(self, kind: str, path: Path, tissue: xr.Dataset) -> Usage:
        _run(self.bench, path, self.out)
        usage = sorted(_run(self.bench, path, self.out) for _ in range(3))[1]
        return self._row(kind, OURS, usage, md.open(self.out / "result.zarr")["labels"], tissue)

    def peer(
        self, kind: str, tool: str, tissue: xr.Dataset, job: Any, path: Path, *more: int
    ) -> Usage:
        output = self.bench.folder / "labels.npy"
        usage = self.bench.call(job, path, output, K, *more)
        return self._row(kind, tool, usage, np.load(output), tissue)

    def _row(self, kind: str, tool: str, usage: Usage, labels: Any, tissue: xr.Dataset) -> Usage:
        score = adjusted_rand_score(tissue["labels"].values.ravel(), np.ravel(labels))
        figures = {"Seconds": usage.seconds, "Peak GB": usage.gigabytes, "Adjusted Rand": score}
        self.rows.append({"Input": kind, "Tool": tool, **figures})
        return usage


def _run(bench: Bench, path: Path, out: Path) -> Usage:
    """From nothing: no checkpoints, and no index of the header."""
    shutil.rmtree(out, ignore_errors=True)
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, DASK_MSI_DASK__CACHE_DIR=cache),
    ):
        return bench.process("-m", "msi_dask", "run", path, "-o", out, "-k", K)


def _small_things(bench: Bench) -> None:
    tiny = md.export(
        md.simulate((20, 20))["intensity"], bench.folder / "tiny.imzML", overwrite=True
    )
    seconds = min(_run(bench, tiny, bench.folder / "tiny").seconds for _ in range(2))
    bench.target("`run` on a tiny file", seconds, at_most=5, unit="s")
    seconds = min(bench.process("-m", "msi_dask", "--help").seconds for _ in range(3))
    bench.target("`--help`", seconds, at_most=0.3, unit="s")


def _write_with_pyimzml(cube: xr.DataArray, path: Path) -> Path:
    """pyM2aia does not read every writer's files."""
    if not path.exists():
        mz = cube["mz"].values
        with ImzMLWriter(path, mode="continuous", spec_type="profile") as writer:
            for top in range(0, cube.sizes["y"], 40):
                band = cube[0, top : top + 40].values
                for y, x in np.ndindex(band.shape[:2]):
                    writer.addSpectrum(mz, band[y, x], (x + 1, top + y + 1, 1))
    return path


def _chart(rows: list[dict[str, Any]]) -> None:
    rows = sorted(rows, key=lambda row: -row["Seconds"])
    figure = Figure((6.4, 1.9), dpi=110, layout="constrained")
    axes = figure.subplots()
    colors = ["#0072b2" if row["Tool"] == OURS else "#b4bcc6" for row in rows]
    bars = axes.barh([row["Tool"] for row in rows], [row["Seconds"] for row in rows], color=colors)
    axes.bar_label(bars, fmt="%.1f s", padding=4)
    axes.set_title("From 3.9 GB of raw spectra to segments, on two cores", loc="left", size=10)
    axes.set_xticks([])
    axes.margins(x=0.12)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "images" / "race.png")
