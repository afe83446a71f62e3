"""The main job on 67 GB, and how its time follows the data and the workers."""

import functools

import dask
import numpy as np

from benchmarks.harness import Bench
from benchmarks.large_data import N_BINS, anatomy, lazy_cube, make_pool, run_on_workers, write_imzml

NODES, CORES = 100, 32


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
        found = {name: run_on_workers(*run[:2], out, run[2]) for name, run in runs.items()}
    header.unlink()
    spectra = {name: int(np.count_nonzero(run[1] >= 0)) for name, run in runs.items()}
    bench.table(
        [
            {
                "Run": name,
                "Spectra": spectra[name],
                "GB": spectra[name] * N_BINS * 4e-9,
                "Seconds": run.seconds,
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

    per_task, overhead = one.seconds / one.tasks, two.scheduler_seconds / two.tasks
    per_core = spectra["Lazy, 1 worker"] * N_BINS * 4e-9 / one.seconds
    figures = {
        "Measured: a worker's time for the average task, ms": 1e3 * per_task,
        "Measured: the scheduler's time for a task, ms": 1e3 * overhead,
        "Measured: raw data that one core takes in, GB/s": per_core,
        "Projected: cores that one scheduler keeps busy": per_task / overhead,
        f"Projected: block size that would feed {NODES} nodes of {CORES} cores, × the default": (
            NODES * CORES * overhead / per_task
        ),
        "Projected: storage speed that those would need, GB/s": NODES * CORES * per_core,
    }
    bench.table([{"": name, "Value": value} for name, value in figures.items()])
