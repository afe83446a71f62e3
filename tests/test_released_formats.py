"""What earlier releases stored must open, whole. The fixtures are never written again."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sklearn.decomposition import PCA

import msi_dask as md
from tests import cubes

FORMAT_1 = Path(__file__).parent / "fixtures" / "format1"
ROWS = (np.arange(72).reshape(12, 6) * 7 % 11)[1:]


@pytest.mark.parametrize("name", ["cube", "ragged", "model", "result"])
def test_every_variable_reads_as_in_plain_xarray(name):
    ours, plain = md.open(FORMAT_1 / f"{name}.zarr"), xr.open_zarr(FORMAT_1 / f"{name}.zarr")
    xr.testing.assert_equal(ours.to_dataset() if name in ("cube", "ragged") else ours, plain)


def test_cube():
    cube = md.open(FORMAT_1 / "cube.zarr")
    np.testing.assert_array_equal(cubes.rows_of(cube), ROWS)
    assert cube["x"].values.tolist() == [2, 3, 4, 5]
    assert cube.attrs["pixel_size"] == {"x": 20, "y": 25}


def test_ragged_points():
    cube = md.open(FORMAT_1 / "ragged.zarr", axis="union")
    assert cube["mz"].values.tolist() == [100, 200, 200.0002, 300, 400]
    assert cubes.rows_of(cube).tolist() == [[1, 2, 0, 0, 0], [0, 0, 3, 4, 5]]


def test_model():
    applied = md.apply(md.open(FORMAT_1 / "model.zarr"), md.open(FORMAT_1 / "cube.zarr"))
    expected = PCA(2).fit(ROWS).explained_variance_
    np.testing.assert_allclose(cubes.rows_of(applied["scores"]).var(0, ddof=1), expected, 1e-5)


def test_recipe_gives_the_result_again(tmp_path):
    again = md.run(FORMAT_1 / "cube.zarr", tmp_path, recipe=FORMAT_1 / "recipe.toml")
    stored = md.open(FORMAT_1 / "result.zarr")
    for name in ("labels", "peaks", "marker_correlation"):
        np.testing.assert_allclose(again[name], stored[name], atol=1e-6)
