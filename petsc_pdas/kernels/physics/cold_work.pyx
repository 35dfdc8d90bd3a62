"""These are the loops for fronts under a strong stored energy. ``physics/cold_work.py`` explains the method."""

from libc.math cimport fabs, sqrt

from ..solver.terms cimport LinearTerm, PairLaw

import numpy as np


cdef class Stiffened(PairLaw):
    """This law is share·(s_ij + |level_i − level_j|), where s is another law, or 1 for None.

    Absent phases are not coupled, so a grain cannot appear in a distant front because its level lies between.
    """

    cdef PairLaw law
    cdef const double[::1] level
    cdef double share

    def __init__(self, PairLaw law, level, double share):
        self.law = law
        self.level = level
        self.share = share
        self.min_to_absent = np.ones(len(level))

    cdef double pair_value(self, int first, int second) except -1:
        """Return the value for this pair of phases."""
        if first == second:
            return 0
        cdef double tension = 1 if self.law is None else self.law.pair_value(first, second)
        return self.share * (tension + fabs(self.level[first] - self.level[second]))


cdef class Reciprocal(PairLaw):
    """This law is 1/s, where s is another law, or 1 for None."""

    cdef PairLaw law

    def __init__(self, PairLaw law):
        self.law = law

    cdef double pair_value(self, int first, int second) except -1:
        """Return the value for this pair of phases."""
        if first == second:
            return 0
        return 1 if self.law is None else 1 / self.law.pair_value(first, second)


cdef class ScaledTerm(LinearTerm):
    """This is another linear term, times a positive factor."""

    cdef LinearTerm term
    cdef double factor

    def __init__(self, LinearTerm term, double factor):
        self.term = term
        self.factor = factor
        self.nodes = term.nodes

    cpdef double gradient(self, Py_ssize_t node, Py_ssize_t phase, double u_old) except? -1:
        """Return w for this node and phase."""
        return self.factor * self.term.gradient(node, phase, u_old)

    cpdef double gradient_lower_bound(self, Py_ssize_t node) except? -1:
        """Return a lower bound on w at this node."""
        return self.factor * self.term.gradient_lower_bound(node)


def average_by_node(table, const double[::1] by_phase, Py_ssize_t size):
    """Return Σ u_i·by_phase_i at the first ``size`` nodes of a table, and how far each is within a front.

    Between two phases of different values, the second is √(u·(1 − u)). It is 0 where all phases have one value.
    """
    cdef const int[::1] row = table.row
    cdef const int[::1] start = table.start
    cdef const int[::1] phase = table.phase
    cdef const double[::1] u = table.value
    cdef int n_phases = table.phases
    means = np.empty(size)
    depths = np.zeros(size)
    cdef double[::1] mean = means
    cdef double[::1] depth = depths
    cdef Py_ssize_t node, entry
    cdef double reference, offset, deviation, mean_deviation, variance

    for node in range(size):
        if row[node] < n_phases:
            mean[node] = by_phase[row[node]]
            continue

        # Sums of differences are exactly 0 among equal values.
        reference = by_phase[phase[start[row[node]]]]
        offset = 0
        for entry in range(start[row[node]], start[row[node] + 1]):
            offset += u[entry] * (by_phase[phase[entry]] - reference)
        mean[node] = reference + offset

        # For two values Δ apart, the mean deviation is 2·u·(1 − u)·Δ, and the variance is u·(1 − u)·Δ².
        mean_deviation = 0
        variance = 0
        for entry in range(start[row[node]], start[row[node] + 1]):
            deviation = by_phase[phase[entry]] - reference - offset
            mean_deviation += u[entry] * fabs(deviation)
            variance += u[entry] * deviation * deviation
        if variance > 0:
            depth[node] = mean_deviation / (2 * sqrt(variance))
    return means, depths
