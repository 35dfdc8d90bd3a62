"""The P1 space, distributed over the ranks. Here and in the solver, "node" means a site that this rank owns."""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..kernels.rows import Rows, stack_rows, take_rows
from ..kernels.structures import Stencil, Table
from ..parallel.graph import Graph
from ..parallel.halo import Halo
from ..parallel.messages import Route, gather, scatter
from .box import Block
from .mesh import Mesh, Outline
from .parts import Part


class Space(Graph, ABC):
    """This rank's rows of the lumped mass and the stiffness, both divided by the domain's measure.

    That division makes the solver independent of the unit of length.

    With fixed phases, ``frozen`` has their fractions at this rank's nodes, and ``frozen_volumes`` their shares of the
    domain. Both matrices are then those of the region that they leave free. A node that they fill keeps its mass, and
    has no neighbour.
    """

    part: Part
    is_adapted = False  # whether another mesh may take this one's place during a run
    frozen: sp.csr_matrix | None = None
    frozen_volumes: np.ndarray | None = None

    def __init__(self, comm: MPI.Comm, outline: Outline, stencil: Stencil, halo: Halo) -> None:
        super().__init__(comm, stencil, halo)
        self.outline = outline
        self.measure = outline.measure

    @abstractmethod
    def sites_of(self, nodes: np.ndarray) -> np.ndarray:
        """Return the site of each of these nodes."""

    @abstractmethod
    def nodes_of(self, sites: np.ndarray) -> np.ndarray:
        """Return the nodes of those of these sites that this rank owns, in any order."""

    @abstractmethod
    def points_of(self, nodes: np.ndarray) -> np.ndarray:
        """Return the point of each of these nodes. It is collective."""

    def link_vectors(self, nodes: np.ndarray | None = None) -> np.ndarray:
        """Return the vector from a node to its neighbour for each entry of ``couplings(nodes)``. It is collective.

        The result has shape (n_coordinates, n_entries).
        """
        couplings = self.couplings(nodes)
        points = self.points_of(np.arange(self.size))
        vectors = np.empty((points.shape[1], couplings.nnz))
        for axis, coordinates in enumerate(np.ascontiguousarray(points.T)):
            neighbours = self.halo.append_ghosts(coordinates)[couplings.indices]
            own = coordinates if nodes is None else coordinates[nodes]
            vectors[axis] = neighbours - np.repeat(own, np.diff(couplings.indptr))
        for axis in np.flatnonzero(self.outline.wraps):
            period = self.outline.sides[axis]
            vectors[axis] -= period * np.rint(vectors[axis] / period)
        return vectors

    def nodes_around(self, points: np.ndarray, reach: float) -> np.ndarray:
        """Return all the nodes within the distance ``reach`` of one of the points, and perhaps others."""
        return np.arange(self.size)

    @abstractmethod
    def rebalance(self, mixed: np.ndarray, work: np.ndarray) -> tuple["Space", Route] | None:
        """Return a space that gives each rank the same work, and the route to it, or None if no better one is found.

        Each node costs 1, and the node ``mixed[k]`` costs ``work[k]`` more. It is collective.
        """

    @abstractmethod
    def rows_on_part(self, rows: Rows) -> Rows:
        """Return the rows at the nodes of ``part``, given those at this rank's nodes. It is collective."""

    @abstractmethod
    def table_for_fields(self, table: Table, rows_on_part: Table) -> tuple[Table, Block]:
        """Return the table on this rank's block of the arrays that ParaView reads, and that block.

        ``rows_on_part`` is the same table at the nodes of ``part``. It is collective.
        """

    @abstractmethod
    def gather_mesh(self) -> Mesh | None:
        """Return the whole mesh on rank 0, and None elsewhere. It is collective."""

    @property
    @abstractmethod
    def partition(self) -> np.ndarray:
        """Return what a restart needs to distribute the nodes in the same way."""

    @property
    def sites(self) -> np.ndarray:
        """Return the site of each of this rank's nodes."""
        return self.sites_of(np.arange(self.size))

    def scatter(self, whole: Rows | None) -> Rows:
        """Return this rank's rows of an array, a CSR matrix or a table that rank 0 holds by site. It is collective."""
        return scatter(self.comm, lambda _, sites: take_rows(cast(Rows, whole), sites), self.sites)

    def gather(self, rows: Rows) -> Rows | None:
        """Return the rows of all ranks by site on rank 0, and None elsewhere. It is collective."""
        parts = gather(self.comm, (self.sites, take_rows(rows, np.arange(self.size))))
        if not parts:
            return None
        sites_by_rank, rows_by_rank = zip(*parts)
        return take_rows(stack_rows(list(rows_by_rank)), np.argsort(np.concatenate(sites_by_rank)))
