"""One step of the flow as a quadratic programme. From the last state v, the *anchor*, the paper's step minimises

    Σ_i ½ u_iᵀ K u_i − u_iᵀ M ((ε²/τ + a)·v_i + force_i),        K = ε²/τ·M + ε²·L.

ε²/τ is the *inertia*, and ε²/τ + a the *pull* towards the anchor. Mobilities and junctions add a *drag* to both at
each node. Unequal tensions, or a general A, couple the phases. Walls add their slope at the anchor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..solver.certificate import Certificate, certify
from ..solver.programme import Load, Matrix, Programme, resolution
from .energy import Integrals
from .model import Model
from .regularisation import proximal_weights
from .state import State


class Step:
    def __init__(self, model: Model, anchor: State, tau: float, regularisation: int = 0) -> None:
        """``regularisation.py`` explains that level."""
        self.model, self.anchor, self.space, self._regularisation = model, anchor, anchor.space, regularisation
        self.comm = self.space.comm
        self.inertia = model.epsilon**2 / tau
        self.pull = self.inertia + model.concavity

    @property
    def resolution(self) -> float:
        return resolution(self.space, self.model.epsilon**2, self.pull)

    @cached_property
    def programme(self) -> Programme:
        """Collective. It is made only on demand, since it needs the anchor's table, and plain steps on tiles do not."""
        factors = self.model.pairs.drag_factors(self.anchor)
        drag = None if factors is None else self.pull * (factors - 1)
        pull = self.pull + (0 if drag is None else drag)
        proximal = proximal_weights(self.model, self.anchor, pull, self._regularisation)
        if proximal is not None and self.model.pairs.tensions is None:  # the two terms then have the same form
            drag, proximal = proximal if drag is None else drag + proximal, None
        return _programme(self.model, self.anchor, self.inertia, drag, proximal)


@dataclass(frozen=True)
class Outcome:
    """A step's certified minimiser."""

    state: State
    lam: np.ndarray
    certificate: Certificate
    integrals: Integrals | None = None  # of its energy, if the certificate has found them on its way


def stationarity(model: Model, state: State, lam: np.ndarray) -> float:
    """The KKT residual of the energy itself, which is that of an endless step from the state to itself. μ is left in
    its natural units, where it is about 1 inside a phase, so the result does not depend on the mesh size."""
    return certify(_programme(model, state, 0.0, None, None), state, lam, np.inf, scale=(1.0, 0.0)).residual


def _programme(
    model: Model, anchor: State, inertia: float, drag: np.ndarray | None, proximal: np.ndarray | None
) -> Programme:
    pairs = model.pairs
    K = Matrix(
        shift=inertia,
        nodal_shift=drag,
        stiffness=model.epsilon**2,
        s=pairs.tensions,
        proximal=proximal,
        R=pairs.interaction.R,
    )
    b = Load(
        anchor=anchor,
        pull=inertia + model.concavity,
        by_phase=model.uniform_force,
        by_node=model.nodal_force,
        node_factor=1 / pairs.largest_tension,
        on_demand=None if model.walls is None else model.walls.at(anchor),
    )
    return Programme(anchor.space, K, b, model.constraints)
