"""State one step of the flow as a quadratic programme.

From the last state v, which the code calls ``u_old``, the paper's step of the length τ minimises

    Σ_i ½ u_iᵀ K u_i − u_iᵀ M ((ε²/τ + a)·v_i + force_i),        K = ε²/τ·M + ε²·L.

Here i is a phase, M is the lumped mass, L is the stiffness, and a is the potential's concavity. ε²/τ is the
``mass_shift``, and ε²/τ + a is the ``rhs_coefficient``. Mobilities and junctions add a *drag* to both at each node.
So does a temperature that varies in space: ε²/τ + a is ε² over the length of a backward Euler step, so the drag gives
each node a step of its own.
Unequal tensions, or a general interaction matrix A, couple the phases. Explicit terms add their gradients at v.
"""

import numpy as np

from ..solver.point import Point
from ..solver.programme import Load, Matrix, Programme
from ..solver.vector.engine import VectorEngine
from ..solver.vector.fields import TileValues
from .model import Model
from .regularisation import compute_proximal_weights


def build_step_programme(
    model: Model, engine: VectorEngine, u_old: Point, tau: float, tier: int = 0, shares: np.ndarray | None = None
) -> Programme:
    """Build the programme of a step τ from ``u_old``.

    ``regularisation.py`` explains the tier. With ``shares``, each node takes only its share of the step. The engine
    only evaluates the drag. It is collective.
    """
    mass_shift = model.epsilon**2 / tau
    rhs_coefficient = mass_shift + model.concavity

    drag: np.ndarray | TileValues | None = None
    if model.step_pairs.has_drag:
        with engine.field_on_tiles(u_old, model.constraints) as field:
            drag = model.step_pairs.drag(field, rhs_coefficient)
    if shares is not None:
        drag = (rhs_coefficient + _by_node(drag, u_old)) / shares - rhs_coefficient

    if model.pairs.is_convex and tier == 0:
        return _stiffen(model, _build_programme(model, u_old, mass_shift, nodal_shift=drag))

    drag_by_node = _by_node(drag, u_old)
    proximal = compute_proximal_weights(model, u_old, rhs_coefficient + drag_by_node, tier)
    if model.step_pairs.tensions is None:
        # With equal tensions, the drag and the proximal term have the same form.
        return _build_programme(model, u_old, mass_shift, nodal_shift=drag_by_node + proximal)
    return _stiffen(model, _build_programme(model, u_old, mass_shift, nodal_shift=drag, proximal=proximal))


def build_energy_programme(model: Model, state: Point) -> Programme:
    """Build an infinitely long step from the state, whose KKT conditions at that state are those of the energy."""
    return _build_programme(model, state, mass_shift=0.0)


def _stiffen(model: Model, step: Programme) -> Programme:
    """Return the step with its fronts stiffened, if a strong stored energy needs that. It is collective."""
    if model.stiffening is None:
        return step
    field = model.nodal.get("stored", 1.0)
    return model.stiffening.apply(step, model.stored_force, field, model.epsilon, model.speed_factor)


def _by_node(drag: np.ndarray | TileValues | None, u_old: Point) -> np.ndarray:
    if drag is None:
        return np.zeros(u_old.graph.size)
    return drag.by_node() if isinstance(drag, TileValues) else drag


def _build_programme(
    model: Model,
    u_old: Point,
    mass_shift: float,
    nodal_shift: np.ndarray | TileValues | None = None,
    proximal: np.ndarray | None = None,
) -> Programme:
    K = Matrix(
        shift=mass_shift,
        nodal_shift=nodal_shift,
        stiffness=model.epsilon**2,
        s=model.pairs.tensions,
        proximal=proximal,
        R=model.pairs.interaction.R,
    )

    gradients = [term.gradient(u_old) for term in model.terms]
    b = Load(
        u_old=u_old,
        rhs_coefficient=mass_shift + model.concavity,
        by_phase=model.uniform_force,
        terms=tuple(gradient for gradient in gradients if gradient is not None),
    )
    return Programme(u_old.graph, K, b, model.constraints)
