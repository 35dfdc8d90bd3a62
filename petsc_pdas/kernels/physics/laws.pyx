"""Evaluate tensions and mobilities, from a table or from the misorientation of two crystals."""

from libc.math cimport acos, exp, fabs, isnan, log, pi

from ..solver.terms cimport PairLaw

import numpy as np

cdef double MIN_TENSION = 0.01  # Two grains of one orientation still need a boundary with a profile.

cdef enum Shape:
    CURVE
    READ_SHOCKLEY
    HUMPHREYS

_SHAPES = {"": CURVE, "read_shockley": READ_SHOCKLEY, "humphreys": HUMPHREYS}

cdef long long n_reorientations = 0  # A law's cache holds only while this count stays.

ctypedef (double, double, double, double) Quaternion


cdef inline Quaternion rotation_between(
    const double[:, ::1] first, Py_ssize_t i, const double[:, ::1] second, Py_ssize_t j
) except *:
    """Return the rotation from the crystal ``first[i]`` to ``second[j]``, in the axes of the former."""
    cdef double w1, x1, y1, z1, w2, x2, y2, z2
    w1, x1, y1, z1 = first[i, 0], first[i, 1], first[i, 2], first[i, 3]
    w2, x2, y2, z2 = second[j, 0], second[j, 1], second[j, 2], second[j, 3]
    return (
        w1 * w2 + x1 * x2 + y1 * y2 + z1 * z2,
        w1 * x2 - x1 * w2 - y1 * z2 + z1 * y2,
        w1 * y2 + x1 * z2 - y1 * w2 - z1 * x2,
        w1 * z2 - x1 * y2 + y1 * x2 - z1 * w2,
    )


cdef inline Py_ssize_t find_target(Quaternion rotation, const double[:, ::1] targets) except -2:
    """Return the first target whose scalar product with the rotation's sorted sizes is at least 1, or else −1."""
    cdef double a, b, c, d
    a, b, c, d = fabs(rotation[0]), fabs(rotation[1]), fabs(rotation[2]), fabs(rotation[3])
    if isnan(a):
        return -1
    a, b, c, d = min(a, b), max(a, b), min(c, d), max(c, d)
    a, b, c, d = min(a, c), min(b, d), max(a, c), max(b, d)
    b, c = min(b, c), max(b, c)

    cdef Py_ssize_t k
    for k in range(targets.shape[0]):
        if a * targets[k, 0] + b * targets[k, 1] + c * targets[k, 2] + d * targets[k, 3] >= 1:
            return k
    return -1


def match_rotations(const double[:, ::1] first, const double[:, ::1] second, const double[:, ::1] targets):
    """Return for each pair of cubic orientations the first of the targets that it is near, or −1.

    All three arrays have a quaternion in each row. ``physics/coincidence.py`` makes the targets.
    """
    result = np.empty(first.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] rows = result
    cdef Py_ssize_t k
    for k in range(first.shape[0]):
        rows[k] = find_target(rotation_between(first, k, second, k), targets)
    return result


def forget_cached_values():
    """Make every law compute its values anew, since orientations or materials have been changed in place."""
    global n_reorientations
    n_reorientations += 1


cdef class Tabulated(PairLaw):
    """This law looks its values up in a table of shape (n_kinds, n_kinds).

    Phases of one ``kind`` share a row. The diagonal is NaN for a kind with a single phase.
    """

    cdef const int[::1] kind
    cdef const double[:, ::1] table

    def __init__(self, kind, table, double triangle_excess=0, bint couples_absent=True):
        self.kind = kind
        self.table = table
        self.triangle_excess = triangle_excess
        self.couples_absent = couples_absent
        if couples_absent:
            self.min_to_absent = np.nanmin(table, axis=1)[kind]
        else:
            self.min_to_absent = np.ones(len(kind))

    cdef double pair_value(self, int first, int second) except -1:
        """Return the value for this pair of phases."""
        if first == second:
            return 0
        return self.table[self.kind[first], self.kind[second]]


cdef class Misorientation(PairLaw):
    """This law gives the least angle that turns one crystal into the other.

    The angle is π if either has no orientation, which is NaN, or if they are of different ``materials``.
    ``orientations`` has a quaternion for each phase, and ``symmetries`` those of the crystal's rotation group, all with
    the scalar first.

    A table of all pairs would be too large, so values are computed on demand, and kept in a cache in which a new pair
    displaces an old one. Absent phases are not coupled: a distant grain must not appear at a boundary merely because
    its orientation lies between those of the two sides.
    """

    cdef const double[:, ::1] orientations
    cdef const double[:, ::1] symmetries
    cdef const int[::1] materials
    cdef long long[::1] cached_keys
    cdef double[::1] cached_values
    cdef long long cached_at  # the count of reorientations

    def __init__(self, orientations, symmetries, materials=None):
        self.orientations = orientations
        self.symmetries = symmetries
        self.materials = materials
        self.min_to_absent = np.ones(len(orientations))

        # The size is a power of 2 with more than 32 slots for each phase, but at most 2²⁰.
        cache_size = 2 ** min((32 * len(orientations)).bit_length(), 20)
        self.cached_keys = np.full(cache_size, -1, dtype=np.int64)
        self.cached_values = np.empty(cache_size)
        self.cached_at = n_reorientations

    cdef double compute_value(self, int first, int second) except -1:
        """Return the value for a lower and a higher phase, without the cache."""
        return self.compute_angle(first, second)

    cdef double pair_value(self, int first, int second) except -1:
        """Return the value for this pair of phases."""
        if first == second:
            return 0
        if self.cached_at != n_reorientations:
            self.cached_at = n_reorientations
            self.cached_keys[:] = -1

        cdef int lower = min(first, second)
        cdef int higher = max(first, second)
        cdef long long key = (<long long>lower << 32) | higher
        cdef Py_ssize_t mask = self.cached_keys.shape[0] - 1
        cdef Py_ssize_t slot = ((<unsigned long long>key * 0x9E3779B97F4A7C15ULL) >> 40) & mask  # Fibonacci hashing
        if self.cached_keys[slot] != key:
            self.cached_keys[slot] = key
            self.cached_values[slot] = self.compute_value(lower, higher)
        return self.cached_values[slot]

    cdef double compute_angle(self, int first, int second) except -1:
        """Return the misorientation of two phases in radians."""
        cdef const double[:, ::1] group = self.symmetries
        cdef double w, x, y, z
        w, x, y, z = rotation_between(self.orientations, first, self.orientations, second)
        if isnan(w):
            return pi
        if self.materials is not None and self.materials[first] != self.materials[second]:
            return pi

        # Its scalar product with a symmetry is cos(angle/2).
        cdef double cosine = 0
        cdef Py_ssize_t k
        for k in range(group.shape[0]):
            cosine = max(cosine, fabs(w * group[k, 0] + x * group[k, 1] + y * group[k, 2] + z * group[k, 3]))
        return 2 * acos(min(cosine, 1))


cdef class MisorientationLaw(Misorientation):
    """This law is a function of the misorientation, with exceptions. All its values are divided by ``unit``.

    The function is a ``formula`` of the angle over ``high_angle``, or else a ``curve`` with rows of an angle and a
    value. Angles are in degrees. Phases without a misorientation have the value ``general``.

    ``by_type`` has targets for ``find_target``, and a value for each. ``by_pair`` has the kinds and the table of named
    pairs, which come first. In both, a negative value means that there is no exception. ``wetted`` has values by
    the pair of a lower and a higher phase, which override all else.
    """

    cdef Shape shape
    cdef double high_angle, general, unit
    cdef const double[:, ::1] curve
    cdef const double[:, ::1] targets
    cdef const double[::1] target_values
    cdef const int[::1] pair_kind
    cdef const double[:, ::1] pair_table
    cdef dict wetted

    def __init__(
        self, orientations, symmetries, materials, *,
        formula, high_angle, curve, general, by_type, by_pair, wetted, unit,
    ):
        super().__init__(orientations, symmetries, materials)
        self.shape = _SHAPES[formula]
        self.high_angle = high_angle * pi / 180
        self.curve = curve
        self.general = general
        self.targets, self.target_values = by_type or (None, None)
        self.pair_kind, self.pair_table = by_pair or (None, None)
        self.wetted = wetted
        self.unit = unit

    cdef double compute_value(self, int first, int second) except -1:
        if self.wetted and (first, second) in self.wetted:
            return self.wetted[first, second] / self.unit

        cdef double value
        if self.pair_kind is not None:
            value = self.pair_table[self.pair_kind[first], self.pair_kind[second]]
            if value >= 0:
                return value / self.unit

        cdef double angle = self.compute_angle(first, second)
        if angle == pi:
            return self.general / self.unit

        cdef Py_ssize_t target
        if self.targets is not None:
            target = find_target(rotation_between(self.orientations, first, self.orientations, second), self.targets)
            if target >= 0 and self.target_values[target] >= 0:
                return self.target_values[target] / self.unit
        return self.at_angle(angle) / self.unit

    cdef double at_angle(self, double angle) except -1:
        """Return the function's value at this angle in radians."""
        cdef double x = angle / self.high_angle
        if self.shape == READ_SHOCKLEY:
            x = min(max(x, 1e-9), 1)
            return max(x * (1 - log(x)), MIN_TENSION)
        if self.shape == HUMPHREYS:
            return 1 - exp(-5 * x * x * x * x)
        return interpolate(self.curve, angle * 180 / pi)


cdef double interpolate(const double[:, ::1] curve, double x) except -1:
    """Return the value at x of the polyline through these rows of x and y, which is level beyond its ends."""
    cdef Py_ssize_t low = 0
    cdef Py_ssize_t high = curve.shape[0] - 1
    if x >= curve[high, 0]:
        return curve[high, 1]
    if x < curve[low, 0]:
        return curve[low, 1]

    cdef Py_ssize_t middle
    while high - low > 1:
        middle = (low + high) // 2
        if curve[middle, 0] <= x:
            low = middle
        else:
            high = middle
    cdef double share = (x - curve[low, 0]) / (curve[high, 0] - curve[low, 0])
    return curve[low, 1] + share * (curve[high, 1] - curve[low, 1])
