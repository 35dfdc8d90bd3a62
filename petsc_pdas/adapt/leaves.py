"""A rank's trees as a conforming mesh, whose nodes have numbers that do not depend on the number of ranks.

The cells of the whole mesh are in the order of their roots, and within a tree depth first. The sites are numbered as
those cells first use them, and the rank that has that cell owns the site. A site's first node has the site's number,
and its periodic images come after all those.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..errors import InputError
from ..kernels.mesh.forest import CURVED, OUTER, SHARED, Forest
from ..mesh.mesh import split_into_chunks
from ..parallel.collectives import allgather, allgatherv, global_count, ownership_ranges
from ..parallel.matching import reduce_by_key
from ..parallel.messages import Route, sparse_alltoall
from .patterns import closure_patterns
from .roots import Roots

Values = TypeVar("Values", np.ndarray, sp.csr_matrix)


@dataclass(frozen=True)
class Trees:
    """This is all that defines a rank's part of an adapted mesh, in about a byte for each cell."""

    comm: MPI.Comm
    roots: Roots
    cuts: np.ndarray  # Rank r has the roots from ``cuts[r]`` up to ``cuts[r + 1]``.
    flags: np.ndarray  # whether each cell is split, tree by tree and depth first
    sizes: np.ndarray  # the number of flags of each of this rank's roots

    @classmethod
    def unrefined(cls, comm: MPI.Comm, roots: Roots) -> "Trees":
        """Return the coarse mesh, in even shares."""
        cuts = np.arange(comm.size + 1) * roots.mesh.cell_count // comm.size
        n_roots = cuts[comm.rank + 1] - cuts[comm.rank]
        return cls(comm, roots, cuts, np.zeros(n_roots, dtype=np.uint8), np.ones(n_roots, dtype=int))

    @property
    def own_roots(self) -> slice:
        """Return the range of this rank's roots."""
        return slice(self.cuts[self.comm.rank], self.cuts[self.comm.rank + 1])

    def grow_forest(self) -> tuple[Forest, np.ndarray]:
        """Return the forest of these trees, and the coarse mesh's number for each of its first nodes."""
        return self.roots.grow_forest(self.cuts, self.comm.rank, self.flags)

    def gather_sizes(self) -> np.ndarray:
        """Return the size of every tree, on every rank. It is collective."""
        return allgatherv(self.comm, self.sizes.astype(np.int64), np.diff(self.cuts))

    def balanced(self, max_imbalance: float) -> "Trees":
        """Return the trees in even shares, or as they are if those are not better by this factor. It is collective."""
        comm = self.comm
        sizes = self.gather_sizes()
        cuts = cut_evenly(sizes, comm.size)
        starts = np.r_[0, np.cumsum(sizes)]
        if np.diff(starts[self.cuts]).max() <= max_imbalance * np.diff(starts[cuts]).max():
            return self
        pieces = np.split(self.flags, np.maximum(starts[cuts[1:-1]] - starts[self.own_roots.start], 0))
        received = sparse_alltoall(comm, {rank: piece for rank, piece in enumerate(pieces) if len(piece)})
        flags = np.concatenate([self.flags[:0], *received.values()])
        return Trees(comm, self.roots, cuts, flags, sizes[cuts[comm.rank] : cuts[comm.rank + 1]])


def cut_evenly(sizes: np.ndarray, n_ranks: int) -> np.ndarray:
    """Return the cuts between ranges of trees that have nearly the same sum of these sizes."""
    middles = np.cumsum(sizes) - sizes / 2
    return np.searchsorted(middles, np.arange(n_ranks + 1) * sizes.sum() / n_ranks)


def exchange_maxima(comm: MPI.Comm, forest: Forest, names: tuple[str, ...]) -> None:
    """Give these fields of each of a forest's nodes their maxima over all the nodes of its site. It is collective."""
    records = forest.nodes
    shared = np.flatnonzero(records["tags"] & SHARED)
    values = np.column_stack([records[name][shared] for name in names])
    for name, column in zip(names, reduce_by_key(comm, records["site_key"][shared], values, np.maximum).T):
        records[name][shared] = column


class Leaves:
    """This is the conforming mesh of a rank's trees. Cells belong to one rank each, and nodes may be on several.

    Its arrays have a row for each node, or are indices of nodes:

        cells          shape (n_cells, dim + 1), with a positive orientation
        points         shape (n_nodes, n_coordinates)
        forest_nodes   the index of each node in the forest of the trees
        is_coarse      whether a cell of this rank that is not of the finest level has the node
        shared         the nodes whose sites may occur again, on this rank or another
        owned          the first nodes of the sites that this rank owns, in the order of those
        sites          the number of each node's site
        numbers        the number of each node in the whole mesh

    Rank r owns the sites from ``site_cuts[r]`` up to ``site_cuts[r + 1]``. Every rank has ``image_sites`` and
    ``image_points``, for the periodic images of the whole mesh.
    """

    def __init__(self, trees: Trees, grown: tuple[Forest, np.ndarray] | None = None) -> None:
        """Build the mesh. A caller that has the result of ``trees.grow_forest`` may pass it. It is collective."""
        self.trees = trees
        self.comm = trees.comm
        roots = trees.roots
        forest, self._root_numbers = grown or trees.grow_forest()
        exchange_maxima(self.comm, forest, ("used",))
        self.cells, self.forest_nodes, self.is_coarse = forest.conform(
            *closure_patterns(roots.mesh.dim), roots.signs[trees.own_roots], roots.levels[trees.own_roots]
        )

        # Each node is a corner of a root, or the midpoint between two parents.
        records = forest.nodes[self.forest_nodes]
        number = np.zeros(len(forest.nodes), dtype=np.int32)
        number[self.forest_nodes] = np.arange(len(records))
        self.parents = number[records["first"]], number[records["second"]]
        self.levels = records["level"].copy()
        self._tags = records["tags"].copy()
        self.shared = np.flatnonzero(self._tags & SHARED)
        self._shared_keys = records["site_key"][self.shared]

        self.points = self._place_nodes()
        self._number_nodes(records["key"][self.shared])
        self._require_no_inverted_cell()

        # This route takes a row for each site that this rank owns, and gives one for each of its nodes.
        self.to_part = Route.to_numbers(self.comm, self.site_cuts, self.sites)

    @property
    def own_sites(self) -> range:
        """Return the sites that this rank owns."""
        return range(self.site_cuts[self.comm.rank], self.site_cuts[self.comm.rank + 1])

    def sum_to_sites(self, values: np.ndarray) -> np.ndarray:
        """Return for each site that this rank owns the sum of these rows over all its nodes. It is collective."""
        sums = values.copy()
        sums[self.shared] = self.reduce_over_sites(values[self.shared], np.add)
        return sums[self.owned]

    def reduce_over_sites(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        """Reduce a row for each of the ``shared`` nodes over all the nodes of its site. It is collective."""
        return reduce_by_key(self.comm, self._shared_keys, values, operation)

    def interpolate(self, known: np.ndarray, rows: Values, is_needed: np.ndarray) -> Values:
        """Return rows for the nodes in the mask ``is_needed``, given those of the ``known`` nodes.

        Any other node gets the mean of its parents' rows, so those must be needed or known too.
        """
        position = np.full(len(self.levels), -1)
        position[known] = np.arange(len(known))
        missing = np.flatnonzero(is_needed & (position < 0))
        for level in np.unique(self.levels[missing]):
            nodes = missing[self.levels[missing] == level]
            means = (rows[position[self.parents[0][nodes]]] + rows[position[self.parents[1][nodes]]]) / 2
            position[nodes] = rows.shape[0] + np.arange(len(nodes))
            rows = sp.vstack([rows, means], format="csr") if sp.issparse(rows) else np.concatenate([rows, means])
        return rows[position[is_needed]]

    def compute_root_weights(self, tag: int | None = None) -> tuple[np.ndarray, sp.csr_matrix]:
        """Return the nodes with this tag, or all, and their barycentric coordinates in the coarse mesh.

        Those have shape (n_such_nodes, n_coarse_nodes).
        """
        has_tag = np.ones(len(self._tags), dtype=bool) if tag is None else self._tags & tag > 0
        corners = np.flatnonzero(has_tag & (self.levels == 0))
        columns = self._root_numbers[self.forest_nodes[corners]]
        shape = (len(corners), self.trees.roots.mesh.node_count)
        identity = sp.csr_matrix((np.ones(len(corners)), columns, np.arange(len(corners) + 1)), shape=shape)
        weights = self.interpolate(corners, identity, has_tag)
        weights.sort_indices()
        return np.flatnonzero(has_tag), weights

    def _place_nodes(self) -> np.ndarray:
        """Return the points. A node lies halfway between its parents, unless it is on a curved edge or face."""
        mesh = self.trees.roots.mesh
        points = np.empty((len(self.levels), mesh.points.shape[1]))
        is_placed = self.levels == 0
        points[is_placed] = mesh.points[self._root_numbers[self.forest_nodes[is_placed]]]

        if mesh.curved:
            nodes, weights = self.compute_root_weights(CURVED)
            for curved in mesh.curved:
                simplices = self.trees.roots.find_simplices(curved.corners, weights)
                for rows in split_into_chunks(np.flatnonzero(simplices >= 0)):
                    coordinates = weights.data[weights.indptr[rows, None] + np.arange(curved.corners.shape[1])]
                    points[nodes[rows]] = curved.evaluate(mesh.points, simplices[rows], coordinates)
                    is_placed[nodes[rows]] = True

        for level in range(1, self.levels.max(initial=0) + 1):
            nodes = np.flatnonzero((self.levels == level) & ~is_placed)
            points[nodes] = (points[self.parents[0][nodes]] + points[self.parents[1][nodes]]) / 2
        return points

    def _number_nodes(self, node_keys: np.ndarray) -> None:
        """Give the sites and nodes their numbers. ``node_keys`` are those of the ``shared`` nodes. It is collective."""
        comm = self.comm
        shared = self.shared
        n_nodes = len(self.levels)
        place = (comm.rank << 32) + shared.astype(np.int64)
        is_first_of_site = self.reduce_over_sites(place, np.minimum) == place
        is_first_of_node = reduce_by_key(comm, node_keys, place, np.minimum) == place

        is_owned = np.ones(n_nodes, dtype=bool)
        is_owned[shared] = is_first_of_site
        self.owned = np.flatnonzero(is_owned)
        self.site_cuts = ownership_ranges(comm, len(self.owned))
        if self.site_cuts[-1] >= 2**31 - 2**28:
            raise InputError(f"an adapted mesh of {self.site_cuts[-1]:,} nodes cannot be numbered in 32 bits")
        self.sites = np.full(n_nodes, -1, dtype=np.int32)
        self.sites[self.owned] = np.arange(self.site_cuts[comm.rank], self.site_cuts[comm.rank + 1])
        self.sites[shared] = self.reduce_over_sites(self.sites[shared], np.maximum)

        images = shared[is_first_of_node & ~is_first_of_site]
        counts = allgather(comm, len(images))
        self.image_sites = allgatherv(comm, self.sites[images], counts)
        self.image_points = allgatherv(comm, self.points[images], counts)
        self.numbers = self.sites.copy()
        self.numbers[images] = self.site_cuts[-1] + counts[: comm.rank].sum() + np.arange(len(images))
        self.numbers[shared] = reduce_by_key(comm, node_keys, self.numbers[shared], np.maximum)

    def _require_no_inverted_cell(self) -> None:
        """Raise if moving nodes onto the geometry has turned a cell inside out. It is collective."""
        mesh = self.trees.roots.mesh
        if not mesh.curved or mesh.points.shape[1] > mesh.dim:
            return
        centres = [np.zeros((0, mesh.dim))]
        for cells in split_into_chunks(self._find_cells_with(CURVED, 1)):
            corners = self.points[cells]
            centres.append(corners[np.linalg.det(corners[:, 1:] - corners[:, :1]) <= 0].mean(axis=1))
        inverted = np.concatenate(centres)[:1]
        if global_count(self.comm, np.ones(len(inverted), dtype=bool)):
            place = allgatherv(self.comm, inverted, allgather(self.comm, len(inverted)))[0]
            raise InputError(
                f"the coarse mesh is too coarse for the curvature near ({', '.join(f'{x:.4g}' for x in place)}): "
                "refining it there would turn a cell inside out. Give it smaller cells there"
            )

    def _find_cells_with(self, tag: int, n_corners: int) -> np.ndarray:
        """Return the cells of which at least so many corners have a tag."""
        has_tag = (self._tags & tag > 0).view(np.uint8)
        return self.cells[sum(has_tag[corner] for corner in self.cells.T) >= n_corners]

    @cached_property
    def outer_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's facets on the boundary, as ``find_outer_cells`` does; and where they are in the roots.

        The second array has a row of the roots' ``outer_facets`` for each.
        """
        roots = self.trees.roots
        dim = roots.mesh.dim
        cells = self._find_cells_with(OUTER, dim)
        cells = np.concatenate([np.roll(cells, k, axis=1) for k in range(dim + 1)])
        cells = cells[(self._tags[cells[:, :-1]] & OUTER).all(axis=1)]

        # A facet lies in the simplex of the coarse mesh whose corners have a share in its own.
        nodes, weights = self.compute_root_weights(OUTER)
        rows = np.searchsorted(nodes, cells[:, :-1])
        supports = sum((weights[column] for column in rows.T[1:]), weights[rows[:, 0]])
        facets = roots.find_simplices(roots.outer_facets, supports)
        return cells[facets >= 0], facets[facets >= 0]
