"""Compiler options, set once. Kernels are serial, because Dask supplies the parallelism."""

from typing import Any

import numba

jit: Any = numba.njit(nogil=True, cache=True, error_model="numpy")

jit_sums: Any = numba.njit(
    nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"}
)
"""Also lets sums be reordered, which they need to vectorise."""
