"""Go straight to a local minimum of the energy, by the longest steps with Nesterov's momentum."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..errors import NotConvex, SolveError
from ..parallel.petsc_tools import logged
from ..solver.iterate import Controls, Work
from ..solver.point import Extrapolated, Point
from .flow import LONGEST_STEP, Flow
from .history import Row
from .regularisation import MAX_TIER, next_tier
from .state import State
from .wetted_pairs import lower_wetted_tensions

# The first iterations are perturbed, since symmetric data would otherwise end on a saddle point.
_PERTURBED_ITERATIONS = 3
_NOISE_AMPLITUDE = 0.2

_EXACT_RESIDUAL_BELOW = 1.5  # Below this multiple of the tolerance, the stationarity is computed and not estimated.
_FORCING_TERM = 0.3  # An inexact solve's tolerance is this share of the stationarity.


class _Attempt(NamedTuple):
    """An attempt is one way to take an iteration's step."""

    u_old: Point
    momentum_steps: int  # the number of iterations that its momentum comes from
    controls: Controls
    tier: int  # of regularisation


@logged("PDASStep")
def steady_iteration(flow: Flow, tolerance: float) -> Row:
    """Take one iteration towards a steady state, and return its row of the history.

    The first attempt that lowers the energy is accepted. ``tolerance`` is the stationarity at which the run will stop.
    It is collective.
    """
    work = Work()
    flow.approach_volumes()
    lower_wetted_tensions(flow)
    row = None
    while row is None:
        row = _try_iteration(flow, tolerance, work)
    return row


def _try_iteration(flow: Flow, tolerance: float, work: Work) -> Row | None:
    """Take the iteration, or return None if the flow has moved to another mesh for it."""
    model = flow.model
    progress = flow.progress
    energy_before = flow.energy

    rejections = 0
    for attempt in _generate_attempts(flow):
        step = flow.step_programme(attempt.u_old, LONGEST_STEP * model.epsilon**2, attempt.tier)
        extrapolation = 1.0 if attempt.momentum_steps else 0.0
        try:
            solution = flow.solve(step, attempt.controls, extrapolation, work)
        except NotConvex as error:
            next_tier(model, attempt.tier, error)  # This raises if no tier can help. The attempts choose the next.
            rejections += 1
            continue
        assert solution is not None
        if flow.follow(cast(State, solution.point)):
            return None

        measures = flow.measure(solution.point, solution.certificate)
        if measures.energy <= energy_before:
            break
        is_plain_time_step = attempt.u_old is flow.state and attempt.controls is flow.controls
        if is_plain_time_step and not flow.is_energy_increase(measures.energy):
            break
        rejections += 1
    else:
        raise SolveError("the energy rises, however much the step is damped")

    progress.run_up = attempt.momentum_steps + 1 if flow.is_feasible else 0

    # The estimate costs nothing, so the true residual is computed only near the end.
    progress.stationarity = step.b.rhs_coefficient * solution.certificate.change
    if progress.stationarity < _EXACT_RESIDUAL_BELOW * tolerance:
        progress.stationarity = flow.certify_steady_state(solution.point, solution.lam).residual

    row = {"time": np.nan, "physical_time": np.nan, "dt": np.nan, "rejections": rejections}
    return flow.accept(solution, measures, work) | row


def _generate_attempts(flow: Flow) -> Iterator[_Attempt]:
    """Yield the attempts at an iteration, from the boldest to the safest."""
    momentum_steps = flow.progress.run_up
    inexact = _inexact_controls(flow)
    # A step that may overshoot is damped from the start, since there is no clock that a proximal term could slow.
    first_tier = 1 if flow.model.may_overshoot else 0

    if flow.progress.steps < _PERTURBED_ITERATIONS:
        yield _Attempt(flow.state.with_noise(_NOISE_AMPLITUDE), 0, inexact, first_tier)
    elif momentum_steps and flow.previous is not None:
        momentum = momentum_steps / (momentum_steps + 3)
        yield _Attempt(Extrapolated(flow.state, flow.previous, momentum), momentum_steps, inexact, first_tier)

    yield _Attempt(flow.state, 0, inexact, first_tier)

    for tier in range(first_tier, MAX_TIER + 1):
        yield _Attempt(flow.state, 0, flow.controls, tier)


def _inexact_controls(flow: Flow) -> Controls:
    """Return controls with a looser tolerance, if the method allows that.

    Far from the minimum, a step need only be accurate relative to how far it goes.
    """
    if flow.solver.method.always_exact:
        return flow.controls

    # This is the largest K_jj/m, by which a KKT residual is divided.
    max_diagonal = 1 + flow.model.epsilon**2 * flow.state.space.max_stiffness_over_mass
    loose_tolerance = _FORCING_TERM * min(flow.progress.stationarity, 1.0) / max_diagonal
    return replace(flow.controls, tolerance=max(flow.controls.tolerance, loose_tolerance))
