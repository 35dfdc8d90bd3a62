"""A basis of a face's null space that suits unequal tensions."""

from .terms cimport PairLaw

import numpy as np


cdef class Exchanges:
    """Each unknown but a node's first is an *owner*, and stands for what it gains from its *partner* at that node.

    The exchanges of a node form the tree of least tension among its phases. A weak pair then has an exchange of its
    own, with its own scale, and does not slow CG down. ``partner_phase`` is on all entries, −1 where there is none.
    """

    cdef readonly object owners, partners, mixed_ids, diagonal, partner_phase
    cdef object hessian
    cdef PairLaw tensions
    cdef const double[::1] proximal

    def __init__(self, hessian, unknowns, PairLaw tensions, const double[::1] proximal):
        self.hessian, self.tensions, self.proximal = hessian, tensions, proximal
        cdef const int[::1] bounds = unknowns.bounds, entries = unknowns.entries, node_ids = unknowns.mixed_ids
        cdef const int[::1] phase = hessian.table.phase
        cdef const double[::1] node_diagonal = hessian.diagonal
        self.owners, self.partners, self.mixed_ids = np.empty((3, entries.shape[0] - node_ids.shape[0]), dtype=np.int32)
        self.diagonal, self.partner_phase = np.empty(len(self.owners)), np.full(phase.shape[0], -1, dtype=np.int32)
        cdef int[::1] owners = self.owners, partners = self.partners, mixed_ids = self.mixed_ids
        cdef int[::1] partner_phase = self.partner_phase
        cdef double[::1] diagonal = self.diagonal
        cdef unsigned char[::1] joined = np.empty(hessian.table.phases, dtype=np.uint8)
        cdef Py_ssize_t k, i, first, count, latest, nearest, _
        cdef double tension
        for k in range(node_ids.shape[0]):  # Prim's algorithm, with the tensions in ``diagonal``
            first, count, latest = bounds[k] - k, bounds[k + 1] - bounds[k] - 1, entries[bounds[k]]
            for i in range(count):
                owners[first + i], mixed_ids[first + i] = entries[bounds[k] + 1 + i], node_ids[k]
                joined[i], diagonal[first + i] = False, 2
            for _ in range(count):
                nearest = -1
                for i in range(count):
                    if not joined[i]:
                        tension = tensions.of(phase[owners[first + i]], phase[latest])
                        if tension < diagonal[first + i]:
                            diagonal[first + i], partners[first + i] = tension, latest
                        if nearest < 0 or diagonal[first + i] < diagonal[first + nearest]:
                            nearest = i
                joined[nearest], latest = True, owners[first + nearest]
            for i in range(first, first + count):
                partner_phase[owners[i]] = phase[partners[i]]
                diagonal[i] = 2 * (diagonal[i] * node_diagonal[mixed_ids[i]] + proximal[mixed_ids[i]])

    def lower_rows(self):
        """The Hessian in this basis, in CSR form on the entries, without this rank's upper triangle. It needs the
        ghosts' ``partner_phase``."""
        table, stencil = self.hessian.table, self.hessian.stencil
        cdef const int[::1] owners = self.owners, mixed_ids = self.mixed_ids, partner = self.partner_phase
        cdef const int[::1] phase = table.phase, row = table.row, start = table.start, nodes = table.nodes
        cdef const int[::1] first = self.hessian.weight_first, degree = self.hessian.degree
        cdef const int[::1] offset = stencil.offset, bounds = table.bounds
        cdef const double[::1] weight = stencil.weight, node_diagonal = self.hessian.diagonal, diagonal = self.diagonal
        counts = np.zeros(table.size + 1, dtype=np.int32)
        cdef int[::1] count = counts, column = np.empty(6 * owners.shape[0] + 1, dtype=np.int32)
        cdef double[::1] value = np.empty(column.shape[0])
        cdef double stiffness = self.hessian.stiffness, own, same
        cdef Py_ssize_t k, n, e, other, node, begun, size = 0, own_nodes = stencil.size, room = table.phases + 1
        cdef int i, j
        for k in range(owners.shape[0]):
            e, node, begun = owners[k], nodes[mixed_ids[k]], size
            i, j = phase[e], partner[e]
            own = 2 * self.tensions.of(i, j)
            while size + (degree[mixed_ids[k]] + 1) * room > value.shape[0]:
                column, value = np.tile(column, 2), np.tile(value, 2)
            for n in range(first[mixed_ids[k]], first[mixed_ids[k]] + degree[mixed_ids[k]]):
                if node < node + offset[n] < own_nodes:
                    continue
                for other in range(start[row[node + offset[n]]], start[row[node + offset[n]] + 1]):
                    if partner[other] >= 0:
                        same = own if phase[other] == i and partner[other] == j else self._form(
                            i, j, phase[other], partner[other]
                        )
                        column[size], value[size] = other, stiffness * weight[n] * same
                        size += same != 0
            for other in range(bounds[mixed_ids[k]], e):
                if partner[other] >= 0:
                    same = (partner[other] == j) - (partner[other] == i) - (phase[other] == j)
                    column[size], value[size] = other, self.proximal[mixed_ids[k]] * same
                    value[size] += node_diagonal[mixed_ids[k]] * self._form(i, j, phase[other], partner[other])
                    size += 1
            column[size], value[size] = e, diagonal[k]
            size += 1
            count[e + 1] = size - begun
        return np.cumsum(counts, dtype=np.intp), column[:size], value[:size]

    cdef inline double _form(self, int i, int j, int k, int m) except? -1:
        """−(e_i − e_j)ᵀ·s·(e_k − e_m)."""
        return (self.tensions.of(i, m) - self.tensions.of(i, k)) + (self.tensions.of(j, k) - self.tensions.of(j, m))

    def restricted(self, const double[::1] values, const double[::1] scale):
        """Zᵀ·values, where each exchange has this scale."""
        cdef const int[::1] owners = self.owners, partners = self.partners
        result = np.empty(owners.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t k
        for k in range(owners.shape[0]):
            out[k] = scale[k] * (values[owners[k]] - values[partners[k]])
        return result

    def add_prolonged(self, const double[::1] x, double[::1] u, const double[::1] scale):
        """u += Z·x."""
        cdef const int[::1] owners = self.owners, partners = self.partners
        cdef Py_ssize_t k
        for k in range(owners.shape[0]):
            u[owners[k]] += scale[k] * x[k]
            u[partners[k]] -= scale[k] * x[k]
