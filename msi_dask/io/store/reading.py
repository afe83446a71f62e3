"""Opening a store, and saying what it holds."""

import os
from typing import Any

import numpy as np
import xarray as xr

from msi_dask.engine.blocks import Grid, choose_chunks
from msi_dask.engine.graph import dask_array
from msi_dask.engine.plan import SourcePlan, Stream
from msi_dask.errors import InputError
from msi_dask.io.store.chunks import read_array
from msi_dask.io.store.manifest import WORK, Manifest, read_manifest
from msi_dask.io.store.places import Folder, Place, place_of
from msi_dask.io.store.shards import Shards
from msi_dask.io.store.source import StoreSource

_SIGNS = ("zarr.json", WORK, ".zgroup", ".zarray")


def is_store(path: str | os.PathLike[str]) -> bool:
    """Whether ``path`` is for `open_store`, which may yet find it unfinished or foreign."""
    place = place_of(path)
    return not isinstance(place, Folder) or any((place.path / sign).exists() for sign in _SIGNS)


def open_store(path: str | os.PathLike[str]) -> xr.DataArray | xr.Dataset:
    """What was saved. Cubes and images are lazy; coordinates and small variables are read now."""
    place = place_of(path)
    manifest = _whole(place)
    facts = manifest.facts
    coords = {name: _small(place, manifest, name) for name in facts["coordinates"]}
    variables = {
        name: _lazy(place, manifest, name, coords["mask"].values)
        if _is_sharded(manifest.arrays[name])
        else _small(place, manifest, name)
        for name in facts["variables"]
    }
    data = xr.Dataset(variables, attrs=manifest.attrs).assign_coords(coords)
    return data if facts["kind"] == "dataset" else data[facts["variables"][0]].rename(facts["name"])


def describe_store(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The format, the size on disk and the variables of a store, as JSON can hold them."""
    place = place_of(path)
    manifest, variables = _whole(place), {}
    for name in manifest.facts["variables"]:
        array = manifest.arrays[name]
        sizes = dict(zip(array.get("dimension_names") or (), array["shape"], strict=True))
        variables[name] = {"sizes": sizes, "dtype": array["data_type"]}
    return {
        "format": "Zarr",
        "format_version": manifest.facts["format"],
        "bytes": place.size(),
        "variables": variables,
    }


def _whole(place: Place) -> Manifest:
    if (manifest := read_manifest(place)) is not None:
        return manifest
    names = place.names()
    if WORK in names:
        raise InputError(
            f"{place} is unfinished: it is being written, or its writer was stopped. "
            "Run the command that makes it again, and it goes on from where it was."
        )
    if not names:
        raise InputError(f"There is no store at {place}. Check the path.")
    raise InputError(
        f"{place} was not written by msi_dask. If it is Zarr, open it with xarray.open_zarr or "
        "dask.array.from_zarr, and pass the array to md.from_array."
    )


def _is_sharded(metadata: dict[str, Any]) -> bool:
    return metadata["codecs"][0]["name"] == "sharding_indexed"


def _variable(metadata: dict[str, Any], data: Any) -> xr.Variable:
    return xr.Variable(metadata.get("dimension_names") or (), data, metadata["attributes"])


def _small(place: Place, manifest: Manifest, name: str) -> xr.Variable:
    return _variable(manifest.arrays[name], read_array(place / name, manifest.arrays[name]))


def _lazy(place: Place, manifest: Manifest, name: str, mask: np.ndarray) -> xr.Variable:
    shards = Shards.stored(place / name, manifest.stamp, manifest.arrays[name])
    width, dtype = shards.shape[3], shards.dtype
    source, exact = StoreSource(shards, range(width)), name not in manifest.facts["gaps"]
    measured = int(np.count_nonzero(mask))
    blocks = choose_chunks(mask.shape, width * dtype.itemsize, shards.shard[:3], measured)
    plan = SourcePlan(source=source, width=width, dtype=dtype, exact=exact)
    data = dask_array(Stream(plan, Grid(mask, blocks)), "read", shards.ndim == 3)
    return _variable(manifest.arrays[name], data)
