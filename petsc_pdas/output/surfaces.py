"""The triangles to draw for a mesh of tetrahedra."""

import numpy as np
import scipy.sparse as sp

from ..mesh.mesh import Mesh

# For 1, 2 or 3 corners below the level, listed first: the edges that each triangle of the cut joins.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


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
