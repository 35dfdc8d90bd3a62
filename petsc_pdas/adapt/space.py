"""The P1 space of an adapted mesh. Each rank assembles its own cells, and sends the rows of others' sites to them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..kernels.rows import Rows, free_fraction
from ..kernels.structures import Table
from ..mesh.assemble import add_diagonal, assemble_couplings, select_couplings
from ..mesh.box import Block
from ..mesh.mesh import Mesh, Outline, pad_to_3d
from ..mesh.mesh_space import build_stencil
from ..mesh.parts import Patch
from ..mesh.space import Space
from ..parallel.collectives import allreduce_max, allreduce_sum
from ..parallel.halo import Halo
from ..parallel.messages import Route, gather, sparse_alltoall
from .leaves import Leaves


class AdaptedPart:
    """This is a rank's cells, as the post-processing reads them. ``mass`` is each node's share of those cells."""

    def __init__(self, leaves: Leaves, mass: np.ndarray) -> None:
        """Find how far the periodic images are from their sites. It is collective."""
        self._leaves = leaves
        self._mass = mass
        points = leaves.points[leaves.shared]
        is_first = leaves.numbers[leaves.shared] == leaves.sites[leaves.shared]
        site_points = leaves.reduce_over_sites(np.where(is_first[:, None], points, -np.inf), np.maximum)
        self._offsets = pad_to_3d(points - site_points).astype(np.float32)

    def patches(self) -> Iterator[Patch]:
        """Yield the part's only patch."""
        leaves = self._leaves
        outer_cells, root_facets = leaves.outer_cells
        yield Patch(
            nodes=np.arange(len(leaves.points), dtype=np.int32),
            points=pad_to_3d(leaves.points),
            cells=leaves.cells,
            shifts=np.zeros(1, dtype=np.int32),
            mass=self._mass,
            shared_nodes=leaves.shared,
            shared_sites=leaves.sites[leaves.shared],
            shared_offsets=self._offsets,
            wall_nodes=np.unique(outer_cells[leaves.trees.roots.wall_of_facet[root_facets] >= 0, :-1]),
            outer_cells=lambda: outer_cells,
        )


class AdaptedSpace(Space):
    """A rank's range of the sites of an adapted mesh."""

    is_adapted = True

    def __init__(self, leaves: Leaves, frozen: sp.csr_matrix | None = None) -> None:
        """Assemble the space. ``frozen`` has any fixed phases' fractions at this rank's sites. It is collective."""
        comm = leaves.comm
        self.leaves = leaves
        self.frozen = frozen
        free = None if frozen is None else leaves.to_part(free_fraction(frozen))
        couplings, part_mass = assemble_couplings(leaves.points, leaves.cells, free)
        self.part = AdaptedPart(leaves, part_mass)

        measure = float(allreduce_sum(comm, part_mass.sum())[0])
        mass = leaves.sum_to_sites(part_mass) / measure
        if frozen is not None:
            self.frozen_volumes = allreduce_sum(comm, frozen.T @ mass)
            free = free_fraction(frozen)
            mass *= np.where(free > 0, free, 1.0)

        rows = _sum_rows_on_owners(leaves, couplings) / measure
        del couplings
        stencil, ghosts = build_stencil(rows, mass, leaves.own_sites.start, len(mass))
        halo = Halo.from_global_indices(comm, leaves.site_cuts, ghosts)
        super().__init__(comm, _find_outline(leaves, measure), stencil, halo)

    @cached_property
    def rim(self) -> np.ndarray:
        """Return this rank's nodes that are on a coarse cell, or next to a node that is. It is collective.

        As long as each of them keeps one phase, a step is exactly that of the uniformly refined mesh.
        """
        is_coarse = self.leaves.sum_to_sites(self.leaves.is_coarse.astype(float)) > 0
        has_coarse_neighbour = abs(self.couplings()) @ self.halo.append_ghosts(is_coarse) > 0
        return np.flatnonzero(is_coarse | has_coarse_neighbour)

    def sites_of(self, nodes: np.ndarray) -> np.ndarray:
        """Return the site of each of these nodes."""
        return self.leaves.own_sites.start + nodes

    def nodes_of(self, sites: np.ndarray) -> np.ndarray:
        """Return the nodes of those of these sites that this rank owns."""
        nodes = sites - self.leaves.own_sites.start
        return nodes[(nodes >= 0) & (nodes < self.size)]

    def points_of(self, nodes: np.ndarray) -> np.ndarray:
        """Return the point of each of these nodes."""
        return self.leaves.points[self.leaves.owned[nodes]]

    def rebalance(self, mixed: np.ndarray, work: np.ndarray) -> None:
        """Return None, since the trees are shared out anew whenever the mesh changes."""

    def rows_on_part(self, rows: Rows) -> Rows:
        """Return the rows at the nodes of ``part``. It is collective."""
        return self.leaves.to_part(rows)

    def table_for_fields(self, table: Table, rows_on_part: Table) -> tuple[Table, Block]:
        """Return the table at the nodes of ``listed_nodes``, and their range. It is collective."""
        leaves = self.leaves
        sites = np.r_[self.sites, leaves.image_sites][: len(self.listed_nodes)]
        block = np.array([[self.listed_nodes.start], [self.listed_nodes.stop]])
        return Route.to_numbers(self.comm, leaves.site_cuts, sites)(table), block

    @property
    def listed_nodes(self) -> range:
        """Return the nodes that this rank writes: the first of its sites, and on the last rank all periodic images."""
        own = self.leaves.own_sites
        return range(own.start, self.outline.nodes) if self.comm.rank == self.comm.size - 1 else own

    def list_mesh(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of ``listed_nodes``, and this rank's cells in the numbers of the whole mesh."""
        leaves = self.leaves
        points = np.concatenate([leaves.points[leaves.owned], leaves.image_points])
        return points[: len(self.listed_nodes)], leaves.numbers[leaves.cells]

    @property
    def periodic_pairs(self) -> np.ndarray:
        """Return each periodic image of the whole mesh, and the first node of its site."""
        return np.column_stack([np.arange(self.outline.sites, self.outline.nodes), self.leaves.image_sites])

    def gather_mesh(self) -> Mesh | None:
        """Put the mesh together on rank 0. The others get None. It is collective."""
        parts = gather(self.comm, self.list_mesh())
        if parts is None:
            return None
        points, cells = map(np.concatenate, zip(*parts))
        return Mesh(points, cells, periodic_pairs=self.periodic_pairs)

    @property
    def partition(self) -> np.ndarray:
        """Return the cuts between the ranks' ranges of sites, with shape (n_ranks + 1,)."""
        return self.leaves.site_cuts


def _sum_rows_on_owners(leaves: Leaves, couplings: sp.coo_matrix) -> sp.csr_matrix:
    """Return this rank's rows of the stiffness, whose columns are sites, from all ranks' cells. It is collective."""
    cuts = leaves.site_cuts
    owners = np.searchsorted(cuts, leaves.sites[leaves.shared], "right") - 1
    is_foreign = (leaves.sites < leaves.own_sites.start) | (leaves.sites >= leaves.own_sites.stop)
    at_cut = is_foreign[couplings.row] | is_foreign[couplings.col]
    cut_couplings = sp.coo_matrix(
        (couplings.data[at_cut], (couplings.row[at_cut], couplings.col[at_cut])), shape=couplings.shape
    )
    sent = {
        int(rank): select_couplings(cut_couplings, leaves.sites, range(cuts[rank], cuts[rank + 1]), cuts[-1]).tocoo()
        for rank in np.unique(owners[is_foreign[leaves.shared]])
    }
    rows = select_couplings(couplings, leaves.sites, leaves.own_sites, cuts[-1])
    return add_diagonal(sum(sparse_alltoall(leaves.comm, sent).values(), rows), leaves.own_sites)


def _find_outline(leaves: Leaves, measure: float) -> Outline:
    """Return the facts about the whole mesh. It is collective."""
    roots = leaves.trees.roots
    high = np.array(allreduce_max(leaves.comm, leaves.points.max(axis=0, initial=-np.inf)))
    low = -np.array(allreduce_max(leaves.comm, -leaves.points.min(axis=0, initial=np.inf)))
    n_sites = int(leaves.site_cuts[-1])
    return Outline(
        dim=roots.mesh.dim,
        nodes=n_sites + len(leaves.image_sites),
        sites=n_sites,
        cells=int(allreduce_sum(leaves.comm, len(leaves.cells))[0]),
        low=low,
        sides=high - low,
        wraps=roots.mesh.wraps,
        spacing=roots.spacing,
        measure=measure,
        shape=None,
    )
