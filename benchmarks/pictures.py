"""Keeps the manual's pictures small. ``python -m benchmarks.pictures`` redraws the README's."""

import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import msi_dask as md
from benchmarks.harness import ROOT


def save(figure: Figure, path: Path, dpi: float | str = 90) -> None:
    figure.savefig(path, dpi=dpi)
    compress(path)


def compress(path: Path) -> None:
    """By an octree, since a median cut gives rare colours, such as a scale's end, to others."""
    picture = Image.open(path).convert("RGB")
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def draw_demo() -> None:
    figure = Figure((11, 2.7), layout="constrained")
    first, second, third = figure.subplots(1, 3)
    with tempfile.TemporaryDirectory() as folder:
        tissue = md.simulate((128, 176), contrast=0.3, ion_noise=0.5)
        result = md.run(tissue["intensity"], folder, n_clusters=6)
        ions = result["marker_correlation"].idxmax("mz").values
        for ax, mz in ((first, ions[0]), (second, ions[2])):
            md.plot.image(result["peaks"].sel(mz=mz), ax=ax)
        md.plot.segments(result["labels"], ax=third)
    save(figure, ROOT / "docs" / "images" / "demo.png")


if __name__ == "__main__":
    draw_demo()
