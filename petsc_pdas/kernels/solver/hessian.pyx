"""The step's Hessian on a band, and projected over-relaxation with it."""

from libc.math cimport INFINITY, fabs, sqrt

from .nodal cimport _gather, _positive, _threshold, _threshold_of_six

import numpy as np


cdef class Hessian:
    """K = inertia·M + ε²·L for each phase, and m·R for each node, on the entries of a table with its ghosts.

    No matrix is stored. Each entry has one link for each neighbour of its node, which is the place of the same
    phase there, or of the table's zero. A vector that is read through links is as long as ``table.value``.
    """

    cdef readonly object stencil, table
    cdef readonly double squared  # ε²
    cdef readonly const double[:, ::1] remainder
    cdef readonly int[::1] links, weight_first, degree
    cdef readonly Py_ssize_t[::1] link_first
    cdef readonly double[::1] mass, diagonal  # at each mixed node
    cdef readonly object rim  # the entries whose phase is missing at a neighbour
    cdef const int[::1] bounds, phase
    cdef const double[::1] weight

    def __init__(self, stencil, table, double squared, double inertia, remainder, const double[::1] drag=None):
        """``drag`` adds to the inertia at each node."""
        self.stencil, self.table, self.squared, self.remainder = stencil, table, squared, remainder
        self.bounds, self.phase, self.weight = table.bounds, table.phase, stencil.weight
        cdef const int[::1] nodes = table.nodes, bounds = table.bounds, first = stencil.first, pattern = stencil.pattern
        cdef const double[::1] node_mass = stencil.mass, node_diagonal = stencil.diagonal
        cdef Py_ssize_t mixed, p, size = 0, mixed_ids = nodes.shape[0]
        cdef int[::1] weight_first = np.empty(mixed_ids, dtype=np.int32), degree = np.empty(mixed_ids, dtype=np.int32)
        cdef Py_ssize_t[::1] link_first = np.empty(mixed_ids, dtype=np.intp)
        cdef double[::1] mass = np.empty(mixed_ids), diagonal = np.empty(mixed_ids)
        for mixed in range(mixed_ids):
            p = pattern[nodes[mixed]]
            weight_first[mixed], degree[mixed], link_first[mixed] = first[p], first[p + 1] - first[p], size
            size += degree[mixed] * (bounds[mixed + 1] - bounds[mixed])
            mass[mixed], diagonal[mixed] = node_mass[p], inertia * node_mass[p] + squared * node_diagonal[p]
            if drag is not None:
                diagonal[mixed] += drag[nodes[mixed]] * node_mass[p]
        self.weight_first, self.degree, self.link_first = weight_first, degree, link_first
        self.mass, self.diagonal = mass, diagonal
        self._link(size, np.max(degree, initial=0))

    cdef _link(self, Py_ssize_t size, Py_ssize_t highest_degree):
        cdef const int[::1] offset = self.stencil.offset, nodes = self.table.nodes
        cdef const int[::1] row = self.table.row, start = self.table.start, bounds = self.bounds, phase = self.phase
        cdef int zero = phase.shape[0] - 1, missing
        cdef int[::1] links = np.full(size + highest_degree, zero, dtype=np.int32)
        # Where the links of each phase of this node start. Those of other phases go past the end.
        cdef Py_ssize_t[::1] links_of = np.full(self.table.phases, size, dtype=np.intp)
        rim_entries = np.empty(self.table.size + 1, dtype=np.int32)
        cdef int[::1] rim = rim_entries
        cdef Py_ssize_t mixed, around, n, e, r, degree, at = 0, rims = 0
        for mixed in range(nodes.shape[0]):
            around, degree = self.weight_first[mixed], self.degree[mixed]
            for e in range(bounds[mixed], bounds[mixed + 1]):
                links_of[phase[e]] = at + (e - bounds[mixed]) * degree
            for n in range(degree):
                r = row[nodes[mixed] + offset[around + n]]
                for e in range(start[r], start[r + 1]):
                    links[links_of[phase[e]] + n] = e
            for e in range(bounds[mixed], bounds[mixed + 1]):
                links_of[phase[e]], missing = size, 0
                for n in range(degree):
                    missing |= links[at + n] == zero
                rim[rims] = e
                rims += missing
                at += degree
        self.links, self.rim = links, rim_entries[:rims]

    cdef inline double _coupling(self, const double[::1] u, Py_ssize_t mixed, Py_ssize_t e) except? -1:
        """m·R·u at one entry."""
        cdef double total = 0
        cdef Py_ssize_t other
        for other in range(self.bounds[mixed], self.bounds[mixed + 1]):
            total += self.remainder[self.phase[e], self.phase[other]] * u[other]
        return self.mass[mixed] * total

    def gradient(self, const double[::1] u, const double[::1] load):
        """H·u − load."""
        cdef const int[::1] bounds = self.bounds, links = self.links
        cdef const int[::1] weight_first = self.weight_first, degrees = self.degree
        cdef const double[::1] weight = self.weight, diagonal = self.diagonal
        result = np.empty(load.shape[0])
        cdef double[::1] out = result
        cdef double squared = self.squared
        cdef Py_ssize_t mixed, e, degree, w, at = 0
        for mixed in range(diagonal.shape[0]):
            degree, w = degrees[mixed], weight_first[mixed]
            for e in range(bounds[mixed], bounds[mixed + 1]):
                out[e] = squared * _gather(u, links, at, weight, w, degree) + (diagonal[mixed] * u[e] - load[e])
                at += degree
        if self.remainder is not None:
            for mixed in range(diagonal.shape[0]):
                for e in range(bounds[mixed], bounds[mixed + 1]):
                    out[e] += self._coupling(u, mixed, e)
        return result

    def sweep(
        self, double[::1] u, const double[::1] load, const double[::1] stride, const int[::1] mixed_ids, double small,
        double[::1] into=None,
    ):
        """At each of ``mixed_ids`` in turn, move u by ``stride`` times the gradient, and project it onto the simplex.

        Returns the largest change, and the mixed nodes that changed by more than ``small``. With ``into``, the new values
        go there, so that no node sees another's.
        """
        cdef const int[::1] bounds = self.bounds, links = self.links
        cdef const int[::1] weight_first = self.weight_first, degrees = self.degree
        cdef const Py_ssize_t[::1] link_first = self.link_first
        cdef const double[::1] weight = self.weight, diagonal = self.diagonal
        cdef double[::1] new = u if into is None else into, v = np.empty(max(self.table.phases, 6))
        result = np.empty(mixed_ids.shape[0] + 1, dtype=np.int32)
        cdef int[::1] restless = result
        cdef bint coupled = self.remainder is not None
        cdef double squared = self.squared, largest = 0, change, a, b, c, keep, pace, theta
        cdef Py_ssize_t k, mixed, e, i, count, degree, w, at, restless_count = 0
        for k in range(mixed_ids.shape[0]):
            mixed = mixed_ids[k]
            e, count = bounds[mixed], bounds[mixed + 1] - bounds[mixed]
            degree, w, at = degrees[mixed], weight_first[mixed], link_first[mixed]
            pace = stride[mixed]
            keep = 1 - pace * diagonal[mixed]
            a = keep * u[e] + pace * (load[e] - squared * _gather(u, links, at, weight, w, degree))
            b = keep * u[e + 1] + pace * (load[e + 1] - squared * _gather(u, links, at + degree, weight, w, degree))
            if count == 2 and not coupled:
                a = _positive(0.5 + 0.5 * (a - b))
                b = _positive(1 - a)
                change = fabs(1 - b - u[e])
                new[e], new[e + 1] = 1 - b, b
            elif count == 3 and not coupled:
                at += 2 * degree
                c = keep * u[e + 2] + pace * (load[e + 2] - squared * _gather(u, links, at, weight, w, degree))
                theta = a + b + c - 1
                theta = max(max(a, b, c) - 1, (theta - min(a, b, c)) * 0.5, theta * (1.0 / 3))
                a, b, c = _positive(a - theta), _positive(b - theta), _positive(c - theta)
                change = max(fabs(a - u[e]), fabs(b - u[e + 1]), fabs(c - u[e + 2]))
                new[e], new[e + 1], new[e + 2] = a, b, c
            else:
                v[0], v[1], v[2], v[3], v[4], v[5] = a, b, -INFINITY, -INFINITY, -INFINITY, -INFINITY
                for i in range(2, count):
                    c = _gather(u, links, at + i * degree, weight, w, degree)
                    v[i] = keep * u[e + i] + pace * (load[e + i] - squared * c)
                if coupled:
                    for i in range(count):
                        v[i] -= pace * self._coupling(u, mixed, e + i)
                theta, change = _threshold_of_six(v) if count <= 6 else _threshold(v, count), 0
                for i in range(count):
                    c = _positive(v[i] - theta)
                    change = max(change, fabs(c - u[e + i]))
                    new[e + i] = c
            largest = max(largest, change)
            restless[restless_count] = mixed
            restless_count += change > small
        return largest, result[:restless_count]

    def touched_rim(self, const double[::1] u):
        """The entries of the rim at which u is positive."""
        cdef const int[::1] rim = self.rim
        result = np.empty(rim.shape[0] + 1, dtype=np.int32)
        cdef int[::1] touched = result
        cdef Py_ssize_t k, size = 0
        for k in range(rim.shape[0]):
            touched[size] = rim[k]
            size += u[rim[k]] > 0
        return result[:size]

    def around(self, const int[::1] mixed_ids, const int[::1] also):
        """``mixed_ids``, their neighbours in the band, and ``also``, in order."""
        cdef const int[::1] first = self.weight_first, offset = self.stencil.offset
        cdef const int[::1] nodes = self.table.nodes, row = self.table.row
        cdef Py_ssize_t k, n, first_row = self.table.phases + 1
        marks = np.zeros(len(self.table.start), dtype=bool)
        cdef unsigned char[::1] marked = marks
        for k in range(mixed_ids.shape[0]):
            marked[first_row + mixed_ids[k]] = True
            for n in range(first[mixed_ids[k]], first[mixed_ids[k]] + self.degree[mixed_ids[k]]):
                marked[row[nodes[mixed_ids[k]] + offset[n]]] = True
        for k in range(also.shape[0]):
            marked[first_row + also[k]] = True
        return np.flatnonzero(marks[first_row:first_row + nodes.shape[0]]).astype(np.int32)

    def rows(self, const int[::1] entries, const long long[::1] number, const double[:, ::1] coupling):
        """The rows of some entries, in CSR form. ``number`` has the column of every entry, or −1 to leave it out."""
        cdef const int[::1] bounds = self.bounds, links = self.links, phase = self.phase
        counts = np.diff(self.table.bounds)
        room = int(counts @ (np.asarray(self.degree) + (1 if coupling is None else counts)).astype(np.int64)) + 1
        starts, columns = np.zeros(entries.shape[0] + 1, dtype=np.int64), np.empty(room, dtype=np.int64)
        values = np.empty(room)
        cdef long long[::1] start = starts, column = columns
        cdef double[::1] value = values
        cdef Py_ssize_t k, e, n, other, at, mixed = 0, size = 0
        for k in range(entries.shape[0]):
            e = entries[k]
            while bounds[mixed + 1] <= e:
                mixed += 1
            column[size], value[size] = number[e], self.diagonal[mixed]
            if coupling is not None:
                value[size] += self.mass[mixed] * coupling[phase[e], phase[e]]
            size += 1
            at = self.link_first[mixed] + (e - bounds[mixed]) * self.degree[mixed]
            for n in range(self.degree[mixed]):
                column[size] = number[links[at + n]]
                value[size] = self.squared * self.weight[self.weight_first[mixed] + n]
                size += column[size] >= 0
            if coupling is not None:
                for other in range(bounds[mixed], bounds[mixed + 1]):
                    column[size], value[size] = number[other], self.mass[mixed] * coupling[phase[e], phase[other]]
                    size += column[size] >= 0 and other != e
            start[k + 1] = size
        return values[:size], columns[:size], starts


def over_relaxation(const double[::1] mass, const double[::1] scale, double pull):
    """Young's ω over the scale. It takes pull·m for the lowest eigenvalue of K, as it is across an interface."""
    result = np.empty(mass.shape[0])
    cdef double[::1] stride = result
    cdef double gap  # 1 less the rate of Jacobi's method
    cdef Py_ssize_t mixed
    for mixed in range(mass.shape[0]):
        gap = min(pull * mass[mixed] / scale[mixed], 1)
        stride[mixed] = 2 / ((1 + sqrt(gap * (2 - gap))) * scale[mixed])
    return result


def onto_simplex(const int[::1] bounds, double[::1] u):
    """Replace the values at each node by the nearest ones that are not negative and sum to 1."""
    cdef Py_ssize_t mixed, e
    cdef double theta
    for mixed in range(bounds.shape[0] - 1):
        theta = _threshold(u[bounds[mixed]:bounds[mixed + 1]], bounds[mixed + 1] - bounds[mixed])
        for e in range(bounds[mixed], bounds[mixed + 1]):
            u[e] = _positive(u[e] - theta)


def load(table, const double[::1] mass, const double[::1] anchor, double pull, const double[::1] per_phase, force,
         double force_factor):
    """m·(pull·anchor + per_phase + force_factor·force) on the entries. ``force`` is per node and phase, or None."""
    cdef const int[::1] nodes = table.nodes, bounds = table.bounds, phase = table.phase
    cdef const double[:, ::1] nodal = force
    result = np.empty(table.size)
    cdef double[::1] out = result
    cdef Py_ssize_t mixed, e
    for mixed in range(nodes.shape[0]):
        for e in range(bounds[mixed], bounds[mixed + 1]):
            out[e] = mass[mixed] * (pull * anchor[e] + per_phase[phase[e]])
            if nodal is not None:
                out[e] += mass[mixed] * force_factor * nodal[nodes[mixed], phase[e]]
    return result


def plus_multipliers(table, const double[::1] mass, const double[::1] values, const double[::1] lam):
    """values + m·λ on the entries."""
    cdef const int[::1] bounds = table.bounds, phase = table.phase
    result = np.empty(table.size)
    cdef double[::1] out = result
    cdef Py_ssize_t mixed, e
    for mixed in range(mass.shape[0]):
        for e in range(bounds[mixed], bounds[mixed + 1]):
            out[e] = values[e] + mass[mixed] * lam[phase[e]]
    return result


def phase_sums(table, const double[::1] per_node, const double[::1] u, const double[::1] origin):
    """Σ per_node·(u − origin) for each phase."""
    cdef const int[::1] bounds = table.bounds, phase = table.phase
    result = np.zeros(table.phases)
    cdef double[::1] sums = result
    cdef Py_ssize_t mixed, e
    for mixed in range(per_node.shape[0]):
        for e in range(bounds[mixed], bounds[mixed + 1]):
            sums[phase[e]] += per_node[mixed] * (u[e] - origin[e])
    return result
