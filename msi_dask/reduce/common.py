"""What the decompositions and embeddings share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from msi_dask import engine
from msi_dask.cube import channel_axis, components, fitted_channels
from msi_dask.errors import InputError, check_int

CHANNEL = "channel"
"""In `lazy_model`, stands for the input's last dimension."""

_LEAST_SAMPLE = 256


def count_components(n_components: int | None, cube: xr.DataArray, default: int = 20) -> int:
    channels = cube.shape[3]
    n = check_int("n_components", min(default, channels) if n_components is None else n_components)
    if n > channels:
        raise InputError(f"n_components is {n}, but there are only {channels} channels.")
    return n


def sample_size(sample: int | None, width: int, most: int, budget: int = 2**27) -> int:
    """``sample``, or else as many pixels up to ``most`` as fit ``budget`` bytes."""
    if sample is not None:
        return check_int("sample", sample)
    return min(most, max(budget // (4 * width), _LEAST_SAMPLE))


def following_offsets(cube: xr.DataArray) -> np.ndarray:
    """One step down and one across. Sections are left out: they are seldom aligned to a pixel."""
    return np.array([[1, 0, 0]] if cube.shape[1:3] == (1, 1) else [[0, 1, 0], [0, 0, 1]])


def signs(loadings: np.ndarray) -> np.ndarray:
    """What to multiply each row by, so that its largest entry is positive."""
    size = np.abs(loadings)
    # Of entries that are equal but for rounding, the first decides.
    first = (size >= size.max(axis=1, keepdims=True) * (1 - 1e-6)).argmax(axis=1)
    return np.where(loadings[np.arange(len(loadings)), first] < 0, -1.0, 1.0)


def lazy_model(
    stage: str,
    fit: Delayed,
    cube: xr.DataArray,
    sizes: Mapping[str, int],
    variables: Mapping[str, tuple[Any, ...]],
    **attrs: Any,
) -> xr.Dataset:
    """A model from the fields of ``fit``. ``variables`` gives each one's dims, then its dtype.

    The dtype may be left out for floats. ``sizes`` covers all dims but `CHANNEL`.
    """
    channels = fitted_channels(channel_axis(cube))
    sizes = {**sizes, CHANNEL: channels.size}
    arrays = {}
    for name, spec in variables.items():
        dims = [item for item in spec if isinstance(item, str)]
        dtype = spec[-1] if len(dims) < len(spec) else float
        values = engine.lazy_array(engine.later(getattr, fit, name), [*map(sizes.get, dims)], dtype)
        arrays[name] = ([channels.dims[0] if dim == CHANNEL else dim for dim in dims], values)
    coords = {**channels.coords, **components(sizes["component"]).coords}
    return xr.Dataset(arrays, coords, {"model": stage, **attrs})
