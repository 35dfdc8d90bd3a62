"""Assemble the P1 stiffness matrix and the lumped mass."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from ..kernels.mesh.assembly import assemble_edges
from .mesh import cell_measures, split_into_chunks

_NEGLIGIBLE_COUPLING = 1e-11  # relative to the largest coupling of the same cell


def gradient_products(corners: np.ndarray, measure: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """Return ∫ ∇χ_a·∇χ_b over each cell, for each pair of corners a < b, where χ_a is the hat function of corner a.

    ``corners`` has shape (dim + 1, n_cells, n_coordinates), and ``measure`` has each cell's length, area or volume.
    Cells may lie in a space of higher dimension.
    """
    dim = len(corners) - 1
    if dim == 1:
        return {(0, 1): -1 / measure}

    if dim == 2:
        # Up to a factor, the gradients are the opposite edges, turned by a right angle. The turn changes no product.
        scaled_gradients = [corners[(a + 2) % 3] - corners[(a + 1) % 3] for a in range(3)]
        factor = 1 / (4 * measure)
    else:
        # Up to a factor, the gradients are the normals of the opposite faces, and they sum to zero.
        edges = corners[1:] - corners[0]
        normals = [np.cross(edges[(a + 1) % 3], edges[(a + 2) % 3]) for a in range(3)]
        scaled_gradients = [-(normals[0] + normals[1] + normals[2]), *normals]
        factor = 1 / (36 * measure)

    pairs = combinations(range(dim + 1), 2)
    return {(a, b): np.einsum("ij,ij->i", scaled_gradients[a], scaled_gradients[b]) * factor for a, b in pairs}


def _restrict_to_free_fraction(products: np.ndarray, free_fraction: np.ndarray) -> np.ndarray:
    """Return the gradient products of cells that fixed phases partly fill. It overwrites ``products``.

    ``products`` has shape (n_pairs, n_cells). ``free_fraction`` has shape (n_corners, n_cells), and holds the share of
    each corner that the fixed phases leave. A corner with none is eliminated by a Schur complement on its cell, which
    lets no flux into it. The couplings of the other corners are weighted by the mean of their free fractions.
    """
    n_corners = len(free_fraction)
    n_free_corners = (free_fraction > 0).sum(axis=0)
    cut_cells = np.flatnonzero((free_fraction == 0).any(axis=0))

    first, second = np.triu_indices(n_corners, 1)
    matrices = np.zeros((n_corners, n_corners, len(cut_cells)))
    matrices[first, second] = matrices[second, first] = products[:, cut_cells]
    matrices[np.diag_indices(n_corners)] = -matrices.sum(axis=1)

    for k in range(n_corners):
        eliminate = (free_fraction[k, cut_cells] == 0) & (n_free_corners[cut_cells] > 1)
        pivot = np.where(eliminate, matrices[k, k], 1.0)
        matrices -= matrices[k] * matrices[k, :, None] * eliminate / pivot

    is_free = free_fraction[:, cut_cells] > 0
    products[:, cut_cells] = matrices[first, second] * is_free[first] * is_free[second]
    return products * free_fraction.sum(axis=0) / np.maximum(n_free_corners, 1)


def assemble_couplings(
    points: np.ndarray, cells: np.ndarray, free_fraction: np.ndarray | None = None
) -> tuple[sp.coo_matrix, np.ndarray]:
    """Return the stiffness matrix on one side of its diagonal, and the lumped mass of each node.

    Couplings that vanish, as across the diagonals of a grid, are not stored. ``free_fraction`` is the share of each
    node that fixed phases leave. It changes the stiffness, but not the masses.
    """
    points = np.ascontiguousarray(points, dtype=float)
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    touched = cells[:0]
    if free_fraction is not None:
        is_touched = (free_fraction < 1)[cells].any(axis=1)
        touched = cells[is_touched]
        cells = cells[~is_touched]
    *entries, mass = assemble_edges(points, cells, _NEGLIGIBLE_COUPLING)

    parts = [entries]
    for chunk in split_into_chunks(touched):
        assert free_fraction is not None
        measure = cell_measures(points, chunk)
        mass += np.bincount(chunk.ravel(), np.repeat(measure / chunk.shape[1], chunk.shape[1]), len(mass))
        products = gradient_products(points[chunk.T], measure)
        first, second = chunk.T[np.array(list(products)).T]  # Each has shape (n_pairs, n_cells).
        values = _restrict_to_free_fraction(np.array(list(products.values())), free_fraction[chunk.T])
        coupled = np.abs(values) > _NEGLIGIBLE_COUPLING * np.abs(values).max(axis=0)
        parts.append([first[coupled], second[coupled], values[coupled]])
    rows, columns, values = map(np.concatenate, zip(*parts))
    return sp.coo_matrix((values, (rows, columns)), shape=(len(mass), len(mass))), mass


def select_couplings(couplings: sp.coo_matrix, row_of: np.ndarray, rows: range, size: int) -> sp.csr_matrix:
    """Return some rows of the symmetric size × size matrix of these couplings, in which node j has ``row_of[j]``."""
    first = row_of[couplings.row]
    second = row_of[couplings.col]
    halves = []
    for row, column in ((first, second), (second, first)):
        keep = (row >= rows.start) & (row < rows.stop) & (row != column)
        halves.append(sp.csr_matrix((couplings.data[keep], (row[keep] - rows.start, column[keep])), (len(rows), size)))
    return halves[0] + halves[1]


def add_diagonal(couplings: sp.csr_matrix, rows: range) -> sp.csr_matrix:
    """Return these rows of a matrix with the diagonal that makes each sum to zero."""
    diagonal = -np.ravel(couplings.sum(axis=1))
    return couplings + sp.csr_matrix(
        (diagonal, np.arange(rows.start, rows.stop), np.arange(len(rows) + 1)), couplings.shape
    )


def assemble_stiffness_rows(
    points: np.ndarray,
    cells: np.ndarray,
    row_of: np.ndarray,
    rows: range,
    size: int,
    free_fraction: np.ndarray | None = None,
) -> sp.csr_matrix:
    """Assemble the given rows of the size × size stiffness matrix, in which node j has the row ``row_of[j]``.

    ``cells`` must hold every cell that touches these rows. ``free_fraction`` is as for ``assemble_couplings``.
    """
    couplings = assemble_couplings(points, cells, free_fraction)[0]
    return add_diagonal(select_couplings(couplings, row_of, rows, size), rows)
