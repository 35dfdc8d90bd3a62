"""The physical problem that a flow solves, and its clock."""

from dataclasses import dataclass

import numpy as np

from ..physics.annealing import Annealing
from ..physics.furnace import Clock
from ..physics.pairs import Pairs
from ..physics.walls import Walls
from ..solver.programme import Constraints


@dataclass(frozen=True)
class Nucleation:
    at_start: int
    rate: float  # for each unit of deformed volume and of equivalent time
    sites: str
    seed: int


@dataclass(kw_only=True)
class Model:
    epsilon: float
    pairs: Pairs
    constraints: Constraints
    force: np.ndarray  # per phase, or local nodes × phases; it adds −(1/ε)∫ force·u to the energy
    walls: Walls | None
    wall_constant: float  # the part of the walls' energy that no state changes
    lag: float  # how fast interfaces move on this mesh, over their true speed; physical time allows for it
    rate: float  # the speed of the quickest pair over its curvature, in the units of physical time, at the peak
    energy_unit: float
    clock: Clock  # it turns the equivalent time of the steps into physical time
    annealing: Annealing
    stored_force: np.ndarray  # on each phase, from its stored energy, over the largest tension
    nucleation: Nucleation | None

    @property
    def is_deformed(self) -> np.ndarray:
        return self.stored_force < 0

    @property
    def phases(self) -> int:
        return len(self.constraints.volumes)

    @property
    def concavity(self) -> float:
        """The a of the potential's concave part −½·a·|u|², which a step takes explicitly. It is 1 unless A is given."""
        return self.pairs.interaction.concavity

    @property
    def uniform_force(self) -> np.ndarray:
        """The part of the force on each phase that is the same at every node, over the largest tension."""
        force = self.force / self.pairs.largest_tension if self.force.ndim == 1 else np.zeros(self.phases)
        return force + self.pairs.interaction.bias + self.stored_force

    @property
    def nodal_force(self) -> np.ndarray | None:
        """The rest, which is not yet divided by the largest tension."""
        return np.ascontiguousarray(self.force, dtype=float) if self.force.ndim == 2 else None

    @property
    def may_raise_energy(self) -> bool:
        """A convex step lowers the energy. Walls are taken explicitly, and so are not sure to."""
        return not self.pairs.keep_steps_convex or self.walls is not None

    def physical_step(self, tau: float) -> float:
        """The paper's step τ is exactly a backward Euler step of the length τ/(1 + aτ/ε²). With a furnace,
        this is equivalent time."""
        return self.lag / self.rate * tau / (1 + self.concavity * tau / self.epsilon**2)

    def paper_step(self, physical: float) -> float:
        """The inverse of ``physical_step``; infinite if no τ is long enough."""
        physical /= self.lag / self.rate
        rest = 1 - self.concavity * physical / self.epsilon**2
        return physical / rest if rest > 0 else np.inf
