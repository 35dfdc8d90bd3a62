"""Sample the curves and surfaces of gmsh's current model, and match the samples with a mesh of it.

*Samples* are an array of shape (n, n_samples, 3), with the interpolation points of ``mesh/curved.py`` for each of some
edges, or of some triangles.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ...mesh.curved import CurvedSimplices, lagrange_basis, sample_weights
from ...mesh.mesh import Mesh, pad_to_3d

_FLAT_TYPES = ("Line", "Plane", "Discrete curve", "Discrete surface")
_QUADRILATERAL_TRIANGLES = [[0, 1, 2], [0, 2, 3], [0, 1, 3], [1, 2, 3]]  # Either diagonal may be cut.
_ROUNDING = 1e-12  # of a coordinate, relative to the largest


def sample_geometry(gmsh: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples of the edges and of the triangles that lie on curved entities of the meshed model."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(tags.max(initial=0)) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    curved = [entity for entity in gmsh.model.getEntities() if gmsh.model.getType(*entity) not in _FLAT_TYPES]

    edges = [np.zeros((0, 2), dtype=int)]
    edge_samples = [_sample_flat(points, edges[0])]
    for tag in (tag for dim, tag in curved if dim == 1):
        edges.append(_list_simplices(gmsh, 1, tag))
        edge_samples.append(_project(gmsh, 1, tag, _sample_flat(points, edges[-1])))
    on_curves = np.concatenate(edges)
    edge_shifts = np.concatenate(edge_samples) - _sample_flat(points, on_curves)

    triangle_samples = [_sample_flat(points, np.zeros((0, 3), dtype=int))]
    for tag in (tag for dim, tag in curved if dim == 2):
        triangles = _list_simplices(gmsh, 2, tag)
        bent = _sample_flat(points, triangles) + _blend_edges(triangles, on_curves, edge_shifts, len(points))
        triangle_samples.append(_project(gmsh, 2, tag, bent))
    return np.concatenate(edge_samples), np.concatenate(triangle_samples)


def _list_simplices(gmsh: Any, dim: int, tag: int) -> np.ndarray:
    """Return the tags of the corners of an entity's edges or triangles, each row in ascending order."""
    simplices = [np.zeros((0, dim + 1), dtype=int)]
    element_types, _, node_tags_by_type = gmsh.model.mesh.getElements(dim, tag)
    for element_type, node_tags in zip(element_types, node_tags_by_type):
        _, _, _, n_nodes, _, n_corners = gmsh.model.mesh.getElementProperties(element_type)
        corners = node_tags.astype(int).reshape(-1, n_nodes)[:, :n_corners]
        simplices.append(corners[:, _QUADRILATERAL_TRIANGLES].reshape(-1, 3) if n_corners == 4 else corners)
    return np.sort(np.concatenate(simplices), axis=1)


def _sample_flat(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    return sample_weights(simplices.shape[1]) @ points[simplices]


def _project(gmsh: Any, dim: int, tag: int, samples: np.ndarray) -> np.ndarray:
    """Return the nearest points of an entity. The corners are on it already, and stay as they are."""
    is_inner = sample_weights(dim + 1).max(axis=1) < 1
    result = samples.copy()
    if len(samples):
        nearest = gmsh.model.getClosestPoint(dim, tag, samples[:, is_inner].ravel())[0]
        result[:, is_inner] = np.reshape(nearest, (len(samples), -1, 3))
    return result


def _blend_edges(triangles: np.ndarray, edges: np.ndarray, edge_shifts: np.ndarray, n_nodes: int) -> np.ndarray:
    """Return shifts of the triangles' samples that bend their sides like those ``edges``, and fade smoothly inside.

    Without them, the side of a surface's triangle would follow the surface, but not the curve that bounds it.
    """
    weights = sample_weights(3)
    shifts = np.zeros((len(triangles), len(weights), 3))
    for a, b in combinations(range(3), 2):
        sides = triangles[:, a] * n_nodes + triangles[:, b]
        order = np.argsort(edges @ [n_nodes, 1])
        is_curved = np.isin(sides, edges @ [n_nodes, 1])
        matches = order[np.searchsorted(edges @ [n_nodes, 1], sides[is_curved], sorter=order)]

        along = (1 + weights[:, b] - weights[:, a]) / 2
        fading = weights[:, a] * weights[:, b] / np.maximum(along * (1 - along), 1e-300)
        basis = fading[:, None] * lagrange_basis(np.column_stack([1 - along, along]))
        shifts[is_curved] += basis @ edge_shifts[matches]
    return shifts


def attach_geometry(mesh: Mesh, samples: Iterable[np.ndarray]) -> Mesh:
    """Return the mesh with the curved simplices that ``sample_geometry`` has found for it."""
    edge_samples, triangle_samples = samples
    on_side = [np.flatnonzero(sample_weights(3)[:, k] == 0) for k in range(3)]
    edge_samples = np.concatenate([edge_samples, *(triangle_samples[:, side] for side in on_side)])
    curved = [_match_samples(mesh, edge_samples, 2), _match_samples(mesh, triangle_samples, 3)]
    return replace(mesh, curved=tuple(simplices for simplices in curved if len(simplices.corners)))


def _match_samples(mesh: Mesh, samples: np.ndarray, n_corners: int) -> CurvedSimplices:
    """Return the distinct simplices that are not flat, and whose corners the mesh has."""
    n_coordinates = mesh.points.shape[1]
    weights = sample_weights(n_corners)
    corner_points = samples[:, weights.argmax(axis=0)]
    shifts = (samples - weights @ corner_points)[:, :, :n_coordinates]
    tolerance = _ROUNDING * np.abs(mesh.points).max()

    corner_points[:, :, n_coordinates:] = 0
    distances, corners = cKDTree(pad_to_3d(mesh.points)).query(corner_points)
    is_kept = (distances <= tolerance).all(axis=1) & (np.abs(shifts) > tolerance).any(axis=(1, 2))
    corners = corners[is_kept]
    shifts = shifts[is_kept]

    # Sorting the corners permutes the samples, which are in the lexicographic order of their weights.
    order = np.argsort(corners, axis=1)
    permuted_weights = weights.T[order].transpose(1, 0, 2)
    shifts = np.take_along_axis(shifts, np.lexsort(permuted_weights[::-1])[:, :, None], axis=1)
    distinct, first = np.unique(np.sort(corners, axis=1), axis=0, return_index=True)
    return CurvedSimplices(distinct, shifts[first])
