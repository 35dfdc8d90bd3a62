"""The P1 stiffness matrix and the measures of a mesh's cells."""

import numpy as np

from libc.math cimport fabs, sqrt


cdef inline double _dot(const double* x, const double* y) noexcept nogil:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


cdef inline void _cross(const double* x, const double* y, double* result) noexcept nogil:
    result[0] = x[1] * y[2] - x[2] * y[1]
    result[1] = x[2] * y[0] - x[0] * y[2]
    result[2] = x[0] * y[1] - x[1] * y[0]


cdef inline double _find_gradients(int dim, double (*edge)[3], double (*gradient)[3]) noexcept nogil:
    """Return a cell's measure, and fill in the gradients of its hat functions, up to a turn and a common factor.

    ``edge`` has the edges from the cell's first corner. The true products of the gradients, integrated over the cell,
    are those of these vectors over dim!²·measure.
    """
    cdef double[3] normal
    cdef int axis
    if dim == 1:
        gradient[0][:] = [-1, 0, 0]
        gradient[1][:] = [1, 0, 0]
        return sqrt(_dot(edge[0], edge[0]))
    if dim == 2:
        # These are the opposite edges.
        for axis in range(3):
            gradient[0][axis] = edge[1][axis] - edge[0][axis]
            gradient[1][axis] = -edge[1][axis]
            gradient[2][axis] = edge[0][axis]
        _cross(edge[0], edge[1], normal)
        return sqrt(_dot(normal, normal)) / 2
    # These are the normals of the opposite faces, and they sum to zero.
    _cross(edge[1], edge[2], gradient[1])
    _cross(edge[2], edge[0], gradient[2])
    _cross(edge[0], edge[1], gradient[3])
    for axis in range(3):
        gradient[0][axis] = -(gradient[1][axis] + gradient[2][axis] + gradient[3][axis])
    return fabs(_dot(gradient[3], edge[2])) / 6


def assemble_edges(const double[:, ::1] points, const int[:, ::1] cells, double negligible):
    """Return the stiffness matrix below its diagonal, as rows, columns and values; and each node's lumped mass.

    A cell adds nothing to a coupling that is at most ``negligible`` times its largest one.
    """
    cdef Py_ssize_t n_nodes = points.shape[0]
    cdef int dim = cells.shape[1] - 1
    cdef double factorial_squared = [1, 1, 4, 36][dim]
    masses = np.zeros(n_nodes)
    cdef double[::1] mass = masses

    # The entries of a row are a linked list, which starts at its head. A link is a row, a column and the next entry.
    cdef int[::1] head = np.full(n_nodes, -1, dtype=np.int32)
    links = np.empty((0, 3), dtype=np.int32)
    values = np.empty(0)
    cdef int[:, ::1] link = links
    cdef double[::1] value = values
    cdef Py_ssize_t n_entries = 0

    cdef double[3][3] edge
    cdef double[4][3] gradient
    cdef double[4][4] product
    cdef Py_ssize_t cell, capacity
    cdef int a, b, axis, row, column, entry
    cdef double measure, largest
    for a in range(3):
        edge[a][:] = [0, 0, 0]

    for cell in range(cells.shape[0]):
        if n_entries + 6 > value.shape[0]:
            capacity = max(2 * n_entries, (1 << dim) * n_nodes) + 6
            links = _enlarge(links, capacity)
            values = _enlarge(values, capacity)
            link = links
            value = values

        for a in range(dim):
            for axis in range(points.shape[1]):
                edge[a][axis] = points[cells[cell, a + 1], axis] - points[cells[cell, 0], axis]
        measure = _find_gradients(dim, edge, gradient)
        largest = 0
        for a in range(dim + 1):
            mass[cells[cell, a]] += measure / (dim + 1)
            for b in range(a):
                product[a][b] = _dot(gradient[a], gradient[b])
                largest = max(largest, fabs(product[a][b]))

        for a in range(dim + 1):
            for b in range(a):
                if fabs(product[a][b]) <= negligible * largest:
                    continue
                row = max(cells[cell, a], cells[cell, b])
                column = min(cells[cell, a], cells[cell, b])
                entry = head[row]
                while entry >= 0 and link[entry, 1] != column:
                    entry = link[entry, 2]
                if entry < 0:
                    entry = n_entries
                    n_entries += 1
                    link[entry, 0] = row
                    link[entry, 1] = column
                    link[entry, 2] = head[row]
                    head[row] = entry
                    value[entry] = 0
                value[entry] += product[a][b] / (factorial_squared * measure)
    return links[:n_entries, 0], links[:n_entries, 1], values[:n_entries], masses


cdef _enlarge(array, Py_ssize_t length):
    """Return a copy of the array with more rows, which are not filled."""
    result = np.empty((length,) + array.shape[1:], dtype=array.dtype)
    result[:len(array)] = array
    return result
