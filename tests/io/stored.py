"""Inputs that the tests of stores, exports and combinations share."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyimzml.ImzMLParser import ImzMLParser
from pyimzml.ImzMLWriter import ImzMLWriter

from msi_dask import engine


def ragged_file(path, shape=(6, 7), seed=0, intensity=np.float32, origin=(1, 1)):
    """Scattered centroids written by pyimzML, and the points by position (x, y, z)."""
    rng, points = np.random.default_rng(seed), {}
    with ImzMLWriter(str(path), mode="processed", intensity_dtype=intensity) as writer:
        for y, x in np.ndindex(shape):
            if (y, x) != (1, 2):
                peaks = np.array([300.1, 450.2, 700.3]) * rng.normal(1, 2e-6, 3)
                mz = np.sort(np.r_[peaks, rng.uniform(200, 900, rng.integers(0, 9))])
                at = (x + origin[0], y + origin[1], 1)
                points[at] = mz, rng.uniform(1, 1e4, len(mz)).astype(intensity)
                writer.addSpectrum(*points[at], at)
    return points


def read_by_pyimzml(path):
    """Spectra by position (x, y, z), in the file's order."""
    with ImzMLParser(str(path)) as parser:
        return {at: parser.getspectrum(i) for i, at in enumerate(parser.coordinates)}


def assert_same_points(actual, expected):
    assert actual.keys() == expected.keys()
    for at, arrays in expected.items():
        for found, wanted in zip(actual[at], arrays, strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)


@dataclass
class Watched(engine.Source):
    """A .npy file as a source. Each block that is read leaves a line in ``reads``.

    Once ``reads`` has as many lines as the file ``trap`` says, the reader waits or fails.
    """

    file: Path
    region: tuple = ()

    @classmethod
    def cube(cls, folder, values=None):
        if values is not None:
            np.save(folder / "values.npy", values)
        shape = np.load(folder / "values.npy").shape
        chunks = ((1,) * shape[0], (4,) * (shape[1] // 4), (4,) * (shape[2] // 4))
        mz, mask = 100.0 + np.arange(shape[3]), np.ones(shape[:3], bool)
        return engine.source_cube(cls(folder / "values.npy"), mz, mask, chunks=chunks)

    @property
    def paths(self):
        return (self.file,)

    def reader(self, region):
        return Watched(self.file, region)

    @contextlib.contextmanager
    def open(self, pixels):
        folder = self.file.parent
        if (folder / "trap").exists():
            count, action = (folder / "trap").read_text().split()
            if reads(folder) >= int(count):
                (folder / "trapped").touch()
                if action == "wait":
                    input()
                raise RuntimeError("the input broke")
        with (folder / "reads").open("a") as log:
            log.write("read\n")
        block = np.load(self.file)[self.region]
        yield lambda pixels: block.reshape(-1, block.shape[3])[pixels]


def reads(folder):
    return len((folder / "reads").read_text().split()) if (folder / "reads").exists() else 0
