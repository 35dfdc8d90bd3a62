"""The paper's matrix A, in the potential −½·uᵀAu."""

from dataclasses import dataclass

import numpy as np

from ..solver.programme import LocalCoupling
from .boundaries import squared_tensions


@dataclass(frozen=True)
class Interaction:
    """A = concavity·I − R + (terms that are linear or constant on the simplex), where R is convex there.

    A step takes the concave part explicitly, and R implicitly. R has a zero diagonal, and is None when all pairs of
    phases are alike. ``bias`` is the driving force that an uneven diagonal of A amounts to.
    """

    concavity: float = 1.0
    R: LocalCoupling | None = None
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
        concavity = max(float(np.linalg.eigvalsh(-centring @ squares @ centring)[-1]), 0.0)  # A's, on the simplex
        return cls(concavity, LocalCoupling.of(squares - concavity * (1 - np.eye(size))), bias)
