cdef class PairLaw:
    cdef readonly bint seen_from_afar
    cdef readonly const double[::1] least_from_afar
    cdef readonly double wetting

    cdef double of(self, int first, int second) except -1
