"""The physical problem: ε, the matrix A or the tensions, mobilities, walls, forces and volume constraints."""

from dataclasses import dataclass

import numpy as np

from ..kernels.physics.laws import PairLaw
from .walls import Walls

FLAT_ENERGY = np.pi / 4  # of an interface of tension 1, for each unit of its length or area


@dataclass(frozen=True)
class Interaction:
    """A = a·I − R + (terms that are linear or constant on the simplex), with R convex there.

    ``remainder`` is R with a zero diagonal; it is None when all pairs of phases are alike. ``bias`` is
    the driving force that an uneven diagonal of A amounts to.
    """

    concavity: float = 1.0
    remainder: np.ndarray | None = None
    centred_remainder: np.ndarray | None = None  # the same form on the simplex, positive semidefinite
    remainder_norm: float = 0.0
    bias: np.ndarray | float = 0.0

    @classmethod
    def from_matrix(cls, matrix: np.ndarray) -> "Interaction":
        size, diagonal = len(matrix), np.diag(matrix)
        squares = squared_tensions(matrix)
        bias = (diagonal - diagonal.max()) / 2
        pairs = squares[~np.eye(size, dtype=bool)]
        if pairs.min() >= 0 and np.ptp(pairs) <= 1e-14 * pairs.max():
            return cls(float(pairs.max()), bias=bias)
        centring = np.eye(size) - 1 / size
        spectrum = np.linalg.eigvalsh(-centring @ squares @ centring)
        concavity = max(float(spectrum[-1]), 0.0)
        remainder = squares - concavity * (1 - np.eye(size))
        centred = centring @ remainder @ centring
        return cls(concavity, np.ascontiguousarray(remainder), centred, float(np.linalg.eigvalsh(centred)[-1]), bias)


def squared_tensions(matrix: np.ndarray) -> np.ndarray:
    """s_ij², where the interface between phases i and j has the energy s_ij·π/4."""
    diagonal = np.diag(matrix)
    return (diagonal[:, None] + diagonal) / 2 - matrix


@dataclass
class Model:
    epsilon: float
    interaction: Interaction
    volumes: np.ndarray  # target fractions of the domain
    conserved: np.ndarray  # which phases must meet their target
    force: np.ndarray  # per phase, or local nodes × phases; it adds −(1/ε)∫ force·u to the energy
    fixed: np.ndarray  # which phases never move. The space leaves their share of each node out
    lag: float = 1.0  # how fast interfaces move on this mesh, over their true speed; physical time allows for it
    junction_drag: float = 0.0  # see damping.py
    rate: float = 1.0  # the speed of the quickest pair, over its curvature
    energy_unit: float = 1.0
    unit: float = 1.0  # the largest tension. The solver divides the energy by it, and so the forces and λ
    tensions: PairLaw | None = None  # over the unit; None if all are equal
    definite: bool = True  # see Boundaries
    mobilities: PairLaw | None = None  # None if all pairs move with their curvature alike
    top_speed: float = 1.0  # the largest product of ``mobilities`` and ``tensions``
    walls: Walls | None = None
    wall_constant: float = 0.0  # the part of the walls' energy that no state changes

    @property
    def phases(self) -> int:
        return len(self.volumes)

    @property
    def uniform_force(self) -> np.ndarray:
        """The part of the force on each phase that is the same at every node, over the unit."""
        return (self.force / self.unit if self.force.ndim == 1 else np.zeros(self.phases)) + self.interaction.bias

    @property
    def may_raise_energy(self) -> bool:
        """Walls are taken explicitly, and only a definite table of tensions is known to keep a step convex."""
        unproven = self.tensions is not None and not (self.definite and self.tensions.couples_absent)
        return unproven or self.walls is not None

    @property
    def nodal_force(self) -> np.ndarray | None:
        return np.ascontiguousarray(self.force, dtype=float) if self.force.ndim == 2 else None

    def far_wishes(self, multiplier: np.ndarray) -> np.ndarray:
        """λ plus the uniform force, as far as that can make a phase appear away from its grains. λ is free to be as
        low as it likes for a phase that must have no volume, or may gain none."""
        return np.where(self.conserved & (self.volumes == 0) | self.fixed, -np.inf, multiplier)

    def volume_error(self, volumes: np.ndarray) -> float:
        return float(np.abs(volumes - self.volumes)[self.conserved].max(initial=0.0))

    def physical_step(self, tau: float) -> float:
        """The paper's step τ, which takes a·u explicitly, is a backward Euler step of this length."""
        return self.lag / self.rate * tau / (1 + self.interaction.concavity * tau / self.epsilon**2)

    def paper_step(self, physical: float) -> float:
        """The inverse of ``physical_step``; infinite if no τ is long enough."""
        physical /= self.lag / self.rate
        rest = 1 - self.interaction.concavity * physical / self.epsilon**2
        return physical / rest if rest > 0 else np.inf
