"""One time step as a strictly convex quadratic programme, and the check of its KKT conditions.

With A = a·I − R, the step minimises, over the simplex and under the volume constraints,

    Σ_i ½ u_iᵀ K u_i + ½ Σ_j m_j u_jᵀ R u_j − (ε²/τ + a)·(v, u) − (force, u),     K = ε²/τ·M + ε²·L,

where the anchor v is the last state. For A = I this is the paper's step. Unequal tensions couple the phases of K and
of the anchor's term by 1 − s_ij. Mobilities and junctions add a *drag* to ε²/τ at each node. Walls add their slope at
the anchor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.physics.wetting import Wetting
from ..kernels.solver.certificate import check
from ..parallel.collectives import each_largest
from ..parallel.petsc_tools import logged
from ..physics.model import Model
from .regularisation import drag, proximal
from .state import State

Pairs = tuple[np.ndarray, np.ndarray]  # nodes and phases


@dataclass(frozen=True)
class Certificate:
    residual: float
    change: float  # the largest difference from the anchor
    wanted: Pairs  # this rank's pairs with u = 0 whose multiplier μ is negative
    wants_more: bool  # whether any rank has one


class Step:
    def __init__(self, model: Model, anchor: State, tau: float, regularisation: int = 0) -> None:
        self.model, self.anchor, self.space, self._caution = model, anchor, anchor.space, regularisation
        self.comm = self.space.comm
        self.inertia = model.epsilon**2 / tau
        self.pull = self.inertia + model.interaction.concavity
        # The scale of a node is the Hessian's diagonal there: a gradient divided by it is a change of u.
        self.scale_of_mass = self.inertia + model.interaction.remainder_norm
        self.scale_of_stiffness = model.epsilon**2

    @cached_property
    def wetting(self) -> Wetting | None:
        return None if self.model.walls is None else self.model.walls.at(self.anchor)

    @property
    def drag(self) -> np.ndarray | None:
        return self.damping[0]

    @property
    def proximal(self) -> np.ndarray | None:
        return self.damping[1]

    @cached_property
    def damping(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The drag and the proximal term at each node. With equal tensions, a proximal term is just more drag. Collective, and made
        only on demand, since plain steps on tiles need no table."""
        slowing = drag(self.model, self.anchor, self.pull)
        holding = proximal(self.model, self.anchor, self.pull + (0 if slowing is None else slowing), self._caution)
        if holding is None or self.model.tensions is not None:
            return slowing, holding
        return holding if slowing is None else slowing + holding, None

    @property
    def resolution(self) -> float:
        """About how many cells the step's influence reaches across; for long steps, an interface's width."""
        return float(np.pi * self.model.epsilon / np.sqrt(self.pull) / self.space.spacing)

    @logged("PDASCertify")
    def certify(self, state: State, lam: np.ndarray, tolerance: float) -> Certificate:
        """The KKT residual over every node and phase, computed afresh from the state and λ alone.

        It is the largest of |min(u, μ/K_jj)|, the error of a nodal sum and the error of a volume.
        """
        residual, change, wanted = check(self, *state.support, lam + self.model.uniform_force, tolerance)
        residual, change, most = each_largest(self.comm, [residual, change, len(wanted[0])])
        return Certificate(max(residual, self.model.volume_error(state.volumes)), change, wanted, most > 0)


class Stationarity(Step):
    """The energy itself in place of a step's objective, with μ in its natural units, where it is about 1
    inside a phase. Its KKT residual does not depend on the mesh size."""

    def __init__(self, model: Model, state: State) -> None:
        super().__init__(model, state, np.inf)
        self.scale_of_mass, self.scale_of_stiffness = 1.0, 0.0

    @cached_property
    def damping(self) -> tuple[None, None]:
        return None, None
