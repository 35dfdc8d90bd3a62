"""Sums over the pairs of phases that meet at a node: its speed, its drag, its energy, and whether that is convex."""

from libc.math cimport fabs

from ..solver.terms cimport PairLaw

import numpy as np

cdef double PRESENT = 0.02  # a phase with this fraction at or around a node counts in full
cdef double FIRST_SHIFT = 1.0 / 64


def speeds(support, const double[::1] product, stencil, PairLaw tensions, PairLaw mobilities):
    """At each node of ``support``, mobility times tension for the quickest pair that meets there. A mean over the
    pairs would let a slow boundary hold its junctions back."""
    cdef const int[::1] nodes = support.nodes, bounds = support.bounds, phase = support.phase
    cdef const double[::1] u = support.value, diagonal = stencil.diagonal[stencil.pattern[support.nodes]]
    result = np.empty(nodes.shape[0])
    cdef double[::1] out = result, presence = np.empty(support.phases)
    cdef Py_ssize_t mixed, e, other, first
    cdef double quickest, most, both, speed
    for mixed in range(nodes.shape[0]):
        first, quickest, most = bounds[mixed], 0, 0
        for e in range(first, bounds[mixed + 1]):
            presence[e - first] = min(u[e] + fabs(product[e]) / (diagonal[mixed] + 1e-300), PRESENT) + 1e-100
            for other in range(first, e):
                both, speed = presence[e - first] * presence[other - first], mobilities.of(phase[e], phase[other])
                if tensions is not None:
                    speed *= tensions.of(phase[e], phase[other])
                quickest, most = max(quickest, both * speed), max(most, both)
        out[mixed] = quickest / most
    return result


def junction_drags(table, PairLaw tensions, double drag):
    """27·Σ β·u_i·u_j·u_k over i < j < k, at each mixed node. With equal tensions, β is ``drag``. Otherwise it gains
    (largest + least)/middle − 2 of the three tensions, up to 1, and is never negative."""
    cdef const int[::1] bounds = table.bounds, phase = table.phase
    cdef const double[::1] u = table.value
    result = np.zeros(bounds.shape[0] - 1)
    cdef double[::1] out = result
    cdef Py_ssize_t mixed, i, j, k
    cdef double singles, doubles, a, b, c, middle
    for mixed in range(out.shape[0]):
        singles = doubles = 0
        for k in range(bounds[mixed], bounds[mixed + 1]):
            if tensions is None:  # the sums of the fractions before k, and of the products of two of them
                out[mixed] += drag * doubles * u[k]
                singles, doubles = singles + u[k], doubles + singles * u[k]
                continue
            for j in range(bounds[mixed] + 1, k):
                a = tensions.of(phase[j], phase[k])
                for i in range(bounds[mixed], j):
                    b, c = tensions.of(phase[i], phase[k]), tensions.of(phase[i], phase[j])
                    middle = max(min(a, b), min(max(a, b), c))
                    out[mixed] += max(drag + min((a + b + c) / middle - 3, 1), 0) * u[i] * u[j] * u[k]
    return 27 * result


def pair_energies(support, const double[::1] product, stencil, PairLaw tensions):
    """−Σ s_ij·u_i·(L·u)_j and ∫ Σ s_ij·u_i·u_j, over ordered pairs."""
    cdef const int[::1] nodes = support.nodes, bounds = support.bounds, phase = support.phase
    cdef const int[::1] pattern = stencil.pattern
    cdef const double[::1] u = support.value, mass = stencil.mass
    cdef Py_ssize_t mixed, e, other
    cdef double tension, gradient = 0, potential = 0
    for mixed in range(nodes.shape[0]):
        for e in range(bounds[mixed], bounds[mixed + 1]):
            for other in range(bounds[mixed], e):
                tension = tensions.of(phase[e], phase[other])
                gradient -= tension * (u[e] * product[other] + u[other] * product[e])
                potential += 2 * tension * mass[pattern[nodes[mixed]]] * u[e] * u[other]
    return gradient, potential


def shortfalls(support, PairLaw tensions):
    """At each node of ``support``, what all tensions would have to gain for the phases there to have a convex gradient
    energy, to within a factor of 2."""
    cdef const int[::1] bounds = support.bounds, phase = support.phase
    result = np.zeros(bounds.shape[0] - 1)
    cdef double[::1] out = result
    most = np.max(np.diff(bounds), initial=1)
    cdef double[:, ::1] work = np.empty((most, most))
    cdef Py_ssize_t mixed, e, count
    cdef bint repeated
    for mixed in range(out.shape[0]):
        count = bounds[mixed + 1] - bounds[mixed]
        repeated = mixed > 0 and count == bounds[mixed] - bounds[mixed - 1]
        for e in range(bounds[mixed], bounds[mixed + 1]):
            repeated = repeated and phase[e] == phase[e - count]
        if repeated:
            out[mixed] = out[mixed - 1]
            continue
        while not _is_definite(tensions, phase[bounds[mixed]:bounds[mixed + 1]], out[mixed], work):
            out[mixed] = max(2 * out[mixed], FIRST_SHIFT)
    return result


cdef bint _is_definite(PairLaw tensions, const int[::1] phase, double shift, double[:, ::1] work) except -1:
    """Whether −(s + shift) is positive on the differences from the first phase: an LDLᵀ factorisation tells."""
    cdef Py_ssize_t i, j, k
    for i in range(1, phase.shape[0]):
        work[i, 0] = tensions.of(phase[i], phase[0])
        for j in range(1, i + 1):
            work[i, j] = work[i, 0] + work[j, 0] - tensions.of(phase[i], phase[j]) + shift * (1 + (i == j))
            for k in range(1, j):
                work[i, j] -= work[i, k] * work[j, k] / work[k, k]
        if work[i, i] <= 0:
            return False
    return True
