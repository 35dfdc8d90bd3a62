"""Sample the curves and surfaces of gmsh's current model, and match the samples with a mesh of it.

*Samples* are an array of shape (n, n_samples, 3), with the interpolation points of ``mesh/curved.py`` for each of some
edges, or of some triangles.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ...mesh.curved import CurvedSimplices, lagrange_basis, sample_weights
from ...mesh.mesh import Mesh, pad_to_3d

# These entities are flat, or have no shape but their mesh.
_SHAPELESS_TYPES = ("Line", "Plane", "Discrete", "Boundary layer", "Partition", "Ghost")
_QUADRILATERAL_TRIANGLES = [[0, 1, 2], [0, 2, 3], [0, 1, 3], [1, 2, 3]]  # Either diagonal may be cut.
_ROUNDING = 1e-12  # of a coordinate, relative to the largest
_BISECTIONS = 36

# gmsh's points are trusted if they reproduce a simplex's corners and stay near it, to these shares of its longest edge.
_MAX_CORNER_ERROR = 1e-4
_MAX_SHIFT = 0.55


def sample_geometry(gmsh: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the samples of the edges and of the triangles that lie on curved entities of the meshed model.

    Last comes the number of those that are left flat, since gmsh does not find their points.
    """
    model = gmsh.model
    if any(model.getType(*entity).startswith("Partition") for entity in model.getEntities()):
        model.mesh.unpartition()
    tags, coordinates, _ = model.mesh.getNodes()
    points = np.zeros((int(tags.max(initial=0)) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    curved = [entity for entity in model.getEntities() if not model.getType(*entity).startswith(_SHAPELESS_TYPES)]
    n_flat = 0

    def sample(dim: int, find_points: Callable[[int, np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the simplices of a dimension whose points can be trusted, and their samples."""
        nonlocal n_flat
        simplices = [np.zeros((0, dim + 1), dtype=int)]
        samples = [_sample_flat(points, simplices[0])]
        for tag in (tag for entity_dim, tag in curved if entity_dim == dim):
            listed = _list_simplices(gmsh, dim, tag)
            flat = _sample_flat(points, listed)
            found = np.full_like(flat, np.nan)
            with suppress(Exception):  # gmsh raises nothing narrower
                found = find_points(tag, listed)
            is_corner = sample_weights(dim + 1).max(axis=1) == 1
            longest = np.linalg.norm(points[listed] - points[np.roll(listed, 1, axis=1)], axis=2).max(axis=1)
            limits = longest[:, None] * np.where(is_corner, _MAX_CORNER_ERROR, _MAX_SHIFT)
            is_trusted = np.all(np.linalg.norm(found - flat, axis=2) <= limits, axis=1)
            n_flat += int(np.sum(~is_trusted))
            simplices.append(listed[is_trusted])
            samples.append(np.where(is_corner[:, None], flat, found)[is_trusted])
        return np.concatenate(simplices), np.concatenate(samples)

    edges, edge_samples = sample(1, lambda tag, listed: _follow_curve(gmsh, tag, points, listed))
    edge_shifts = edge_samples - _sample_flat(points, edges)

    def project(tag: int, triangles: np.ndarray) -> np.ndarray:
        bent = _sample_flat(points, triangles) + _blend_edges(triangles, edges, edge_shifts, len(points))
        return np.reshape(model.getClosestPoint(2, tag, bent.ravel())[0], bent.shape)

    triangle_samples = sample(2, project)[1]
    return edge_samples, triangle_samples, n_flat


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


def _follow_curve(gmsh: Any, tag: int, points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the points of a curve that lie straight across from the samples of its edges.

    They are sought between the parameters of each edge's ends. gmsh's own search for the nearest point of a spline
    misses it beside a seam, and where the curve passes near itself.
    """
    model = gmsh.model
    inner_tags, _, inner_parameters = model.mesh.getNodes(1, tag)
    parameter_of_node = np.full(len(points), np.nan)
    parameter_of_node[inner_tags] = inner_parameters
    ends = parameter_of_node[edges]

    # An end of the curve has the bound at which the curve passes it. If it passes at both, that is the nearer one.
    bounds = np.ravel(model.getParametrizationBounds(1, tag))
    at_bounds = np.reshape(model.getValue(1, tag, bounds), (2, 3))
    distances = np.linalg.norm(points[edges][:, :, None] - at_bounds, axis=3)
    is_closed = np.linalg.norm(at_bounds[1] - at_bounds[0]) < _MAX_CORNER_ERROR * distances.max()
    if is_closed:
        distances = np.abs(ends[:, ::-1, None] - bounds)
    ends = np.where(np.isnan(ends), bounds[distances.argmin(axis=2)], ends)

    along = sample_weights(2)[:, 1]
    start = points[edges[:, :1]]
    chord = points[edges[:, 1:]] - start
    low, high = (np.repeat(ends[:, [k]], len(along), axis=1) for k in (0, 1))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        found = np.reshape(model.getValue(1, tag, middle.ravel()), (*middle.shape, 3))
        is_short = np.sum((found - start - along[:, None] * chord) * chord, axis=2) < 0
        low = np.where(is_short, middle, low)
        high = np.where(is_short, high, middle)
    return found


def _blend_edges(triangles: np.ndarray, edges: np.ndarray, edge_shifts: np.ndarray, n_nodes: int) -> np.ndarray:
    """Return shifts of the triangles' samples that bend their sides like those ``edges``, and fade smoothly inside.

    Without them, the side of a surface's triangle would follow the surface, but not the curve that bounds it.
    """
    weights = sample_weights(3)
    shifts = np.zeros((len(triangles), len(weights), 3))
    edge_keys = edges @ [n_nodes, 1]
    order = np.argsort(edge_keys)
    for a, b in combinations(range(3), 2):
        sides = triangles[:, a] * n_nodes + triangles[:, b]
        is_curved = np.isin(sides, edge_keys)
        matches = order[np.searchsorted(edge_keys, sides[is_curved], sorter=order)]

        along = (1 + weights[:, b] - weights[:, a]) / 2
        fading = weights[:, a] * weights[:, b] / np.maximum(along * (1 - along), 1e-300)
        basis = fading[:, None] * lagrange_basis(np.column_stack([1 - along, along]))
        shifts[is_curved] += basis @ edge_shifts[matches]
    return shifts


def attach_geometry(mesh: Mesh, edge_samples: np.ndarray, triangle_samples: np.ndarray) -> Mesh:
    """Return the mesh with the curved simplices that ``sample_geometry`` has found for it."""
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
