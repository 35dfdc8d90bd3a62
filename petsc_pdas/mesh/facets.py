"""The facets on a mesh's boundary, which are those that only one cell has.

To compare facets without sorting their corners, each node gets a random 60-bit key, and a facet the sum of its nodes'.
"""

import numpy as np

from .box import Box, side_cells
from .mesh import Mesh, cell_measures


def node_keys(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(0, 2**60, count)


def outer_cells(mesh: Mesh) -> np.ndarray:
    """The corners of each facet that only one cell has, and then that cell's other corner."""
    keys = node_keys(len(mesh.points))
    whole = sum(keys[corner] for corner in mesh.cells.T)
    single = np.r_[_met_once(np.concatenate([whole - keys[corner] for corner in mesh.cells.T])), -1]
    parts = []
    for k, opposite in enumerate(mesh.cells.T):
        own = whole - keys[opposite]
        parts.append(np.roll(mesh.cells[single[np.searchsorted(single[:-1], own)] == own], -1 - k, axis=1))
    return np.concatenate(parts)


def wall_facets(mesh: Mesh) -> np.ndarray:
    """The outer facets, without those that periodicity joins to others."""
    if isinstance(mesh, Box):
        return side_cells(mesh.shape, np.array([~mesh.wraps] * 2))[:, :-1]
    facets = outer_cells(mesh)[:, :-1]
    twinned = np.isin(facets, mesh.twins).all(axis=1)
    keys = node_keys(len(mesh.points))[mesh.site[facets]].sum(axis=1)
    return facets[~twinned | np.isin(keys, _met_once(keys.copy()))]


def facet_measures(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    return np.ones(len(facets)) if mesh.dim == 1 else cell_measures(mesh.points, facets)


def _met_once(keys: np.ndarray) -> np.ndarray:
    """This sorts its argument."""
    keys.sort()
    differs = np.r_[True, keys[1:] != keys[:-1], True][: len(keys) + 1]
    return keys[differs[:-1] & differs[1:]]
