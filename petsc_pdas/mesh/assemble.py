"""The P1 stiffness matrix, assembled on whole arrays."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from .mesh import cell_measures, chunks


def _gradient_products(corners: np.ndarray, measure: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """∫ ∇χ_a·∇χ_b over each cell, for a < b. Cells may lie in a space of higher dimension."""
    dim = len(corners) - 1
    if dim == 1:
        return {(0, 1): -1 / measure}
    if dim == 2:  # the gradients are the opposite edges, turned by a right angle
        scaled = [corners[(a + 2) % 3] - corners[(a + 1) % 3] for a in range(3)]
        factor = 1 / (4 * measure)
    else:  # the gradients are the normals of the opposite faces
        edges = corners[1:] - corners[0]
        scaled = [np.cross(edges[(a + 1) % 3], edges[(a + 2) % 3]) for a in range(3)]
        scaled.insert(0, -(scaled[0] + scaled[1] + scaled[2]))
        factor = 1 / (36 * measure)
    pairs = combinations(range(dim + 1), 2)
    return {(a, b): np.einsum("ij,ij->i", scaled[a], scaled[b]) * factor for a, b in pairs}


def stiffness_rows(points: np.ndarray, cells: np.ndarray, row_of: np.ndarray, rows: range, size: int) -> sp.csr_matrix:
    """The given rows of the size × size stiffness matrix, in which node j has the row ``row_of[j]``.

    ``cells`` must hold every cell that touches these rows. Couplings that vanish, as across the
    diagonals of a grid, are not stored.
    """
    shape = (len(rows), size)
    matrix = sp.csr_matrix(shape)
    for part in chunks(cells):
        products = _gradient_products(points[part.T], cell_measures(points, part))
        ends = row_of[part.T][np.array(list(products)).T]
        values = np.array(list(products.values()))
        coupled = (np.abs(values) > 1e-11 * np.abs(values).max(axis=0)) & (ends[0] != ends[1])
        for here, there in (ends, ends[::-1]):
            keep = coupled & (here >= rows.start) & (here < rows.stop)
            matrix = matrix + sp.csr_matrix((values[keep], (here[keep] - rows.start, there[keep])), shape=shape)
    diagonal = -(matrix @ np.ones(size))
    return matrix + sp.csr_matrix((diagonal, np.array(rows, dtype=int), np.arange(len(rows) + 1)), shape=shape)
