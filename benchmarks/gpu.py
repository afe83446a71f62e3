"""Each stage of the main job on a GPU, beside the CPU. It needs a GPU."""

import numpy as np

import msi_dask as md
from benchmarks.harness import Bench


def measure(bench: Bench) -> None:
    tissue = md.simulate(bench.size((316, 400), (20, 20)), anatomy="rectangle", n_bins=7677)
    raw = md.save(tissue["intensity"], bench.folder / "gpu.zarr", overwrite=True)
    table = md.extract_peaks(raw, tissue["peak_mz"].values, ppm=200).compute()
    scores = md.pca(table)["scores"].compute()
    stages = {
        "Cleaning": (raw, lambda cube: md.mean_spectrum(md.remove_baseline(md.smooth(cube)))),
        "PCA": (table, lambda cube: md.pca(cube)["explained_variance"]),
        "Denoising": (scores, md.denoise),
        "SASA": (scores, lambda cube: md.fastmap(cube, radius=2, weights="adaptive").embedding),
        "k-means": (scores, lambda cube: md.kmeans(cube, n_clusters=6)["inertia"]),
    }
    rows = []
    for name, (cube, stage) in stages.items():
        on_gpu, on_cpu = (stage(md.to_device(cube, device)) for device in ("gpu", "cpu"))
        error = np.abs(on_gpu - on_cpu).max() / np.abs(on_cpu).max()
        times = {"CPU, s": bench.time(on_cpu.compute), "GPU, s": bench.time(on_gpu.compute)}
        rows.append({"Stage": name, **times, "Largest relative difference": float(error)})
    bench.table(rows)
