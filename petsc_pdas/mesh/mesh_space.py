"""The P1 space of a general mesh, whose rows are assembled.

Each site gets a *global number* once, by recursive coordinate bisection, and each rank owns one range of these
numbers. Any such range is compact in space, so balancing the load only moves the cuts between ranges.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..kernels.rows import Rows, free_fraction
from ..kernels.structures import Stencil, Table
from ..parallel.collectives import allreduce_sum, ownership_ranges, ownership_start
from ..parallel.halo import Halo, local_columns
from ..parallel.messages import Route, gather, scatter
from .assemble import assemble_stiffness_rows
from .box import Block
from .mesh import Mesh, Outline
from .parts import MeshPart
from .space import Space

_MAX_LEAF_SIZE = 4096  # the bisection stops at this many sites
_OBLIQUE_DIRECTION = np.array([1, 1.003, 1.00007])


@dataclass
class Share:
    """What a rank keeps of the mesh. It stays as it is when the cuts move."""

    outline: Outline
    part: MeshPart
    part_numbers: np.ndarray  # the global number of the site of each of the part's nodes
    field_nodes: Block  # the range of the mesh's nodes whose fields this rank writes
    field_numbers: np.ndarray  # the global number of the site of each of those
    small_attributes: tuple  # on rank 0, the mesh's periodic pairs, mask of kept nodes and groups of facets


class MeshSpace(Space):
    """A rank's range of the sites of a mesh. ``distribute`` makes one."""

    part: MeshPart

    def __init__(
        self,
        comm: MPI.Comm,
        share: Share,
        sites: np.ndarray,
        mass: np.ndarray,
        rows: sp.csr_matrix,
        frozen: sp.csr_matrix | None = None,
        frozen_volumes: np.ndarray | None = None,
    ) -> None:
        """Take this rank's sites, their masses and their rows of the stiffness. It is collective.

        The columns of ``rows`` are global numbers.
        """
        self._share = share
        self._sites = sites
        self.part = share.part
        self.frozen = frozen
        self.frozen_volumes = frozen_volumes
        self.cuts = ownership_ranges(comm, len(sites))

        stencil, self._ghosts = build_stencil(rows, mass, self.cuts[comm.rank], len(sites))
        super().__init__(comm, share.outline, stencil, Halo.from_global_indices(comm, self.cuts, self._ghosts))

    @classmethod
    def distribute(
        cls, comm: MPI.Comm, mesh: Mesh | None, cuts: np.ndarray | None = None, frozen: sp.csr_matrix | None = None
    ) -> "MeshSpace":
        """Distribute the mesh of rank 0, and let each rank assemble its rows. It is collective.

        Rank r gets the global numbers from ``cuts[r]`` to ``cuts[r + 1]``, and by default an even share. On rank 0,
        ``frozen`` has the fractions of any fixed phases, by site.
        """
        partitioner = None if mesh is None else _Partitioner(mesh, comm.size, cuts, frozen)

        def make_piece(rank: int, _request: None) -> _Piece:
            assert partitioner is not None  # Only rank 0 makes the pieces.
            return partitioner.make_piece(rank)

        share, sites, mass, own_numbers, frozen, free = scatter(comm, make_piece, None)
        part = share.part
        measure = share.outline.measure
        n_sites = share.outline.sites
        rows = (
            assemble_stiffness_rows(part.points, part.cells, share.part_numbers, own_numbers, n_sites, free) / measure
        )
        mass = mass / measure

        frozen_volumes = None
        if frozen is not None:
            frozen_volumes = allreduce_sum(comm, frozen.T @ mass)
            free = free_fraction(frozen)
            mass *= np.where(free > 0, free, 1.0)
        return cls(comm, share, sites, mass, rows, frozen, frozen_volumes)

    def sites_of(self, nodes: np.ndarray) -> np.ndarray:
        """Return the site of each of these nodes."""
        return self._sites[nodes]

    def nodes_of(self, sites: np.ndarray) -> np.ndarray:
        """Return the nodes of those of these sites that this rank owns, in ascending order."""
        return np.flatnonzero(np.isin(self._sites, sites))

    def points_of(self, nodes: np.ndarray) -> np.ndarray:
        """Return the point of each of these nodes. It is collective."""
        return self._points[nodes]

    def _global_numbers(self) -> np.ndarray:
        return np.arange(self.cuts[self.comm.rank], self.cuts[self.comm.rank + 1])

    @cached_property
    def _points(self) -> np.ndarray:
        """Fetch the points of this rank's nodes from the ranks that owned them at the start. It is collective."""
        part = self._share.part
        first_nodes = np.unique(self._share.part_numbers[part.owned], return_index=True)[1]
        initial_cuts = ownership_ranges(self.comm, len(first_nodes))
        route = Route.to_numbers(self.comm, initial_cuts, self._global_numbers())
        return route(part.points[part.owned][first_nodes])

    @property
    def partition(self) -> np.ndarray:
        """Return the cuts between the ranks' ranges of global numbers, with shape (n_ranks + 1,)."""
        return self.cuts

    def rebalance(self, mixed: np.ndarray, work: np.ndarray) -> tuple[Space, Route]:
        """Move the cuts to even out the work, and return the new space and the route to it.

        ``Space.rebalance`` describes the arguments. It is collective.
        """
        comm = self.comm
        new_cuts = self._find_balanced_cuts(mixed, work)
        route = Route.to_numbers(comm, self.cuts, np.arange(new_cuts[comm.rank], new_cuts[comm.rank + 1]))

        local = self.stiffness()
        column_numbers = np.r_[self._global_numbers(), self._ghosts]
        rows = sp.csr_matrix((local.data, column_numbers[local.indices], local.indptr), (self.size, self.cuts[-1]))

        frozen = None if self.frozen is None else route(self.frozen)
        sites = route(self._sites)
        mass = route(self.mass)
        return MeshSpace(comm, self._share, sites, mass, route(rows), frozen, self.frozen_volumes), route

    def _find_balanced_cuts(self, mixed: np.ndarray, work: np.ndarray) -> np.ndarray:
        """Cut the global numbers where the running sum of the work passes each multiple of the ranks' mean work."""
        comm = self.comm
        cost = np.ones(self.size, dtype=np.int64)
        cost[mixed] += work
        cost_before = ownership_start(comm, cost.sum()) + np.cumsum(cost) - cost
        total_cost = int(allreduce_sum(comm, cost.sum())[0])

        new_owners = cost_before * comm.size // total_cost
        counts = allreduce_sum(comm, np.bincount(new_owners, minlength=comm.size))
        return np.r_[0, np.cumsum(counts)].astype(np.int64)

    @cached_property
    def _routes(self) -> tuple[Route, Route]:
        """Return the routes to the part's nodes and to the nodes whose fields this rank writes. It is collective."""
        to_part = Route.to_numbers(self.comm, self.cuts, self._share.part_numbers)
        to_fields = Route.to_numbers(self.comm, self.cuts, self._share.field_numbers)
        return to_part, to_fields

    def rows_on_part(self, rows: Rows) -> Rows:
        """Return the rows at the nodes of ``part``. It is collective."""
        to_part, _ = self._routes
        return to_part(rows)

    def table_for_fields(self, table: Table, rows_on_part: Table) -> tuple[Table, Block]:
        """Return the table at the nodes whose fields this rank writes, and their range. It is collective."""
        _, to_fields = self._routes
        return to_fields(table), self._share.field_nodes

    def gather_mesh(self) -> Mesh | None:
        """Put the mesh together on rank 0, without its groups of cells. The others get None. It is collective."""
        part = self._share.part
        parts = gather(self.comm, (part.nodes, part.points, part.cell_numbers, part.cells[: part.n_own_cells]))
        if parts is None:
            return None

        outline = self.outline
        points = np.empty((outline.nodes, len(outline.low)))
        cells = np.empty((outline.cells, outline.dim + 1), dtype=np.int32)
        for nodes, part_points, cell_numbers, own_cells in parts:
            points[nodes] = part_points
            cells[cell_numbers] = nodes[own_cells]

        periodic_pairs, kept_mask, facet_groups = self._share.small_attributes
        return Mesh(points, cells, periodic_pairs=periodic_pairs, kept_nodes=kept_mask, facet_groups=facet_groups)


def build_stencil(rows: sp.csr_matrix, mass: np.ndarray, first: int, size: int) -> tuple[Stencil, np.ndarray]:
    """Return a stencil with a pattern for each node, and the global numbers of its ghosts.

    The rank owns ``size`` global numbers, from ``first`` on.
    """
    columns, ghosts = local_columns(rows.indices, first, size)
    shape = (size, size + len(ghosts))
    couplings = sp.csr_matrix((rows.data, columns, rows.indptr), shape=shape)
    diagonal = couplings.diagonal()
    if size:
        couplings = couplings - sp.diags(diagonal, shape=shape, format="csr")
    couplings.sort_indices()

    nodes = np.arange(size, dtype=np.int32)
    starts = couplings.indptr.astype(np.int32, copy=False)
    offsets = couplings.indices.astype(np.int32, copy=False) - np.repeat(nodes, np.diff(starts))
    return Stencil(nodes, starts, offsets, couplings.data, diagonal, mass, len(ghosts)), ghosts


class _Piece(NamedTuple):
    """What a rank needs to assemble its rows."""

    share: Share
    sites: np.ndarray
    mass: np.ndarray
    own_numbers: range
    frozen: sp.csr_matrix | None  # the fractions of the fixed phases at its sites
    free_fraction: np.ndarray | None  # the share that they leave of each of the part's nodes


class _Partitioner:
    """Numbers the sites on rank 0, and makes each rank's piece of the mesh."""

    def __init__(self, mesh: Mesh, n_ranks: int, cuts: np.ndarray | None, frozen: sp.csr_matrix | None) -> None:
        self.mesh = mesh
        self.frozen = frozen
        self.ordered_sites = _order_points(mesh.points[mesh.site_node])
        self.node_numbers = np.argsort(self.ordered_sites).astype(np.int32)[mesh.site]
        self.cuts = np.arange(n_ranks + 1) * len(self.ordered_sites) // n_ranks if cuts is None else cuts
        self.field_cuts = np.arange(n_ranks + 1) * mesh.node_count // n_ranks
        self.mass = mesh.site_masses
        self.free_fraction = None if frozen is None else free_fraction(frozen)

    def make_piece(self, rank: int) -> _Piece:
        mesh = self.mesh
        start, stop = self.cuts[rank : rank + 2]
        sites = self.ordered_sites[start:stop]
        part = MeshPart.from_mesh(mesh, (self.node_numbers >= start) & (self.node_numbers < stop))

        field_range = self.field_cuts[rank : rank + 2]
        share = Share(
            outline=mesh.outline,
            part=part,
            part_numbers=self.node_numbers[part.nodes],
            field_nodes=field_range[:, None],
            field_numbers=self.node_numbers[field_range[0] : field_range[1]].copy(),
            small_attributes=(mesh.periodic_pairs, mesh.kept_nodes, mesh.facet_groups) if rank == 0 else (),
        )

        frozen = None if self.frozen is None else self.frozen[sites]
        free = None if self.free_fraction is None else self.free_fraction[part.sites]
        return _Piece(share, sites, self.mass[sites], range(start, stop), frozen, free)


def _order_points(points: np.ndarray) -> np.ndarray:
    """Order the points by the leaves of a recursive bisection, and within a leaf along one oblique direction.

    That gives each node as many neighbours before it as after it, which is what makes over-relaxation work.
    And a node is seldom a neighbour of the last one, so a sweep need not wait for that one's result.
    """
    projections = (points - points.min(axis=0)) @ _OBLIQUE_DIRECTION[: points.shape[1]]

    def split_into_leaves(members: np.ndarray) -> list[np.ndarray]:
        if len(members) <= _MAX_LEAF_SIZE:
            return [members[np.argsort(projections[members], kind="stable")]]

        coordinates = points[members]
        longest_axis = np.ptp(coordinates, axis=0).argmax()
        ordered = members[np.argsort(coordinates[:, longest_axis], kind="stable")]
        half = len(ordered) // 2
        return split_into_leaves(ordered[:half]) + split_into_leaves(ordered[half:])

    return np.concatenate(split_into_leaves(np.arange(len(points))))
