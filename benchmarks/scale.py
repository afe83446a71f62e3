"""The main job on 67 GB, and how its time follows the data and the workers."""

import functools
import time

import dask
import numpy as np

import msi_dask as md
from benchmarks.harness import Bench
from benchmarks.large_data import (
    N_BINS,
    Pool,
    anatomy,
    lazy_cube,
    make_pool,
    one_pass,
    run_on_workers,
    write_imzml,
)

CORES, STORAGE, BLOCK = 100 * 32, 100e9, 2**28


def measure(bench: Bench) -> None:
    pool, out = make_pool(bench.folder), bench.folder / "scale-result"
    large = anatomy(bench.size((122, 134, 133), (10, 20, 20)))
    large.ravel()[2_171_451:] = -1
    small = anatomy(bench.size((57, 62, 62), (4, 10, 10)))
    header = write_imzml(pool, large, bench.folder / "large.imzML")
    runs = {
        "imzML, 2 workers": (lambda: header, large, 2),
        "Lazy, 2 workers": (functools.partial(lazy_cube, pool, large), large, 2),
        "Lazy, 1 worker": (functools.partial(lazy_cube, pool, large), large, 1),
        "Lazy, a tenth, 2 workers": (functools.partial(lazy_cube, pool, small), small, 2),
    }
    with dask.config.set({"msi_dask.cache_dir": False}):
        # In turns, so that a slow spell of the machine hits all alike.
        rounds = [
            [run_on_workers(*run[:2], out, run[2]) for run in runs.values()]
            for _ in range(bench.size(3, 1))
        ]
    medians = (sorted(same, key=lambda run: run.seconds) for same in zip(*rounds, strict=True))
    found = {name: same[len(same) // 2] for name, same in zip(runs, medians, strict=True)}
    header.unlink()
    spectra = {name: int(np.count_nonzero(run[1] >= 0)) for name, run in runs.items()}
    bench.table(
        [
            {
                "Run": name,
                "Spectra": spectra[name],
                "GB": spectra[name] * N_BINS * 4e-9,
                "Seconds": run.seconds,
                "Withheld, %": 100 * run.withheld,
                "Tasks": run.tasks,
                "Worker GB": run.memory.max(),
                "Adjusted Rand": run.adjusted_rand,
            }
            for name, run in found.items()
        ]
    )
    file, two, one, tenth = found.values()
    bench.target("Planted regions, adjusted Rand index", file.adjusted_rand, at_least=0.95)
    bench.target("Memory of a worker", file.memory.max(), at_most=2, unit="GB")
    bench.target("Time for ten times the data", two.seconds / tenth.seconds, at_most=10, unit="×")
    bench.target("Two workers against one", one.seconds / two.seconds, at_least=1.7, unit="×")
    _project(bench, pool, small)


def _project(bench: Bench, pool: Pool, labels: np.ndarray) -> None:
    """What would limit one pass over a terabyte, from the cost of a byte and that of a task."""
    work = one_pass(lazy_cube(pool, labels))
    seconds = bench.time(lambda: work.compute(scheduler="synchronous"))
    per_core = labels.size * N_BINS * 4 / seconds

    # Blocks so small that the scheduler's idle heartbeats are a negligible part of its time.
    with dask.config.set({"msi_dask.block_size": "2MiB"}):
        cube = lazy_cube(pool, labels)
    work = one_pass(cube)
    with md.cluster(workers=2, memory="4GB", threads=1) as client:
        work.compute()
        busy = client.run_on_scheduler(time.thread_time)
        work.compute()
        busy = client.run_on_scheduler(time.thread_time) - busy
    per_block = busy / cube.data.npartitions

    figures = {
        "Measured: a core's time for a block of 256 MiB, ms": 1e3 * BLOCK / per_core,
        "Measured: the scheduler's time for a block, ms": 1e3 * per_block,
        "Projected: cores that one scheduler keeps busy": BLOCK / per_core / per_block,
        "Projected: cores that storage of 100 GB/s keeps busy": STORAGE / per_core,
        "Projected: seconds of a pass over 1 TB, if 3,200 cores limit": 1e12 / per_core / CORES,
        "… if storage limits": 1e12 / STORAGE,
        "… if the scheduler limits": 1e12 / BLOCK * per_block,
    }
    bench.table([{"": name, "Value": value} for name, value in figures.items()])
