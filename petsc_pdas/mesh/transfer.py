"""Interpolate nodal values from one mesh to another."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from ..errors import InputError
from .box import Box, lattice_strides
from .mesh import Mesh, barycentric_coordinates, split_into_chunks

_MAX_DISTANCE_OUTSIDE = 0.25  # as a fraction of the old mesh's longest side, to which a cell or two is added
CANDIDATES_PER_DIMENSION = 8  # a point is sought in dim times this many of the nearest cells


def interpolation_matrix(old: Mesh, new: Mesh, source: str) -> sp.csr_matrix:
    """Return the matrix that evaluates a P1 function of ``old`` at the nodes of ``new``.

    A node just outside the old mesh, as on a curved boundary, takes the values of a cell nearby. ``source`` names the
    old mesh in messages.
    """
    if _have_same_nodes(old, new):
        return sp.identity(new.node_count, format="csr")
    if len(old.bounds[1]) != len(new.bounds[1]):
        raise InputError(f"{source} lies in {len(old.bounds[1])}D, but the mesh in {len(new.bounds[1])}D")

    if isinstance(old, Box):
        parts = [_interpolate_in_box(old, points, source) for points in split_into_chunks(new.points)]
    else:
        centre_tree = cKDTree(old.points[old.cells].mean(axis=1))
        parts = [_interpolate_in_mesh(old, centre_tree, points, source) for points in split_into_chunks(new.points)]
    return sp.vstack(parts, format="csr")


def _have_same_nodes(old: Mesh, new: Mesh) -> bool:
    if isinstance(old, Box) and isinstance(new, Box):
        return np.array_equal([old.shape, *old.bounds], [new.shape, *new.bounds])
    return np.array_equal(old.points, new.points)


def _far_outside_error(source: str) -> InputError:
    return InputError(f"the mesh reaches far outside the domain of {source}: are the units the same?")


def _interpolate_in_mesh(mesh: Mesh, centre_tree: cKDTree, points: np.ndarray, source: str) -> sp.csr_matrix:
    """Return the rows of the matrix for these points. ``centre_tree`` holds the centres of the mesh's cells."""
    n_candidates = min(CANDIDATES_PER_DIMENSION * mesh.dim, mesh.cell_count)
    distances, candidates = centre_tree.query(points, list(range(1, n_candidates + 1)))
    if distances[:, 0].max() > _MAX_DISTANCE_OUTSIDE * mesh.bounds[1].max() + 2 * mesh.spacing:
        raise _far_outside_error(source)

    cells, weights = choose_cells(mesh, candidates, points)
    return _build_rows(mesh.cells[cells], weights, mesh.node_count, min_weight=1e-12)


def choose_cells(mesh: Mesh, candidates: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's cell, and its barycentric coordinates there. ``candidates`` has a row of cells for each.

    The candidates are tried in turn until one holds the point. If none does, the point takes the one in which its
    smallest barycentric coordinate is largest.
    """
    cells = np.zeros(len(points), dtype=int)
    weights = np.full((len(points), mesh.dim + 1), -np.inf)
    unplaced = np.arange(len(points))
    for candidate in candidates.T:
        trial_cells = candidate[unplaced]
        trial_weights = barycentric_coordinates(mesh.points[mesh.cells[trial_cells]], points[unplaced])
        is_better = trial_weights.min(axis=1) > weights[unplaced].min(axis=1)
        cells[unplaced[is_better]] = trial_cells[is_better]
        weights[unplaced[is_better]] = trial_weights[is_better]
        unplaced = unplaced[weights[unplaced].min(axis=1) < -1e-12]
        if not len(unplaced):
            break
    return cells, weights


def _interpolate_in_box(box: Box, points: np.ndarray, source: str) -> sp.csr_matrix:
    """Return the rows of the matrix for these points, whose cells need no search in a box.

    A point's simplex leads from its cube's lowest corner along the axes, in descending order of the point's
    coordinates within the cube. The weights are the differences between those coordinates.
    """
    low, sides = box.bounds
    clipped = np.clip(points, low, low + sides)
    if np.linalg.norm(points - clipped, axis=1).max() > _MAX_DISTANCE_OUTSIDE * sides.max() + box.spacing:
        raise _far_outside_error(source)

    position = (clipped - low) / box.steps
    cube = np.minimum(position.astype(int), box.shape - 2)
    axis_order = np.argsort(cube - position, axis=1)
    descending = np.take_along_axis(position - cube, axis_order, axis=1)
    weights = -np.diff(descending, axis=1, prepend=1, append=0)

    strides = lattice_strides(box.shape)
    corners = np.cumsum(np.c_[cube @ strides, strides[axis_order]], axis=1)
    return _build_rows(corners, weights, box.node_count, min_weight=1e-10)


def _build_rows(corners: np.ndarray, weights: np.ndarray, n_nodes: int, min_weight: float) -> sp.csr_matrix:
    """Return a matrix with a row of weights for each point, in the columns of its cell's corners.

    Both arrays have shape (n_points, dim + 1). Weights below ``min_weight`` become zero, and the others are scaled to
    sum to 1, in place.
    """
    weights[weights < min_weight] = 0.0
    weights /= weights.sum(axis=1, keepdims=True)
    n_points, n_corners = weights.shape
    row_starts = np.arange(n_points + 1) * n_corners
    return sp.csr_matrix((weights.ravel(), corners.ravel(), row_starts), shape=(n_points, n_nodes))
