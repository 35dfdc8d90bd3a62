"""The KKT conditions of a programme, at every node and phase. ``solver/programme.py`` defines the symbols.

With g = (H·u − b)/m − λ, the point u is the minimiser if each node has a number Λ, its *level*, such that

    Σ_i u_i = 1,    μ_i = g_i − Λ,    min(u_i, μ_i) = 0 for every phase i.

Λ is taken as the mean of g over the phases that are present. μ is divided by H's diagonal over m, which makes it a
change of u. The volumes, which are the remaining conditions, are checked by the caller.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from .terms cimport LinearTerm, PairLaw

import numpy as np


def check(programme, support, const double[::1] product, lam, scale, double tolerance):
    """The largest violation on this rank; the largest |u − anchor|; and the nodes and phases at which u = 0 and
    μ < −tolerance. ``support`` and ``product`` are the point's. H's diagonal is scale[0]·m + scale[1]·L_jj."""
    cdef _Node node = _Node(programme, support, product, lam, scale)
    cdef _Entries violated = _Entries()
    cdef double residual = 0, not_finite = 0, level, unit, mu, worst
    cdef Py_ssize_t j, i, absent
    for j in range(node.pattern.shape[0]):
        if node.is_surely_optimal(j):
            continue
        node.gather(j)
        node.find_gradient()
        level, unit = node.level(), node.inverse_diagonal()
        not_finite += 0 * level  # this is NaN if any value was not finite

        worst = fabs(node.total() - 1)
        for i in range(node.count):
            mu = unit * (node.g[i] - level)
            worst = max(worst, fabs(min(node.u[i], mu)))
            if node.u[i] == 0 and mu < -tolerance:
                violated.append(j, node.phase[i])

        # Every other phase has u = 0 here, so only the lowest of their μ matters.
        mu, absent = node.lowest_absent(level, min(1.01 * worst + 1e-15, tolerance) / unit)
        if unit * mu < -tolerance:
            violated.append(j, absent)
        residual = max(residual, worst, -unit * mu)
    return residual + not_finite, node.largest_change, violated.arrays()


@cython.final
cdef class _Node:
    """One node at a time. Its *local* phases are those at or next to it, and those of the anchor there. Every other
    phase is *absent*."""

    # The programme
    cdef const int[::1] pattern, row, start, entry_phase, anchor_row, anchor_start, anchor_phase
    cdef const double[::1] mass, diagonal, entry_value, product, anchor_value, nodal_shift, proximal, weights
    cdef const double[:, ::1] R, by_node
    cdef double shift, stiffness, pull, node_factor, mass_scale, stiffness_scale, highest_drive
    cdef PairLaw s
    cdef LinearTerm on_demand
    cdef Py_ssize_t phases
    # For each phase. Its *drive* is λ plus the part of b/m that is the same at every node.
    cdef const double[::1] drive, absent_drive, least_R
    cdef const Py_ssize_t[::1] by_falling_drive
    cdef const unsigned char[::1] is_stable
    cdef int[::1] local_at  # the last node at which the phase was local
    cdef double[::1] anchor_of
    # For the node, and each of its local phases: u, the anchor v, the gradient g, and q = (K·u)/m − pull·v.
    cdef Py_ssize_t j, count
    cdef int[::1] phase
    cdef double[::1] u, v, g, q
    cdef double largest_change

    def __init__(self, programme, support, product, lam, scale):
        stencil, K, b, anchor = programme.graph.stencil, programme.K, programme.b, programme.b.anchor.table
        self.pattern, self.mass, self.diagonal, self.product = stencil.pattern, stencil.mass, stencil.diagonal, product
        self.row, self.start, self.phases = support.row, support.start, support.phases
        self.entry_phase, self.entry_value = support.phase, support.value
        self.anchor_row, self.anchor_start = anchor.row, anchor.start
        self.anchor_phase, self.anchor_value = anchor.phase, anchor.value
        self.shift, self.stiffness, self.nodal_shift, self.proximal = K.shift, K.stiffness, K.nodal_shift, K.proximal
        self.s, self.R, self.least_R = K.s, K.R and K.R.matrix, K.R and K.R.matrix.min(axis=1)
        self.pull, self.by_node, self.node_factor, self.on_demand = b.pull, b.by_node, b.node_factor, b.on_demand
        self.weights, (self.mass_scale, self.stiffness_scale) = b.weights, scale

        drive = lam + b.by_phase
        absent_drive = programme.constraints.of_those_that_may_appear(drive)
        self.drive, self.absent_drive, self.by_falling_drive = drive, absent_drive, np.argsort(-absent_drive)
        # Inside a phase i, an absent phase k has μ ≥ margin_i + drive_i − drive_k, unless R or b say more.
        margin = b.pull - K.shift if K.s is None else np.asarray(K.s.least_to_absent)
        self.highest_drive = absent_drive.max()
        stable = (K.R is None and b.by_node is None) & (margin + drive >= self.highest_drive)
        self.is_stable = stable | programme.constraints.fixed

        self.local_at, self.phase = np.full((2, self.phases), -1, dtype=np.int32)
        self.anchor_of, self.u, self.v, self.g, self.q = np.zeros((5, self.phases))

    cdef inline bint is_surely_optimal(self, Py_ssize_t j) except -1:
        """Whether the node, its neighbours and its anchor all hold one phase, which no other can displace."""
        cdef Py_ssize_t r = self.row[j]
        if r >= self.phases or self.anchor_row[j] != r:
            return False
        if self.weights is None:
            return self.is_stable[r]
        return self.weights[j] - self.shift - self.nodal_shift[j] + self.drive[r] >= self.highest_drive

    cdef inline int gather(self, Py_ssize_t j) except -1:
        """List the local phases, with u, v and q."""
        cdef Py_ssize_t e, p, i = 0, r = self.row[j], anchor = self.anchor_row[j]
        cdef double extra = 0 if self.nodal_shift is None else self.nodal_shift[j]
        cdef double pull = self.pull + extra if self.weights is None else self.weights[j]
        cdef double diffusion = self.stiffness / self.mass[self.pattern[j]]
        for e in range(self.start[r], self.start[r + 1]):
            p = self.entry_phase[e]
            self.phase[i], self.u[i], self.local_at[p] = p, self.entry_value[e], j
            self.q[i] = diffusion * self.product[e] if r > self.phases else 0  # L·u is 0 inside a phase
            i += 1
        for e in range(self.anchor_start[anchor], self.anchor_start[anchor + 1]):
            p = self.anchor_phase[e]
            self.anchor_of[p] = self.anchor_value[e]
            if self.local_at[p] != j:
                self.phase[i], self.u[i], self.q[i], self.local_at[p] = p, 0, 0, j
                i += 1
        self.j, self.count = j, i
        for i in range(self.count):
            self.v[i], self.anchor_of[self.phase[i]] = self.anchor_of[self.phase[i]], 0
            self.q[i] += (self.shift + extra) * self.u[i] - pull * self.v[i]
            self.largest_change = max(self.largest_change, fabs(self.u[i] - self.v[i]))
        return 0

    cdef inline int find_gradient(self) except -1:
        """g_i = q_i + Σ_{k≠i} (1 − s_ik)·q_k + proximal·(u_i − v_i) − drive_i + the terms that vary by node."""
        cdef Py_ssize_t i, k
        cdef double overlap
        for i in range(self.count):
            self.g[i] = self.q[i]
            for k in range(0 if self.s is None else i):
                overlap = 1 - self.s.of(self.phase[i], self.phase[k])
                self.g[i] += overlap * self.q[k]
                self.g[k] += overlap * self.q[i]
        for i in range(self.count):
            if self.proximal is not None:
                self.g[i] += self.proximal[self.j] * (self.u[i] - self.v[i])
            self.g[i] = self.g[i] - self.drive[self.phase[i]] + self.nodal_terms(self.phase[i], self.v[i])
        return 0

    cdef inline double nodal_terms(self, Py_ssize_t p, double anchor) except? -1:
        """(R·u)_p − by_node_p + w_p."""
        cdef double total = 0 if self.by_node is None else -self.node_factor * self.by_node[self.j, p]
        cdef Py_ssize_t i
        for i in range(0 if self.R is None else self.count):
            total += self.u[i] * self.R[p, self.phase[i]]
        return total if self.on_demand is None else total + self.on_demand.slope(self.j, p, anchor)

    cdef inline double level(self) except? -1:
        cdef double total = 0
        cdef Py_ssize_t i, present = 0
        for i in range(self.count):
            total += (self.u[i] != 0) * self.g[i]
            present += self.u[i] != 0
        return total / present

    cdef inline double total(self) except? -1:
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.count):
            total += self.u[i]
        return total

    cdef inline double inverse_diagonal(self) except? -1:
        """m over H's diagonal."""
        cdef double mass = self.mass[self.pattern[self.j]], diagonal = self.diagonal[self.pattern[self.j]]
        cdef double extra = 0 if self.nodal_shift is None else self.nodal_shift[self.j]
        extra += 0 if self.proximal is None else self.proximal[self.j]
        return mass / ((self.mass_scale + extra) * mass + self.stiffness_scale * diagonal)

    cdef inline (double, Py_ssize_t) lowest_absent(self, double level, double slack) except *:
        """The lowest μ of an absent phase, and that phase; or 0 and −1 if none is negative.

        Such a phase has μ_k = −level − drive_k + terms that have a common lower bound. So the phases are tried by
        falling drive, until that bound shows that none of the rest can be lower. Mostly, none need be tried.
        """
        cdef double bound = self.least_absent_terms(slack) - level, lowest = 0, mu
        cdef Py_ssize_t rank, k, found = -1
        for rank in range(self.phases):
            k = self.by_falling_drive[rank]
            if bound - self.absent_drive[k] >= lowest:
                break
            if self.local_at[k] != self.j:
                mu = self.nodal_terms(k, 0) - (level + self.absent_drive[k]) + self.overlap_of_absent(k)
                if mu < lowest:
                    lowest, found = mu, k
        return lowest, found

    cdef inline double overlap_of_absent(self, Py_ssize_t k) except? -1:
        """Σ_i (1 − s_ki)·q_i. If the law does not couple absent phases, that cannot help k. It can still hinder it, as
        next to a wall: the solver would then keep k out, so it must not be asked for."""
        cdef double total = 0
        cdef Py_ssize_t i
        if self.s is None:
            return 0
        for i in range(self.count):
            total += (1 - self.s.of(k, self.phase[i])) * self.q[i]
        return total if self.s.couples_absent else max(total, 0)

    cdef inline double least_absent_terms(self, double slack) except? -1:
        """A lower bound on ``nodal_terms`` plus ``overlap_of_absent``, over the absent phases.

        Under the triangle inequality the overlap's bound is met exactly, so the node's own small residual would make
        every phase a candidate. ``slack``, which is at most the tolerance, is allowed for that.
        """
        cdef double bound = 0, largest = -INFINITY
        cdef Py_ssize_t i
        if self.by_node is not None:
            for i in range(self.phases):
                largest = max(largest, self.by_node[self.j, i])
            bound -= largest * self.node_factor
        for i in range(0 if self.R is None else self.count):
            bound += self.u[i] * self.least_R[self.phase[i]]
        if self.on_demand is not None:
            bound += self.on_demand.least_slope(self.j)
        if self.s is not None and self.s.couples_absent:
            bound += self.least_overlap() + slack
        return bound

    cdef double least_overlap(self) except? -1:
        """Only a negative q_i lowers the overlap, and by most if s_ki is the least possible. But by the triangle
        inequality, no k is close to both of the two phases with the lowest q, unless they are close to each other."""
        cdef Py_ssize_t i, first = -1, second = -1
        cdef double total = 0, spare
        for i in range(self.count):
            if self.q[i] < 0:
                total += self.q[i] * (1 - self.s.least_to_absent[self.phase[i]])
                if first < 0 or self.q[i] < self.q[first]:
                    first, second = i, first
                elif second < 0 or self.q[i] < self.q[second]:
                    second = i
        if second < 0:
            return total
        spare = self.s.of(self.phase[first], self.phase[second]) - self.s.triangle_excess
        spare -= self.s.least_to_absent[self.phase[first]] + self.s.least_to_absent[self.phase[second]]
        return total - self.q[second] * max(spare, 0)


cdef class _Entries:
    """A growing list of nodes and phases."""

    cdef int[:, ::1] pairs
    cdef Py_ssize_t size

    def __init__(self):
        self.pairs = np.empty((64, 2), dtype=np.int32)

    cdef append(self, int node, int phase):
        if self.size == self.pairs.shape[0]:
            self.pairs = np.tile(self.pairs, (2, 1))
        self.pairs[self.size, 0], self.pairs[self.size, 1] = node, phase
        self.size += 1

    cdef arrays(self):
        return tuple(np.asarray(self.pairs)[:self.size].T.copy())
