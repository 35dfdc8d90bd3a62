"""A rank's part of the geometry, and the patches of bounded size in which it is measured and drawn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..kernels.rows import take_rows
from ..kernels.structures import Table
from .box import (
    Block,
    Box,
    block_indices,
    classify_indices,
    combine_axes,
    cube_cells,
    lexicographic_numbers,
    lowest_corners,
    numbers_within,
    side_cells,
    split_into_bricks,
)
from .facets import find_outer_cells
from .mesh import Mesh, pad_to_3d


@dataclass
class Patch:
    """Some cells, with their nodes. Every cell of the domain is in exactly one patch."""

    nodes: np.ndarray  # the number of each node in the part
    points: np.ndarray  # shape (n_nodes, 3)
    cells: np.ndarray  # each stands for one cell for each of the shifts, with that shift added to its nodes
    shifts: np.ndarray
    mass: np.ndarray  # each node's share of these cells
    shared_nodes: np.ndarray  # the nodes whose sites may occur again, in this patch or in another
    shared_sites: np.ndarray  # the sites of those nodes
    shared_offsets: np.ndarray  # the position of each, minus that of its site's first node: 0, or some periods
    wall_nodes: np.ndarray  # the nodes on the domain's boundary, where that is not periodic
    # It returns the facets on the domain's boundary, periodic or not, each followed by the other corner of its cell.
    outer_cells: Callable[[], np.ndarray]


class Part(Protocol):
    """A part is the cells that one process measures and draws."""

    def patches(self) -> Iterator[Patch]:
        """Yield the part's patches."""


@dataclass
class MeshPart:
    """The cells around the nodes that a rank was given at the start.

    Several ranks may have a cell, but only the one that was given its first corner counts it as its own. A rank's own
    cells come first.
    """

    points: np.ndarray
    cells: np.ndarray
    n_own_cells: int
    cell_numbers: np.ndarray  # the number of each own cell in the whole mesh
    nodes: np.ndarray  # the number of each node in the whole mesh
    sites: np.ndarray  # the site of each node
    owned: np.ndarray  # whether the rank was given each node, and so has all the cells around it
    periodic_nodes: np.ndarray  # the nodes that share their sites with others
    periodic_offsets: np.ndarray  # the position of each of those, minus that of its site's first node

    @classmethod
    def from_mesh(cls, mesh: Mesh, owned: np.ndarray | None = None) -> "MeshPart":
        """Return the part around the nodes in the mask ``owned``, or without a mask the whole mesh."""
        if owned is None:
            owned = np.ones(mesh.node_count, dtype=bool)
        is_own = owned[mesh.cells[:, 0]]
        is_overlap = owned[mesh.cells].any(axis=1) & ~is_own
        cell_numbers = np.r_[np.flatnonzero(is_own), np.flatnonzero(is_overlap)].astype(np.int32)
        n_own_cells = int(is_own.sum())
        del is_own, is_overlap

        cells = mesh.cells[cell_numbers]
        is_used = np.zeros(mesh.node_count, dtype=bool)
        is_used[cells] = True
        nodes = np.flatnonzero(is_used)
        points = mesh.points[nodes]
        sites = mesh.site[nodes]

        periodic_nodes = np.flatnonzero(np.isin(nodes, mesh.periodic_pairs))
        periodic_offsets = points[periodic_nodes] - mesh.site_points(sites[periodic_nodes])
        new_number = np.cumsum(is_used, dtype=np.int32) - 1
        return cls(
            points=points,
            cells=new_number[cells],
            n_own_cells=n_own_cells,
            cell_numbers=cell_numbers[:n_own_cells],
            nodes=nodes,
            sites=sites,
            owned=owned[nodes],
            periodic_nodes=periodic_nodes,
            periodic_offsets=periodic_offsets,
        )

    def patches(self) -> Iterator[Patch]:
        """Yield the part's only patch, which has all its own cells."""
        yield self._patch

    @cached_property
    def _patch(self) -> Patch:
        own_cells = self.cells[: self.n_own_cells]
        points = pad_to_3d(self.points)

        is_shared = ~self.owned
        is_shared[self.cells[self.n_own_cells :]] = True
        is_shared[self.periodic_nodes] = True
        shared = np.flatnonzero(is_shared)
        offsets = np.zeros((len(shared), 3), dtype=np.float32)
        offsets[np.searchsorted(shared, self.periodic_nodes)] = pad_to_3d(self.periodic_offsets)

        mass = Mesh(self.points, own_cells).lumped_mass.astype(float)
        facets = self._outer_cells[:, :-1]
        is_periodic = np.isin(facets, self.periodic_nodes).all(axis=1)
        return Patch(
            nodes=np.arange(len(points), dtype=np.int32),
            points=points,
            cells=own_cells,
            shifts=np.zeros(1, dtype=np.int32),
            mass=mass,
            shared_nodes=shared,
            shared_sites=self.sites[shared],
            shared_offsets=offsets,
            wall_nodes=np.unique(facets[~is_periodic]),
            outer_cells=lambda: self._outer_cells,
        )

    @cached_property
    def _outer_cells(self) -> np.ndarray:
        """Return this rank's facets on the domain's boundary, as ``find_outer_cells`` does.

        Those are the part's outer facets whose lowest node it owns, since it has all the cells around such a node.
        """
        outer_cells = find_outer_cells(Mesh(self.points, self.cells))
        lowest_nodes = outer_cells[:, :-1].min(axis=1)
        return outer_cells[self.owned[lowest_nodes]]


@dataclass
class BoxPart:
    """The cubes whose lowest corners are in a block of sites."""

    box: Box
    block: Block

    @property
    def node_block(self) -> Block:
        """Return the block of the corners of these cubes, which are the part's nodes."""
        first, stop = self.block
        if np.any(first == stop):
            return self.block
        return np.array([first, np.minimum(stop + 1, self.box.shape)])

    def restrict_table(self, block: Block, table: Table) -> Table:
        """Return the rows in a block of nodes, with x fastest, of a table on all the part's nodes."""
        node_block = self.node_block
        if np.array_equal(block, node_block):
            return table
        return take_rows(table, numbers_within(node_block, block_indices(block)))

    def patches(self) -> Iterator[Patch]:
        """Yield a patch for each brick of the part's cubes."""
        extra_layer = [[0], [1]]  # Along each axis there is one node more than there are cubes.
        for cubes in split_into_bricks(self.node_block - extra_layer):
            yield self._make_patch(cubes + extra_layer)

    def _make_patch(self, block: Block) -> Patch:
        """Return the patch of the cubes within a block of nodes."""
        box = self.box
        shape = block[1] - block[0]
        axis_indices = block_indices(block)

        # Only the patch's own cells count for the mass, as if it had walls all around.
        classes = [classify_indices(index, index[0], index[-1]) for index in axis_indices]
        mass = box.reference_mesh.lumped_mass.take(lexicographic_numbers(classes, [3] * box.dim))

        # These have a row for the patch's low sides, and one for its high sides.
        on_boundary = np.array([block[0] == 0, block[1] == box.shape])
        is_wall = on_boundary & ~box.wraps

        shared = _find_nodes_on_sides(axis_indices, ~is_wall)
        positions = np.transpose(np.unravel_index(shared, shape, "F")) + block[0]
        n_periods, site_positions = np.divmod(positions, box.site_shape)
        return Patch(
            nodes=numbers_within(self.node_block, axis_indices),
            points=box.block_points(block, 3),
            cells=cube_cells(shape),
            shifts=lowest_corners(shape),
            mass=mass,
            shared_nodes=shared,
            shared_sites=np.ravel_multi_index(site_positions.T, box.site_shape, order="F"),
            shared_offsets=pad_to_3d(n_periods * box.bounds[1]).astype(np.float32),
            wall_nodes=_find_nodes_on_sides(axis_indices, is_wall),
            outer_cells=lambda: side_cells(shape, on_boundary),
        )


def _find_nodes_on_sides(axis_indices: list[np.ndarray], sides: np.ndarray) -> np.ndarray:
    """Return the nodes on some sides of a lattice. The two rows of ``sides`` choose its low and its high sides."""
    masks = [
        ((index == index[0]) & low) | ((index == index[-1]) & high) for index, low, high in zip(axis_indices, *sides)
    ]
    return np.flatnonzero(combine_axes(masks, np.logical_or))


def whole_part(mesh: Mesh) -> MeshPart | BoxPart:
    """Return the whole mesh as one part, whose nodes are the mesh's, in their order."""
    return BoxPart(mesh, mesh.all_sites) if isinstance(mesh, Box) else MeshPart.from_mesh(mesh)
