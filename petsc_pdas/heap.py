"""Keep a large run's memory close to what it uses."""

import ctypes
from contextlib import suppress

_LARGE = 500_000  # nodes on a rank; below, reusing freed memory is quicker and costs little
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_MAPPED_FROM = 2**22  # bytes


def map_large_arrays(nodes: int) -> None:
    """Have glibc map each large array by itself, as it does by default. Loading Debian's PETSc turns that off, and a
    heap that never shrinks then grows to twice the size of what it holds."""
    if nodes >= _LARGE:
        with suppress(OSError, AttributeError):
            option = ctypes.CDLL(None).mallopt
            option(_M_MMAP_MAX, 65536)
            option(_M_MMAP_THRESHOLD, _MAPPED_FROM)
            option(_M_TRIM_THRESHOLD, 8 * _MAPPED_FROM)
