"""Volume constraints on the rows of a reduced matrix."""

import numpy as np


cdef enum:
    LANES = 8  # partial sums for each phase, so that an addition need not wait for the last


cdef class Volumes:
    """C, which takes the volume of each phase, and the directions W along which a vector is corrected to keep them.

    Both are multiples of the same pattern: by ``volume`` and by ``response`` at each node, where the nodes of two
    unknowns come first. The row of such a node takes from one phase what it gives to the other. At a wide node,
    the pattern includes the centring.
    """

    cdef int[:, ::1] pairs, wide  # the row and the two phases; the first row and the end
    cdef int[::1] phase  # of each wide node's rows, one node after the other
    cdef double[::1] volume, response
    cdef double[::1] lanes
    cdef Py_ssize_t phases

    def __init__(self, reduced, unknowns, table, const double[::1] mass, const double[::1] per_lambda):
        """``mass`` is by mixed node. ``per_lambda`` is the change of u for a unit λ, at each node of ``unknowns``."""
        cdef const int[::1] bounds = unknowns.bounds, entries = unknowns.entries, mixed_ids = unknowns.mixed_ids
        cdef const int[::1] place = reduced.place, entry_phase = table.phase
        cdef const double[::1] weight = reduced.weight
        cdef Py_ssize_t k, i, e, count, pair = 0, wides = 0, size = 0, nodes = mixed_ids.shape[0]
        cdef Py_ssize_t pair_count = entries.shape[0] - reduced.size
        cdef int[:, ::1] pairs = np.empty((pair_count, 3), dtype=np.int32)
        cdef int[:, ::1] wide = np.empty((nodes - pair_count, 2), dtype=np.int32)
        cdef int[::1] phase = np.empty(reduced.size - pair_count, dtype=np.int32)
        cdef double[::1] volume = np.empty(nodes), response = np.empty(nodes)
        for k in range(nodes):
            e, count = entries[bounds[k]], bounds[k + 1] - bounds[k]
            if count == 2:
                pairs[pair, 0], pairs[pair, 1] = place[e], entry_phase[e]
                pairs[pair, 2] = entry_phase[entries[bounds[k] + 1]]
                volume[pair], response[pair] = mass[mixed_ids[k]] * weight[e], 0.5 * per_lambda[k] / weight[e]
                pair += 1
                continue
            wide[wides, 0], wide[wides, 1] = place[e], place[e] + count
            volume[pair_count + wides] = mass[mixed_ids[k]] * weight[e]
            response[pair_count + wides] = per_lambda[k] / weight[e]
            wides += 1
            for i in range(bounds[k], bounds[k + 1]):
                phase[size] = entry_phase[entries[i]]
                size += 1
        self.pairs, self.wide, self.phase, self.phases = pairs, wide, phase, table.phases
        self.volume, self.response, self.lanes = volume, response, np.zeros(table.phases * LANES)

    def sums(self, const double[::1] x, bint of_response):
        """C·x, or Wᵀ·x."""
        cdef const double[::1] sizes = self.response if of_response else self.volume
        cdef const int[:, ::1] pairs = self.pairs, wide = self.wide
        cdef const int[::1] phase = self.phase
        cdef double[::1] lanes = self.lanes
        cdef Py_ssize_t k, row, count, lane, at = 0, first = pairs.shape[0]
        cdef double term
        for k in range(first):
            term, lane = sizes[k] * x[pairs[k, 0]], k & (LANES - 1)
            lanes[pairs[k, 1] * LANES + lane] += term
            lanes[pairs[k, 2] * LANES + lane] -= term
        for k in range(wide.shape[0]):
            row, count, lane = wide[k, 0], wide[k, 1] - wide[k, 0], k & (LANES - 1)
            if count == 3:  # a known count lets the compiler unroll the loops and multiply by its inverse
                _add_centred(lanes, lane, phase, at, x, row, 3, sizes[first + k])
            elif count == 4:
                _add_centred(lanes, lane, phase, at, x, row, 4, sizes[first + k])
            elif count == 5:
                _add_centred(lanes, lane, phase, at, x, row, 5, sizes[first + k])
            elif count == 6:
                _add_centred(lanes, lane, phase, at, x, row, 6, sizes[first + k])
            else:
                _add_centred(lanes, lane, phase, at, x, row, count, sizes[first + k])
            at += count
        result = np.zeros(self.phases)
        cdef double[::1] out = result
        for k in range(lanes.shape[0]):
            out[k // LANES] += lanes[k]
            lanes[k] = 0
        return result

    def subtract(self, const double[::1] lam, const double[::1] x, double[::1] out, bint of_response):
        """out = x − Cᵀ·λ, or x − W·λ, centred. ``out`` may be x."""
        cdef const double[::1] sizes = self.response if of_response else self.volume
        cdef const int[:, ::1] pairs = self.pairs, wide = self.wide
        cdef const int[::1] phase = self.phase
        cdef Py_ssize_t k, row, count, at = 0, first = pairs.shape[0]
        for k in range(first):
            out[pairs[k, 0]] = x[pairs[k, 0]] - sizes[k] * (lam[pairs[k, 1]] - lam[pairs[k, 2]])
        for k in range(wide.shape[0]):
            row, count = wide[k, 0], wide[k, 1] - wide[k, 0]
            if count == 3:
                _subtract_and_centre(out, x, row, 3, lam, phase, at, sizes[first + k])
            elif count == 4:
                _subtract_and_centre(out, x, row, 4, lam, phase, at, sizes[first + k])
            elif count == 5:
                _subtract_and_centre(out, x, row, 5, lam, phase, at, sizes[first + k])
            elif count == 6:
                _subtract_and_centre(out, x, row, 6, lam, phase, at, sizes[first + k])
            else:
                _subtract_and_centre(out, x, row, count, lam, phase, at, sizes[first + k])
            at += count


cdef inline int _add_centred(
    double[::1] lanes, Py_ssize_t lane, const int[::1] phase, Py_ssize_t at, const double[::1] x, Py_ssize_t row,
    Py_ssize_t count, double size,
) except -1:
    cdef double mean = 0
    cdef Py_ssize_t i
    for i in range(count):
        mean += x[row + i]
    mean *= 1.0 / count
    for i in range(count):
        lanes[phase[at + i] * LANES + lane] += size * (x[row + i] - mean)
    return 0


cdef inline int _subtract_and_centre(
    double[::1] out, const double[::1] x, Py_ssize_t row, Py_ssize_t count, const double[::1] lam,
    const int[::1] phase, Py_ssize_t at, double size,
) except -1:
    cdef double mean = 0
    cdef Py_ssize_t i
    for i in range(count):
        out[row + i] = x[row + i] - size * lam[phase[at + i]]
        mean += out[row + i]
    mean *= 1.0 / count
    for i in range(count):
        out[row + i] -= mean
    return 0


def groups(const int[:, ::1] pairs, Py_ssize_t vertices):
    """For each vertex of the graph with these edges, the last vertex of its connected group."""
    result = np.arange(vertices)
    cdef Py_ssize_t[::1] later = result
    cdef Py_ssize_t k, a, b
    for k in range(pairs.shape[0]):
        a, b = pairs[k, 0], pairs[k, 1]
        while later[a] != a or later[b] != b:
            later[a], later[b] = later[later[a]], later[later[b]]
            a, b = later[a], later[b]
        later[min(a, b)] = max(a, b)
    for k in range(vertices - 1, -1, -1):
        later[k] = later[later[k]]
    return result
