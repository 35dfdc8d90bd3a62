"""The Hessian when a law s couples the phases, as unequal tensions do. ``solver/programme.py`` has the symbols."""

from libc.math cimport fabs

from .hessian cimport Hessian, _neighbours
from .nodal cimport _positive, _threshold
from .terms cimport PairLaw

import numpy as np

cdef double SETTLED = 0.01  # exchanges at a node end once its slopes differ by this share of what they first did


cdef class PairHessian(Hessian):
    """H = D ⊗ K + m·proximal, where D_ik = 1 − s_ik is the *overlap* of two phases.

    On the simplex D is the same form as −s, and it is the identity wherever s is 1. Only nodes where it is not have a
    dense *block* of it. A neighbour's phase that a node lacks reaches that node through a list of *foreign* terms.
    """

    cdef PairLaw s
    cdef const double[::1] proximal
    cdef Py_ssize_t[::1] block_first, foreign_first
    cdef double[::1] blocks, foreign_weight, own, slope
    cdef int[:, ::1] foreign  # the place among the node's entries, and the link

    def __init__(self, stencil, table, K):
        Hessian.__init__(self, stencil, table, K)
        self.s = K.s
        self.proximal = np.asarray(self.mass) * (0.0 if K.proximal is None else K.proximal[table.nodes])
        self.own, self.slope = np.empty((2, table.phases))
        self._find_blocks()
        self._find_foreign()

    cdef double _overlap(self, int first, int second) except? -1:
        return 1 - self.s.of(first, second)

    cdef double _proximal(self, Py_ssize_t mixed) except? -1:
        return self.proximal[mixed]

    cdef _find_blocks(self):
        cdef const int[::1] bounds = self.bounds, phase = self.table.phase
        cdef double[::1] blocks = np.empty(np.square(np.diff(bounds), dtype=np.int64).sum())
        cdef Py_ssize_t[::1] first = np.empty(bounds.shape[0] - 1, dtype=np.intp)
        cdef Py_ssize_t mixed, i, j, e, count, size = 0
        cdef bint needed
        for mixed in range(first.shape[0]):
            e, count, needed = bounds[mixed], bounds[mixed + 1] - bounds[mixed], False
            for i in range(count):
                blocks[size + i * count + i] = 0
                for j in range(i):
                    blocks[size + i * count + j] = 1 - self.s.of(phase[e + i], phase[e + j])
                    blocks[size + j * count + i] = blocks[size + i * count + j]
                    needed |= blocks[size + i * count + j] != 0
            first[mixed] = size if needed else -1
            size += needed * count * count
        self.blocks, self.block_first = blocks, first

    cdef _find_foreign(self):
        table = self.table
        cdef const int[::1] bounds = self.bounds, phase = table.phase, row = table.row, start = table.start
        cdef const int[::1] offset = self.stencil.offset, nodes = table.nodes
        cdef int[::1] seen_at = np.full(table.phases, -1, dtype=np.int32)
        cdef Py_ssize_t[::1] first = np.zeros(bounds.shape[0], dtype=np.intp)
        cdef int[:, ::1] terms = np.empty((1024, 2), dtype=np.int32)
        cdef double[::1] weights = np.empty(1024)
        cdef Py_ssize_t mixed, n, e, link, size = 0
        cdef double overlap
        for mixed in range(bounds.shape[0] - 1):
            for e in range(bounds[mixed], bounds[mixed + 1]):
                seen_at[phase[e]] = mixed
            for n in range(self.weight_first[mixed], self.weight_first[mixed] + self.degree[mixed]):
                for link in range(start[row[nodes[mixed] + offset[n]]], start[row[nodes[mixed] + offset[n]] + 1]):
                    if seen_at[phase[link]] == mixed:
                        continue
                    for e in range(bounds[mixed], bounds[mixed + 1]):
                        if size == weights.shape[0]:
                            terms, weights = np.tile(terms, (2, 1)), np.tile(weights, 2)
                        overlap = 1 - self.s.of(phase[e], phase[link])
                        terms[size, 0], terms[size, 1] = e - bounds[mixed], link
                        weights[size] = self.stiffness * self.weight[n] * overlap
                        size += overlap != 0
            first[mixed + 1] = size
        self.foreign, self.foreign_weight, self.foreign_first = terms, weights, first

    cdef _add_couplings(self, double[::1] gradient):
        cdef Py_ssize_t mixed, i, e, count
        for mixed in range(self.diagonal.shape[0]):
            e, count = self.bounds[mixed], self.bounds[mixed + 1] - self.bounds[mixed]
            for i in range(count):
                self.own[i] = gradient[e + i] + self.load[e + i]
            self._find_slopes(mixed)
            for i in range(count):
                gradient[e + i] = self.slope[i]

    cdef inline int _find_slopes(self, Py_ssize_t mixed) except -1:
        """H·u − load at one node, from K·u in ``own``."""
        cdef Py_ssize_t i, j, e = self.bounds[mixed], count = self.bounds[mixed + 1] - e
        cdef Py_ssize_t block = self.block_first[mixed]
        cdef double coupled
        for i in range(count):
            coupled = 0
            for j in range(count if block >= 0 else 0):
                coupled += self.blocks[block + i * count + j] * self.own[j]
            self.slope[i] = self.own[i] + self.proximal[mixed] * self.u[e + i] - self.load[e + i] + coupled
        for j in range(self.foreign_first[mixed], self.foreign_first[mixed + 1]):
            self.slope[self.foreign[j, 0]] += self.foreign_weight[j] * self.u[self.foreign[j, 1]]
        return 0

    cdef double _relax(self, Py_ssize_t mixed, double step) except -1:
        """The node moves and is projected in the norm of its own block, so that a weak interface relaxes as quickly
        as a strong one."""
        cdef Py_ssize_t i, e = self.bounds[mixed], count = self.bounds[mixed + 1] - e, degree = self.degree[mixed]
        cdef Py_ssize_t at = self.link_first[mixed], w = self.weight_first[mixed], block = self.block_first[mixed]
        cdef double theta, change = 0, share = self.diagonal[mixed] / (self.diagonal[mixed] + self.proximal[mixed])
        for i in range(count):
            self.own[i] = self.diagonal[mixed] * self.u[e + i]
            self.own[i] += self.stiffness * _neighbours(self, at + i * degree, w, degree)
        self._find_slopes(mixed)
        if count == 2:
            step /= 1 if block < 0 else 1 - share * self.blocks[block + 1]
            theta = _positive(0.5 + 0.5 * (self.u[e] - self.u[e + 1] - step * (self.slope[0] - self.slope[1])))
            self.room[1] = _positive(1 - theta)
            self.room[0] = 1 - self.room[1]
        elif block < 0:
            for i in range(count):
                self.room[i] = self.u[e + i] - step * self.slope[i]
            theta = _threshold(self.room, count)
            for i in range(count):
                self.room[i] = _positive(self.room[i] - theta)
        else:
            self._exchange(e, count, block, step, share)
        for i in range(count):
            change = max(change, fabs(self.room[i] - self.u[e + i]))
            self.new[e + i] = self.room[i]
        return change

    cdef inline int _exchange(
        self, Py_ssize_t e, Py_ssize_t count, Py_ssize_t block, double step, double share
    ) except -1:
        """Minimise step·slope·d + ½ dᵀ(I + share·block)·d over the simplex, for d = room − u: again and again, the
        phase with the highest slope gives to the one with the lowest."""
        cdef Py_ssize_t i, giver, taker, _
        cdef double amount, gap, enough = -1, total = 0, lowest = 0
        for i in range(count):
            self.room[i], self.slope[i] = self.u[e + i], step * self.slope[i]
            total += self.u[e + i]
            lowest = min(lowest, self.u[e + i])
        if lowest < 0 or fabs(total - 1) > 1e-14:
            total = _threshold(self.room, count)
            for i in range(count):
                self._give(i, _positive(self.u[e + i] - total) - self.u[e + i], count, block, share)
        for _ in range(6 * count):
            giver, taker = -1, 0
            for i in range(count):
                if self.slope[i] < self.slope[taker]:
                    taker = i
                if self.room[i] > 0 and (giver < 0 or self.slope[i] > self.slope[giver]):
                    giver = i
            if giver < 0:
                raise FloatingPointError("a node has no phase left")
            gap = self.slope[giver] - self.slope[taker]
            if gap <= max(enough, 0):
                break
            amount = min(self.room[giver], 0.5 * gap / (1 - share * self.blocks[block + giver * count + taker]))
            if enough < 0 and amount < self.room[giver]:
                enough = SETTLED * gap
            self._give(giver, -amount, count, block, share)
            self._give(taker, amount, count, block, share)
        return 0

    cdef inline int _give(self, Py_ssize_t i, double amount, Py_ssize_t count, Py_ssize_t block,
                          double share) except -1:
        cdef Py_ssize_t j
        self.room[i] += amount
        self.slope[i] += amount
        for j in range(count):
            self.slope[j] += amount * share * self.blocks[block + i * count + j]
        return 0

    def widest_row(self):
        cdef Py_ssize_t mixed, i, j, count
        cdef double widest = 0
        for mixed in range(self.diagonal.shape[0]):
            count = self.bounds[mixed + 1] - self.bounds[mixed]
            for i in range(count):
                self.own[i] = 0
                for j in range(count if self.block_first[mixed] >= 0 else 0):
                    self.own[i] += self.blocks[self.block_first[mixed] + i * count + j]
            for j in range(self.foreign_first[mixed], self.foreign_first[mixed + 1]):
                self.own[self.foreign[j, 0]] += fabs(self.foreign_weight[j]) / self.diagonal[mixed]
            for i in range(count):
                widest = max(widest, self.own[i])
        return 1 + widest
