"""Keep a large run's memory close to what it uses. The command line owns its process, so only it does this."""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4  # from glibc's malloc.h
_MAPPED_FROM = 2**22  # bytes. Smaller arrays are short-lived, and much quicker to reuse than to map anew


def map_large_arrays() -> None:
    """Have glibc map each large array by itself, as it does by default. Loading Debian's PETSc turns that off, and a
    heap that never shrinks then grows far beyond what it holds."""
    with suppress(OSError, AttributeError):
        option = ctypes.CDLL(None).mallopt
        option(_M_MMAP_MAX, 65536)
        option(_M_MMAP_THRESHOLD, _MAPPED_FROM)
        option(_M_TRIM_THRESHOLD, 8 * _MAPPED_FROM)
