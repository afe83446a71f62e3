import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import msi_dask as md
from tests.contract import refuse_to_compute

DATA = np.arange(120, dtype="u2").reshape(4, 5, 6)


@pytest.mark.parametrize("wrap", [np.asarray, np.ndarray.tolist, da.from_array, zarr.array])
def test_any_array_with_a_mask_and_a_descending_axis(wrap):
    mask, data = DATA[..., 0] % 4 == 0, wrap(DATA)
    with dask.config.set(scheduler=refuse_to_compute):
        cube = md.from_array(data, np.arange(6, 0, -1), mask=mask, pixel_size=2)
    np.testing.assert_array_equal(cube[0], np.where(mask[..., None], DATA[..., ::-1], np.nan))
    assert cube.mz.values.tolist() == [1, 2, 3, 4, 5, 6]
    assert cube.attrs == {"pixel_size": {"x": 2, "y": 2}}
    np.testing.assert_allclose(md.mean_spectrum(cube), DATA[mask].mean(axis=0)[::-1])


def test_volumes_lines_and_unsorted_channels():
    assert md.from_array(DATA.reshape(2, 2, 5, 6)).shape == (2, 2, 5, 6)
    line = md.from_array(DATA[0, :, :3], [5, 1, 3], representation="centroid")
    np.testing.assert_array_equal(line[0, 0], DATA[0][:, [1, 2, 0]])
    assert (line.dtype, line.attrs) == ("f4", {"representation": "centroid"})


@pytest.mark.parametrize("positions", [None, {"x": range(5), "y": [0] * 5}])
def test_unsorted_channels_are_not_read_until_needed(positions):
    data = np.zeros((5, 3))
    cube = md.from_array(data, [5, 1, 3], positions=positions)
    data[:] = 50, 10, 30
    np.testing.assert_array_equal(cube[0, 0], [cube.mz * 10] * 5)
    assert cube.mz.values.tolist() == [1, 3, 5]


def test_a_dim_named_mz_holds_the_channels_wherever_it_stands():
    cube = md.from_array(xr.DataArray(DATA, {"mz": [5, 6, 7, 8]}, ("mz", "row", "column")))
    np.testing.assert_array_equal(cube.sel(z=0, mz=6), DATA[1])


def test_a_data_array_goes_by_its_names():
    coords = {"shift": np.arange(4) * 10.0, "x": np.arange(7, 12)}
    cube = md.from_array(xr.DataArray(DATA, coords, ("shift", "x", "y")))
    np.testing.assert_array_equal(cube[0], DATA.T)
    assert (cube.mz.values.tolist(), int(cube.x[0])) == ([0, 10, 20, 30], 7)
    masked = md.from_array(DATA, mask=DATA[..., 0] > 9)
    xr.testing.assert_identical(md.from_array(masked).compute(), masked.compute())


def test_a_table_with_positions(client):
    positions = {"x": [12, 10, 10.0, 11, 12], "y": [3, 4, 3, 3, 5]}
    with dask.config.set({"msi_dask.block_size": 50}):
        cube = md.from_array(DATA[0], positions=positions).compute(scheduler=client)
    assert cube["mask"].sum() == 5
    for row, x, y in zip(DATA[0], *positions.values(), strict=True):
        np.testing.assert_array_equal(cube.sel(z=0, y=y, x=x), row)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (DATA[0, 0], {}, "data must be"),
        (DATA * 1j, {}, "data must be"),
        (DATA, {"mz": [1, 2]}, "6 finite numbers"),
        (DATA, {"mz": [1, 2, 3, 4, 5, 1]}, "1 twice"),
        (DATA, {"mask": np.ones((5, 4))}, r"shape \(4, 5\)"),
        (DATA, {"positions": {}}, "go with a NumPy table"),
        (DATA[0], {"positions": {"x": [0.5] * 5, "y": range(5)}}, "whole numbers"),
        (DATA[0], {"positions": {"x": [0] * 5, "y": [0, 1, 2, 1, 4]}}, "Rows 1 and 3"),
        (xr.DataArray(DATA, dims=("z", "y", "x")), {}, "not pixels and channels"),
        (xr.DataArray(DATA, dims=("x", "row", "band")), {}, "not pixels and channels"),
    ],
    ids=range(10),
)
def test_refusals(data, options, cause):
    with pytest.raises(md.InputError, match=cause):
        md.from_array(data, **options)
