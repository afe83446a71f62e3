"""Keeps the C allocator from returning every tile to the system and faulting it in again."""

import ctypes
import functools
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@functools.cache
def keep_tiles() -> None:
    """Undo a side effect of Dask's ``MALLOC_TRIM_THRESHOLD_``, which freezes glibc's limits.

    Arrays of 16 MiB and more still go straight back to the system.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 2**24)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**26)
