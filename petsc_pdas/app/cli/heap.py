"""Keep a large run's memory close to what it uses."""

import ctypes
from contextlib import suppress

from ...parallel.limits import Job, memory_size

_LARGE = 500_000  # nodes on a rank; below, reusing freed memory is quicker and costs little
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_MAPPED_FROM = 2**22  # bytes
_UNMAPPED_BYTES_PER_NODE = 700  # with kept volumes


def map_large_arrays(nodes: int, job: Job, keeps_volumes: bool) -> None:
    """Have glibc map each large array by itself, as it does by default. Loading Debian's PETSc turns that off, and a
    heap that never shrinks then grows to twice the size of what it holds.

    Kept volumes need solves, whose many short-lived arrays make a step a quarter slower when they are mapped. So
    those runs keep the heap while there is ample memory.
    """
    if nodes < _LARGE * job.ranks:
        return
    ample = nodes / job.machines * _UNMAPPED_BYTES_PER_NODE < memory_size()[0] / 3
    if not (keeps_volumes and ample):
        with suppress(OSError, AttributeError):
            option = ctypes.CDLL(None).mallopt
            option(_M_MMAP_MAX, 65536)
            option(_M_MMAP_THRESHOLD, _MAPPED_FROM)
            option(_M_TRIM_THRESHOLD, 8 * _MAPPED_FROM)
