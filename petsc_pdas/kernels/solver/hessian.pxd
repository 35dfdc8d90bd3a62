cdef class Hessian:
    cdef readonly object stencil, table
    cdef readonly double stiffness
    cdef readonly int[::1] links, weight_first, degree
    cdef readonly Py_ssize_t[::1] link_first
    cdef readonly double[::1] mass, diagonal  # m and K_jj, at each mixed node
    cdef readonly object rim  # the entries whose phase is missing at a neighbour
    cdef const double[:, ::1] R
    cdef const int[::1] bounds, phase
    cdef const double[::1] weight
    # During a product or a sweep: its vectors, and room for one node's values
    cdef const double[::1] u, load
    cdef double[::1] new, room

    cdef _link(self, Py_ssize_t size, Py_ssize_t highest_degree)
    cdef _add_couplings(self, double[::1] gradient)
    cdef double _relax(self, Py_ssize_t mixed, double step) except -1
    cdef double _overlap(self, int first, int second) except? -1
    cdef double _proximal(self, Py_ssize_t mixed) except? -1


cdef inline double _neighbours(Hessian H, Py_ssize_t at, Py_ssize_t w, Py_ssize_t degree) except? -1:
    """Σ L·u over the neighbours of the entry whose links start at ``at``, and whose weights at ``w``. The degrees of
    grids and of most triangulations are written out. Passing the arrays in would count references at every call."""
    cdef double total = 0
    cdef Py_ssize_t n
    if degree == 6 or degree == 4:
        total = (H.weight[w] * H.u[H.links[at]] + H.weight[w + 1] * H.u[H.links[at + 1]]) + (
            H.weight[w + 2] * H.u[H.links[at + 2]] + H.weight[w + 3] * H.u[H.links[at + 3]]
        )
        if degree == 6:
            total += H.weight[w + 4] * H.u[H.links[at + 4]] + H.weight[w + 5] * H.u[H.links[at + 5]]
        return total
    for n in range(degree):
        total += H.weight[w + n] * H.u[H.links[at + n]]
    return total
