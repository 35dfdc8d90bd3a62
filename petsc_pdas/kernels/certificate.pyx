"""The KKT conditions of a step, at every node and phase."""

from libc.math cimport INFINITY, fabs

import numpy as np


def check(step, reach, const double[::1] product, const double[::1] wish, double tolerance):
    """The residual; the largest change from the anchor; and the nodes and phases at which u = 0 and μ < −tolerance.

    ``reach`` and ``product`` are the state's, and ``wish`` is λ plus the force that is the same everywhere. A phase
    that is absent at and next to a node, in the anchor too, has μ/m = R·u − force − wish − Λ. So those are tried by
    falling wish until a bound clears the rest, and the one that most wants to appear is reported.
    """
    model, stencil, anchor = step.model, step.space.stencil, step.anchor.table
    cdef const int[::1] row = reach.row, start = reach.start, phase = reach.phase
    cdef const int[::1] anchor_row = anchor.row, anchor_start = anchor.start, anchor_phase = anchor.phase
    cdef const double[::1] u = reach.value, anchor_value = anchor.value
    cdef const double[::1] mass = stencil.mass, diagonal = stencil.diagonal
    cdef const double[:, ::1] remainder = model.interaction.remainder, force = model.nodal_force
    cdef double inertia = step.inertia, pull = step.pull, squared = model.epsilon**2
    cdef double scale_of_mass = step.scale_of_mass, scale_of_stiffness = step.scale_of_stiffness
    cdef Py_ssize_t phases = reach.phases

    # λ is free to be as low as it likes for a phase that must have no volume.
    far_wishes = np.where(model.conserved & (model.volumes == 0), -np.inf, wish)
    cdef const double[::1] far_wish = far_wishes
    cdef const Py_ssize_t[::1] by_wish = np.argsort(-far_wishes)
    cdef const double[::1] lowest_coupling = None if remainder is None else np.min(remainder, axis=1)
    cdef bint plain = remainder is None and force is None
    cdef const unsigned char[::1] safe = plain & (pull - inertia + np.asarray(wish) >= far_wishes.max())

    cdef int[::1] seen_at = np.full(phases, -1, dtype=np.int32), here = np.empty(phases, dtype=np.int32)
    cdef double[::1] before = np.zeros(phases), value = np.empty(phases), slope = np.empty(phases)
    cdef double residual = 0, moved = 0, level, total, unit, mu, worst, most, bound, excess, suspect = 0
    cdef Py_ssize_t node, r, e, i, p, count, present, best
    cdef _Pairs wanted = _Pairs()
    for node in range(mass.shape[0]):
        r = row[node]
        if r < phases and anchor_row[node] == r and safe[r]:
            continue

        # The slope over m, without Λ, of the phases that are near or in the anchor.
        for e in range(anchor_start[anchor_row[node]], anchor_start[anchor_row[node] + 1]):
            before[anchor_phase[e]] = anchor_value[e]
        count, unit = 0, squared / mass[node]
        for e in range(start[r], start[r + 1]):
            here[count], value[count], seen_at[phase[e]] = phase[e], u[e], node
            slope[count] = unit * product[e] if r > phases else 0
            count += 1
        for e in range(anchor_start[anchor_row[node]], anchor_start[anchor_row[node] + 1]):
            p = anchor_phase[e]
            if seen_at[p] != node:
                here[count], value[count], slope[count], seen_at[p] = p, 0, 0, node
                count += 1
        level, total, present = 0, 0, 0
        for i in range(count):
            p = here[i]
            slope[i] += inertia * value[i] - pull * before[p] - wish[p]
            if not plain:
                slope[i] += _resistance(remainder, force, node, p, here, value, count)
            moved = max(moved, fabs(value[i] - before[p]))
            before[p] = 0
            level += (value[i] != 0) * slope[i]
            present += value[i] != 0
            total += value[i]
        level /= present
        suspect += 0 * level  # NaN if anything was not finite

        unit = mass[node] / (scale_of_mass * mass[node] + scale_of_stiffness * diagonal[node])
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
            bound += most
        if remainder is not None:
            for i in range(count):
                bound -= value[i] * lowest_coupling[here[i]]
        most, best = 0, -1
        for i in range(phases):
            p = by_wish[i]
            if bound + far_wish[p] <= most:
                break
            if seen_at[p] != node:
                excess = level + far_wish[p] - _resistance(remainder, force, node, p, here, value, count)
                if excess > most:
                    most, best = excess, p
        if unit * most > tolerance:
            wanted.append(node, best)
        residual = max(residual, max(worst, unit * most))
    return residual + suspect, moved, wanted.arrays()


cdef inline double _resistance(
    const double[:, ::1] remainder, const double[:, ::1] force, Py_ssize_t node, Py_ssize_t phase,
    const int[::1] here, const double[::1] value, Py_ssize_t count,
) except? -1:
    """R·u − force for one phase at one node."""
    cdef double total = 0 if force is None else -force[node, phase]
    cdef Py_ssize_t i
    if remainder is not None:
        for i in range(count):
            total += value[i] * remainder[phase, here[i]]
    return total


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
