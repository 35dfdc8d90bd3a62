"""What a step adds to the inertia of single nodes: for mobilities and junctions, and so that the energy falls."""

import numpy as np

from ..kernels.physics.pairs import junction_drags, shortfalls, speeds
from ..physics.model import Model
from .state import State

HIGHEST_LEVEL = 8
_SLOWEST = 1e-6  # of the quickest pair
_WALL_WEIGHT = 0.5  # times the spread of a wall's γ. Three times this outweighs the curvature of any contact line
_EVERYWHERE_FROM = 5  # the regularisation level from which junctions and walls alone are no longer suspected


def drag(model: Model, state: State, pull: float) -> np.ndarray | None:
    """A node whose pair has the share r of the quickest one's speed has 1/r times the pull. Collective.

    A diffuse junction holds less interface than the three films that it stands for, so it would resist too little,
    and every grain would move too fast. So its pull has the further factor 1 + 27·Σ β·v_i·v_j·v_k, summed over
    i < j < k, which is 1 wherever only two phases meet. With equal tensions, β is the model's ``junction_drag``.
    """
    if model.mobilities is None and not model.junction_drag:
        return None
    factor, table = np.ones(state.space.size), state.table
    if model.junction_drag:
        factor[table.nodes] += junction_drags(table, model.tensions, model.junction_drag)
    if model.mobilities is not None:
        speed = speeds(*state.support, state.space.stencil, model.tensions, model.mobilities) / model.top_speed
        factor[state.support[0].nodes] /= np.clip(speed, _SLOWEST, 1)
    return pull * (factor - 1)


def proximal(model: Model, state: State, pull: np.ndarray | float, regularisation: int) -> np.ndarray | None:
    """A pull towards the anchor that is alike in all directions. Collective.

    Without ``regularisation``, it is only where the tensions of the phases that meet are not convex. Each degree of
    regularisation level gives four times as much on the walls, and from the second on at junctions.
    """
    if model.definite and not regularisation:
        return None
    space, near = state.space, state.support[0]
    share = np.zeros(space.size)  # of a node's stiffest mode
    if not model.definite:
        share[near.nodes] = shortfalls(near, model.tensions)
    if regularisation > 1 and model.tensions is not None:
        share[near.nodes[np.diff(near.bounds) > 2] if regularisation < _EVERYWHERE_FROM else slice(None)] += 4.0 ** (
            regularisation - 4
        )
    result = share * (pull + space.stiffness_bound * model.epsilon**2 * space.stencil.stiffness_over_mass(slice(None)))
    if regularisation and model.walls is not None:
        result[model.walls.nodes] += _WALL_WEIGHT * 4.0 ** (regularisation - 1) * model.walls.spread
    return result
