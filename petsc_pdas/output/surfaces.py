"""The triangles to draw for a mesh of tetrahedra."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from ..mesh.mesh import Mesh

# For 1, 2 or 3 corners below the level, listed first: the edges that each triangle of the cut joins.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def boundary(mesh: Mesh) -> np.ndarray:
    """The faces that belong to a single cell, found by sorting one hash per face."""
    code = np.random.default_rng(0).integers(0, 2**63, len(mesh.points), dtype=np.uint64)
    faces = [list(face) for face in combinations(range(4), 3)]
    whole = sum(code[corner] for corner in mesh.cells.T)
    hashes = np.concatenate([whole - code[corner] for corner in mesh.cells.T])
    hashes.sort()
    different = hashes[1:] != hashes[:-1]
    single = hashes[np.r_[True, different] & np.r_[different, True]]
    parts = []
    for face, left_out in zip(faces, mesh.cells.T[::-1]):
        own = whole - code[left_out]
        parts.append(mesh.cells[single[np.minimum(np.searchsorted(single, own), len(single) - 1)] == own][:, face])
    return np.concatenate(parts)


def as_selection(triangles: np.ndarray, nodes: int) -> sp.csr_matrix:
    """The matrix that takes nodal values to the corners of these triangles, three rows each."""
    return sp.csr_matrix(
        (np.ones(triangles.size), triangles.ravel(), np.arange(triangles.size + 1)), (triangles.size, nodes)
    )


def level_set(mesh: Mesh, values: np.ndarray) -> sp.csr_matrix:
    """The matrix that takes nodal values to the corners of the triangles on which ``values`` is 0."""
    below = (values < 0)[mesh.cells].sum(axis=1, dtype=np.int8)
    ends = []
    for number, triangles in _CUTS.items():
        cells = mesh.cells[below == number]
        cells = np.take_along_axis(cells, np.argsort(values[cells], axis=1), axis=1)
        ends.append(cells[:, np.array(triangles)].reshape(-1, 2))
    edges = np.concatenate(ends)
    far = values[edges[:, 0]] / (values[edges[:, 0]] - values[edges[:, 1]])
    weights = np.column_stack([1 - far, far]).ravel()
    return sp.csr_matrix((weights, edges.ravel(), 2 * np.arange(len(edges) + 1)), shape=(len(edges), len(values)))
