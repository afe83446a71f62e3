"""A sharded array as a source for the engine."""

import bisect
import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msi_dask.engine import Reader, Region, Source
from msi_dask.engine.blocks import region_shape
from msi_dask.engine.plan import take_rows
from msi_dask.io.store.places import Folder
from msi_dask.io.store.shards import Index, Shards

_MOST_OPEN_FILES = 16


@dataclass(frozen=True)
class StoreSource(Source):
    shards: Shards
    channels: range

    @property
    def paths(self) -> tuple[Path, ...]:
        """The local files that workers must see."""
        place = self.shards.place
        return (place.path / "zarr.json",) if isinstance(place, Folder) else ()

    def reader(self, region: Region) -> Reader:
        return _Reader(self.shards, self.channels, region)

    def narrow(self, channels: slice) -> Source | None:
        chosen = self.channels[channels]
        return dataclasses.replace(self, channels=chosen) if chosen.step == 1 and chosen else None


@dataclass
class _Reader:
    shards: Shards
    channels: range
    region: Region

    @contextlib.contextmanager
    def open(self, pixels: np.ndarray) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        with contextlib.ExitStack() as files:
            yield _Slabs(self, pixels, files).rows


def _cut(side: slice, step: int) -> list[tuple[int, slice, slice]]:
    """For each chunk that ``side`` touches: its number, and the overlap in it and in ``side``."""
    pieces = []
    for number in range(side.start // step, -(-side.stop // step)):
        low, high = max(number * step, side.start), min((number + 1) * step, side.stop)
        inner = slice(low - number * step, high - number * step)
        pieces.append((number, inner, slice(low - side.start, high - side.start)))
    return pieces


class _Slabs:
    """Decodes a region as it is read, in slabs of consecutive pixels that are one chunk thick."""

    def __init__(self, reader: _Reader, pixels: np.ndarray, files: contextlib.ExitStack) -> None:
        self.shards, self.files = reader.shards, files
        shape, (z, y, x), chunk = region_shape(reader.region), reader.region, self.shards.chunk
        self.wanted = np.zeros(shape, bool)
        self.wanted.reshape(-1)[pixels] = True
        self.bands = _cut(slice(reader.channels.start, reader.channels.stop), chunk[3])
        self.width = len(reader.channels)

        across = [slice(0, shape[1])] if chunk[0] > 1 else [at for *_, at in _cut(y, chunk[1])]
        self.slabs = [
            (depth, rows, slice(0, shape[2])) for *_, depth in _cut(z, chunk[0]) for rows in across
        ]
        self.starts = [(d.start * shape[1] + r.start) * shape[2] for d, r, _ in self.slabs]
        self.corner = (z.start, y.start, x.start)
        self.scratch = np.empty(chunk, self.shards.dtype)
        self.decoders: dict[Index, Callable[[Index, np.ndarray], None]] = {}
        self.number, self.values = -1, self.scratch

    def rows(self, pixels: np.ndarray) -> np.ndarray:
        first, last = (bisect.bisect_right(self.starts, int(pixels[i])) - 1 for i in (0, -1))
        if first == last:
            return self._take(first, pixels)
        groups = np.split(pixels, np.searchsorted(pixels, self.starts[first + 1 : last + 1]))
        return np.concatenate([self._take(n, at) for n, at in enumerate(groups, first) if len(at)])

    def _take(self, number: int, pixels: np.ndarray) -> np.ndarray:
        if number != self.number:
            self.values = self.scratch  # lets the allocator reuse the last slab
            self.number, self.values = number, self._decode(self.slabs[number])
        return take_rows(self.values, pixels - self.starts[number])

    def _decode(self, slab: Region) -> np.ndarray:
        values = np.empty((*region_shape(slab), self.width), self.shards.dtype)
        sides = (
            _cut(slice(side.start + start, side.stop + start), step)
            for side, start, step in zip(slab, self.corner, self.shards.chunk, strict=False)
        )
        wanted = self.wanted[slab]
        for pieces in itertools.product(*sides):
            numbers, inner, outer = zip(*pieces, strict=True)
            if not wanted[outer].any():
                continue
            index, at = zip(*map(divmod, numbers, self.shards.counts), strict=True)
            decode, source, target = self._decoder(index), self.scratch[inner], values[outer]
            for band, taken, placed in self.bands:
                decode((*at, band), self.scratch)
                target[..., placed] = source[..., taken]
        return values.reshape(-1, self.width)

    def _decoder(self, index: Index) -> Callable[[Index, np.ndarray], None]:
        if index not in self.decoders:
            if len(self.decoders) == _MOST_OPEN_FILES:
                self.files.close()
                self.decoders.clear()
            bands = range(self.bands[0][0], self.bands[-1][0] + 1)
            self.decoders[index] = self.files.enter_context(self.shards.open(index, bands))
        return self.decoders[index]
