"""Which phase leads where: at nodes, and within a cell."""

import numpy as np

# Each phase is lowered by this times its number. Then no two tie, and a tie along a whole face is counted once.
cdef double BIAS = 1e-12


def leaders(table):
    """For each row of a table, the leading phase and its fraction."""
    cdef const int[::1] start = table.start, phase = table.phase
    cdef const double[::1] u = table.value
    cdef Py_ssize_t r, e, best, rows = table.phases + 1 + len(table.nodes)
    labels, values = np.zeros(rows, dtype=np.int32), np.ones(rows)
    labels[:table.phases] = np.arange(table.phases)
    cdef int[::1] label = labels
    cdef double[::1] value = values
    for r in range(table.phases + 1, rows):
        best = start[r]
        for e in range(start[r] + 1, start[r + 1]):
            if u[e] - BIAS * phase[e] > u[best] - BIAS * phase[best]:
                best = e
        label[r], value[r] = phase[best], u[best]
    return labels, values


cdef class Corners:
    """The phases that may lead somewhere in the cell whose corners are in ``node``. ``here`` lists the ``count`` of
    them, and ``u`` has their values at the corners. A node has the row ``row[node]`` of the table."""

    def __init__(self, table, row, label):
        self.row, self.label, self.start, self.phase, self.value = row, label, table.start, table.phase, table.value
        self.node, self.place = np.zeros(4, dtype=np.int32), np.full(table.phases, -1, dtype=np.int32)
        self.here, self.u = np.empty(table.phases, dtype=np.int32), np.empty((table.phases, 4))

    cdef int gather(self, Py_ssize_t corners) except -1:
        cdef Py_ssize_t c, e, k, p, other, count = 0
        cdef bint beaten
        for c in range(corners):
            for e in range(self.start[self.row[self.node[c]]], self.start[self.row[self.node[c]] + 1]):
                p = self.phase[e]
                if self.place[p] < 0:
                    self.place[p], self.here[count] = count, p
                    self.u[count, 0] = self.u[count, 1] = self.u[count, 2] = self.u[count, 3] = -BIAS * p
                    count += 1
                self.u[self.place[p], c] += self.value[e]
        for k in range(count if count > 2 else 0):  # one that a corner's leader beats at all corners leads nowhere
            for other in range(corners):
                p, beaten = self.place[self.label[self.node[other]]], True
                for c in range(corners):
                    beaten &= self.u[p, c] > self.u[k, c]
                if beaten:
                    self.here[k] = ~self.here[k]
                    break
        self.count = 0
        for k in range(count):
            p = self.here[k]
            self.place[p if p >= 0 else ~p] = -1
            if p >= 0:
                self.here[self.count] = p
                for c in range(4):
                    self.u[self.count, c] = self.u[k, c]
                self.count += 1
        return 0


def cell_leaders(table, const int[::1] row, const int[:, ::1] cells, const int[::1] shifts):
    """The phase with the largest sum over each cell's corners. The cells come once for each shift, with that added to
    their nodes. A node has the row ``row[node]`` of the table."""
    cdef const int[::1] start = table.start, phase = table.phase
    cdef const double[::1] u = table.value
    result = np.empty(shifts.shape[0] * cells.shape[0], dtype=np.int32)
    cdef int[::1] out = result
    cdef double[::1] total = np.zeros(table.phases)
    cdef Py_ssize_t s, cell, c, e, r
    cdef double most
    for s in range(shifts.shape[0]):
        for cell in range(cells.shape[0]):
            for c in range(cells.shape[1]):
                r = row[shifts[s] + cells[cell, c]]
                for e in range(start[r], start[r + 1]):
                    total[phase[e]] += u[e]
            most = 0
            for c in range(cells.shape[1]):
                r = row[shifts[s] + cells[cell, c]]
                for e in range(start[r], start[r + 1]):
                    if total[phase[e]] - BIAS * phase[e] > most:
                        most, out[s * cells.shape[0] + cell] = total[phase[e]] - BIAS * phase[e], phase[e]
                    total[phase[e]] = 0
    return result
