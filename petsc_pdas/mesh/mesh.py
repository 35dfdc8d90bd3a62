"""A whole mesh of simplices, as rank 0 holds it, and the geometry of its cells."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from math import factorial, gamma, pi

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .curved import CurvedSimplices

_CELLS_AT_ONCE = 200_000
_SPACING_SAMPLES = 20_011  # about this many cells give the typical mesh size


def split_into_chunks(cells: np.ndarray) -> Iterator[np.ndarray]:
    """Yield an array's rows in chunks, so that work arrays with a row for each stay at a few tens of megabytes."""
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        yield cells[start : start + _CELLS_AT_ONCE]


def pad_to_3d(points: np.ndarray) -> np.ndarray:
    """Return the points with three coordinates each, of which the added ones are zero."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def cell_measures(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the length, area or volume of each cell, whatever its orientation."""
    dim = cells.shape[1] - 1
    padded = pad_to_3d(points)

    # These are the measures of the parallelepipeds that the edges at each cell's first corner span.
    parts = [np.zeros(0)]
    for chunk in split_into_chunks(cells):
        edges = [padded[chunk[:, k + 1]] - padded[chunk[:, 0]] for k in range(dim)]
        span = edges[0] if dim == 1 else np.cross(edges[0], edges[1])
        if dim == 3:
            parts.append(np.abs(np.sum(span * edges[2], axis=1)))
        else:
            parts.append(np.linalg.norm(span, axis=1))
    return np.concatenate(parts) / factorial(dim)


def _sorted_edge_lengths(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the lengths of the cells' edges, with shape (n_edges, n_cells) and the shortest first."""
    pairs = combinations(cells.T, 2)
    return np.sort([np.linalg.norm(points[a] - points[b], axis=1) for a, b in pairs], axis=0)


def compute_local_spacing(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the mesh size at each node, which is the mean size of the cells around it.

    A cell's size is its second shortest edge, as for ``Mesh.spacing``. A long and thin cell is coarser than that, and
    counts as the cube whose diagonal is its longest edge.
    """
    dim = cells.shape[1] - 1
    sums = np.zeros(len(points))
    for chunk in split_into_chunks(cells):
        lengths = _sorted_edge_lengths(points, chunk)
        sizes = np.maximum(lengths[min(1, dim - 1)], lengths[-1] / np.sqrt(dim))
        sums += np.bincount(chunk.ravel(), np.repeat(sizes, dim + 1), len(points))
    return sums / np.bincount(cells.ravel(), minlength=len(points))


def ball_measure(dim: int, radius: float) -> float:
    """Return the length, area or volume of a ball in ``dim`` dimensions."""
    return pi ** (dim / 2) / gamma(dim / 2 + 1) * radius**dim


def barycentric_coordinates(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the weights of each cell's corners at one point, or at the nearest point of the cell's plane.

    ``corners`` has shape (n_cells, dim + 1, n_coordinates), ``points`` has shape (n_cells, n_coordinates), and the
    result has shape (n_cells, dim + 1).
    """
    edges = corners[:, 1:] - corners[:, :1]
    gram = edges @ edges.transpose(0, 2, 1)
    right_hand_side = edges @ (points - corners[:, 0])[:, :, None]
    edge_weights = np.linalg.solve(gram, right_hand_side)[:, :, 0]
    return np.column_stack([1 - edge_weights.sum(axis=1), edge_weights])


def find_components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of connected components of a graph, and the component of each vertex.

    The graph has ``size`` vertices, and an edge between each ``first[k]`` and ``second[k]``.
    """
    graph = sp.csr_matrix((np.ones(len(first), dtype=bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)


def draw_points(mesh: "Mesh", n_points: int, rng: np.random.Generator) -> np.ndarray:
    """Draw points uniformly from a mesh."""
    cumulative_measure = np.cumsum(mesh.cell_measures)
    cells = mesh.cells[np.searchsorted(cumulative_measure, cumulative_measure[-1] * rng.random(n_points))]
    barycentric = rng.dirichlet(np.ones(mesh.dim + 1), len(cells))
    return np.einsum("nc,ncx->nx", barycentric, mesh.points[cells])


@dataclass(frozen=True)
class Outline:
    """The facts about a mesh that are small enough for every rank to hold."""

    dim: int
    nodes: int
    sites: int
    cells: int
    low: np.ndarray  # the lowest corner of the bounding box
    sides: np.ndarray  # the lengths of its sides
    wraps: np.ndarray  # whether each axis is periodic
    spacing: float
    measure: float
    shape: np.ndarray | None  # a box's number of nodes along each axis; None for any other mesh


@dataclass(eq=False)
class Mesh:
    """A mesh of segments, triangles or tetrahedra. ``mesh/__init__.py`` says what a site is."""

    points: np.ndarray  # shape (n_nodes, n_coordinates), with at least dim coordinates
    cells: np.ndarray  # shape (n_cells, dim + 1)
    groups: dict[str, np.ndarray] = field(default_factory=dict)  # the cells of each physical group, by name
    periodic_pairs: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=int))
    kept_nodes: np.ndarray | None = None  # whether the mesh has each of its file's nodes, by ascending tag
    facet_groups: dict[str, np.ndarray] = field(default_factory=dict)  # the corners of each group's facets, by name
    curved: tuple[CurvedSimplices, ...] = ()  # the geometry's shape, if it was asked for

    @property
    def dim(self) -> int:
        """Return the dimension of the cells, which may be lower than that of the points."""
        return self.cells.shape[1] - 1

    @property
    def node_count(self) -> int:
        """Return the number of nodes."""
        return len(self.points)

    @property
    def site_count(self) -> int:
        """Return the number of sites."""
        return len(self.site_node)

    @property
    def cell_count(self) -> int:
        """Return the number of cells."""
        return len(self.cells)

    @property
    def measure(self) -> float:
        """Return the domain's length, area or volume."""
        return float(self.lumped_mass.sum())

    @property
    def fills_bounding_box(self) -> bool:
        """Return whether the mesh covers all of its bounding box."""
        sides = self.bounds[1]
        return self.dim == len(sides) and abs(self.measure - sides.prod()) < 1e-9 * self.measure

    @property
    def outline(self) -> Outline:
        """Return the facts about the mesh that every rank may hold."""
        low, sides = self.bounds
        return Outline(
            dim=self.dim,
            nodes=self.node_count,
            sites=self.site_count,
            cells=self.cell_count,
            low=low,
            sides=sides,
            wraps=self.wraps,
            spacing=self.spacing,
            measure=self.measure,
            shape=getattr(self, "shape", None),
        )

    @property
    def site_masses(self) -> np.ndarray:
        """Return the lumped mass of each site."""
        return np.bincount(self.site, self.lumped_mass)

    def site_points(self, sites: np.ndarray) -> np.ndarray:
        """Return the point of the first node of each of these sites."""
        return self.points[self.site_node[sites]]

    @cached_property
    def site(self) -> np.ndarray:
        """Return the site of each node. Nodes that periodicity identifies share one; without any, it is the node."""
        if not len(self.periodic_pairs):
            return np.arange(len(self.points))
        return find_components(len(self.points), *self.periodic_pairs.T)[1]

    @cached_property
    def site_node(self) -> np.ndarray:
        """Return the first node of each site."""
        return np.unique(self.site, return_index=True)[1]

    @property
    def cell_measures(self) -> np.ndarray:
        """Return the length, area or volume of each cell."""
        return cell_measures(self.points, self.cells)

    @cached_property
    def lumped_mass(self) -> np.ndarray:
        """Return each node's share of the measure of the cells around it."""
        share = self.cell_measures / (self.dim + 1)
        return np.asarray(sum(np.bincount(corner, share, len(self.points)) for corner in self.cells.T))

    @cached_property
    def spacing(self) -> float:
        """Return a typical mesh size: the median of the second shortest edges of a sample of the cells."""
        stride = max(1, len(self.cells) // _SPACING_SAMPLES) | 1  # always odd
        lengths = _sorted_edge_lengths(self.points, self.cells[::stride])
        second_shortest = lengths[min(1, len(lengths) - 1)]
        return float(np.median(second_shortest))

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest corner of the bounding box, and the lengths of its sides."""
        return self.points.min(axis=0), np.ptp(self.points, axis=0)

    @cached_property
    def wraps(self) -> np.ndarray:
        """Return, for each axis, whether the opposite sides of the bounding box are identified."""
        sides = self.bounds[1]
        shifts = np.abs(self.points[self.periodic_pairs[:, 0]] - self.points[self.periodic_pairs[:, 1]])
        return np.any((shifts > 0.999 * sides) & (sides > 0), axis=0)
