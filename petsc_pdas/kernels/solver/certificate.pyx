"""The KKT conditions of a step, at every node and phase."""

from libc.math cimport INFINITY, fabs

from ..physics.laws cimport PairLaw
from ..physics.wetting cimport Wetting

import numpy as np


def check(step, support, const double[::1] product, const double[::1] multiplier, double tolerance):
    """The residual; the largest change from the anchor; and the nodes and phases at which u = 0 and μ < −tolerance.

    ``support`` and ``product`` are the state's, and ``multiplier`` is λ plus the force that is the same everywhere. A phase
    that is absent at and next to a node, in the anchor too, depends on the node only through R·u, the tensions, the
    walls and the force. So those are tried by falling multiplier until a bound clears the rest, and the one that most
    wants to appear is reported.
    """
    model, stencil, anchor = step.model, step.space.stencil, step.anchor.table
    cdef const int[::1] row = support.row, start = support.start, phase = support.phase
    cdef const int[::1] anchor_row = anchor.row, anchor_start = anchor.start, anchor_phase = anchor.phase
    cdef const double[::1] u = support.value, anchor_value = anchor.value
    cdef const int[::1] pattern = stencil.pattern
    cdef const double[::1] masses = stencil.mass, diagonal = stencil.diagonal
    cdef const double[:, ::1] remainder = model.interaction.remainder, force = model.nodal_force
    cdef const double[::1] drag = step.drag, proximal = step.proximal
    cdef PairLaw tensions = model.tensions
    cdef Wetting wetting = step.wetting
    cdef double force_factor = 1 / model.unit
    cdef double inertia = step.inertia, pull = step.pull, squared = model.epsilon**2
    cdef double scale_of_mass = step.scale_of_mass, scale_of_stiffness = step.scale_of_stiffness
    cdef Py_ssize_t phases = support.phases

    far_wishes = model.far_wishes(multiplier)
    cdef const double[::1] far_wish = far_wishes
    cdef const Py_ssize_t[::1] by_wish = np.argsort(-far_wishes)
    cdef const double[::1] lowest_coupling = None if remainder is None else np.min(remainder, axis=1)
    cdef bint plain = remainder is None and force is None
    resistance = pull - inertia if tensions is None else np.asarray(tensions.least_to_absent)
    cdef const unsigned char[::1] safe = plain & (resistance + np.asarray(multiplier) >= far_wishes.max()) | model.fixed

    cdef int[::1] seen_at = np.full(phases, -1, dtype=np.int32), here = np.empty(phases, dtype=np.int32)
    cdef double[::1] before = np.zeros(phases), value = np.empty(phases), slope = np.empty(phases)
    cdef double[::1] own = np.empty(phases)
    cdef double residual = 0, moved = 0, level, total, unit, mu, worst, most, bound, excess, suspect = 0
    cdef double mass, extra, overlap
    cdef Py_ssize_t node, r, e, i, p, count, present, best
    cdef _Pairs wanted = _Pairs()
    for node in range(pattern.shape[0]):
        r = row[node]
        if r < phases and anchor_row[node] == r and safe[r]:
            continue

        mass = masses[pattern[node]]
        # The slope over m, without Λ, of the phases that are near or in the anchor.
        for e in range(anchor_start[anchor_row[node]], anchor_start[anchor_row[node] + 1]):
            before[anchor_phase[e]] = anchor_value[e]
        count, unit = 0, squared / mass
        for e in range(start[r], start[r + 1]):
            here[count], value[count], seen_at[phase[e]] = phase[e], u[e], node
            slope[count] = unit * product[e] if r > phases else 0
            count += 1
        for e in range(anchor_start[anchor_row[node]], anchor_start[anchor_row[node] + 1]):
            p = anchor_phase[e]
            if seen_at[p] != node:
                here[count], value[count], slope[count], seen_at[p] = p, 0, 0, node
                count += 1
        extra = 0 if drag is None else drag[node]
        for i in range(count):
            slope[i] += (inertia + extra) * value[i] - (pull + extra) * before[here[i]]
        if tensions is not None:
            for i in range(count):
                own[i] = slope[i]
            for i in range(count):
                for e in range(i):
                    overlap = 1 - tensions.of(here[i], here[e])
                    slope[i] += overlap * own[e]
                    slope[e] += overlap * own[i]
            if proximal is not None:
                extra += proximal[node]
                for i in range(count):
                    slope[i] += proximal[node] * (value[i] - before[here[i]])
        level, total, present = 0, 0, 0
        for i in range(count):
            p = here[i]
            slope[i] -= multiplier[p]
            if not plain:
                slope[i] += _resistance(remainder, force, force_factor, node, p, here, value, count)
            if wetting is not None:
                slope[i] += wetting.slope(node, p, before[p])
            moved = max(moved, fabs(value[i] - before[p]))
            before[p] = 0
            level += (value[i] != 0) * slope[i]
            present += value[i] != 0
            total += value[i]
        level /= present
        suspect += 0 * level  # NaN if anything was not finite

        unit = mass / ((scale_of_mass + extra) * mass + scale_of_stiffness * diagonal[pattern[node]])
        worst = fabs(total - 1)
        for i in range(count):
            mu = unit * (slope[i] - level)
            worst = max(worst, fabs(min(value[i], mu)))
            if mu < -tolerance and value[i] == 0:
                wanted.append(node, here[i])

        bound = level
        if force is not None:
            most = -INFINITY
            for p in range(phases):
                most = max(most, force[node, p])
            bound += most * force_factor
        if remainder is not None:
            for i in range(count):
                bound -= value[i] * lowest_coupling[here[i]]
        if wetting is not None:
            bound -= wetting.least_slope(node)
        if tensions is not None and tensions.couples_absent:
            # With the triangle inequality this bound is met exactly, up to the node's own residual.
            bound += _most_overlap(tensions, here, own, count) - min(1.01 * worst + 1e-15, tolerance) / unit
        most, best = 0, -1
        for i in range(phases):
            p = by_wish[i]
            if bound + far_wish[p] <= most:
                break
            if seen_at[p] != node:
                excess = level + far_wish[p] - _resistance(remainder, force, force_factor, node, p, here, value, count)
                if wetting is not None:
                    excess -= wetting.slope(node, p, 0)
                if tensions is not None:
                    overlap = 0
                    for e in range(count):
                        overlap += (1 - tensions.of(p, here[e])) * own[e]
                    # A distant grain gains nothing from a like orientation. It can lose by it, as next to a wall:
                    # the step would then keep it out, so it must not be asked for.
                    excess -= overlap if tensions.couples_absent else max(overlap, 0)
                if excess > most:
                    most, best = excess, p
        if unit * most > tolerance:
            wanted.append(node, best)
        residual = max(residual, max(worst, unit * most))
    return residual + suspect, moved, wanted.arrays()


cdef inline double _resistance(
    const double[:, ::1] remainder, const double[:, ::1] force, double force_factor, Py_ssize_t node,
    Py_ssize_t phase, const int[::1] here, const double[::1] value, Py_ssize_t count,
) except? -1:
    """R·u − force for one phase at one node."""
    cdef double total = 0 if force is None else -force_factor * force[node, phase]
    cdef Py_ssize_t i
    if remainder is not None:
        for i in range(count):
            total += value[i] * remainder[phase, here[i]]
    return total


cdef double _most_overlap(PairLaw tensions, const int[::1] here, const double[::1] own, Py_ssize_t count) except? -1:
    """A bound on −Σ (1 − s_kj)·own_j, over every phase k that is not here. No k can be close to both of the two
    phases that count most, unless they are close to each other."""
    cdef Py_ssize_t i, first = -1, second = -1
    cdef double total = 0, spare
    for i in range(count):
        if own[i] < 0:
            total -= own[i] * (1 - tensions.least_to_absent[here[i]])
            if first < 0 or own[i] < own[first]:
                first, second = i, first
            elif second < 0 or own[i] < own[second]:
                second = i
    if second < 0:
        return total
    spare = tensions.of(here[first], here[second]) - tensions.wetting
    spare -= tensions.least_to_absent[here[first]] + tensions.least_to_absent[here[second]]
    return total + own[second] * max(spare, 0)


cdef class _Pairs:
    """A growing list of nodes and phases."""

    cdef int[:, ::1] pairs
    cdef Py_ssize_t size

    def __init__(self):
        self.pairs = np.empty((64, 2), dtype=np.int32)

    cdef append(self, int node, int phase):
        if self.size == self.pairs.shape[0]:
            self.pairs = np.tile(self.pairs, (2, 1))
        self.pairs[self.size, 0], self.pairs[self.size, 1] = node, phase
        self.size += 1

    cdef arrays(self):
        return tuple(np.asarray(self.pairs)[:self.size].T.copy())
