"""Limits on size, checked before anything large is allocated."""

import os
from contextlib import suppress
from pathlib import Path

from .errors import InputError

MAX_NODES = 100_000_000  # with 32-bit indices, the stiffness matrix of a larger mesh cannot be numbered
MAX_PHASES = 100_000
MAX_COUPLED_PHASES = 5_000  # volume constraints and unequal tensions each need a dense N × N matrix

_BYTES_PER_NODE = {1: 500, 2: 700, 3: 1000}
_BYTES_PER_UNKNOWN = 500


def memory_size() -> float:
    """The memory of this machine, or of the container if that is less."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size


def require_memory(size: float, purpose: str) -> None:
    if size > memory_size():
        raise InputError(
            f"{purpose} needs about {size / 1e9:.3g} GB of memory, and this machine has {memory_size() / 1e9:.3g} GB"
        )


def require_mesh_fits(nodes: int, dim: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"a mesh of {nodes:,} nodes is too large for memory: the limit is {MAX_NODES:,}")
    require_memory(nodes * _BYTES_PER_NODE[dim], f"a mesh of {nodes:,} nodes")


def require_mixture_fits(nodes: int, phases: int, machines: int) -> None:
    """In a mixture every phase is an unknown at every node. Rank 0 makes it; all ranks share the solve."""
    size = nodes * phases * max(40, _BYTES_PER_UNKNOWN / machines)
    require_memory(size, f"a mixture of {phases} phases at each of {nodes:,} nodes")
