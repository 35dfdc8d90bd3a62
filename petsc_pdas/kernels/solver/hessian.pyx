"""A programme's Hessian on a band, and projected over-relaxation with it. ``solver/programme.py`` has the symbols."""

from libc.math cimport INFINITY, fabs

from .nodal cimport _positive, _threshold, _threshold_of_six

import numpy as np


cdef class Hessian:
    """H = K for each phase, plus m·R for each node, on the entries of a table with its ghosts.

    No matrix is stored. Each entry has one *link* for each neighbour of its node: the place of the same phase there,
    or of the table's zero. A vector that is read through links is as long as ``table.value``.

    ``PairHessian`` couples the phases in another way, and shares the loops over the nodes.
    """

    def __init__(self, stencil, table, K):
        self.stencil, self.table, self.stiffness, self.R = stencil, table, K.stiffness, K.R and K.R.matrix
        self.room = np.empty(max(table.phases, 6))
        cdef const double[::1] nodal_shift = K.nodal_shift
        cdef double shift = K.shift
        self.bounds, self.phase, self.weight = table.bounds, table.phase, stencil.weight
        cdef const int[::1] nodes = table.nodes, bounds = table.bounds, first = stencil.first, pattern = stencil.pattern
        cdef const double[::1] node_mass = stencil.mass, node_diagonal = stencil.diagonal
        cdef Py_ssize_t mixed, p, size = 0, count = nodes.shape[0]
        cdef int[::1] weight_first = np.empty(count, dtype=np.int32), degree = np.empty(count, dtype=np.int32)
        cdef Py_ssize_t[::1] link_first = np.empty(count, dtype=np.intp)
        cdef double[::1] mass = np.empty(count), diagonal = np.empty(count)
        for mixed in range(count):
            p = pattern[nodes[mixed]]
            weight_first[mixed], degree[mixed], link_first[mixed] = first[p], first[p + 1] - first[p], size
            size += degree[mixed] * (bounds[mixed + 1] - bounds[mixed])
            mass[mixed], diagonal[mixed] = node_mass[p], shift * node_mass[p] + self.stiffness * node_diagonal[p]
            if nodal_shift is not None:
                diagonal[mixed] += nodal_shift[nodes[mixed]] * node_mass[p]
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

    def gradient(self, const double[::1] u, const double[::1] load):
        """H·u − load."""
        cdef const int[::1] bounds = self.bounds, weight_first = self.weight_first, degrees = self.degree
        cdef const double[::1] diagonal = self.diagonal
        result = np.empty(load.shape[0])
        cdef double[::1] out = result
        cdef double stiffness = self.stiffness
        cdef Py_ssize_t mixed, e, degree, w, at = 0
        self.u, self.load = u, load
        for mixed in range(diagonal.shape[0]):  # K·u − load
            degree, w = degrees[mixed], weight_first[mixed]
            for e in range(bounds[mixed], bounds[mixed + 1]):
                out[e] = stiffness * _neighbours(self, at, w, degree) + (diagonal[mixed] * u[e] - load[e])
                at += degree
        self._add_couplings(out)
        self.u = self.load = None
        return result

    cdef _add_couplings(self, double[::1] gradient):
        """From K·u − load to H·u − load."""
        cdef Py_ssize_t mixed, e
        for mixed in range(0 if self.R is None else self.diagonal.shape[0]):
            for e in range(self.bounds[mixed], self.bounds[mixed + 1]):
                gradient[e] += _local_coupling(self, mixed, e)

    def sweep(
        self, double[::1] u, const double[::1] load, const double[::1] steps, const int[::1] mixed_ids, double small,
        double[::1] into=None,
    ):
        """At each of these mixed nodes in turn, replace u by the projection of u − step·(H·u − load) onto the simplex.

        Returns the largest change, and the nodes that changed by more than ``small``. With ``into``, the new values
        go there, so that no node sees another's: that is Jacobi's iteration in place of Gauss and Seidel's.
        """
        result = np.empty(mixed_ids.shape[0] + 1, dtype=np.int32)
        cdef int[::1] changed = result
        cdef double largest = 0, change
        cdef Py_ssize_t k, count = 0
        self.u, self.load, self.new = u, load, u if into is None else into
        for k in range(mixed_ids.shape[0]):
            change = self._relax(mixed_ids[k], steps[mixed_ids[k]])
            largest = max(largest, change)
            changed[count] = mixed_ids[k]
            count += change > small
        self.u, self.load, self.new = None, None, None
        return largest, result[:count]

    cdef double _relax(self, Py_ssize_t mixed, double step) except -1:
        """One node of a sweep; it returns the largest change. Most nodes have two or three phases, for which the
        projection max(y − θ, 0) has a closed form."""
        cdef Py_ssize_t i, e = self.bounds[mixed], count = self.bounds[mixed + 1] - e
        cdef double a = _moved(self, mixed, 0, step), b = _moved(self, mixed, 1, step), c, theta, change = 0
        if count == 2 and self.R is None:
            b = _positive(1 - _positive(0.5 + 0.5 * (a - b)))
            change = fabs(1 - b - self.u[e])
            self.new[e], self.new[e + 1] = 1 - b, b
            return change
        if count == 3 and self.R is None:
            c = _moved(self, mixed, 2, step)
            theta = a + b + c - 1
            theta = max(max(a, b, c) - 1, (theta - min(a, b, c)) * 0.5, theta * (1.0 / 3))
            a, b, c = _positive(a - theta), _positive(b - theta), _positive(c - theta)
            change = max(fabs(a - self.u[e]), fabs(b - self.u[e + 1]), fabs(c - self.u[e + 2]))
            self.new[e], self.new[e + 1], self.new[e + 2] = a, b, c
            return change
        self.room[0], self.room[1] = a, b
        for i in range(2, max(count, 6)):
            self.room[i] = _moved(self, mixed, i, step) if i < count else -INFINITY
        for i in range(0 if self.R is None else count):
            self.room[i] -= step * _local_coupling(self, mixed, e + i)
        theta = _threshold_of_six(self.room) if count <= 6 else _threshold(self.room, count)
        for i in range(count):
            c = _positive(self.room[i] - theta)
            change = max(change, fabs(c - self.u[e + i]))
            self.new[e + i] = c
        return change

    cdef double _overlap(self, int first, int second) except? -1:
        """D for two phases."""
        return first == second

    cdef double _proximal(self, Py_ssize_t mixed) except? -1:
        """m times the proximal weight."""
        return 0

    def widest_row(self):
        """A bound on the row sums of D, over the phases at and next to a node."""
        return 1.0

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

    def rows(self, const int[::1] entries, const long long[::1] number, const double[:, ::1] R):
        """H's rows for some entries, in CSR form, with the given R in place of its own. ``number`` has the column of
        every entry, or −1 to leave it out."""
        cdef const int[::1] phase = self.phase, row = self.table.row, start = self.table.start
        cdef const int[::1] offset = self.stencil.offset, nodes = self.table.nodes
        starts = np.zeros(entries.shape[0] + 1, dtype=np.int64)
        cdef long long[::1] first = starts, column = np.empty(8 * entries.shape[0] + 1, dtype=np.int64)
        cdef double[::1] value = np.empty(column.shape[0])
        cdef Py_ssize_t k, e, n, w, r, other, mixed = 0, size = 0
        cdef double entry_of_k
        for k in range(entries.shape[0]):
            e = entries[k]
            while self.bounds[mixed + 1] <= e:
                mixed += 1
            w = self.weight_first[mixed]
            for n in range(-1, self.degree[mixed]):  # the node itself, and then its neighbours
                r = row[nodes[mixed] + (0 if n < 0 else offset[w + n])]
                entry_of_k = self.diagonal[mixed] if n < 0 else self.stiffness * self.weight[w + n]
                for other in range(start[r], start[r + 1]):
                    if size == value.shape[0]:
                        column, value = np.tile(column, 2), np.tile(value, 2)
                    column[size], value[size] = number[other], entry_of_k * self._overlap(phase[e], phase[other])
                    if other == e:
                        value[size] += self._proximal(mixed)
                    if n < 0 and R is not None:
                        value[size] += self.mass[mixed] * R[phase[e], phase[other]]
                    size += column[size] >= 0 and value[size] != 0
            first[k + 1] = size
        return np.asarray(value)[:size], np.asarray(column)[:size], starts


cdef inline double _moved(Hessian H, Py_ssize_t mixed, Py_ssize_t i, double step) except? -1:
    """u − step·(K·u − load), for a node's i-th phase."""
    cdef Py_ssize_t e = H.bounds[mixed] + i, degree = H.degree[mixed], at = H.link_first[mixed] + i * degree
    cdef double neighbours = _neighbours(H, at, H.weight_first[mixed], degree)
    return (1 - step * H.diagonal[mixed]) * H.u[e] + step * (H.load[e] - H.stiffness * neighbours)


cdef inline double _local_coupling(Hessian H, Py_ssize_t mixed, Py_ssize_t e) except? -1:
    """m·R·u at one entry."""
    cdef double total = 0
    cdef Py_ssize_t other
    for other in range(H.bounds[mixed], H.bounds[mixed + 1]):
        total += H.R[H.phase[e], H.phase[other]] * H.u[other]
    return H.mass[mixed] * total
