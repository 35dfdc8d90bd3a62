"""The step's Hessian when pairs of phases have their own tensions, and projected over-relaxation with it."""

from libc.math cimport fabs

from ..physics.laws cimport PairLaw
from .nodal cimport _gather, _positive, _threshold

import numpy as np

cdef double SETTLED = 0.01  # exchanges at a node end once its slopes differ by this share of what they first did


cdef class PairHessian:
    """K ⊗ D + proximal term, where K is a plain ``Hessian`` and D_ij = 1 − s_ij is the *overlap* of two phases.

    On the simplex D is the same form as −s, and it is the identity wherever the tensions are 1. Only mixed nodes where it
    is not have a block of it. A neighbour's phase that a mixed node lacks reaches it through *foreign* terms.
    """

    cdef object plain
    cdef PairLaw tensions
    cdef double squared
    cdef const int[::1] bounds, links, weight_first, degree
    cdef const Py_ssize_t[::1] link_first
    cdef const double[::1] weight, diagonal, proximal
    cdef Py_ssize_t[::1] block_first, foreign_first
    cdef double[::1] blocks, foreign_weight, own, slope, new
    cdef int[:, ::1] foreign  # the place among the mixed node's entries, and the link

    def __init__(self, plain, PairLaw tensions, const double[::1] proximal):
        """``proximal`` is added to the diagonal at each mixed node."""
        self.plain, self.tensions, self.proximal, self.squared = plain, tensions, proximal, plain.squared
        self.bounds, self.links, self.link_first = plain.table.bounds, plain.links, plain.link_first
        self.weight_first, self.degree = plain.weight_first, plain.degree
        self.weight, self.diagonal = plain.stencil.weight, plain.diagonal
        self.own, self.slope, self.new = np.empty((3, plain.table.phases))
        self._find_blocks()
        self._find_foreign()

    cdef _find_blocks(self):
        cdef const int[::1] bounds = self.bounds, phase = self.plain.table.phase
        cdef double[::1] blocks = np.empty(np.square(np.diff(bounds), dtype=np.int64).sum())
        cdef Py_ssize_t[::1] first = np.empty(bounds.shape[0] - 1, dtype=np.intp)
        cdef Py_ssize_t mixed, i, j, e, count, size = 0
        cdef bint needed
        for mixed in range(first.shape[0]):
            e, count, needed = bounds[mixed], bounds[mixed + 1] - bounds[mixed], False
            for i in range(count):
                blocks[size + i * count + i] = 0
                for j in range(i):
                    blocks[size + i * count + j] = 1 - self.tensions.of(phase[e + i], phase[e + j])
                    blocks[size + j * count + i] = blocks[size + i * count + j]
                    needed |= blocks[size + i * count + j] != 0
            first[mixed] = size if needed else -1
            size += needed * count * count
        self.blocks, self.block_first = blocks, first

    cdef _find_foreign(self):
        table = self.plain.table
        cdef const int[::1] bounds = self.bounds, phase = table.phase, row = table.row, start = table.start
        cdef const int[::1] offset = self.plain.stencil.offset, nodes = table.nodes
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
                        overlap = 1 - self.tensions.of(phase[e], phase[link])
                        terms[size, 0], terms[size, 1] = e - bounds[mixed], link
                        weights[size] = self.squared * self.weight[n] * overlap
                        size += overlap != 0
            first[mixed + 1] = size
        self.foreign, self.foreign_weight, self.foreign_first = terms, weights, first

    cdef inline int _slopes(self, const double[::1] u, const double[::1] load, Py_ssize_t mixed) except -1:
        """Put the gradient at one mixed node into ``slope``."""
        cdef Py_ssize_t e = self.bounds[mixed], count = self.bounds[mixed + 1] - e, degree = self.degree[mixed]
        cdef Py_ssize_t i, j, at = self.link_first[mixed], w = self.weight_first[mixed], block = self.block_first[mixed]
        cdef double own
        for i in range(count):
            own = self.diagonal[mixed] * u[e + i]
            own += self.squared * _gather(u, self.links, at + i * degree, self.weight, w, degree)
            self.own[i], self.slope[i] = own, own + self.proximal[mixed] * u[e + i] - load[e + i]
        if block >= 0:
            for i in range(count):
                own = 0
                for j in range(count):
                    own += self.blocks[block + i * count + j] * self.own[j]
                self.slope[i] += own
        for j in range(self.foreign_first[mixed], self.foreign_first[mixed + 1]):
            self.slope[self.foreign[j, 0]] += self.foreign_weight[j] * u[self.foreign[j, 1]]
        return 0

    def gradient(self, const double[::1] u, const double[::1] load):
        """H·u − load."""
        result = np.empty(load.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t mixed, e
        for mixed in range(self.diagonal.shape[0]):
            self._slopes(u, load, mixed)
            for e in range(self.bounds[mixed], self.bounds[mixed + 1]):
                out[e] = self.slope[e - self.bounds[mixed]]
        return result

    def sweep(self, double[::1] u, const double[::1] load, const double[::1] stride, const int[::1] mixed_ids,
              double small):
        """As ``Hessian.sweep``, but each node moves and is projected in the norm of its own block, so that a weak
        interface relaxes as quickly as a strong one."""
        result = np.empty(mixed_ids.shape[0] + 1, dtype=np.int32)
        cdef int[::1] restless = result
        cdef double[::1] slope = self.slope, new = self.new
        cdef double largest = 0, change, share, pace, theta
        cdef Py_ssize_t k, mixed, e, i, count, block, restless_count = 0
        for k in range(mixed_ids.shape[0]):
            mixed = mixed_ids[k]
            e, count = self.bounds[mixed], self.bounds[mixed + 1] - self.bounds[mixed]
            pace, block = stride[mixed], self.block_first[mixed]
            self._slopes(u, load, mixed)
            if block >= 0:
                share = self.diagonal[mixed] / (self.diagonal[mixed] + self.proximal[mixed])
                if count == 2:
                    pace /= 1 - share * self.blocks[block + 1]
            if count == 2:
                theta = _positive(0.5 + 0.5 * (u[e] - u[e + 1] - pace * (slope[0] - slope[1])))
                new[1] = _positive(1 - theta)
                new[0] = 1 - new[1]
            elif block < 0:
                for i in range(count):
                    new[i] = u[e + i] - pace * slope[i]
                theta = _threshold(new, count)
                for i in range(count):
                    new[i] = _positive(new[i] - theta)
            else:
                self._exchange(u, e, count, block, pace, share)
            change = 0
            for i in range(count):
                change = max(change, fabs(new[i] - u[e + i]))
                u[e + i] = new[i]
            largest = max(largest, change)
            restless[restless_count] = mixed
            restless_count += change > small
        return largest, result[:restless_count]

    cdef inline int _exchange(
        self, const double[::1] u, Py_ssize_t e, Py_ssize_t count, Py_ssize_t block, double pace, double share
    ) except -1:
        """Minimise pace·slope·d + ½ dᵀ(I + share·block)·d over the simplex, for d = new − u: again and again, the
        phase with the highest slope gives to the one with the lowest."""
        cdef Py_ssize_t i, giver, taker, _
        cdef double amount, gap, enough = -1, total = 0, lowest = 0
        for i in range(count):
            self.new[i], self.slope[i] = u[e + i], pace * self.slope[i]
            total += u[e + i]
            lowest = min(lowest, u[e + i])
        if lowest < 0 or fabs(total - 1) > 1e-14:
            total = _threshold(self.new, count)
            for i in range(count):
                self._give(i, _positive(u[e + i] - total) - u[e + i], count, block, share)
        for _ in range(6 * count):
            giver, taker = -1, 0
            for i in range(count):
                if self.slope[i] < self.slope[taker]:
                    taker = i
                if self.new[i] > 0 and (giver < 0 or self.slope[i] > self.slope[giver]):
                    giver = i
            if giver < 0:
                raise FloatingPointError("a node has no phase left")
            gap = self.slope[giver] - self.slope[taker]
            if gap <= max(enough, 0):
                break
            amount = min(self.new[giver], 0.5 * gap / (1 - share * self.blocks[block + giver * count + taker]))
            if enough < 0 and amount < self.new[giver]:
                enough = SETTLED * gap
            self._give(giver, -amount, count, block, share)
            self._give(taker, amount, count, block, share)
        return 0

    cdef inline int _give(self, Py_ssize_t i, double amount, Py_ssize_t count, Py_ssize_t block,
                          double share) except -1:
        cdef Py_ssize_t j
        self.new[i] += amount
        self.slope[i] += amount
        for j in range(count):
            self.slope[j] += amount * share * self.blocks[block + i * count + j]
        return 0

    def widest_row(self):
        """A bound on the row sums of D, over the phases at and next to a mixed node."""
        cdef Py_ssize_t mixed, i, j, count
        cdef double total, widest = 0
        for mixed in range(self.diagonal.shape[0]):
            count = self.bounds[mixed + 1] - self.bounds[mixed]
            for i in range(count):
                self.own[i] = 0
                for j in range(count if self.block_first[mixed] >= 0 else 0):
                    self.own[i] += self.blocks[self.block_first[mixed] + i * count + j]
            for j in range(self.foreign_first[mixed], self.foreign_first[mixed + 1]):
                self.own[self.foreign[j, 0]] += fabs(self.foreign_weight[j]) / self.diagonal[mixed]
            for i in range(count):
                total = self.own[i]
                widest = max(widest, total)
        return 1 + widest

    def rows(self, const int[::1] entries, const long long[::1] number):
        """As ``Hessian.rows``."""
        table = self.plain.table
        cdef const int[::1] bounds = self.bounds, phase = table.phase, row = table.row, start = table.start
        cdef const int[::1] offset = self.plain.stencil.offset, nodes = table.nodes
        starts = np.zeros(entries.shape[0] + 1, dtype=np.int64)
        cdef long long[::1] first = starts, column = np.empty(16 * entries.shape[0] + 1, dtype=np.int64)
        cdef double[::1] value = np.empty(column.shape[0])
        cdef Py_ssize_t k, e, n, w, r, other, mixed = 0, size = 0
        cdef double coupling
        for k in range(entries.shape[0]):
            e = entries[k]
            while bounds[mixed + 1] <= e:
                mixed += 1
            w = self.weight_first[mixed]
            for n in range(-1, self.degree[mixed]):
                r = row[nodes[mixed] + (0 if n < 0 else offset[w + n])]
                coupling = self.diagonal[mixed] if n < 0 else self.squared * self.weight[w + n]
                for other in range(start[r], start[r + 1]):
                    if size == value.shape[0]:
                        column, value = np.tile(column, 2), np.tile(value, 2)
                    column[size] = number[other]
                    value[size] = coupling * (1 - self.tensions.of(phase[e], phase[other]))
                    value[size] += (other == e) * self.proximal[mixed]
                    size += column[size] >= 0 and value[size] != 0
            first[k + 1] = size
        return np.asarray(value)[:size], np.asarray(column)[:size], starts
