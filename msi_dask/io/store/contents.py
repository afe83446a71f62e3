"""What a store will hold, sorted and checked before anything is computed or written."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from msi_dask.cube import SPACE, as_cube, as_image
from msi_dask.errors import InputError
from msi_dask.io.store.manifest import KEY

_FOLDER_NAME = re.compile(r'(?!\.|__|zarr\.json$)[^\x00-\x1f<>:"/\\|?*]{1,100}(?<![. ])')


@dataclass
class Contents:
    pixels: dict[str, xr.DataArray]
    """Cubes and images, which are written block by block."""
    small: dict[str, xr.Variable]
    """All other variables and the coordinates, which pass through memory."""
    attrs: dict[str, Any]
    facts: dict[str, Any]

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> "Contents":
        facts: dict[str, Any] = {"kind": "dataset"}
        if isinstance(data, xr.DataArray):
            name = data.name if isinstance(data.name, str) else None
            facts = {"kind": "array", "name": name}
            if name is None or name in data.coords or not _FOLDER_NAME.fullmatch(name):
                name = "intensity" if "mz" in data.coords else "values"
            data = data.to_dataset(name=name)
        elif not isinstance(data, xr.Dataset):
            raise InputError(
                f"save takes a cube, an image or a Dataset; got {type(data).__name__}."
            )
        _check_names(data)

        space = {dim for dim in SPACE if dim in data.dims}
        pixels, small = {}, {}
        coords = {str(name): coord.variable for name, coord in data.coords.items()}
        for name, array in data.data_vars.items():
            others = set(array.dims) - space
            spatial = space <= set(array.dims) and ("mask" in coords or "x" in space)
            spatial &= bool(space) or len(data.data_vars) == 1
            if spatial and len(others) <= 1 and array.dtype.kind in "fiub":
                array = as_cube(array) if others else as_image(array)
                pixels[str(name)] = array
                coords |= {n: array[n].variable for n in (*SPACE, "mask")}
            else:
                small[str(name)] = array.variable
        facts |= {"variables": list(data.data_vars), "coordinates": list(coords)}
        small |= coords
        for name, variable in small.items():
            _check_type(name, variable)
        for variable in (*pixels.values(), *small.values()):
            storable(variable.attrs)
        attrs = {k: v for k, v in storable(data.attrs).items() if k != KEY}
        return cls(pixels, small, attrs, facts)


def storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """``attrs`` as JSON holds them. The device belongs to a computation, not to its result."""
    plain = {}
    for key, value in attrs.items():
        try:
            plain[str(key)] = json.loads(json.dumps(value, default=_as_json))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The attribute {key!r} cannot be stored ({error}). "
                "Keep only text, numbers, lists and dicts in attrs."
            ) from error
    plain.pop("device", None)
    return plain


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def _check_names(data: xr.Dataset) -> None:
    seen = set()
    for name in dict.fromkeys([*data.variables, *data.dims]):
        if not isinstance(name, str) or not _FOLDER_NAME.fullmatch(name) or name.lower() in seen:
            raise InputError(
                f"{name!r} cannot name a folder of the store on every system. Rename it with "
                "letters, digits and underscores, and let it differ from others by more than case."
            )
        seen.add(name.lower())


def _check_type(name: str, variable: xr.Variable) -> None:
    kind = variable.dtype.kind
    if kind not in "fiubU" and not (
        kind == "O" and all(isinstance(item, str) for item in variable.values.flat)
    ):
        raise InputError(
            f"{name} has the type {variable.dtype}, and a store holds numbers, booleans and text. "
            "Convert it with astype, or drop it."
        )
