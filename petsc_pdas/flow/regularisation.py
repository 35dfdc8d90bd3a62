"""Proximal terms keep a step convex, and make its energy fall.

The term at the node j is ½·m_j·p_j·|u_j − v_j|², where m is the lumped mass, p is a weight, and v is u_old.

Unequal tensions can make a step's Hessian indefinite. Walls and the inclination, which are taken explicitly, can make
it overshoot. A proximal term cures both, but slows its nodes for that step. So a step starts at *tier* 0, which has one
only where the phases of u_old need it. The step fails if its energy rises, or if phases meet in its result that need
more. It is then taken again at the next tier:

    tier 1 and up    for the explicit terms; and wherever the phases within 2, 4 and then 8 layers of nodes need it
    tier 2 and up    also at junctions
    tier 5 and up    everywhere

Each tier has four times the weight of the last.
"""

import numpy as np

from ..errors import NotConvex, SolveError
from ..parallel.collectives import global_count
from ..parallel.graph import Graph
from ..solver.point import Point
from ..solver.programme import Programme
from .model import Model

JUNCTION_TIER = 2
_EVERYWHERE_TIER = 5
MAX_TIER = 8

_MAX_LAYERS = 8
_WEIGHT_GROWTH = 4.0


def compute_tier_shortfalls(model: Model, u_old: Point, tier: int) -> np.ndarray:
    """Return at each node what the tensions lack for convexity, among the phases within this tier's layers.

    It is collective.
    """
    layers = min(2**tier, _MAX_LAYERS) if tier > 0 else 0
    return model.pairs.convexity_shortfalls(u_old, layers)


def compute_proximal_weights(model: Model, u_old: Point, rhs_coefficient: np.ndarray, tier: int) -> np.ndarray:
    """Return the weight p at each node. ``rhs_coefficient`` has shape (n_nodes,). It is collective."""
    # These weights are relative to the largest eigenvalue that K/m can have at the node.
    relative_weights = compute_tier_shortfalls(model, u_old, tier)
    if tier >= JUNCTION_TIER and model.pairs.tensions is not None:
        increment = _WEIGHT_GROWTH ** (tier - 4)
        if tier >= _EVERYWHERE_TIER:
            relative_weights += increment
        else:
            support = u_old.support[0]
            junctions = support.nodes[np.diff(support.bounds) > 2]
            relative_weights[junctions] += increment
    weights = relative_weights
    if weights.any():
        weights *= _bound_eigenvalues(u_old.graph, model.epsilon, rhs_coefficient)

    if tier > 0:
        for term in model.terms:
            term.add_curvature(weights, _WEIGHT_GROWTH ** (tier - 1))
    return weights


def _bound_eigenvalues(graph: Graph, epsilon: float, rhs_coefficient: np.ndarray) -> np.ndarray:
    """Return at each node a bound on the eigenvalues of K/m."""
    return rhs_coefficient + graph.stiffness_bound * epsilon**2 * graph.stencil.stiffness_over_mass(slice(None))


def require_convex_at(model: Model, step: Programme, solution: Point) -> None:
    """Raise ``NotConvex`` unless the step's proximal term is enough for the phases that meet in its solution.

    Phases can move so far in a step that others meet than in u_old. Without a proximal term there, the solution is
    only one of many, and may be a pattern of the mesh's own size. It is collective.
    """
    if model.pairs.is_convex:
        return
    stiffness = model.epsilon**2 * step.graph.stencil.stiffness_over_mass(slice(None))
    lacks_weight = model.pairs.convexity_shortfalls(solution) * stiffness > step.K.proximal
    if global_count(step.graph.comm, lacks_weight):
        raise NotConvex("the tensions of the phases that meet have no convex energy")


def next_tier(model: Model, tier: int, failure: SolveError) -> int:
    """Return the tier at which to try again, or raise ``failure`` if no proximal term can help."""
    if tier == MAX_TIER or not model.may_raise_energy:
        raise failure
    return tier + 1
