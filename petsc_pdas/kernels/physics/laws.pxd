cdef class PairLaw:
    cdef readonly bint couples_absent
    cdef readonly const double[::1] least_to_absent
    cdef readonly double wetting

    cdef double of(self, int first, int second) except -1
