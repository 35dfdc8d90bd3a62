"""The volume constraints, once the nodal ones are eliminated."""

import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.lapack import dpotrs

from ..kernels.volumes import groups

VOLUME_TOLERANCE = 2e-11


class PhaseGraph:
    """The response of the volumes to λ: a weighted graph Laplacian, in which phases that share a node are joined.

    A connected group of conserved phases cannot change its total volume, so one of its constraints is redundant
    and one λ keeps the value it had.
    """

    def __init__(self, joins: np.ndarray, conserved: np.ndarray) -> None:
        """``joins`` has the weight of each pair in its lower triangle."""
        joins = joins + joins.T
        self.laplacian = np.diag(joins.sum(axis=1)) - joins
        self.reference = groups(joins)  # the last phase of each phase's group
        self.closed = np.bincount(self.reference, ~conserved)[self.reference] == 0
        redundant = self.closed & (self.reference == np.arange(len(conserved)))
        self._independent = conserved & ~redundant
        self.rows = np.flatnonzero(self._independent)  # the independent volume constraints
        matrix = self.laplacian * self._independent * self._independent[:, None]
        np.fill_diagonal(matrix, np.where(self._independent, matrix.diagonal(), 1.0))
        self._factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)[0]

    def solve(self, volumes: np.ndarray) -> np.ndarray:
        """The λ that changes the volumes by this much."""
        return dpotrs(self._factor, volumes * self._independent)[0]

    def can_supply(self, missing: np.ndarray) -> bool:
        """Whether every closed group of phases has the right total volume."""
        return bool(np.abs(np.bincount(self.reference, missing * self.closed)).max() <= VOLUME_TOLERANCE)
