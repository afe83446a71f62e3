"""Per-spectrum factors, and the division by them (Race 2016, §1.6.4)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from msi_dask.errors import warn
from msi_dask.kernels.dispatch import Array, namespace, portable, twinned


@portable
def normalize(rows: Array, factors_of: Callable[..., Array], channels: Any, *args: Any) -> Array:
    """Divide each row by the factor of its ``channels``. Without a factor it becomes zeros."""
    factors = factors_of(rows[:, channels], *args)
    usable = factors > np.finfo(rows.dtype).tiny
    if not usable.all() and rows[~usable].any():
        warn(
            "Some spectra with signal have a normalisation factor of 0 or less and became zeros. "
            "On sparse data try exclude_zeros=True or another method; on negative data, md.clip."
        )
    scale = usable / namespace(rows).where(usable, factors, 1.0)
    return rows * scale.astype(rows.dtype)[:, None]


@twinned
def totals(rows: Array) -> Array:
    return rows.sum(axis=1, dtype=np.float64)
