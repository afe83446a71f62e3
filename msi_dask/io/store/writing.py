"""Saving: every block of every variable, and every small lazy value, in one computation."""

import functools
import os
import uuid
from collections.abc import Mapping
from typing import Any, TypeVar, cast

import dask
import numpy as np
import xarray as xr

from msi_dask import engine
from msi_dask.engine.blocks import Grid, PackedMask
from msi_dask.engine.gathering import gather
from msi_dask.engine.graph import stream_of
from msi_dask.engine.lazy import later, unwrap
from msi_dask.engine.plan import Stream, missing_value
from msi_dask.engine.reductions import NO_PIXELS
from msi_dask.errors import InputError
from msi_dask.io.atomic import PARTIAL, explaining_write_errors
from msi_dask.io.store import chunks, identity
from msi_dask.io.store.contents import Contents, storable
from msi_dask.io.store.draft import Draft, drafting
from msi_dask.io.store.manifest import FORMAT, Manifest, read_manifest
from msi_dask.io.store.places import place_of
from msi_dask.io.store.reading import open_store
from msi_dask.io.store.shards import Index, Shards
from msi_dask.io.store.source import StoreSource

__all__ = ["save"]

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


def save(data: Data, path: str | os.PathLike[str], *, overwrite: bool = False) -> Data:
    """Compute a cube, an image or a result into a Zarr store, and return it read from there.

    This is also the checkpoint: stages on the returned object start from the store. A fit that
    several variables share runs once. Pixels that hold NaN leave the mask.

    A store is whole or refuses to open. If saving is interrupted, the same call on the same
    unchanged files goes on from the blocks that were finished.

    Parameters
    ----------
    path
        A folder that every worker sees, or an address such as ``s3://bucket/name.zarr``.
    overwrite
        Replace a store that is there. It stays whole until the new one is. A folder that holds
        anything else is never replaced.
    """
    contents, store = Contents.of(data), place_of(path)
    streams = {name: stream_of(array) for name, array in contents.pixels.items()}
    lazy = (
        [v.data for v in data.variables.values()] if isinstance(data, xr.Dataset) else [data.data]
    )
    lazy = [array for array in lazy if dask.is_dask_collection(array)]
    if read_manifest(store) is not None and identity.reads_from(lazy, store):
        raise InputError(f"The data are read from {store} itself. Save them under another name.")

    known = identity.fingerprint([FORMAT, engine.block_bytes(), streams]) if streams else None
    stamp, names = known or uuid.uuid4().bytes, [*contents.pixels, *contents.small]
    with (
        explaining_write_errors(store),
        drafting(store, names, stamp, overwrite=overwrite, resumable=bool(known)) as draft,
    ):
        draft.publish(_write(contents, streams, draft, stamp))
    return cast(Data, open_store(path))


def _write(
    contents: Contents, streams: Mapping[str, Stream], draft: Draft, stamp: bytes
) -> Manifest:
    layouts, tasks = {}, {}
    for name, array in contents.pixels.items():
        place, stream = draft.place / name, streams[name]
        layouts[name] = Shards.planned(
            place, stamp, array.shape, stream.plan.dtype, stream.grid.chunks
        )
        place.create()
        tasks[name] = _shard_tasks(array, layouts[name])
    pending = {name: unwrap(v.data) for name, v in contents.small.items() if v.chunks is not None}
    *found, computed = gather(*tasks.values(), pending).compute()

    values = {name: computed.get(name, v.data) for name, v in contents.small.items()}
    written = dict(zip(tasks, found, strict=True))
    arrays, gappy = {}, []
    if written:
        values["mask"], gappy = _fold_masks(layouts, written)
    for name, shards in layouts.items():
        array = contents.pixels[name]
        arrays[name] = shards.metadata(array.dims, storable(array.attrs))
        chunks.write_metadata(shards.place, arrays[name])
        for leftover in shards.place.names():
            if leftover.startswith(PARTIAL):  # from a worker that died
                shards.place.delete(leftover)
    for name, variable in contents.small.items():
        arrays[name] = chunks.write_array(
            draft.place / name, np.asarray(values[name]), variable.dims, storable(variable.attrs)
        )
    facts = {"format": FORMAT, "stamp": stamp.hex(), "folders": draft.names, "gaps": gappy}
    return Manifest(facts | contents.facts, contents.attrs, arrays)


def _shard_tasks(array: xr.DataArray, shards: Shards) -> dict[Index, Any]:
    """For each block, a task that leaves it in the store and returns where it holds data."""
    action = functools.update_wrapper(functools.partial(_save, shards), _save, ("__name__",), ())
    tasks = engine.each_block(array, action, chunks=shards.blocks)
    present = set(shards.place.names())
    grid = Grid(np.empty(0), shards.blocks)
    for index in tasks:
        if shards.key(index) in present and _is_whole(shards, index):
            tasks[index] = later(_saved_pixels, shards, grid.region(index))
    return tasks


def _save(shards: Shards, region: engine.Region, block: np.ndarray, valid: np.ndarray) -> Any:
    if shards.dtype.kind in "fi":
        valid = valid & _holds_data(block[..., 0])
    index = tuple(side.start // step for side, step in zip(region, shards.shard, strict=False))
    try:
        shards.write(index, block, valid)
    except FileNotFoundError as error:
        raise InputError(
            f"A worker does not see {shards.place}. Save to a folder that all workers share."
        ) from error
    return PackedMask(valid)


def _holds_data(values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values) if values.dtype.kind == "f" else values >= 0


def _is_whole(shards: Shards, index: Index) -> bool:
    try:
        with shards.open(index, range(0)):
            return True
    except chunks.Damaged:
        return False


def _saved_pixels(shards: Shards, region: engine.Region) -> PackedMask:
    shape = [side.stop - side.start for side in region]
    pixels = np.arange(np.prod(shape))
    with StoreSource(shards, range(1)).reader(region).open(pixels) as read:
        return PackedMask(_holds_data(read(pixels)).reshape(shape))


def _fold_masks(
    layouts: Mapping[str, Shards], written: Mapping[str, Mapping[Index, PackedMask]]
) -> tuple[np.ndarray, list[str]]:
    """Where any variable holds data, and the variables that lack some of those pixels."""
    mask = np.zeros(next(iter(layouts.values())).shape[:3], bool)
    counts = dict.fromkeys(layouts, 0)
    for name, shards in layouts.items():
        grid = Grid(mask, shards.blocks)
        for index, packed in written[name].items():
            pixels, valid = packed.pixels(), np.zeros(packed.shape, bool)
            valid.reshape(-1)[pixels] = True
            mask[grid.region(index)] |= valid
            counts[name] += len(pixels)
    total = np.count_nonzero(mask)
    if not total:
        raise InputError(NO_PIXELS)
    gappy = [name for name in layouts if counts[name] < total]
    for name in gappy:  # a missing shard must always mean damage
        shards = layouts[name]
        blank = np.full((0, 0, 0, 0), missing_value(shards.dtype), shards.dtype)
        for index in set(Grid(mask, shards.blocks).occupied) - set(written[name]):
            shards.write(index, blank, np.zeros((0, 0, 0), bool))
    return mask, gappy
