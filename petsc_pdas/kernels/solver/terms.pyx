"""These parts of a programme are too large to store, and so are evaluated on demand.

``solver/programme.py`` shows where they enter, and ``physics`` has the subclasses.
"""

import numpy as np


cdef class PairLaw:
    """A pair law is a symmetric matrix s with a row for each phase, and 0 on its diagonal.

    If it couples the phases of a programme, its values are at most 1. Three attributes then let the certificate bound
    what it does to a phase k that is absent at and next to a node, without trying each k:

    ``couples_absent``    says whether s_ik counts for such a phase. If not, a value below 1 gains it nothing.
    ``min_to_absent``   has, for each phase i, a lower bound on the s_ik that count.
    ``triangle_excess``   is the largest s_ij − s_ik − s_kj, or 0 if s obeys the triangle inequality.
    """

    cdef double pair_value(self, int first, int second) except -1:
        """Return s for one pair of phases."""
        raise NotImplementedError

    def between(self, const int[:] first, const int[:] second):
        """Return s for each of the pairs of phases (first[k], second[k])."""
        result = np.empty(first.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t k
        for k in range(first.shape[0]):
            out[k] = self.pair_value(first[k], second[k])
        return result


cdef class LinearTerm:
    """A linear term adds Σ m_j·w_ji·u_ji to the objective, over nodes j and phases i. w may depend on u_old.

    A subclass, in Cython or in Python, overrides the two ``cpdef`` methods, which give w and a lower bound on it. That
    is all that any engine needs. If w is 0 at most nodes, ``nodes`` may list the others.
    """

    cpdef double gradient(self, Py_ssize_t node, Py_ssize_t phase, double u_old) except? -1:
        """Return w at a node, for a phase that has this fraction there in u_old."""
        raise NotImplementedError

    cpdef double gradient_lower_bound(self, Py_ssize_t node) except? -1:
        """Return a lower bound on w over the phases that u_old lacks at this node."""
        raise NotImplementedError

    def gradient_at(self, const int[::1] nodes, const int[::1] phases, const double[::1] u_old):
        """Return w for each of these pairs of a node and a phase, with their fractions in u_old."""
        result = np.empty(u_old.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t k
        for k in range(u_old.shape[0]):
            out[k] = self.gradient(nodes[k], phases[k], u_old[k])
        return result


cdef class ProductTerm(LinearTerm):
    """This linear term has the gradient w = −by_phase·by_node, where no value ``by_phase`` is positive.

    The vector engine evaluates it a vector at a time.
    """

    cdef readonly const double[::1] by_phase
    cdef readonly const double[::1] by_node
    cdef double lowest

    def __init__(self, by_phase, by_node):
        self.by_phase = by_phase
        self.by_node = by_node
        self.lowest = np.min(by_phase)

    cpdef double gradient(self, Py_ssize_t node, Py_ssize_t phase, double u_old) except? -1:
        """Return w for this node and phase."""
        return -self.by_phase[phase] * self.by_node[node]

    cpdef double gradient_lower_bound(self, Py_ssize_t node) except? -1:
        """Return the least w of any phase at this node."""
        return min(-self.lowest * self.by_node[node], 0)
