"""The ways to cut a simplex at the midpoints of its edges.

A simplex's *local nodes* are its corners, and then the midpoints of its edges in lexicographic order. A pattern has a
row for each piece, with its local nodes, and last +1 or −1 for whether it keeps the simplex's orientation.
"""

from functools import cache
from itertools import combinations

import numpy as np

# This is Freudenthal's subdivision, in the order that Bey gave it. Repeated, it makes a lattice in each root. So a
# triangle's descendants all have its shape, a tetrahedron's have at most six, and those of a grid make a finer grid.
_CHILDREN = {
    1: [(0, 2), (2, 1)],
    2: [(0, 3, 4), (3, 1, 5), (4, 5, 2), (3, 4, 5)],
    3: [(0, 4, 5, 6), (4, 1, 7, 8), (5, 7, 2, 9), (6, 8, 9, 3), (4, 5, 6, 8), (4, 5, 7, 8), (5, 6, 8, 9), (5, 7, 8, 9)],
}

# These are the heights of the midpoints for ``closure_patterns``. On every face, they rise in the order of its edges.
_MIDPOINT_HEIGHTS = -1 - 0.01 * 0.3 ** np.arange(6)


def _local_nodes(dim: int) -> np.ndarray:
    """Return the barycentric coordinates of the local nodes, with shape (n_local_nodes, dim + 1)."""
    corners = np.eye(dim + 1)
    return np.vstack([corners, *((a + b) / 2 for a, b in combinations(corners, 2))])


def _add_orientations(pieces: np.ndarray, dim: int) -> np.ndarray:
    return np.column_stack([pieces, np.sign(np.linalg.det(_local_nodes(dim)[pieces]))]).astype(np.int32)


@cache
def child_pattern(dim: int) -> np.ndarray:
    """Return the pattern of a split."""
    return _add_orientations(np.array(_CHILDREN[dim]), dim)


@cache
def closure_patterns(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where the pattern for each set of hanging nodes starts, and all those patterns in one array.

    A set has the bit k if it has the midpoint of edge k. Its pattern is a *regular triangulation*: each node is lifted
    to a height, and the pieces are the lower facets of the convex hull. So a face is cut by its own nodes' heights
    alone, and the two cells at it agree if they list its corners in the same order. A face with three hanging nodes is
    cut as a split would cut it, since midpoints lie far below the corners.
    """
    nodes = _local_nodes(dim)
    n_edges = len(nodes) - dim - 1
    heights = np.r_[np.zeros(dim + 1), _MIDPOINT_HEIGHTS[:n_edges]]
    pieces = np.array(list(combinations(range(len(nodes)), dim + 1)))
    pieces = pieces[np.abs(np.linalg.det(nodes[pieces])) > 1e-9]

    # A piece belongs to a set if it has no node outside the set, and no node of the set lies below its plane.
    planes = np.linalg.solve(nodes[pieces], heights[pieces][:, :, None])[:, :, 0]
    is_below = heights < planes @ nodes.T - 1e-12
    patterns = []
    for hanging in range(2**n_edges):
        is_present = np.r_[np.ones(dim + 1), hanging >> np.arange(n_edges) & 1].astype(bool)
        patterns.append(pieces[is_present[pieces].all(axis=1) & ~is_below[:, is_present].any(axis=1)])
    starts = np.cumsum([0, *map(len, patterns)], dtype=np.int32)
    return starts, _add_orientations(np.concatenate(patterns), dim)
