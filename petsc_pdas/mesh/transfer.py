"""Carry nodal values from one mesh to another."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from ..errors import InputError
from .box import Box
from .mesh import Mesh, barycentric, chunks


def interpolation(old: Mesh, new: Mesh, source: str) -> sp.csr_matrix:
    """The matrix that evaluates a P1 function of ``old`` at the nodes of ``new``.

    A node just outside the old mesh, as on a curved boundary, takes the values of a cell nearby.
    """
    if isinstance(old, Box) and isinstance(new, Box):
        same = np.array_equal([old.shape, *old.bounds], [new.shape, *new.bounds])
    else:
        same = np.array_equal(old.points, new.points)
    if same:
        return sp.identity(new.node_count, format="csr")
    if len(old.bounds[1]) != len(new.bounds[1]):
        raise InputError(f"{source} lies in {len(old.bounds[1])}D, but the mesh in {len(new.bounds[1])}D")
    if isinstance(old, Box):
        return sp.vstack([_in_box(old, points, source) for points in chunks(new.points)], format="csr")
    centres = old.points[old.cells].mean(axis=1)
    tree, parts = cKDTree(centres), []
    for points in chunks(new.points):
        distance, candidates = tree.query(points, list(range(1, min(8 * old.dim, len(centres)) + 1)))
        if distance[:, 0].max() > 0.25 * old.bounds[1].max() + 2 * old.spacing:
            raise _outside(source)
        corners = np.zeros((len(points), old.dim + 1), dtype=int)
        weights = np.full(corners.shape, -np.inf)
        for candidate in candidates.T:
            lost = np.flatnonzero(weights.min(axis=1) < -1e-12)
            cells = old.cells[candidate[lost]]
            found = barycentric(old.points[cells], points[lost])
            better = found.min(axis=1) > weights[lost].min(axis=1)
            corners[lost[better]], weights[lost[better]] = cells[better], found[better]
        weights[weights < 1e-12] = 0.0
        weights /= weights.sum(axis=1, keepdims=True)
        rows = np.arange(len(points) + 1) * (old.dim + 1)
        parts.append(sp.csr_matrix((weights.ravel(), corners.ravel(), rows), shape=(len(points), len(old.points))))
    return sp.vstack(parts, format="csr")


def _outside(source: str) -> InputError:
    return InputError(f"the mesh reaches far outside the domain of {source}: are the units the same?")


def _in_box(box: Box, points: np.ndarray, source: str) -> sp.csr_matrix:
    """A point's simplex leads from its cube's lowest corner along the axes, first along that on which the point has
    come farthest. The weights are the differences between how far it has come on each."""
    low, sides = box.bounds
    inside = np.clip(points, low, low + sides)
    if np.linalg.norm(points - inside, axis=1).max() > 0.25 * sides.max() + box.spacing:
        raise _outside(source)
    x = (inside - low) / box.steps
    cube, strides = np.minimum(x.astype(int), box.shape - 2), np.cumprod([1, *box.shape[:-1]])
    order = np.argsort(cube - x, axis=1)
    weights = -np.diff(np.take_along_axis(x - cube, order, axis=1), axis=1, prepend=1, append=0)
    weights[weights < 1e-10] = 0.0
    weights /= weights.sum(axis=1, keepdims=True)
    corners, rows = np.cumsum(np.c_[cube @ strides, strides[order]], axis=1), np.arange(len(x) + 1) * (box.dim + 1)
    return sp.csr_matrix((weights.ravel(), corners.ravel(), rows), shape=(len(x), box.node_count))
