import contextlib
import operator
import pickle
import threading
import weakref
from dataclasses import dataclass, field
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import msi_dask as md
from msi_dask import engine
from msi_dask.cube import make_cube
from tests import cubes

BLOCK = {"z": 2, "y": 4, "x": 5}


@dataclass
class Counting(engine.Source):
    """Rows of ones, with a log of how many were read."""

    log: list = field(default_factory=list)

    def reader(self, region):
        return self

    @contextlib.contextmanager
    def open(self, pixels):
        def read(pixels):
            self.log.append(len(pixels))
            return np.ones((len(pixels), 4), np.float32)

        yield read


def counted(mask):
    source = Counting()
    chunks = engine.blocks.regular_chunks(mask.shape, (1, 10, 10))
    return engine.source_cube(source, np.arange(4.0), mask, chunks=chunks), source.log


def total(cube):
    return engine.reduce_pixels(cube, lambda rows: rows.sum(axis=0), operator.add)


def test_chained_maps_are_one_task_per_block():
    cube, _ = counted(np.ones((1, 20, 30), bool))
    result = engine.map_pixels(engine.map_pixels(cube, np.add, 3), np.sqrt)
    assert len(result.data.dask) == 6
    assert (result.values == 2).all()


def test_only_measured_and_sampled_pixels_are_read():
    mask = np.zeros((1, 100, 100), bool)
    mask[0, :5, :5] = mask[0, -5:, -5:] = True
    cube, log = counted(mask)
    assert total(cube).compute().tolist() == [50] * 4
    assert log == [25, 25]
    log.clear()
    assert len(engine.sample_pixels(cube, 7, 0).compute().rows) == sum(log) == 7


def test_persisted_cubes_are_not_read_again():
    cube, log = counted(np.ones((1, 20, 20), bool))
    kept = cube.persist()
    log.clear()
    md.pca(kept).compute()
    assert log == []


def test_pickled_cube_computes_the_same():
    cube = engine.map_pixels(cubes.table(), np.sqrt)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(cube)).compute(), cube.compute())


@pytest.mark.parametrize("cut", [{"z": 0}, {"y": 5}, {"z": 0, "y": 5, "x": 6}, {"mz": 2}])
def test_slices_are_cubes(cut):
    cube = cubes.table((2, 9, 11))
    result = engine.map_pixels(cube.chunk(BLOCK).isel(cut), np.sqrt)
    assert result.dims == ("z", "y", "x", "mz")
    np.testing.assert_array_equal(result.squeeze(), np.sqrt(cube.isel(cut)))


def box_sum(block, valid):
    return ndimage.correlate(block, np.ones((3, 5, 5, 1)), mode="constant")


def neighbour_sum(rows, centre, around):
    return (rows[around] * (around >= 0)[..., None]).sum(axis=1)


@given(st.tuples(*[st.integers(1, 7)] * 3), st.booleans())
def test_halos_leave_no_seams(sides, dense):
    cube = cubes.table((3, 7, 8), channels=2)
    expected = box_sum(cube.fillna(0).values, None)
    expected[~cube["mask"].values] = np.nan
    blocks = cube.chunk(dict(zip("zyx", sides, strict=True)))
    if dense:
        result = engine.map_halo(blocks, box_sum, depth=(1, 2, 2))
    else:
        offsets = engine.window_offsets(cube, (1, 2, 2))
        result = engine.map_neighbors(blocks, neighbour_sum, offsets=offsets)
    np.testing.assert_allclose(result, expected, rtol=1e-5)
    sample = engine.sample_pixels(result, 3, 0).compute()
    np.testing.assert_allclose(sample.rows, expected[tuple(sample.pixels.T)], rtol=1e-5)


def test_samples_follow_positions_and_seed():
    cube = cubes.table((3, 9, 11))
    draw = [
        engine.sample_pixels(data, 40, seed).compute()
        for data, seed in [(cube, 0), (cube.chunk(BLOCK), 0), (cube, 1)]
    ]
    np.testing.assert_array_equal(draw[0].pixels, draw[1].pixels)
    np.testing.assert_array_equal(draw[1].rows, cube.values[tuple(draw[1].pixels.T)])
    assert not np.array_equal(draw[0].pixels, draw[2].pixels)
    assert not draw[0].complete
    assert engine.sample_pixels(cube, 1000, 0).compute().complete


def test_per_pixel_arguments_line_up_and_their_gaps_are_skipped():
    cube = cubes.table()
    weights = cube.isel(mz=0, drop=True).where(cube.x != 9).chunk({"y": 3})
    result = engine.map_pixels(cube.chunk(BLOCK), np.multiply, engine.PerPixel(weights))
    np.testing.assert_array_equal(result, cube * weights)
    with pytest.raises(md.InputError, match="different pixels along x"):
        engine.map_pixels(cube, np.multiply, engine.PerPixel(weights[..., 1:]))


class Countdown(NamedTuple):
    left: int
    done: bool


def test_passes_after_convergence_read_nothing():
    cube, log = counted(np.ones((1, 10, 10), bool))
    state = engine.iterate(
        cube,
        engine.later(Countdown, 2, False),
        lambda rows, state: len(rows),
        operator.add,
        lambda state, n: Countdown(state.left - 1, state.left == 1),
        passes=5,
    )
    assert state.compute() == (0, True)
    assert sum(log) == 200


def test_no_data_is_an_error():
    with pytest.raises(md.InputError, match="No pixel holds data"):
        total((cubes.table() * np.nan).chunk(BLOCK)).compute()


@pytest.mark.parametrize("sliced", [False, True])
def test_a_fit_does_not_hold_its_input_for_the_transform(sliced):
    alive, most, lock = set(), [0], threading.Lock()

    def make(block_id):
        block = np.random.default_rng(block_id).random((1, 4, 4, 6))
        with lock:
            alive.add(id(block))
            most[0] = max(most[0], len(alive))
        weakref.finalize(block, alive.discard, id(block))
        return block

    data = da.map_blocks(make, chunks=((1,), (4,) * 10, (4,) * 10, (6,)), meta=np.empty((0,) * 4))
    cube = make_cube(data, np.arange(6.0), np.ones(data.shape[:3], bool))
    cube = cube.isel(x=slice(1, None)) if sliced else cube
    with dask.config.set(scheduler="sync"):
        scores = md.pca(cube, n_components=2).scores.values
    assert most[0] <= 10
    np.testing.assert_allclose(scores, md.pca(cube.compute(), n_components=2).scores, atol=1e-9)


@given(st.tuples(*[st.integers(1, 3000)] * 3), st.integers(4, 10**6))
def test_blocks_fit_the_budget(shape, pixel_bytes):
    chunks = engine.choose_chunks(shape, pixel_bytes)
    assert tuple(map(sum, chunks)) == shape
    assert np.prod([max(sizes) for sizes in chunks]) * pixel_bytes <= engine.block_bytes()
