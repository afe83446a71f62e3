"""The channels of a pixel lie side by side in memory, so they fill the vector lanes."""

import functools
import math

import numpy as np

from msi_dask.kernels.compiled.options import jit
from msi_dask.kernels.compiled.padding import copy
from msi_dask.kernels.compiled.smoothing import add_multiple

_LANES = 256


def along_axis(block: np.ndarray, taps: np.ndarray, axis: int) -> np.ndarray:
    out, step = np.zeros_like(block), math.prod(block.shape[axis + 1 :])
    shape = (-1, block.shape[axis] * step)
    _along_axis(block.reshape(shape), taps.astype(block.dtype), step, out.reshape(shape))
    return out


def window_medians(rows: np.ndarray, around: np.ndarray) -> np.ndarray:
    out = np.empty((len(around), rows.shape[1]), rows.dtype)
    spare = np.zeros((around.shape[1] + 1, _LANES), rows.dtype)
    _medians(rows, np.ascontiguousarray(around), _network(around.shape[1]), spare, out)
    return out


@functools.cache
def _network(n: int) -> np.ndarray:
    """The comparisons of Batcher's odd-even merge sort on which the middle two values depend."""
    pairs = []
    for size in 2 ** np.arange((n - 1).bit_length()):
        for gap in size >> np.arange(int(size).bit_length()):
            starts = range(gap % size, n - gap, 2 * gap)
            firsts = [i for start in starts for i in range(start, min(start + gap, n - gap))]
            pairs += [(i, i + gap) for i in firsts if i // (2 * size) == (i + gap) // (2 * size)]
    needed, kept = {max(n // 2 - 1, 0), n // 2}, []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.intp).reshape(-1, 2)


@jit
def _along_axis(lines: np.ndarray, taps: np.ndarray, step: int, out: np.ndarray) -> None:
    n = lines.shape[1]
    for line in range(len(lines)):
        for start in range(0, n, 2048):
            for k in range(len(taps)):
                shift = (k - len(taps) // 2) * step
                first, last = max(start, -shift), min(start + 2048, n, n - shift)
                if first < last:
                    add_multiple(lines[line, first + shift :], taps[k], out[line, first:last])


@jit
def _medians(
    rows: np.ndarray, around: np.ndarray, network: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    """Lanes hold pixels and channels alike. Missing neighbours are −∞ and +∞ in turn."""
    width, size, lanes = rows.shape[1], around.shape[1], spare.shape[1]
    flat, even = out.reshape(-1), spare[size]
    for start in range(0, len(flat), lanes):
        count, lane = min(lanes, len(flat) - start), 0
        while lane < count:
            pixel, channel = divmod(start + lane, width)
            stop, missing = min(lane + width - channel, count), 0
            for k in range(size):
                if around[pixel, k] >= 0:
                    copy(rows[around[pixel, k], channel:], spare[k, lane:stop])
                else:
                    spare[k, lane:stop] = np.inf if missing % 2 == 0 else -np.inf
                    missing += 1
            even[lane:stop], lane = missing % 2, stop
        for k in range(len(network)):
            _order(spare[network[k, 0]], spare[network[k, 1]])
        for lane in range(count):
            middle = spare[size // 2, lane]
            flat[start + lane] = (spare[size // 2 - 1, lane] + middle) / 2 if even[lane] else middle


@jit
def _order(low: np.ndarray, high: np.ndarray) -> None:
    for i in range(len(low)):
        a, b = low[i], high[i]
        low[i], high[i] = a if a < b else b, a if a > b else b
