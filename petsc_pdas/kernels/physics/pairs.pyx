"""Check whether the tensions of the phases that meet at a node give a convex energy, or make them do so."""

from libc.math cimport pow

from ..solver.terms cimport PairLaw

import numpy as np

cdef double FIRST_SHIFT = 1.0 / 64
cdef double MARGIN = 0.1  # Tensions are safe if they would still be convex with this share of the least taken from all.
cdef double ALMOST_ONE = 1 - 1e-6

# A detour over the tensions a and b costs (aᵖ + bᵖ)^(1/p). These p are tried in turn. With p = 1, a third phase could
# spread along a boundary for free. With a large p the cost is max(a, b), and such tensions are always convex.
POWERS = (1.25, 1.5, 2, 4, np.inf)


def compute_shortfalls(support, PairLaw tensions):
    """Return what all tensions would have to gain for a convex gradient energy, at each mixed node of ``support``.

    Only the phases that the table ``support`` has at the node count. The result is right to within a factor of 2.
    """
    cdef const int[::1] bounds = support.bounds
    cdef const int[::1] phase = support.phase
    result = np.zeros(bounds.shape[0] - 1)
    cdef double[::1] shift = result
    max_phases = np.max(np.diff(bounds), initial=1)
    cdef double[:, ::1] s = np.zeros((max_phases, max_phases))
    cdef double[:, ::1] workspace = np.empty((max_phases, max_phases))

    cdef Py_ssize_t mixed, count
    for mixed in range(shift.shape[0]):
        if _repeats_phases(bounds, phase, mixed):
            shift[mixed] = shift[mixed - 1]
            continue

        count = bounds[mixed + 1] - bounds[mixed]
        _fill_tensions(tensions, phase, bounds[mixed], count, s)
        while not _is_definite(s, count, shift[mixed], workspace):
            shift[mixed] = max(2 * shift[mixed], FIRST_SHIFT)
    return result


def find_wetted_pairs(support, PairLaw tensions):
    """Return the tensions that must be lowered to their detours' costs for a convex gradient energy at each node.

    Only the phases that the table ``support`` has at a node count. Each row of the result has a lower phase, a higher
    phase, and their new tension.
    """
    cdef const int[::1] bounds = support.bounds
    cdef const int[::1] phase = support.phase
    max_phases = np.max(np.diff(bounds), initial=1)
    cdef double[:, ::1] s = np.zeros((max_phases, max_phases))
    cdef double[:, ::1] workspace = np.empty((max_phases, max_phases))
    lowered = {}

    cdef Py_ssize_t mixed, start, count, i, j
    cdef int first, second
    cdef double shift
    for mixed in range(bounds.shape[0] - 1):
        start = bounds[mixed]
        count = bounds[mixed + 1] - start
        if count < 3 or _repeats_phases(bounds, phase, mixed):
            continue
        shift = -MARGIN * _fill_tensions(tensions, phase, start, count, s)
        if _is_definite(s, count, shift, workspace):
            continue

        for power in POWERS:
            _take_detours(s, count, power)
            if _is_definite(s, count, shift, workspace):
                break
        for i in range(count):
            for j in range(i):
                first = min(phase[start + i], phase[start + j])
                second = max(phase[start + i], phase[start + j])
                if s[i, j] < ALMOST_ONE * tensions.pair_value(first, second):
                    lowered[first, second] = min(s[i, j], lowered.get((first, second), s[i, j]))
    return np.array([(*pair, value) for pair, value in lowered.items()]).reshape(-1, 3)


cdef bint _repeats_phases(const int[::1] bounds, const int[::1] phase, Py_ssize_t mixed) except -1:
    """Tell whether a mixed node has the same phases as the one before, and so the same result."""
    cdef Py_ssize_t count = bounds[mixed + 1] - bounds[mixed]
    if mixed == 0 or count != bounds[mixed] - bounds[mixed - 1]:
        return False

    cdef Py_ssize_t entry
    for entry in range(bounds[mixed], bounds[mixed + 1]):
        if phase[entry] != phase[entry - count]:
            return False
    return True


cdef double _fill_tensions(
    PairLaw tensions, const int[::1] phase, Py_ssize_t start, Py_ssize_t count, double[:, ::1] s
) except -1:
    """Fill in the matrix s of the tensions between ``count`` phases from ``start`` on, and return the least."""
    cdef double least = 1
    cdef Py_ssize_t i, j
    for i in range(count):
        for j in range(i):
            s[i, j] = tensions.pair_value(phase[start + i], phase[start + j])
            s[j, i] = s[i, j]
            least = min(least, s[i, j])
    return least


cdef int _take_detours(double[:, ::1] s, Py_ssize_t count, double power) except -1:
    """Lower each tension to the cost of its cheapest path through other phases, by Floyd and Warshall's method."""
    cdef Py_ssize_t i, j, k
    cdef double longer, ratio
    for k in range(count):
        for i in range(count):
            for j in range(i):
                longer = max(s[i, k], s[k, j])
                if longer < s[i, j]:
                    ratio = min(s[i, k], s[k, j]) / longer
                    s[i, j] = min(s[i, j], longer * pow(1 + pow(ratio, power), 1 / power))
                    s[j, i] = s[i, j]
    return 0


cdef bint _is_definite(const double[:, ::1] s, Py_ssize_t count, double shift, double[:, ::1] factor) except -1:
    """Tell whether −(s + shift) is positive definite on the differences from the first of ``count`` phases.

    It is so if all pivots of an LDLᵀ factorisation are positive. That overwrites ``factor``.
    """
    cdef Py_ssize_t i, j, k
    cdef double shift_term
    for i in range(1, count):
        for j in range(1, i + 1):
            shift_term = 2 * shift if i == j else shift
            factor[i, j] = s[i, 0] + s[j, 0] - s[i, j] + shift_term
            for k in range(1, j):
                factor[i, j] -= factor[i, k] * factor[j, k] / factor[k, k]
        if factor[i, i] <= 0:
            return False
    return True
