"""Every decomposition and embedding on one simulated section, with a picture of each."""

import functools
import time
import warnings

import numpy as np
from matplotlib.figure import Figure
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import msi_dask as md
from benchmarks.harness import ROOT, Bench
from benchmarks.pictures import save

EMBEDDINGS = ("umap", "tsne", "isomap", "lle", "spectral", "mds", "kernel_pca", "ica", "lsa", "lda")
FOR_COUNTS = ("nmf, kl", "nmf, plsa", "embed, lda")
STAGES = {
    "pca": md.pca,
    "maf": md.maf,
    **{
        f"nmf, {method}": functools.partial(md.nmf, method=method)
        for method in ("frobenius", "sparse", "hoyer", "kl", "plsa")
    },
    "fastmap": md.fastmap,
    "fastmap, SA": functools.partial(md.fastmap, radius=2),
    "fastmap, SASA": functools.partial(md.fastmap, radius=2, weights="adaptive"),
    **{
        f"embed, {method}": functools.partial(md.embed, method=method, sample=1000)
        for method in EMBEDDINGS
    },
}


def measure(bench: Bench) -> None:
    shape = bench.size((128, 128), (12, 12))
    data = md.simulate(shape, representation="centroid", ion_noise=0.5).compute()
    counts = md.normalize(data.intensity) * data.intensity.sum("mz").mean()
    counts = counts.compute()
    roots, mask = md.transform(counts).compute(), data["mask"].values
    rows, images = [], {}
    for name, stage in STAGES.items():
        if bench.quick and name == "embed, umap":  # compiling it takes longer than all the rest
            continue
        cube = counts if name in FOR_COUNTS else roots
        with warnings.catch_warnings(action="ignore"):
            stage(cube[:, [len(cube.y) // 2]], n_components=3).compute()  # imports and compiles
            start = time.perf_counter()
            result = stage(cube, n_components=3).compute()
        seconds = time.perf_counter() - start
        images[name] = result["scores" if "scores" in result else "embedding"].values[0]
        points, truth = images[name][mask[0]], data.labels.values[mask]
        kept = cross_val_score(KNeighborsClassifier(15), *_shuffled(points, truth), cv=3).mean()
        rows.append(
            {"Three components of": name, "Seconds": seconds, "Classes kept, %": 100 * kept}
        )
    bench.table(rows)
    if not bench.quick:
        draw(images)


def _shuffled(points: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.random.default_rng(0).permutation(len(points))
    return points[order], truth[order]


def draw(images: dict[str, np.ndarray]) -> None:
    figure = Figure((7.5, 6.4), dpi=96, layout="constrained")
    for ax, (name, values) in zip(figure.subplots(4, 5).flat, images.items(), strict=True):
        low, high = np.nanpercentile(values, [1, 99], axis=(0, 1))
        colours = ((values - low) / np.where(high > low, high - low, 1)).clip(0, 1)
        ax.imshow(np.nan_to_num(colours, nan=1), interpolation="nearest")
        ax.set_title(name, fontsize=9)
        ax.set_axis_off()
    save(figure, ROOT / "docs" / "images" / "reduction.png", "figure")
