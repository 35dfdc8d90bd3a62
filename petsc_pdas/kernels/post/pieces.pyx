"""The *pieces* of a patch, the connected sets of nodes at which one phase leads, and integrals over its nodes.

``__init__.py`` describes the common arguments.
"""

import numpy as np


cdef inline int _find_root(int[::1] parent, int node) except -1 nogil:
    """Return the root of the node's tree, and halve the path to it."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


def find_pieces(const int[:, ::1] cells, const int[::1] shifts, const int[::1] label):
    """Return the piece of each node, and the first node of each piece.

    Any two corners of a cell are in one piece if they have the same label. The method is union-find.
    """
    pieces = np.arange(label.shape[0], dtype=np.int32)
    first_nodes = np.empty(label.shape[0], dtype=np.int32)
    cdef int[::1] parent = pieces
    cdef int[::1] first_node = first_nodes
    cdef Py_ssize_t s, cell, corner, earlier, node
    cdef Py_ssize_t n_pieces = 0
    cdef int a, b

    with nogil:
        # Join each corner to the first earlier one that has its label.
        for s in range(shifts.shape[0]):
            for cell in range(cells.shape[0]):
                for corner in range(1, cells.shape[1]):
                    a = shifts[s] + cells[cell, corner]
                    for earlier in range(corner):
                        b = shifts[s] + cells[cell, earlier]
                        if parent[a] == parent[b]:
                            break
                        if label[a] == label[b]:
                            a = _find_root(parent, a)
                            b = _find_root(parent, b)
                            parent[max(a, b)] = min(a, b)
                            break

        # Overwrite each node's parent with its piece. A parent comes before its child, so it already has its own.
        for node in range(label.shape[0]):
            if parent[node] == node:
                parent[node] = n_pieces
                first_node[n_pieces] = node
                n_pieces += 1
            else:
                parent[node] = parent[parent[node]]
    return pieces, first_nodes[:n_pieces]


def compute_moments(const int[::1] piece, Py_ssize_t n_pieces, const double[::1] mass, const double[:, ::1] points):
    """Return each piece's three first moments and then its mass, with shape (n_pieces, 4).

    ``piece`` and ``mass`` have shape (n_nodes,), and ``points`` has shape (n_nodes, 3).
    """
    result = np.zeros((n_pieces, 4))
    cdef double[:, ::1] moments = result
    cdef Py_ssize_t node, axis

    with nogil:
        for node in range(piece.shape[0]):
            moments[piece[node], 3] += mass[node]
            for axis in range(3):
                moments[piece[node], axis] += mass[node] * points[node, axis]
    return result


def compute_second_moments(
    const int[::1] piece, const double[:, ::1] centroid, const double[::1] mass, const double[:, ::1] points
):
    """Return each piece's second moments about its ``centroid``, with shape (n_pieces, 3, 3).

    ``centroid`` has shape (n_pieces, 3), and the other arguments are those of ``compute_moments``.
    """
    result = np.zeros((centroid.shape[0], 3, 3))
    cdef double[:, :, ::1] moments = result
    cdef Py_ssize_t node, own, row, column
    cdef double weight

    with nogil:
        for node in range(piece.shape[0]):
            own = piece[node]
            for row in range(3):
                weight = mass[node] * (points[node, row] - centroid[own, row])
                for column in range(3):
                    moments[own, row, column] += weight * (points[node, column] - centroid[own, column])
    return result


def integrate_fractions(table, const int[::1] row, const double[::1] mass):
    """Return ∫ u for each phase, over the nodes that have these rows of the table and these lumped masses."""
    cdef const int[::1] start = table.start
    cdef const int[::1] phase = table.phase
    cdef const double[::1] u = table.value
    cdef Py_ssize_t node, entry

    result = np.zeros(table.phases)
    cdef double[::1] integral = result

    with nogil:
        for node in range(row.shape[0]):
            for entry in range(start[row[node]], start[row[node] + 1]):
                integral[phase[entry]] += mass[node] * u[entry]
    return result
