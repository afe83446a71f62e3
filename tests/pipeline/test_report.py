import msi_dask as md
from msi_dask.pipeline.report.page import write_report
from tests import cubes
from tests.browser import browser, page  # noqa: F401


def test_the_report_stands_alone_and_keeps_names_as_text(page, tmp_path):  # noqa: F811
    cube = cubes.spectra((3, 11, 13)).assign_attrs(pixel_size={"x": 100.0, "y": 200.0})
    result = md.run(cube, tmp_path / "run", n_clusters=3)
    name = "<img src=x> & <b>liver"
    write_report(result.assign_attrs(inputs=[name], recipe=name), tmp_path)
    page.goto((tmp_path / "report.html").as_uri())

    assert page.inner_text("h1") == name
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    maps = page.locator("img[alt^='Segment map of section']")
    assert maps.count() == 3
    box, bar = maps.first.bounding_box(), page.locator(".bar").first
    assert abs(box["height"] / box["width"] - 11 * 200 / (13 * 100)) < 0.01
    assert bar.inner_text() == "200 µm"
    assert abs(bar.bounding_box()["width"] / box["width"] - 2 / 13) < 0.01
    assert page.locator("circle").count() == len(cubes.PEAK_BINS)
    for segment, row in enumerate(result["marker_correlation"]):
        assert f"{row.idxmax().item():.3f}" in page.inner_text(f"#segment-{segment} + div")
