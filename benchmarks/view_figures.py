"""Draws the pictures of docs/figures.md and docs/explorer.md. Run it with ``python -m``."""

from matplotlib.figure import Figure

import msi_dask as md
from benchmarks.harness import ROOT
from benchmarks.pictures import compress, save
from msi_dask.explorer.serving import serving
from tests.browser import chromium, offline_page
from tests.explorer.driving import Driver

IMAGES = ROOT / "docs" / "images"


def main():
    tissue = md.simulate((90, 120), representation="centroid").compute()
    table, figure = tissue.intensity, Figure((9, 6.2), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    md.plot.image(table.isel(mz=3), ax=axes[0])
    md.plot.composite(table.isel(mz=[3, 9]), ax=axes[1])
    md.plot.segments(tissue.labels, ax=axes[2])
    md.plot.network(md.similarity_graph(md.similarity(table)), ax=axes[3])
    save(figure, IMAGES / "figures.png", 100)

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
        page.screenshot(path=IMAGES / "explorer.png")
    compress(IMAGES / "explorer.png")


if __name__ == "__main__":
    main()
