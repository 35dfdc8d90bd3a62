"""The P1 stiffness matrix, assembled on whole arrays."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from .mesh import cell_measures, chunks


def gradient_products(corners: np.ndarray, measure: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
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


def _in_the_open(values: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The gradient products of cells that fixed phases partly fill. ``room`` has the share of each corner that they
    leave. A corner with none is eliminated by a Schur complement on its cell, which lets no flux into it. The rest
    are weighted by their mean room."""
    corners = len(room)
    upper = np.triu_indices(corners, 1)
    cut = np.flatnonzero((room == 0).any(axis=0))
    local = np.zeros((corners, corners, len(cut)))
    local[upper] = local[upper[::-1]] = values[:, cut]
    local[np.diag_indices(corners)] = -local.sum(axis=1)
    opened = (room > 0).sum(axis=0)
    for k in range(corners):
        filled = (room[k, cut] == 0) & (opened[cut] > 1)
        local -= local[k] * local[k, :, None] * filled / np.where(filled, local[k, k], 1.0)
    values[:, cut] = local[upper] * (room[upper[0]][:, cut] > 0) * (room[upper[1]][:, cut] > 0)
    return values * room.sum(axis=0) / np.maximum(opened, 1)


def stiffness_rows(
    points: np.ndarray, cells: np.ndarray, row_of: np.ndarray, rows: range, size: int, room: np.ndarray | None = None
) -> sp.csr_matrix:
    """The given rows of the size × size stiffness matrix, in which node j has the row ``row_of[j]``.

    ``cells`` must hold every cell that touches these rows. Couplings that vanish, as across the
    diagonals of a grid, are not stored. ``room`` is the share of each node that fixed phases leave.
    """
    shape = (len(rows), size)
    matrix = sp.csr_matrix(shape)
    for part in chunks(cells):
        products = gradient_products(points[part.T], cell_measures(points, part))
        ends = row_of[part.T][np.array(list(products)).T]
        values = np.array(list(products.values()))
        if room is not None:
            values = _in_the_open(values, room[part.T])
        coupled = (np.abs(values) > 1e-11 * np.abs(values).max(axis=0)) & (ends[0] != ends[1])
        for here, there in (ends, ends[::-1]):
            keep = coupled & (here >= rows.start) & (here < rows.stop)
            matrix = matrix + sp.csr_matrix((values[keep], (here[keep] - rows.start, there[keep])), shape=shape)
    diagonal = -(matrix @ np.ones(size))
    return matrix + sp.csr_matrix((diagonal, np.array(rows, dtype=int), np.arange(len(rows) + 1)), shape=shape)
