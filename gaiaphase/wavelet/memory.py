"""Keeping the filter's temporaries in the process between uses."""

import ctypes
import platform
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@cache
def reuse_freed_memory() -> None:
    """Have glibc keep up to 128 MB of freed memory for reuse. Does nothing elsewhere.

    The filter makes and drops arrays of 1 to 16 MB. By default, and more so under a Dask nanny,
    each goes back to the operating system and is paged in again, which costs more than the sums.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)
