"""Proximal terms ½·m_j·p_j·|u_j − v_j|², which keep a step convex and make its energy fall.

Unequal tensions can make a step's Hessian indefinite, and walls, which are taken explicitly, can make it overshoot. A
proximal term cures both, but slows its nodes for that step. So a step starts at the *level* 0, which has one only
where the tensions are known to need it. Each time that the step fails, it is taken again at the next level:

    level 1 and up    on the walls
    level 2 and up    also at junctions
    level 5 and up    everywhere

Each level has four times the weight of the last.
"""

import numpy as np

from ..errors import SolveError
from .model import Model
from .state import State

HIGHEST_LEVEL = 8
_AT_JUNCTIONS_FROM, _EVERYWHERE_FROM = 2, 5
_WALL_WEIGHT = 0.5  # times the spread of a wall's γ. Three times this outweighs the curvature of any contact line


def proximal_weights(model: Model, anchor: State, pull: np.ndarray | float, level: int) -> np.ndarray | None:
    """p at each node, or None for 0. Collective."""
    if model.pairs.is_convex and not level:
        return None
    space, near = anchor.space, anchor.support[0]
    share = model.pairs.convexity_shortfalls(anchor)  # of the largest eigenvalue that K/m can have at the node
    if level >= _AT_JUNCTIONS_FROM and model.pairs.tensions is not None:
        where = near.nodes[np.diff(near.bounds) > 2] if level < _EVERYWHERE_FROM else slice(None)
        share[where] += 4.0 ** (level - 4)
    weights = share * (pull + space.stiffness_bound * model.epsilon**2 * space.stencil.stiffness_over_mass(slice(None)))
    if level and model.walls is not None:
        weights[model.walls.nodes] += _WALL_WEIGHT * 4.0 ** (level - 1) * model.walls.spread
    return weights


def next_level(model: Model, level: int, failure: SolveError) -> int:
    """The level at which to try again. If no proximal term can help, the failure is raised."""
    if level == HIGHEST_LEVEL or not model.may_raise_energy:
        raise failure
    return level + 1
