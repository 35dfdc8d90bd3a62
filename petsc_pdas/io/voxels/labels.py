"""Labels on pixels or voxels, and the state on a mesh in which each label has exactly its share of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ...errors import InputError, notify
from ...kernels.rows import labels_to_csr
from ...kernels.starts.voxels import average_voxels_at_nodes
from ...kernels.structures import Table
from ...mesh.blockwise import Blockwise
from ...mesh.box import Block, Box, block_indices, cube_cells
from ...mesh.mesh import Mesh
from ...parallel.messages import scatter

BYTES_PER_VOXEL = 24  # the memory that a reader asks for
_DECIMALS = 10  # coordinates in [0, 1] are rounded to these, so that grid lines which should coincide do
_MAX_BALANCING_ROUNDS = 3000
_VOLUME_TOLERANCE = 1e-13  # for a share of the volume, times the square root of the number of nodes


@dataclass
class Voxels:
    """A label for each pixel or voxel, and what their file says of their size and place."""

    labels: np.ndarray  # indexed by x, y and perhaps z
    spacing: np.ndarray | None = None  # the sides of a voxel, if they are known or at least unequal
    origin: np.ndarray | None = None
    physical: bool = False  # whether ``spacing`` is in a unit of length, and not only a proportion
    unit: str | None = None  # that unit, if the file names it; see units.py
    has_void: bool = False  # whether the format keeps the label 0 for what is in no grain
    is_upright: bool = False  # whether a single layer along x or y was dropped, so that the other axes have moved up
    name: Callable[[int], str] = field(default=str)  # gives the name of a label

    @classmethod
    def from_image(cls, pixels: np.ndarray, **fields: Any) -> "Voxels":
        """Make voxels from an array indexed by [row, column] or [layer, row, column], with the top row first."""
        return cls(np.flip(pixels, axis=-2).T, **fields)

    @classmethod
    def from_file(cls, values: np.ndarray, shape: object, spacing: object, origin: object, **fields: Any) -> "Voxels":
        """Make voxels from a flat array with x running fastest. Axes that have a single layer are dropped."""
        counts = np.array(shape, dtype=int)
        kept_axes = counts > 1
        if np.prod(counts) != values.size or not kept_axes.any() or not np.all(np.array(spacing)[kept_axes] > 0):
            raise ValueError(f"{values.size} values do not fit {counts.tolist()} voxels of the size {spacing}")

        return cls(
            labels=values.reshape(counts[kept_axes], order="F"),
            spacing=np.array(spacing, dtype=float)[kept_axes],
            origin=np.array(origin, dtype=float)[kept_axes],
            physical=True,
            is_upright=bool(np.any(kept_axes[1:] & ~kept_axes[:-1])),
            **fields,
        )

    @property
    def sides(self) -> np.ndarray:
        """Return the sides of the box that the voxels fill. Without a unit of length, its width is 1."""
        spacing = 1.0 if self.spacing is None else self.spacing
        sides = np.array(self.labels.shape) * spacing
        return sides if self.physical else sides / sides[0]

    @property
    def nodes_along_x(self) -> int:
        """Return the number of nodes along x of a grid that is as fine as the shortest side of a voxel."""
        shortest_side = (self.sides / self.labels.shape).min()
        return round(self.sides[0] / shortest_side) + 1


@dataclass
class VoxelsOnBox(Blockwise):
    """The state on a box that the voxels fill.

    ``labels`` has the phase of each voxel, and ``phases`` is the number of phases. Only rank 0 has the labels.
    """

    labels: np.ndarray
    phases: int

    def __getstate__(self) -> dict:
        """Leave the labels out of what is sent to other ranks."""
        return {"labels": None, "phases": self.phases}

    def renumber_phases(self, order: np.ndarray) -> "VoxelsOnBox":
        """Return the same state, in which phase k is the former phase ``order[k]``."""
        new_numbers = np.argsort(order).astype(np.int32)
        return VoxelsOnBox(new_numbers[self.labels], self.phases)

    def table(self, box: Box, block: Block, comm: MPI.Comm) -> Table:
        """Return the state on this rank's block, with x running fastest. It is collective."""
        labels, overlaps = scatter(comm, lambda _, wanted: self._cut_out(box, wanted), block)

        # A cube has all its simplices at its lowest and highest corners, and fewer at the others.
        cube_shape = [2] * box.dim
        simplices_at_corners = np.bincount(cube_cells(cube_shape).ravel()).astype(float)
        corner_share = simplices_at_corners[::-1].reshape(cube_shape).copy()

        # The kernel works in 3D. Along each missing axis, it gets one cube that one layer of voxels fills.
        n_missing = 3 - box.dim
        single_layer = np.array([0, 1, 1], dtype=np.int32), np.zeros(1, dtype=np.int32), np.ones(1)
        as_3d = (..., *[None] * n_missing)
        return average_voxels_at_nodes(
            labels[as_3d], self.phases, overlaps + [single_layer] * n_missing, corner_share[as_3d]
        )

    def _cut_out(self, box: Box, block: Block) -> tuple[np.ndarray, list]:
        """Return the voxels that the cubes around a block overlap, and the overlaps along each axis.

        Those of an axis are the three arrays of a CSR matrix. It has a row for the cube below each node and one for the
        cube above, and a column for each layer of the voxels that are returned.
        """
        layers = []
        overlaps = []
        for nodes, n_nodes, wraps, n_voxels in zip(block_indices(block), box.shape, box.wraps, self.labels.shape):
            grid_lines = (np.arange(n_nodes) / (n_nodes - 1)).round(_DECIMALS)
            shares = _compute_overlaps(grid_lines, n_voxels)
            shares.resize(n_nodes, n_voxels)  # the last row, which is empty, stands for a cube outside

            cubes = np.column_stack([nodes - 1, nodes]).ravel()
            if wraps:
                cubes = cubes % (n_nodes - 1)
            shares = shares[cubes]

            used_layers, columns = np.unique(shares.indices, return_inverse=True)
            layers.append(used_layers)
            overlaps.append((shares.indptr.astype(np.int32), columns.astype(np.int32), shares.data))
        return self.labels[np.ix_(*layers)].astype(np.int32, copy=False), overlaps


def transfer_voxels_to_mesh(labels: np.ndarray, n_phases: int, mesh: Mesh, source: str) -> sp.csr_matrix:
    """Return the fractions at the nodes, of shape (n_nodes, n_phases), for voxels that fill the mesh's bounding box.

    ``labels`` has the phase of each voxel. If the mesh fills that box too, and loses no phase, the volumes are then
    matched to the phases' shares of the voxels.
    """
    if labels.ndim != mesh.points.shape[1]:
        raise InputError(f"{source} is a {labels.ndim}D image, but the mesh lies in {mesh.points.shape[1]}D")

    low, sides = mesh.bounds
    points = (mesh.points - low) / sides
    centres = reduce(np.add, (points[corner] for corner in mesh.cells.T)) / (mesh.dim + 1)
    in_voxels = labels_to_csr(labels.ravel(), n_phases)
    grid_lines = [np.unique(coordinates.round(_DECIMALS)) for coordinates in points.T]
    grid_shape = [len(lines) - 1 for lines in grid_lines]

    is_grid = mesh.fills_bounding_box and np.prod(np.add(grid_shape, 1.0)) == len(points)
    if is_grid:
        # Each box of the grid gets what it overlaps, and each cell gets what its box has.
        overlaps = [_compute_overlaps(lines, n_voxels) for lines, n_voxels in zip(grid_lines, labels.shape)]
        in_boxes = reduce(lambda a, b: sp.kron(a, b, "csr"), overlaps) @ in_voxels
        box_of_cell = np.ravel_multi_index(
            [np.searchsorted(lines, coordinates) - 1 for lines, coordinates in zip(grid_lines, centres.T)], grid_shape
        )
        u = average_cells_at_nodes(in_boxes[box_of_cell], mesh)
    else:
        # Each cell is sampled halfway from its centre to each corner.
        sampled_voxels = (((centres + points[corner]) / 2 * labels.shape).astype(int) for corner in mesh.cells.T)
        samples = (in_voxels[np.ravel_multi_index(voxel.T, labels.shape, "clip")] for voxel in sampled_voxels)
        u = average_cells_at_nodes(sum(samples), mesh)

    shares = np.bincount(labels.ravel(), minlength=n_phases) / labels.size
    n_lost = np.count_nonzero(shares) - np.count_nonzero(np.bincount(u.indices))
    if n_lost:
        notify(f"{n_lost} labels of {source} fall on no cell and are lost: a finer mesh keeps them")
    elif mesh.fills_bounding_box:
        _balance_volumes(u, mesh.lumped_mass / mesh.lumped_mass.sum(), shares, source)
    return u


def _compute_overlaps(lines: np.ndarray, n_voxels: int) -> sp.csr_matrix:
    """Return the share of each interval between the ``lines`` that each of ``n_voxels`` equal parts of [0, 1] covers.

    The result has shape (len(lines) − 1, n_voxels).
    """
    voxel_lines = (np.arange(n_voxels + 1) / n_voxels).round(_DECIMALS)
    cuts = np.union1d(lines, voxel_lines)
    middles = (cuts[1:] + cuts[:-1]) / 2
    interval = np.searchsorted(lines, middles) - 1
    voxel = (middles * n_voxels).astype(int)
    shares = np.diff(cuts) / np.diff(lines)[interval]
    return sp.csr_matrix((shares, (interval, voxel)), shape=(len(lines) - 1, n_voxels))


def average_cells_at_nodes(in_cells: sp.csr_matrix, mesh: Mesh) -> sp.csr_matrix:
    """Give each node the fractions of the cells around it, in proportion to their sizes.

    That keeps every volume. ``in_cells`` has shape (n_cells, n_phases), and the result (n_nodes, n_phases).
    """
    n_corners = mesh.dim + 1
    column_starts = np.arange(len(mesh.cells) + 1) * n_corners
    weights = np.repeat(mesh.cell_measures, n_corners)
    sites = mesh.site[mesh.cells.ravel()]
    shape = len(mesh.site_node), len(mesh.cells)

    at_sites = (sp.csc_matrix((weights, sites, column_starts), shape=shape) @ in_cells).tocsr()
    at_sites.data /= np.repeat(at_sites @ np.ones(at_sites.shape[1]), np.diff(at_sites.indptr))
    return at_sites[mesh.site]


def _balance_volumes(u: sp.csr_matrix, mass: np.ndarray, shares: np.ndarray, source: str) -> None:
    """Scale the phases at the nodes that have several, in place, until the volumes are the ``shares``.

    This is iterative proportional fitting: it scales the phases and the nodes in turn. ``mass`` sums to 1. If it fails,
    ``u`` is left as it was, with a warning.
    """
    phases_at_node = np.diff(u.indptr)
    is_mixed = np.repeat(phases_at_node > 1, phases_at_node)

    # These have an element for each entry of u at a node with several phases.
    node = np.repeat(np.arange(len(mass)), phases_at_node)[is_mixed]
    phase = u.indices[is_mixed]
    value = u.data[is_mixed]
    mixed_node = np.unique(node, return_inverse=True)[1]
    weight = mass[node]

    # The targets are for those entries alone.
    targets = shares - u.T @ mass + np.bincount(phase, weight * value, len(shares))
    for _ in range(_MAX_BALANCING_ROUNDS):
        volumes = np.bincount(phase, weight * value, len(shares))
        if np.abs(volumes - targets).max() < _VOLUME_TOLERANCE * len(mass) ** 0.5:
            u.data[is_mixed] = value
            return
        if targets[phase].min(initial=1) <= 0:
            break
        value = value * targets[phase] / volumes[phase]
        value /= np.bincount(mixed_node, value)[mixed_node]

    notify(
        f"the volumes on this mesh differ from the shares of the pixels of {source} by up to "
        f"{np.abs(u.T @ mass - shares).max():.2g}: a grid or a finer mesh makes them exact"
    )
