"""Take a time step, under the paper's step control."""

from typing import cast

import numpy as np

from ..errors import NotConvex, SolveError, notify
from ..parallel.collectives import global_count
from ..parallel.petsc_tools import logged
from ..solver.iterate import Work
from ..solver.programme import Programme
from .flow import Flow, Progress
from .history import Row
from .nucleation import place_further_nuclei
from .pace import set_pace
from .regularisation import JUNCTION_TIER, compute_tier_shortfalls, next_tier
from .state import State
from .wetted_pairs import lower_wetted_tensions

# By the paper's rule, τ grows by a tenth after a step of fewer than 5 active sets, and is halved for more than 10.
_GROW_BELOW_ACTIVE_SETS = 5
_GROWTH_FACTOR = 1.1
_MAX_ACTIVE_SETS = 10

_MAX_HALVINGS = 12  # After that, τ is not the cause of the many active sets, and the step is left to converge.
_MAX_EXTRAPOLATION = 2.0
_ALMOST_ONE = 1 - 1e-9  # Two steps with this ratio differ only by rounding.


def prepare_step(flow: Flow, may_lengthen: bool) -> None:
    """Bring the flow to the state from which its next step starts, and call ``set_pace``. It is collective."""
    flow.approach_volumes()
    place_further_nuclei(flow)
    lower_wetted_tensions(flow)
    set_pace(flow, may_lengthen)


@logged("PDASStep")
def advance(
    flow: Flow,
    longest: float,
    controlled: bool = False,
    adapt: bool = False,
    tau_max: float = np.inf,
    mark: float = np.inf,
) -> Row:
    """Take one time step after ``prepare_step``, and return its row of the history.

    The step has the length ``longest``, or if ``controlled`` the current τ where that is shorter. With ``adapt``, τ
    follows the paper's rule, up to ``tau_max``. ``mark`` is the physical time at which a step of ``longest`` ends. It
    is collective.
    """
    model = flow.model
    progress = flow.progress
    work = Work()
    # Unless the system is assembled, the number of active sets says more about the engine than about τ.
    counts_active_sets = adapt and flow.solver.is_assembled

    # Each pass but the last halves τ, raises the tier of regularisation or refines the mesh, and all have a bound.
    halvings = 0
    tier = 0
    while True:
        tau = longest
        if controlled and progress.tau < longest * _ALMOST_ONE:
            tau = progress.tau
        physical_step = model.physical_step(tau)
        span = model.clock.span(flow.state.space, progress.physical_time, physical_step, mark)
        if span.length < physical_step:
            physical_step = span.length
            tau = model.paper_step(physical_step)
        # Cold phases could not jump to their target volumes, so a step that must do that has no shares.
        shares = span.shares if span.shares is not None and flow.is_feasible else None
        step = flow.step_programme(flow.state, tau, tier, shares)

        may_halve = counts_active_sets and flow.is_feasible and halvings < _MAX_HALVINGS
        max_active_sets = _MAX_ACTIVE_SETS if may_halve else None
        extrapolation = _extrapolation_factor(progress, physical_step)
        try:
            solution = flow.solve(step, flow.controls, extrapolation, work, max_active_sets)
        except NotConvex as error:
            tier = next_tier(model, tier, error)
            continue
        if solution is None:
            progress.tau = tau / 2
            halvings += 1
            continue
        if flow.follow(cast(State, solution.point)):
            continue

        measures = flow.measure(solution.point, solution.certificate)
        if not flow.is_energy_increase(measures.energy):
            break
        tier = next_tier(model, tier, SolveError("the energy rises, however much the step is damped"))

    _warn_of_slowed_junctions(flow, step, tier)

    was_easy = work.active_sets < _GROW_BELOW_ACTIVE_SETS or not counts_active_sets
    was_full_length = tau >= progress.tau * _ALMOST_ONE
    if adapt and was_easy and was_full_length:
        progress.tau = min(_GROWTH_FACTOR * progress.tau, tau_max)

    progress.time += tau
    progress.last_step_start = progress.physical_time
    progress.physical_time = span.end
    progress.last_physical_step = physical_step
    # At the solution, the energy's gradient balances rhs_coefficient·(u − u_old).
    progress.stationarity = step.b.rhs_coefficient * solution.certificate.change

    row = {"time": progress.time, "physical_time": progress.physical_time, "dt": tau, "rejections": halvings + tier}
    return flow.accept(solution, measures, work) | row


def _extrapolation_factor(progress: Progress, physical_step: float) -> float:
    """Return the multiple of the last step's change that the first guess adds to the state."""
    if not progress.last_physical_step:
        return 0.0
    return min(physical_step / progress.last_physical_step, _MAX_EXTRAPOLATION)


def _warn_of_slowed_junctions(flow: Flow, step: Programme, tier: int) -> None:
    """Warn, once in a run, if the step's proximal term slows junctions. It is collective."""
    if flow.has_slowed_junctions or step.K.proximal is None:
        return
    shortfalls = compute_tier_shortfalls(flow.model, flow.state, tier)
    if tier >= JUNCTION_TIER or global_count(step.graph.comm, shortfalls > 0):
        flow.has_slowed_junctions = True
        notify(
            f"from step {flow.progress.steps + 1} on, some junctions are slowed to keep the steps convex, since their "
            "tensions differ so much. The physical time is then too long, and how such a junction splits can depend on "
            "the mesh and the engine"
        )
