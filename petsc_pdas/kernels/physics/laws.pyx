"""A value for each pair of phases: from a table, or from the misorientation of two crystals."""

from libc.math cimport acos, exp, fabs, isnan, log, pi

import numpy as np

cdef double HIGH_ANGLE = 15 * pi / 180
cdef double LEAST_TENSION = 0.01  # two grains of one orientation still need a boundary with a profile


cdef class PairLaw:
    """The value is 0 between a phase and itself.

    As tensions, at most 1: ``least_to_absent`` bounds what each phase opposes to one that is not near it. Unless
    the law is ``couples_absent``, that is always 1. ``wetting`` is the most by which the triangle inequality fails.
    """

    cdef double of(self, int first, int second) except -1:
        raise NotImplementedError

    def between(self, const int[::1] first, const int[::1] second):
        result = np.empty(first.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t k
        for k in range(first.shape[0]):
            out[k] = self.of(first[k], second[k])
        return result


cdef class Tabulated(PairLaw):
    """Phases of one ``kind`` share a row of the table. Its diagonal is NaN for a kind with a single phase."""

    cdef const int[::1] kind
    cdef const double[:, ::1] table

    def __init__(self, kind, table, double wetting=0):
        self.kind, self.table, self.wetting = kind, table, wetting
        self.couples_absent, self.least_to_absent = True, np.nanmin(table, axis=1)[kind]

    cdef double of(self, int first, int second) except -1:
        return 0 if first == second else self.table[self.kind[first], self.kind[second]]


cdef class Misorientation(PairLaw):
    """The least angle that turns one crystal into the other; π if either has no orientation, which is NaN, or if
    they are of different ``materials``.

    Quaternions have the scalar first. The pairs that were asked for last are remembered.
    """

    cdef const double[:, ::1] orientations, symmetries
    cdef const int[::1] materials
    cdef long long[::1] keys
    cdef double[::1] values

    def __init__(self, orientations, symmetries, materials=None):
        self.orientations, self.symmetries, self.materials = orientations, symmetries, materials
        self.least_to_absent = np.ones(len(orientations))
        size = 2 ** min((32 * len(orientations)).bit_length(), 20)
        self.keys, self.values = np.full(size, -1, dtype=np.int64), np.empty(size)

    cdef double at_angle(self, double angle) noexcept:
        return angle

    cdef double of(self, int first, int second) except -1:
        if first == second:
            return 0
        cdef long long key = (<long long>min(first, second) << 32) | max(first, second)
        cdef Py_ssize_t place = ((<unsigned long long>key * 0x9E3779B97F4A7C15ULL) >> 40) & (self.keys.shape[0] - 1)
        if self.keys[place] != key:
            self.keys[place] = key
            self.values[place] = self.at_angle(self.angle(min(first, second), max(first, second)))
        return self.values[place]

    cdef double angle(self, int first, int second) except -1:
        cdef const double[:, ::1] q = self.orientations, turns = self.symmetries
        cdef double a = q[first, 0], b = q[first, 1], c = q[first, 2], d = q[first, 3]
        cdef double e = q[second, 0], f = q[second, 1], g = q[second, 2], h = q[second, 3]
        cdef double w = a * e + b * f + c * g + d * h, x = a * f - b * e - c * h + d * g
        cdef double y = a * g + b * h - c * e - d * f, z = a * h - b * g + c * f - d * e
        cdef double cosine = 0
        cdef Py_ssize_t k
        if isnan(w) or self.materials is not None and self.materials[first] != self.materials[second]:
            return pi
        for k in range(turns.shape[0]):
            cosine = max(cosine, fabs(w * turns[k, 0] + x * turns[k, 1] + y * turns[k, 2] + z * turns[k, 3]))
        return 2 * acos(min(cosine, 1))


cdef class ReadShockley(Misorientation):
    cdef double at_angle(self, double angle) noexcept:
        cdef double x = min(max(angle / HIGH_ANGLE, 1e-9), 1)
        return max(x * (1 - log(x)), LEAST_TENSION)


cdef class Humphreys(Misorientation):
    cdef double at_angle(self, double angle) noexcept:
        cdef double x = angle / HIGH_ANGLE
        return 1 - exp(-5 * x * x * x * x)
