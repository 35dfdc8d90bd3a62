"""Before each step, find from the pairs of phases that touch how quick the quickest is, and how stiff they must be.

Both depend on the state alone, so a restart, or a run on other ranks, takes the same steps.
"""

from dataclasses import replace

import numpy as np

from ..kernels.physics.cold_work import average_by_node
from ..parallel.collectives import global_max
from ..physics.cold_work import MAX_PLAIN_FORCE, STIFFENED_FORCE, Stiffening
from ..physics.pairs import MIN_SPEED
from ..solver.vector.fields import Field
from .flow import Flow
from .model import Pace

_MIN_MOVING_SPEED = 0.05  # A front with less of the fastest front's speed does not count as moving.
_FULL_SPEED = 0.999  # A pair with this share of the quickest possible speed is as good as that.
_MIN_DEPTH = 0.1  # A node is in a front if √(u·(1 − u)) is above this.

# So that β seldom changes, it is rounded up to one of so many steps, and a field's factor to a power of this ratio.
_STEPS_OF_BETA = 16
_FACTOR_RATIO = 1.1


def set_pace(flow: Flow, may_lengthen: bool) -> None:
    """Give the model the pace of a step from the flow's state.

    Without ``may_lengthen``, a step that is not stiffened is no longer than the quickest possible pair allows. A run
    that counts steps needs that, or it would end elsewhere. It is collective.
    """
    model = flow.model
    may_lengthen = may_lengthen and model.pairs.has_uncertain_speed
    max_force = model.annealing.max_field_factor * np.ptp(model.stored_force)
    may_stiffen = max_force > MAX_PLAIN_FORCE[flow.state.space.outline.dim] * model.pairs.min_tension
    if not (may_stiffen or may_lengthen):
        model.pace = None
        return

    # A nucleus may form during any step, and its front must then be as well resolved in time as any other.
    has_unused_nuclei = flow.progress.nuclei < model.annealing.nuclei
    expects_nuclei = has_unused_nuclei and bool(flow.state.volumes[model.is_deformed].any())

    with flow.solver.vector.field_on_tiles(flow.state, model.constraints) as field:
        stiffening = _choose_stiffening(flow, field, expects_nuclei) if may_stiffen else None
        if stiffening is None and (expects_nuclei or not may_lengthen):
            model.pace = None
            return

        pairs = model.pairs if stiffening is None else stiffening.pairs
        max_speed = field.find_max_of_touching(pairs.evaluate_speeds(field.tiling))

    if stiffening is not None and expects_nuclei:
        max_speed = max(max_speed, pairs.max_speed)
    if stiffening is None and not 0 < max_speed < _FULL_SPEED * pairs.max_speed:
        model.pace = None
        return

    max_speed = max(max_speed, MIN_SPEED * pairs.max_speed)
    share = 1.0 if stiffening is None else stiffening.share
    model.pace = Pace(replace(pairs, max_speed=max_speed), max_speed / pairs.max_speed / share, stiffening)


def _choose_stiffening(flow: Flow, field: Field, expects_nuclei: bool) -> Stiffening | None:
    """Return the stiffening that all the fronts need, or None if those that move need none. It is collective."""
    model = flow.model
    tiling = field.tiling
    first, second = tiling.pairs[1].T

    # A pair's load is its force over its tension.
    factor = _find_factor_at_fronts(flow)
    forces = factor * np.abs(model.stored_force[first] - model.stored_force[second])
    loads = forces / model.pairs.evaluate_tensions(tiling)
    nucleus_load = factor * np.ptp(model.stored_force) if expects_nuclei else 0.0

    speeds = model.pairs.evaluate_speeds(tiling) * loads
    moves = speeds > _MIN_MOVING_SPEED * field.find_max_of_touching(speeds)
    moving_load = max(field.find_max_of_touching(loads * moves), nucleus_load)
    if moving_load <= MAX_PLAIN_FORCE[flow.state.space.outline.dim]:
        return None

    max_load = max(field.find_max_of_touching(loads), nucleus_load)
    steps = np.ceil(_STEPS_OF_BETA * max(1 - STIFFENED_FORCE / max_load, 0))
    beta = float(steps / _STEPS_OF_BETA * factor / STIFFENED_FORCE)
    if flow.progress.steps == 0:
        return replace(Stiffening.from_beta(beta, model.pairs, model.stored_force), is_even=True)
    last = model.stiffening
    if last is not None and not last.is_even and last.beta == beta and last.pairs.unstiffened is model.pairs:
        return last  # The tiles have cached its tensions.
    return Stiffening.from_beta(beta, model.pairs, model.stored_force)


def _find_factor_at_fronts(flow: Flow) -> float:
    """Return a bound, of at least 1, on the factor of a field of stored energy around the fronts. It is collective."""
    model = flow.model
    state = flow.state
    if "stored_nearby" not in model.nodal:
        return 1.0

    # The first state may have sharp fronts, on which no node is mixed.
    is_at_front = average_by_node(state.table, model.stored_force, state.space.size)[1] > _MIN_DEPTH
    largest = global_max(state.space.comm, model.nodal["stored_nearby"][is_at_front | (flow.progress.steps == 0)])
    return float(_FACTOR_RATIO ** np.ceil(np.log(max(largest, 1)) / np.log(_FACTOR_RATIO) - 1e-6))
