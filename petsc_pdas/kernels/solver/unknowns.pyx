"""Loops over the unknowns of an active set."""

from libc.math cimport fabs, sqrt

from ..sums cimport PairSums

import numpy as np


cdef class Unknowns:
    """The free entries of a band at the nodes that have several. The k-th of those is the band's mixed node
    ``mixed_ids[k]``, and its unknowns are ``entries[bounds[k]:bounds[k + 1]]``."""

    cdef readonly object mixed_ids, bounds, entries
    cdef const int[::1] _mixed_ids, _bounds, _entries, band_bounds, phase
    cdef const unsigned char[::1] free
    cdef Py_ssize_t phases

    def __init__(self, table, const unsigned char[::1] free):
        cdef const int[::1] band_bounds = table.bounds
        self.band_bounds, self.phase, self.free, self.phases = band_bounds, table.phase, free, table.phases
        self.mixed_ids, self.bounds = np.zeros((2, band_bounds.shape[0] + 1), dtype=np.int32)
        self.entries = np.empty(table.size + 1, dtype=np.int32)
        cdef int[::1] mixed_ids = self.mixed_ids, bounds = self.bounds, entries = self.entries
        cdef Py_ssize_t mixed, e, stop, size = 0, nodes = 0
        for mixed in range(band_bounds.shape[0] - 1):
            stop = size
            for e in range(band_bounds[mixed], band_bounds[mixed + 1]):
                entries[stop] = e
                stop += free[e]
            mixed_ids[nodes], bounds[nodes + 1] = mixed, stop
            nodes += stop - size > 1
            size = bounds[nodes]
        self.mixed_ids, self.bounds, self.entries = self.mixed_ids[:nodes], self.bounds[:nodes + 1], self.entries[:size]
        self._mixed_ids, self._bounds, self._entries = self.mixed_ids, self.bounds, self.entries

    def settled(self, const double[::1] u):
        """u with 0 off the free entries, which share equally what a node then lacks of 1."""
        cdef const int[::1] bounds = self._bounds, entries = self._entries
        result = np.asarray(self.free).astype(float)
        cdef double[::1] out = result
        cdef Py_ssize_t k, i
        cdef double lack
        for k in range(bounds.shape[0] - 1):
            lack = 1
            for i in range(bounds[k], bounds[k + 1]):
                lack -= u[entries[i]]
            lack /= bounds[k + 1] - bounds[k]
            for i in range(bounds[k], bounds[k + 1]):
                out[entries[i]] = u[entries[i]] + lack
        return result

    def mixedness(self, const double[::1] u):
        """√(1 − Σu²) at each node. Across an interface, this is the shape of the change when it moves."""
        cdef const int[::1] bounds = self._bounds, entries = self._entries
        result = np.empty(bounds.shape[0] - 1)
        cdef double[::1] out = result
        cdef Py_ssize_t k, i
        cdef double rest
        for k in range(out.shape[0]):
            rest = 1
            for i in range(bounds[k], bounds[k + 1]):
                rest -= u[entries[i]] * u[entries[i]]
            out[k] = sqrt(fabs(rest))
        return result

    def joins(self, const double[::1] weight):
        """For each pair of phases, the sum of weight / unknowns over the nodes that they share."""
        cdef const int[::1] bounds = self._bounds, entries = self._entries, phase = self.phase
        cdef PairSums result = PairSums()
        cdef Py_ssize_t k, i, other
        cdef double share
        for k in range(weight.shape[0]):
            share = weight[k] / (bounds[k + 1] - bounds[k])
            for i in range(bounds[k] + 1, bounds[k + 1]):
                for other in range(bounds[k], i):
                    result.add(phase[entries[i]], phase[entries[other]], share)
        return result

    def add_response(self, double[::1] u, const double[::1] weight, const double[::1] lam):
        """Add weight·λ to u, less its mean at each node."""
        cdef const int[::1] bounds = self._bounds, entries = self._entries, phase = self.phase
        cdef Py_ssize_t k, i
        cdef double mean
        for k in range(weight.shape[0]):
            mean = 0
            for i in range(bounds[k], bounds[k + 1]):
                mean += lam[phase[entries[i]]]
            mean /= bounds[k + 1] - bounds[k]
            for i in range(bounds[k], bounds[k + 1]):
                u[entries[i]] += weight[k] * (lam[phase[entries[i]]] - mean)

    def phase_sums(self, const double[::1] values, const double[::1] weight):
        """The transpose of ``add_response``."""
        cdef const int[::1] bounds = self._bounds, entries = self._entries, phase = self.phase
        result = np.zeros(self.phases)
        cdef double[::1] sums = result
        cdef Py_ssize_t k, i
        cdef double mean
        for k in range(weight.shape[0]):
            mean = 0
            for i in range(bounds[k], bounds[k + 1]):
                mean += values[entries[i]]
            mean /= bounds[k + 1] - bounds[k]
            for i in range(bounds[k], bounds[k + 1]):
                sums[phase[entries[i]]] += weight[k] * (values[entries[i]] - mean)
        return result

    def slopes(self, double[::1] gradient, const double[::1] mass, const double[::1] scale, const double[::1] lam):
        """Take m·λ and the nodal multiplier out of the gradient, which leaves m·μ on the active entries.

        Returns the largest slope that is left on a free entry, over ``scale``. That and ``mass`` are by mixed node.
        """
        cdef const int[::1] bounds = self.band_bounds, phase = self.phase
        cdef const unsigned char[::1] free = self.free
        cdef Py_ssize_t mixed, e, count
        cdef double level, steepest, residual = 0
        for mixed in range(mass.shape[0]):
            level, count, steepest = 0, 0, 0
            for e in range(bounds[mixed], bounds[mixed + 1]):
                gradient[e] -= mass[mixed] * lam[phase[e]]
                level += free[e] * gradient[e]
                count += free[e]
            level /= count
            for e in range(bounds[mixed], bounds[mixed + 1]):
                gradient[e] -= level
                steepest = max(steepest, free[e] * fabs(gradient[e]))
            residual = max(residual, steepest / scale[mixed])
        return residual

    def next_free(self, const double[::1] u, const double[::1] slope, const double[::1] scale, double lowest,
                  double tolerance):
        """The paper's update: a free entry stays so if u > lowest, and an active one is freed if μ < −tolerance."""
        cdef const int[::1] bounds = self.band_bounds
        cdef const unsigned char[::1] free = self.free
        result = np.empty(u.shape[0], dtype=bool)
        cdef unsigned char[::1] out = result
        cdef Py_ssize_t mixed, e
        cdef double limit
        for mixed in range(scale.shape[0]):
            limit = -tolerance * scale[mixed]
            for e in range(bounds[mixed], bounds[mixed + 1]):
                out[e] = (free[e] & (u[e] > lowest)) | ((free[e] ^ 1) & (slope[e] < limit))
        return result
