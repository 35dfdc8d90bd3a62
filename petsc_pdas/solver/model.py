"""The physical problem: ε, the matrix A, driving forces and volume constraints."""

from dataclasses import dataclass

import numpy as np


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
    lag: float = 1.0  # how fast interfaces move on this mesh, over their true speed; physical time allows for it

    @property
    def phases(self) -> int:
        return len(self.volumes)

    @property
    def uniform_force(self) -> np.ndarray:
        """The part of the force on each phase that is the same at every node."""
        return (self.force if self.force.ndim == 1 else np.zeros(self.phases)) + self.interaction.bias

    @property
    def nodal_force(self) -> np.ndarray | None:
        return np.ascontiguousarray(self.force, dtype=float) if self.force.ndim == 2 else None

    def volume_error(self, volumes: np.ndarray) -> float:
        return float(np.abs(volumes - self.volumes)[self.conserved].max(initial=0.0))

    def physical_step(self, tau: float) -> float:
        """The paper's step τ, which takes a·u explicitly, is a backward Euler step of this length."""
        return self.lag * tau / (1 + self.interaction.concavity * tau / self.epsilon**2)

    def paper_step(self, physical: float) -> float:
        """The inverse of ``physical_step``; infinite if no τ is long enough."""
        physical /= self.lag
        rest = 1 - self.interaction.concavity * physical / self.epsilon**2
        return physical / rest if rest > 0 else np.inf
