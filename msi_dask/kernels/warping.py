"""An axis on which all peaks are equally wide, so that one window serves the whole spectrum."""

from typing import NamedTuple

import numpy as np

from msi_dask.kernels.maxima import between


class Warp(NamedTuple):
    """Samples that lie between ``edges``, in bins. Bin ``i`` reaches from ``i`` to ``i + 1``."""

    edges: np.ndarray
    fwhm: float
    """The peak width in samples."""

    @classmethod
    def of(cls, fwhm: np.ndarray, samples: float) -> "Warp":
        """About ``samples`` to a peak, where ``fwhm`` is the peak width at each bin."""
        widths = np.concatenate([[0], np.cumsum(1 / fwhm)])
        n = max(round(widths[-1] * samples), 3)
        edges = np.interp(np.linspace(0, widths[-1], n + 1), widths, np.arange(len(widths)))
        return cls(edges, samples)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """The mean intensity between the edges, which averages noise instead of skipping it."""
        running = np.zeros((len(rows), rows.shape[1] + 1))
        np.cumsum(rows, axis=1, dtype=np.float64, out=running[:, 1:])
        return np.diff(between(running, self.edges), axis=1) / np.diff(self.edges)

    def bins(self, samples: np.ndarray) -> np.ndarray:
        """Fractional sample numbers as fractional bin numbers."""
        at = np.interp(samples + 0.5, np.arange(len(self.edges)), self.edges) - 0.5
        return np.clip(at, 0, self.edges[-1] - 1)

    def samples(self, bins: np.ndarray) -> np.ndarray:
        at = np.interp(bins + 0.5, self.edges, np.arange(len(self.edges))) - 0.5
        return np.clip(at, 0, len(self.edges) - 2)
