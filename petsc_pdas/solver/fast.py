"""The default method: sweeps find the active set, and warm, inexact solves finish what they leave."""

import numpy as np

from ..errors import SolveError
from ..flow.state import State
from ..flow.step import Step
from ..kernels.tables import sampled
from ..parallel.collectives import count
from .band import Band, grown
from .face import Face
from .iterate import NEGATIVE, Iterate, Solution
from .safeguard import descend
from .sweeps import room_for, sweep

_PATIENCE = 60  # active sets before the safeguard
_MOST_REFINEMENTS = 40
_ROUGH = 1 / 100  # the reduction of the residual while the set is still changing
_SETTLED = 100  # after so few changes, the next set is likely to be the last
# Sweeps for each cell across an interface. With λ to find, more of them give no better set than a rough solve.
_SWEEPS_PER_CELL, _SWEEPS_PER_CELL_WITHOUT_LAMBDA = 0.7, 1.7
_MOST_SWEEPS = 100
_WORTH_OF_A_SOLVE = 14  # in sweeps over the whole band
_WORTH_OF_A_SET = 40  # in sweeps around a few changes
_ACCURATE_BELOW = 13  # cells across an interface; above that, a residual leaves a larger error in u
_SMALL_MESH = 2000  # nodes; overheads set the cost there, so one more digit is all but free


class FastMethod:
    exact_steps = False

    def first_band(self, step: Step, start: State, older: State | None, trend: float) -> tuple[Band, np.ndarray]:
        """The first guess goes on from ``older`` through ``start``, ``trend`` times as far again. The band has one
        layer around the interface, and more where a front is moving quickly."""
        table = start.take_support()
        if older is None:
            u = table.own.copy()
        else:
            guess = sampled(older.table, table)
            arrived = np.flatnonzero((guess == 0) & (table.own > 0))
            seeds, layers, _ = room_for(step, table, arrived, trend**2 * table.own[arrived])
            guess -= table.own
            guess *= -trend
            guess += table.own
            table, moved = grown(step.space, table, seeds, layers)
            u = table.own.copy()
            u[moved] = guess
        return Band(step, table, start.volumes, start is step.anchor), u

    def minimise(self, iterate: Iterate, limit: int | None) -> Solution | None:
        step, work = iterate.step, iterate.work
        iterate.goal = goal_for(step, iterate.goal)
        # Sweeps hold λ fixed. Where no volume is kept there is none to find, so they can finish the step.
        no_lambda = not step.model.conserved.any()
        per_cell = _SWEEPS_PER_CELL_WITHOUT_LAMBDA if no_lambda else _SWEEPS_PER_CELL
        sweeps = min(2 + int(per_cell * step.resolution), _MOST_SWEEPS)
        if count(iterate.comm, iterate.u <= 0):
            at_rest = sweep(iterate, sweeps, iterate.goal, more=no_lambda * _WORTH_OF_A_SOLVE)
            if no_lambda and at_rest and (solution := iterate.certified()):
                work.sets = 1
                return solution

        changes, sweeping = np.inf, True
        while work.sets < _PATIENCE:
            if work.sets == limit:
                return None
            face = iterate.next_face()
            if face is None:
                break
            likely_last = no_lambda or changes <= _SETTLED or not count(iterate.comm, ~iterate.free)
            residual, free = _solve_until_set_changes(iterate, face, likely_last)
            changed = free != iterate.free
            changes, before = count(iterate.comm, changed), changes
            sweeping &= changes < before / 2  # sweeps pay only while the changes fall quickly
            finished = not changes
            if changes and sweeping:
                around = iterate.band.table.mixed_ids(np.flatnonzero(changed))
                may_finish = no_lambda and residual <= iterate.goal
                at_rest = sweep(iterate, sweeps, max(residual, iterate.goal), around, may_finish * _WORTH_OF_A_SET)
                finished = may_finish and at_rest
            elif changes:
                iterate.free = free
            if finished and (solution := iterate.certified()):
                return solution
        return descend(iterate)


def goal_for(step: Step, goal: float) -> float:
    """A lower residual to aim for, where the tolerance alone would leave u less accurate than usual."""
    factor = min(1.0, _ACCURATE_BELOW / step.resolution) * (0.1 if step.space.outline.sites < _SMALL_MESH else 1.0)
    return max(goal * factor, min(goal, -NEGATIVE))


def _solve_until_set_changes(iterate: Iterate, face: Face, likely_last: bool) -> tuple[float, np.ndarray]:
    """Solve on a face, more and more accurately while its set repeats. Returns the residual and the next set."""
    residual = iterate.measure(face)
    for _ in range(_MOST_REFINEMENTS):
        if residual > iterate.goal:
            rtol = iterate.rtol_for(residual)
            iterate.work.krylov.append(iterate.solve(face, rtol if likely_last else max(rtol, _ROUGH)))
            residual, likely_last = iterate.measure(face), True
        free = face.unknowns.next_free(iterate.u, iterate.slope, iterate.band.scale, NEGATIVE, iterate.goal)
        if residual <= iterate.goal or count(iterate.comm, free != iterate.free):
            return residual, free
    raise SolveError(f"the linear solver stalls at a KKT residual of {residual:.1e}")
