"""Loops over a rank's rows of a host's matrix, for the plug-ins' search for its structure."""

import numpy as np

ctypedef fused Index:  # PETSc's integers
    int
    long long

NOBODY = np.iinfo(np.int64).max


def localised(const Index[::1] starts, Index[::1] columns, double[::1] values, Py_ssize_t first):
    """CSR rows from number ``first`` on, without their zeros. This overwrites ``columns`` and ``values``.

    Returns the rows' starts, their columns counted from ``first``, the diagonal, and the places and global columns
    of the entries in other ranks' columns, whose local columns are left for the caller to fill.
    """
    cdef Py_ssize_t row, n, size = 0, strangers = 0, rows = starts.shape[0] - 1
    new_starts, new_columns = np.zeros(rows + 1, dtype=np.intp), np.asarray(columns).view(np.int32)
    diagonals, foreigners = np.zeros(rows), np.empty((columns.shape[0], 2), dtype=np.int64)
    cdef Py_ssize_t[::1] start = new_starts
    cdef int[::1] column = new_columns
    cdef double[::1] diagonal = diagonals
    cdef long long[:, ::1] foreign = foreigners
    cdef long long local
    cdef double own
    for row in range(rows):
        own = 0
        for n in range(starts[row], starts[row + 1]):
            local = columns[n] - first
            own += (local == row) * values[n]
            column[size], values[size] = local, values[n]
            if not 0 <= local < rows and values[n] != 0:
                foreign[strangers, 0], foreign[strangers, 1] = size, local + first
                strangers += 1
            size += values[n] != 0
        start[row + 1], diagonal[row] = size, own
    return new_starts, new_columns[:size], diagonals, foreigners[:strangers, 0], foreigners[:strangers, 1]


def counts(const Py_ssize_t[::1] start, const int[::1] column, const unsigned char[::1] rows,
           const unsigned char[::1] marked):
    """How many marked columns each of the chosen rows has; 0 for the others."""
    result = np.zeros(rows.shape[0], dtype=np.int64)
    cdef long long[::1] out = result
    cdef Py_ssize_t row, n, found
    for row in range(rows.shape[0]):
        if rows[row]:
            found = 0
            for n in range(start[row], start[row + 1]):
                found += marked[column[n]]
            out[row] = found
    return result


def minima(const Py_ssize_t[::1] start, const int[::1] column, const unsigned char[::1] rows,
           const long long[::1] of_column):
    """The least value among the columns of each of the chosen rows; NOBODY for the others."""
    result = np.full(rows.shape[0], NOBODY)
    cdef long long[::1] out = result
    cdef long long least
    cdef Py_ssize_t row, n
    for row in range(rows.shape[0]):
        if rows[row]:
            least = out[row]
            for n in range(start[row], start[row + 1]):
                least = min(least, of_column[column[n]])
            out[row] = least
    return result


def block(const Py_ssize_t[::1] start, const int[::1] column, const double[::1] value, const Py_ssize_t[::1] rows,
          const Index[::1] number):
    """The CSR arrays of some rows, in which a column gets the new ``number``, or is left out if that is −1."""
    cdef Py_ssize_t k, n, size = 0
    for k in range(rows.shape[0]):
        size += start[rows[k] + 1] - start[rows[k]]
    kind = np.asarray(number).dtype
    values, columns, starts = np.empty(size), np.empty(size, dtype=kind), np.zeros(rows.shape[0] + 1, dtype=kind)
    cdef double[::1] new_value = values
    cdef Index[::1] new_column = columns, new_start = starts
    size = 0
    for k in range(rows.shape[0]):
        for n in range(start[rows[k]], start[rows[k] + 1]):
            new_column[size], new_value[size] = number[column[n]], value[n]
            size += new_column[size] >= 0
        new_start[k + 1] = size
    return values[:size], columns[:size], starts
