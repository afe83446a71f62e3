"""What a lazy result is made from, learnt by walking it the way ``pickle`` does."""

import hashlib
import os
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from dask.delayed import Delayed

from msi_dask.engine.arrays import ArraySource, DaskPlan
from msi_dask.engine.blocks import Grid
from msi_dask.engine.plan import Source
from msi_dask.io.store.places import Bucket, Folder, Place


class _Unknown(Exception):
    pass


def _walk(value: Any, visit: Callable[[Any], Any], write: Callable[[Any], Any], memo: bool) -> None:
    """Pickle ``value``, with what ``visit`` returns, unless ``None``, in place of each object."""

    class Walker(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> Any:
            return visit(item)

    walker = Walker(types.SimpleNamespace(write=write))
    walker.fast = not memo  # the memo makes the bytes depend on which equal objects are identical
    walker.dump(value)


def fingerprint(value: Any) -> bytes | None:
    """16 bytes that are equal only for the same plans on the same unchanged files.

    ``None`` where that cannot be told cheaply: for arrays in memory, for users' own Dask graphs
    and for fitted models.
    """
    digest = hashlib.sha256()

    def visit(item: Any) -> Any:
        if isinstance(item, ArraySource | DaskPlan):
            raise _Unknown
        if isinstance(item, Source):
            for path in getattr(item, "paths", ()):
                status = Path(path).stat()
                digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
        elif isinstance(item, Grid):
            return [item.mask, item.chunks]
        elif isinstance(item, Delayed):
            if len(item.dask) > 1:
                raise _Unknown
            return list(item.dask.values())  # a large constant, whose name is random
        elif type(item) is np.ndarray and item.dtype.kind == "b":
            digest.update(np.packbits(item))
            return repr(item.shape)
        return None

    try:
        _walk(value, visit, digest.update, memo=False)
    except (_Unknown, TypeError, ValueError, RecursionError, OSError):
        return None
    return digest.digest()[:16]


def reads_from(arrays: Iterable[Any], place: Place) -> bool:
    """Whether any task of these Dask collections refers to ``place`` or to something in it."""
    target, found = os.path.normcase(str(place)), []

    def visit(item: Any) -> Any:
        if isinstance(item, Folder | Bucket | Path):
            text = os.path.normcase(item.resolve() if isinstance(item, Path) else str(item))
            found.append(text == target or text.startswith(target + os.sep))
            return 0
        return 0 if isinstance(item, np.ndarray) else None

    try:
        _walk([dict(array.dask) for array in arrays], visit, len, memo=True)
    except TypeError:  # a user's task cannot be pickled; what was seen before it still counts
        return any(found)
    return any(found)
