cdef class Wetting:
    cdef const int[::1] place, kind
    cdef const double[:, ::1] energy
    cdef double[::1] mixing, mean, barrier
    cdef readonly object values

    cdef double slope(self, Py_ssize_t node, Py_ssize_t phase, double u) except? -1
    cdef double least_slope(self, Py_ssize_t node) except? -1
