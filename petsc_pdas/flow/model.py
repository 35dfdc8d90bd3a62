"""The model is the physical problem that a flow solves, with its clock."""

from dataclasses import dataclass, field

import numpy as np

from ..mesh.nodal_fields import NodalFields
from ..physics.annealing import Annealing
from ..physics.boundaries import Boundaries
from ..physics.cold_work import Stiffening, StoredField
from ..physics.furnace import Clock
from ..physics.inclination import build_inclination_terms
from ..physics.pairs import Pairs
from ..physics.terms import Term, VaryingForce
from ..physics.walls import Walls
from ..solver.programme import Constraints


@dataclass(frozen=True)
class Nucleation:
    """These settings say how many nuclei form, and where."""

    at_start: int  # the number that are placed before the first step
    rate: float  # the number for each unit of deformed volume and of equivalent time
    sites: str  # "bulk", "boundaries" or "junctions"
    seed: int


@dataclass(frozen=True)
class Pace:
    """A pace has what the pairs that touch in a state change in a step from it. ``pace.py`` finds it."""

    pairs: Pairs  # as the step takes them
    speed: float  # of the quickest pair, over that which ``Model.rate`` is for
    stiffening: Stiffening | None


@dataclass(kw_only=True)
class Model:
    """A model has all that defines the energy, the constraints and the time scale of a flow, on one rank."""

    epsilon: float
    boundaries: Boundaries  # without their nodal data
    pairs: Pairs
    constraints: Constraints
    force: np.ndarray  # on each phase. It adds −(1/ε)∫ force·u to the energy, and so does the nodal field "force"
    nodal: NodalFields
    wall_kind: np.ndarray | None  # each phase's column in the nodal field "walls"
    wall_constant: float  # the part of the walls' energy that no state changes
    speed_factor: float  # how fast interfaces move on this mesh, over their true speed. Physical time allows for it
    rate: float  # the quickest pair's speed over its curvature, in units of physical time, at the peak temperature
    energy_unit: float
    clock: Clock  # turns the equivalent time of the steps into physical time
    annealing: Annealing
    stored_force: np.ndarray  # the force on each phase from its stored energy, over the largest tension
    nucleation: Nucleation | None
    pace: Pace | None = None
    terms: list[Term] = field(init=False)  # the terms that a step takes explicitly

    def __post_init__(self) -> None:
        self.set_data(self.force, self.nodal)

    def set_data(self, force: np.ndarray, nodal: NodalFields) -> None:
        """Set the forces and the nodal fields, and list the explicit terms that they give. A new term goes here."""
        largest_tension = self.pairs.largest_tension
        terms = [Term(force / largest_tension), Term(self.pairs.interaction.bias), Term(self.stored_force)]
        if "force" in nodal:
            terms.append(VaryingForce(nodal["force"], 1 / largest_tension))
        if "stored" in nodal:
            terms.append(StoredField(self.stored_force, nodal["stored"]))
        if self.wall_kind is not None:
            terms.append(Walls(nodal["walls"], self.wall_kind))
        terms += build_inclination_terms(self.boundaries, self.pairs, self.epsilon)

        self.force = force
        self.nodal = nodal
        self.terms = terms

    @property
    def step_pairs(self) -> Pairs:
        """Return the pairs as the next step takes them."""
        return self.pairs if self.pace is None else self.pace.pairs

    @property
    def stiffening(self) -> Stiffening | None:
        """Return how the next step stiffens its fronts against a strong stored energy, if it does."""
        return None if self.pace is None else self.pace.stiffening

    @property
    def is_deformed(self) -> np.ndarray:
        """Tell for each phase whether it has stored energy."""
        return self.stored_force < 0

    @property
    def phases(self) -> int:
        """Return the number of phases."""
        return len(self.constraints.volumes)

    @property
    def concavity(self) -> float:
        """Return the a of the potential's concave part −½·a·|u|², which a step takes explicitly.

        It is 1 unless an interaction matrix A is given.
        """
        return self.pairs.interaction.concavity

    @property
    def uniform_force(self) -> np.ndarray:
        """Return the part of the force on each phase that is the same at every node, over the largest tension."""
        total = np.zeros(self.phases)
        for term in self.terms:
            total += term.force
        return total

    @property
    def may_overshoot(self) -> bool:
        """Tell whether an explicit term is nonlinear, so that a step may overshoot."""
        return not all(term.is_linear for term in self.terms)

    @property
    def may_raise_energy(self) -> bool:
        """Tell whether a step may raise the energy. A convex step whose explicit terms are linear cannot."""
        return not self.pairs.steps_are_convex or self.may_overshoot

    @property
    def _time_scale(self) -> float:
        """Return the physical time of a backward Euler step of the length 1."""
        return self.speed_factor / (self.rate if self.pace is None else self.rate * self.pace.speed)

    def physical_step(self, tau: float) -> float:
        """Convert the paper's step τ to physical time, which with a furnace is equivalent time.

        The paper's step is exactly a backward Euler step of the length τ/(1 + aτ/ε²), where a is the concavity.
        """
        return self._time_scale * tau / (1 + self.concavity * tau / self.epsilon**2)

    def paper_step(self, physical: float) -> float:
        """Return the τ that takes this physical time, or infinity if no τ is long enough."""
        euler_step = physical / self._time_scale
        denominator = 1 - self.concavity * euler_step / self.epsilon**2
        return euler_step / denominator if denominator > 0 else np.inf
