"""Blocks with their values as they are, for saving and exporting.

Stages see floats, and skip a pixel that has one NaN or a negative label. An array that a user made
may hold booleans, negative integers or single NaN values, and writing it must not change them.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from msi_dask.engine.arrays import ArraySource, DaskPlan
from msi_dask.engine.blocks import Chunks, Grid, PackedMask, Region, region_shape
from msi_dask.engine.graph import layered, stream_of
from msi_dask.engine.lazy import new_name
from msi_dask.engine.plan import Reader, Source, SourcePlan, missing_value
from msi_dask.engine.reductions import each_block


def each_whole_block(
    array: xr.DataArray, action: Callable[..., Any], chunks: Chunks, label: str
) -> dict[tuple[int, ...], Delayed]:
    """Like `each_block`, but a pixel is ``valid`` if it is measured and has any value at all."""
    plan = stream_of(array).plan
    source = plan.source if isinstance(plan, SourcePlan) else None
    if not isinstance(plan, DaskPlan) and not isinstance(source, ArraySource):
        call: Any = functools.partial(_on_held, action)
        call.__name__ = label
        return each_block(array, call, chunks=chunks)

    data, grid, name = array.data, Grid(array["mask"].values, chunks), new_name(label)
    lazy, tail = isinstance(data, da.Array), (0,) * (array.ndim - 3)
    if lazy:
        data = data.rechunk((*chunks, -1)[: array.ndim], method="tasks")
    tasks: dict[Hashable, Any] = {}
    for index in grid.occupied:
        region = grid.region(index)
        job = functools.partial(_on_raw, action, region, PackedMask(grid.mask[region]))
        key = (data.name, *index, *tail) if lazy else None
        tasks[name, *index] = (job, key) if lazy else (functools.partial(job, data[region]),)
    graph = layered(name, tasks, [data] if lazy else [])
    return {index: Delayed((name, *index), graph, layer=name) for index in grid.occupied}


def whole_array(source: Source, grid: Grid, tail: tuple[int, ...], dtype: np.dtype) -> da.Array:
    """``source`` as a plain Dask array, whose shape is that of ``grid`` and then ``tail``."""
    name, tasks = new_name("read"), {}
    for index in np.ndindex(*map(len, grid.chunks)):
        region = grid.region(index)
        mask, shape = PackedMask(grid.mask[region]), region_shape(region) + tail
        read = functools.partial(_read, source.reader(region), mask, shape, dtype)
        tasks[name, *index, *(0,) * len(tail)] = (read,)
    chunks = (*grid.chunks, *((size,) for size in tail))
    return da.Array(
        layered(name, tasks, []), name, chunks, meta=np.empty((0,) * len(chunks), dtype)
    )


def is_blank(block: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which pixels ``among (z, y, x)`` have nothing but NaN, or are labelled −1."""
    if block.dtype.kind == "i" and block.shape[3] == 1:
        return among & (block[..., 0] == -1)
    blank = among & np.isnan(block[..., 0]) if block.dtype.kind == "f" else np.zeros_like(among)
    blank[blank] = np.isnan(block[blank]).all(axis=1)
    return blank


def _on_held(
    action: Callable[..., Any], region: Region, block: np.ndarray, valid: np.ndarray
) -> Any:
    return action(region, block, valid & ~is_blank(block, valid))


def _on_raw(action: Callable[..., Any], region: Region, mask: PackedMask, block: Any) -> Any:
    valid = unpacked(mask)
    block = np.asarray(block).reshape(*valid.shape, -1)
    if not valid.all():
        block = np.where(valid[..., None], block, np.array(missing_value(block.dtype), block.dtype))
    return _on_held(action, region, block, valid)


def unpacked(mask: PackedMask) -> np.ndarray:
    valid = np.zeros(mask.shape, bool)
    valid.reshape(-1)[mask.pixels()] = True
    return valid


def _read(reader: Reader, mask: PackedMask, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    block, pixels = np.full(shape, missing_value(dtype), dtype), mask.pixels()
    if len(pixels):
        with reader.open(pixels) as read:
            block.reshape(np.prod(mask.shape), -1)[pixels] = read(pixels)
    return block
