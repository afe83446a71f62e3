"""Draws the pictures of docs/figures.md and docs/explorer.md. Run it with ``python -m``."""

import io

from matplotlib.figure import Figure
from PIL import Image

import msi_dask as md
from benchmarks.harness import ROOT
from msi_dask.explorer.serving import serving
from tests.browser import chromium, offline_page
from tests.explorer.driving import Driver


def keep(png: bytes, name: str):
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(
        ROOT / "docs/images" / name, optimize=True
    )


def main():
    tissue = md.simulate((90, 120), representation="centroid").compute()
    table, figure = tissue.intensity, Figure((9, 6.2), dpi=100, layout="constrained")
    axes, png = figure.subplots(2, 2).ravel(), io.BytesIO()
    md.plot.image(table.isel(mz=3), ax=axes[0])
    md.plot.composite(table.isel(mz=[3, 9]), ax=axes[1])
    md.plot.segments(tissue.labels, ax=axes[2])
    md.plot.network(md.similarity_graph(md.similarity(table)), ax=axes[3])
    figure.savefig(png)
    keep(png.getvalue(), "figures.png")

    with (
        serving(md.explore(tissue)._data) as address,
        chromium() as browser,
        offline_page(browser, 1150, 830) as page,
    ):
        page.goto(address)
        user = Driver(page)
        user.sees(r"^m/z \d")
        user.open("Embedding")
        user.sees("in red, green, blue")
        page.wait_for_timeout(2000)
        keep(page.screenshot(), "explorer.png")


if __name__ == "__main__":
    main()
