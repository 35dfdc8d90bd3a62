"""The P1 space, shared out over the ranks. In the solver, "node" means a site that this rank owns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..kernels.layout import Stencil, Table, spans
from ..kernels.rows import stacked, taken
from ..parallel.collectives import largest, total
from ..parallel.halo import Halo
from ..parallel.messages import gathered, scattered
from .box import Block, Box
from .mesh import Mesh, Outline
from .parts import BoxPart, MeshPart

Move = Callable[[Any], Any]  # takes this rank's rows of an array, a CSR matrix or a table to another space


class Space(ABC):
    """This rank's rows of the lumped mass and the stiffness, both divided by the domain's measure.

    That division makes the solver blind to the unit of length. The columns of the stiffness are the
    rank's own nodes, then its ghosts.

    With fixed phases, ``frozen`` has their fractions, and both matrices are those of the room that they leave. A node
    that they fill keeps its mass, and has no neighbour.
    """

    part: MeshPart | BoxPart
    grid: Box | None = None  # the box that the mesh is, if it is one
    frozen: sp.csr_matrix | None = None
    frozen_volumes: np.ndarray | None = None

    def __init__(self, comm: MPI.Comm, outline: Outline, stencil: Stencil, halo: Halo) -> None:
        self.comm, self.outline, self.stencil, self.halo = comm, outline, stencil, halo
        self.size, self.measure = stencil.size, outline.measure
        patterns, linked = len(stencil.mass), stencil.diagonal > 0
        diagonal, pattern_of = (
            np.where(linked, stencil.diagonal, 1.0),
            np.repeat(np.arange(patterns), np.diff(stencil.first)),
        )
        # Gershgorin's bound on the eigenvalues of L relative to its diagonal
        self.stiffness_bound = 1 + largest(comm, np.bincount(pattern_of, np.abs(stencil.weight), patterns) / diagonal)
        self.stiffest = largest(comm, stencil.diagonal / stencil.mass)
        # The spacing of a 2D grid with the same typical ratio of stiffness to mass
        uses = np.bincount(stencil.pattern, minlength=patterns) * linked
        logarithms, count = total(comm, [np.log(stencil.mass / diagonal) @ uses, uses.sum()])
        self.spacing = float(2 * np.exp(logarithms / (2 * max(count, 1))))
        # The nodes that have ghosts for neighbours, and the ghosts' share of their rows
        farthest = np.where(np.diff(stencil.first) > 0, np.r_[stencil.offset, 0][stencil.first[1:] - 1], 0).astype(
            np.int32
        )
        self.cut_nodes = np.flatnonzero(farthest[stencil.pattern] + np.arange(self.size, dtype=np.int32) >= self.size)
        across = abs(self.couplings(self.cut_nodes)[:, self.size :]).sum(axis=1) if len(self.cut_nodes) else np.zeros(0)
        self.cut_shares = np.ravel(across) / diagonal[stencil.pattern[self.cut_nodes]]

    @abstractmethod
    def sites_of(self, nodes: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def nodes_on_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """For the smallest block of the ``grid`` that holds this rank's nodes: its first corner, and the node at each
        of its sites, or −1, in an array whose last axis is x."""

    @abstractmethod
    def rebalanced(self, mixed: np.ndarray, work: np.ndarray) -> tuple["Space", Move] | None:
        """A space that gives each rank the same work, if a better one is found. Each node costs 1, and the nodes
        ``mixed`` cost ``work`` more."""

    @abstractmethod
    def on_part(self, rows: Any) -> Any:
        """The rows at the nodes of ``part``. Collective."""

    @abstractmethod
    def for_fields(self, table: Table) -> tuple[Table, Block]:
        """The table on this rank's block of the arrays that ParaView reads, and that block. Collective."""

    @abstractmethod
    def whole_mesh(self) -> Mesh | None:
        """On rank 0. Collective."""

    @property
    @abstractmethod
    def layout(self) -> np.ndarray:
        """What a restart needs to share the nodes out in the same way."""

    @property
    def sites(self) -> np.ndarray:
        return self.sites_of(np.arange(self.size))

    @property
    def mass(self) -> np.ndarray:
        return self.stencil.mass[self.stencil.pattern]

    def mass_of(self, nodes: np.ndarray) -> np.ndarray:
        return self.stencil.mass[self.stencil.pattern[nodes]]

    def couplings(self, nodes: np.ndarray) -> sp.csr_matrix:
        """These nodes' rows of L without its diagonal."""
        stencil, patterns = self.stencil, self.stencil.pattern[nodes]
        first, stop = stencil.first[patterns], stencil.first[patterns + 1]
        terms = spans(first, stop)
        arrays = (
            stencil.weight[terms],
            np.repeat(nodes, stop - first) + stencil.offset[terms],
            np.r_[0, np.cumsum(stop - first)],
        )
        return sp.csr_matrix(arrays, shape=(len(nodes), self.size + stencil.ghosts))

    def stiffness(self, nodes: np.ndarray | None = None) -> sp.csr_matrix:
        """Some or all of this rank's rows of L as a matrix."""
        nodes = np.arange(self.size) if nodes is None else nodes
        couplings, diagonal = self.couplings(nodes), self.stencil.diagonal[self.stencil.pattern[nodes]]
        return couplings + sp.csr_matrix((diagonal, nodes, np.arange(len(nodes) + 1)), shape=couplings.shape)

    def with_ghosts(self, table: Table) -> tuple[Table, Halo]:
        """The table with its ghosts' rows, and the halo of its entries, which the caller destroys."""
        halo, first_row = self.halo, table.phases + 1
        if self.comm.size == 1:
            return table, halo
        row = table.row.copy()
        halo.update(row)
        shared = row[halo.shared]
        mixed = np.flatnonzero(row[self.size :] >= first_row)
        first, stop = (halo.fetched(table.start[shared + k])[mixed] for k in (0, 1))
        counts, mixed_count, places = stop - first, len(table.nodes), spans(first, stop)
        sent = shared[shared >= first_row]
        sent = spans(table.start[sent], table.start[sent + 1])
        entries = Halo(self.comm, table.size, np.repeat(halo.owner[mixed], counts), places, sent)

        row[self.size + mixed] = first_row + mixed_count + np.arange(len(mixed))
        whole = Table(table.phases, row, mixed_count + len(mixed), table.size + len(places))
        whole.nodes[:mixed_count], whole.bounds[: mixed_count + 1] = table.nodes, table.bounds
        whole.bounds[mixed_count + 1 :] = table.size + np.cumsum(counts)
        for own, extended in ((table.phase, whole.phase), (table.value, whole.value)):
            extended[: table.size] = own[: table.size]
            entries.update(extended)
        return whole.sealed(mixed_count, len(mixed)), entries

    def scatter(self, whole: Any) -> Any:
        """This rank's rows of an array, a CSR matrix or a table that rank 0 holds by site."""
        return scattered(self.comm, lambda _, sites: taken(whole, sites), self.sites)

    def gather(self, rows: Any) -> Any:
        """On rank 0, the rows of all ranks by site; None elsewhere."""
        parts = gathered(self.comm, (self.sites, taken(rows, np.arange(self.size))))
        if not parts:
            return None
        sites, pieces = zip(*parts)
        return taken(stacked(list(pieces)), np.argsort(np.concatenate(sites)))

    def destroy(self) -> None:
        self.halo.destroy()
