"""Limits on size, checked before anything large is allocated."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..errors import InputError
from .machine import memory_size, process_memory

MAX_NODES = 100_000_000  # With 32-bit indices, the stiffness matrix of a larger assembled mesh cannot be numbered.
MAX_PHASES = 100_000
MAX_COUPLED_PHASES = 5_000  # This holds for a full table of pairs, since every rank keeps all of it.
MAX_NUMBER = 1e100  # Every input stays below this, so that the product of a few is finite.
MAX_LENGTH = 1e30  # A domain's sides and their inverses stay below this, since files have single precision.
MAX_CONTRAST = 1e12  # With a larger ratio of a force to a tension, rounding leaves nothing of the interfaces.

# A rank numbers its nodes, and the entries of its band, in 32 bits. Ghosts, and a band that grows, need numbers too.
_NODES_PER_RANK = 2**31 - 2**28
_ENTRIES_PER_RANK = 2**30
_ENTRIES_PER_BAND_NODE = 2.5

# These sizes are a little less than runs were measured to take. The dictionaries are by dimension.
_BYTES_PER_MESH_NODE = {1: 500, 2: 700, 3: 1000}
_BYTES_PER_ADAPTED_NODE = {1: 400, 2: 500, 3: 1700}
_BYTES_OF_CELLS_PER_BOX_NODE = {1: 16, 2: 32, 3: 104}
_BYTES_PER_BOX_NODE = 30
_BYTES_PER_BAND_NODE = 120
_BYTES_PER_UNKNOWN = 500
_BYTES_PER_INITIAL_FRACTION = 40


@dataclass(frozen=True)
class Job:
    """The numbers of machines and of ranks that share a run."""

    machines: int
    ranks: int


def require_memory(size: float, purpose: str) -> None:
    """Raise unless this process alone can have ``size`` bytes."""
    _require(size, purpose, min(memory_size(), process_memory()))


def _require_shared(size: float, purpose: str, job: Job) -> None:
    """Raise unless the job can have ``size`` bytes, shared evenly between its ranks."""
    machine = "each machine" if job.machines > 1 else "it"
    _require(size / job.machines, f"{purpose}: {machine}", memory_size())
    rank = "each rank" if job.ranks > 1 else "it"
    _require(size / job.ranks, f"{purpose}: {rank}", process_memory())


def _require(size: float, purpose: str, memory: tuple[float, str]) -> None:
    limit, reason = memory
    if size > limit:
        raise InputError(f"{purpose} needs about {size / 1e9:.3g} GB of memory, and {reason} {limit / 1e9:.3g} GB")


def require_lengths(sides: Iterable[float], source: str) -> None:
    """Raise unless single precision can hold each side of a domain."""
    for side in sides:
        if not 1 / MAX_LENGTH <= side <= MAX_LENGTH:
            limits = f"from {1 / MAX_LENGTH:g} to {MAX_LENGTH:g}"
            raise InputError(f"{source} has a side of {side:g}, and lengths must be {limits}: use another unit")


def require_contrast(largest: float, tension: float, option: str) -> None:
    """Raise if the largest force that an option gives is too far above the tension."""
    if largest > MAX_CONTRAST * tension:
        raise InputError(
            f"{option} reaches {largest:g}, and the limit is {MAX_CONTRAST:g} times the tension of {tension:g}"
        )


def require_few_phases(phases: int, feature: str) -> None:
    """Raise if there are too many phases for a feature that needs a full table of pairs."""
    if phases > MAX_COUPLED_PHASES:
        raise InputError(f"{feature} works with at most {MAX_COUPLED_PHASES} phases, not {phases}")


def require_box_fits(nodes: int, in_band: float, job: Job) -> None:
    """Raise unless the job can run a box, of whose nodes about ``in_band`` lie in or next to an interface."""
    size = min(nodes, 10**30) * _BYTES_PER_BOX_NODE + in_band * _BYTES_PER_BAND_NODE
    _require_shared(size, f"a box of {nodes:,} nodes is too large for memory", job)
    ranks = math.ceil(max(nodes / _NODES_PER_RANK, _ENTRIES_PER_BAND_NODE * in_band / _ENTRIES_PER_RANK))
    if ranks > job.ranks:
        raise InputError(f"a box of {nodes:,} nodes needs at least {ranks} ranks, since each counts in 32 bits")


def require_numbered(nodes: int, purpose: str) -> None:
    """Raise unless one process can number all the nodes in 32 bits."""
    if nodes >= 2**31:
        raise InputError(f"{purpose} needs fewer than 2³¹ nodes, which are numbered in 32 bits; the box has {nodes:,}")


def require_cells_fit(nodes: int, dim: int) -> None:
    """Raise unless one process can list the cells of a box."""
    require_numbered(nodes, "listing the cells")
    require_memory(nodes * _BYTES_OF_CELLS_PER_BOX_NODE[dim], f"listing the cells of a box of {nodes:,} nodes")


def require_mesh_fits(nodes: int, dim: int) -> None:
    """Raise unless one process can assemble a mesh."""
    if nodes > MAX_NODES:
        raise InputError(f"a mesh of {nodes:,} nodes is too large for memory: the limit is {MAX_NODES:,}")
    require_memory(nodes * _BYTES_PER_MESH_NODE[dim], f"a mesh of {nodes:,} nodes")


def require_adapted_mesh_fits(nodes: float, dim: int, job: Job) -> None:
    """Raise unless the job can hold an adapted mesh, of which each rank has its share."""
    _require_shared(
        nodes * _BYTES_PER_ADAPTED_NODE[dim], f"an adapted mesh of about {nodes:.2g} nodes is too large", job
    )
    if nodes > MAX_NODES * job.ranks or nodes > _NODES_PER_RANK:
        raise InputError(f"an adapted mesh of about {nodes:.2g} nodes cannot be numbered in 32 bits")


def require_mixture_fits(nodes: int, phases: int, job: Job) -> None:
    """Raise unless the job can hold a mixture, in which every phase is an unknown at every node.

    Rank 0 makes the mixture, and all ranks share the solve.
    """
    mixture = f"a mixture of {phases} phases at each of {nodes:,} nodes"
    _require_shared(nodes * phases * _BYTES_PER_UNKNOWN, f"{mixture} is too large for memory", job)
    require_memory(nodes * phases * _BYTES_PER_INITIAL_FRACTION, mixture)
