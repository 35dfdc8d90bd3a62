"""The grids and meshes that carry a field's values, in their file's own coordinates, and evaluation on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import map_coordinates
from scipy.spatial import cKDTree

from ...mesh.mesh import Mesh, cell_measures, split_into_chunks
from ...mesh.split import split_into_simplices
from ...mesh.transfer import CANDIDATES_PER_DIMENSION, choose_cells

# Each shape of cell has a dimension and a number of corners.
SHAPES = {"line": (1, 2), "triangle": (2, 3), "quadrilateral": (2, 4), "tetrahedron": (3, 4), "pyramid": (3, 5),
          "prism": (3, 6), "hexahedron": (3, 8)}  # fmt: skip

_ON_FACE = 1e-4  # in voxels; it allows for coordinates in single precision
_INSIDE = -1e-4  # the least barycentric coordinate of a point in a cell, which allows for the same
_FLAT = 1e-9  # an extent or a measure that is relatively this small counts as zero
_MAX_OUTSIDE = 0.25  # of a cell's size, by which a point may lie beyond it, as at a curved wall
_WIDER_SEARCH = 8  # the factor by which the number of candidates grows
_MAX_CANDIDATES = 2000
_PAIRS_AT_ONCE = 2_000_000  # of a point and a candidate


class OutsideError(Exception):
    """A point lies in no cell. The argument is its index."""


@dataclass(eq=False)
class Grid:
    """Voxels, whose values are indexed by x, y and z. Values ``at_points`` lie at their centres, as labels do."""

    shape: np.ndarray
    low: np.ndarray
    spacing: np.ndarray
    at_points: bool

    @property
    def extents(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the lowest corner and the sides of the box that is covered, and then of any other that it may mean."""
        voxels = self.low, self.shape * self.spacing
        points = self.low + self.spacing / 2, (self.shape - 1) * self.spacing
        return [voxels, points] if self.at_points else [voxels]

    def sample(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the values at the points. Where voxels meet, as at a box's nodes, that is the mean of theirs."""
        parts = [np.zeros(0)]
        for chunk in split_into_chunks(points):
            position = (chunk - self.low) / self.spacing
            if not self.at_points:
                position = (np.floor(position - _ON_FACE) + np.floor(position + _ON_FACE) + 1) / 2
            parts.append(map_coordinates(values, position.T - 0.5, order=1, mode="nearest"))
        return np.concatenate(parts)


class Block(NamedTuple):
    """Cells of one shape, as rows of nodes with the corners first. A shape that ``SHAPES`` lacks is a vertex."""

    shape: str
    nodes: np.ndarray


class Cells:
    """A mesh with a value for each of its points, or else for each cell of its blocks in turn."""

    def __init__(self, points: np.ndarray, blocks: list[Block], at_points: bool) -> None:
        self.dim = max((SHAPES[shape][0] for shape, nodes in blocks if shape in SHAPES and len(nodes)), default=0)
        if not self.dim:
            raise ValueError("it has no cells")
        if not np.isfinite(points).all():
            raise ValueError("it has coordinates that are not finite")
        if any(len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(points) for _, nodes in blocks):
            raise ValueError("a cell uses a node that is missing")

        # As for the run's own mesh, the last coordinates are dropped if they do not vary.
        sides = np.ptp(points, axis=0)
        n_axes = max(self.dim, np.flatnonzero(sides > _FLAT * sides.max())[-1] + 1)
        self.points = np.asarray(points[:, :n_axes], dtype=float)
        self.blocks = blocks
        self.at_points = at_points
        self._sampled: tuple[np.ndarray, sp.csr_matrix] | None = None  # the last points, and their matrix

    def __reduce__(self) -> tuple:
        """Leave out what is cached."""
        return Cells, (self.points, self.blocks, self.at_points)

    @property
    def shape(self) -> tuple[int]:
        """Return the shape of the values."""
        return (len(self.points) if self.at_points else sum(len(nodes) for _, nodes in self.blocks),)

    @property
    def extents(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the lowest corner and the sides of the bounding box, as the only item of a list."""
        return [(self.points.min(axis=0), np.ptp(self.points, axis=0))]

    def is_same(self, other: "Cells") -> bool:
        """Tell whether the other has the same points and cells, and its values in the same places."""
        return (
            (self.at_points, len(self.blocks)) == (other.at_points, len(other.blocks))
            and np.array_equal(self.points, other.points)
            and all(np.array_equal(mine.nodes, theirs.nodes) for mine, theirs in zip(self.blocks, other.blocks))
        )

    def sample(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the values at the points. Their cells are kept for another call with the same points."""
        if not len(points):
            return np.zeros(0)
        if self._sampled is None or not np.array_equal(self._sampled[0], points):
            self._sampled = points.copy(), self._build_matrix(points)
        return self._sampled[1] @ values

    @cached_property
    def _simplices(self) -> tuple[Mesh, np.ndarray]:
        """Return the cells of the highest dimension as simplices, and the cell that each of those came from."""
        pieces = []
        parents = []
        n_before = 0
        for shape, nodes in self.blocks:
            dim, n_corners = SHAPES.get(shape, (0, 1))
            if dim == self.dim and len(nodes):
                simplices, parent = split_into_simplices(shape, self.points, nodes[:, :n_corners])
                pieces.append(simplices)
                parents.append(n_before + parent)
            n_before += len(nodes)

        # Flat cells, such as cohesive elements, hold no point.
        cells = np.concatenate(pieces)
        has_volume = cell_measures(self.points, cells) > _FLAT * _measure_sizes(self.points[cells]) ** self.dim
        if not has_volume.any():
            raise OutsideError(0)
        return Mesh(self.points, cells[has_volume]), np.concatenate(parents)[has_volume]

    @cached_property
    def _centres(self) -> tuple[cKDTree, np.ndarray]:
        """Return a tree of the simplices' centres, and its unit along each axis, in which thin layers are not thin."""
        corners = self.points[self._simplices[0].cells]
        units = np.ptp(corners, axis=1).mean(axis=0)
        units = np.maximum(units, _FLAT * units.max())
        return cKDTree(corners.mean(axis=1) / units), units

    def _build_matrix(self, points: np.ndarray) -> sp.csr_matrix:
        """Return the matrix that takes the values to the points."""
        mesh, parents = self._simplices
        cells, weights = self._locate(points, np.arange(len(points)), CANDIDATES_PER_DIMENSION * self.dim)
        if self.at_points:
            columns = mesh.cells[cells]
        else:
            columns = parents[cells, None]
            weights = np.ones(columns.shape)
        row_starts = np.arange(len(points) + 1) * columns.shape[1]
        return sp.csr_matrix((weights.ravel(), columns.ravel(), row_starts), shape=(len(points), *self.shape))

    def _locate(self, points: np.ndarray, rows: np.ndarray, n_candidates: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the simplex of each of these rows of the points, and the weights of its corners.

        On a graded mesh, a point's cell need not be among the nearest, so the search widens for those that it misses.
        """
        mesh = self._simplices[0]
        tree, units = self._centres
        ranks = list(range(1, min(n_candidates, mesh.cell_count) + 1))
        is_last_search = n_candidates >= mesh.cell_count or n_candidates * _WIDER_SEARCH > _MAX_CANDIDATES

        all_cells = []
        all_weights = []
        for chunk in np.array_split(rows, 1 + len(rows) * len(ranks) // _PAIRS_AT_ONCE):
            cells, weights = choose_cells(mesh, tree.query(points[chunk] / units, ranks)[1], points[chunk])
            missed = weights.min(axis=1) < _INSIDE
            if missed.any() and not is_last_search:
                cells[missed], weights[missed] = self._locate(points, chunk[missed], n_candidates * _WIDER_SEARCH)

            weights = np.maximum(weights, 0)
            weights /= weights.sum(axis=1, keepdims=True)
            corners = mesh.points[mesh.cells[cells]]
            distances = np.linalg.norm(np.einsum("nc,ncx->nx", weights, corners) - points[chunk], axis=1)
            is_outside = distances > _MAX_OUTSIDE * _measure_sizes(corners)
            if is_outside.any():
                raise OutsideError(chunk[is_outside][0])
            all_cells.append(cells)
            all_weights.append(weights)
        return np.concatenate(all_cells), np.concatenate(all_weights)


def _measure_sizes(corners: np.ndarray) -> np.ndarray:
    """Return the longest side of each cell's bounding box. ``corners`` has shape (n_cells, n_corners, n_axes)."""
    return np.ptp(corners, axis=1).max(axis=1)
