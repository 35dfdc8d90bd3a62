"""The equality constraints that remain once an active set is chosen."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components

from ..parallel import total
from .band import Band

VOLUME_TOLERANCE = 2e-11


class Face:
    """The points of a band with u = 0 off ``free``, nodal sums of 1 and the target volumes.

    The nodal constraints are eliminated node by node, sharing a correction equally among the node's free
    entries. That leaves a weighted graph Laplacian G on the phases, in which two phases are
    joined if they share a node. A connected group of conserved phases cannot change its total volume, so
    one of its constraints is redundant and one λ keeps the value it had.
    """

    def __init__(self, band: Band, free: np.ndarray) -> None:
        self.band, self.free = band, free
        self.entries = entries = band.entries
        self.conserved = band.step.model.conserved
        chosen = free.astype(float)
        sharers = entries.spread(entries.node_sums(chosen))
        self.unknown = free & (sharers > 1)
        self.share = chosen / sharers
        self._mean = entries.node_sum_matrix(self.share)
        self._mask = self.unknown.astype(float)
        self._flow = self._mask * entries.mass / band.scale  # response of u to λ, per entry
        self.constrained = bool(self.conserved.any())
        if self.constrained:
            self._shares = entries.node_phase_matrix(self.share)
            self.laplacian = self._laplacian()
            self._choose_rows()

    def _laplacian(self) -> np.ndarray:
        flows = self.entries.node_phase_matrix(self._flow * self.entries.mass)
        joined = total(self.band.comm, (flows.T.tocsr() @ self._shares).toarray())
        np.fill_diagonal(joined, 0.0)
        return np.diag(joined.sum(axis=1)) - joined

    def _choose_rows(self) -> None:
        groups, self.group = connected_components(self.laplacian != 0, directed=False)
        self.closed = (np.bincount(self.group, ~self.conserved, groups) == 0)[self.group]
        last = np.zeros(groups, dtype=int)
        last[self.group] = np.arange(len(self.group))
        self.reference = last[self.group]  # the last phase of each phase's group
        redundant = self.closed & (self.reference == np.arange(len(self.group)))
        self.rows = np.flatnonzero(self.conserved & ~redundant)  # the independent volume constraints
        self._factor = cho_factor(self.laplacian[np.ix_(self.rows, self.rows)], check_finite=False)

    def _solve(self, volumes: np.ndarray) -> np.ndarray:
        lam = np.zeros(len(volumes))
        if len(self.rows):
            lam[self.rows] = cho_solve(self._factor, volumes[self.rows], check_finite=False)
        return lam

    def _tilt(self, lam: np.ndarray) -> np.ndarray:
        """λ on the entries, less its mean at each node."""
        tilt = lam.take(self.entries.phase, mode="clip")
        tilt -= self.entries.spread(self._shares @ lam)
        return tilt

    def is_empty(self, missing: np.ndarray) -> bool:
        """Whether some closed group of phases has the wrong total volume."""
        return self.constrained and bool(
            np.abs(np.bincount(self.group, missing * self.closed)).max() > VOLUME_TOLERANCE
        )

    def restored(self, u: np.ndarray) -> np.ndarray | None:
        """A point of the face near u, or None if the face has none."""
        u = u * self.free
        u += self.share * self.entries.spread(1 - self.entries.node_sums(u))
        if self.constrained:
            missing = self.band.missing_volume(u)
            if self.is_empty(missing):
                return None
            u += self._flow * self._tilt(self._solve(missing))
        return u

    def multipliers(self, gradient: np.ndarray, lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The λ that fits the gradient best, and what is left of the gradient: m·μ on active entries."""
        entries = self.entries
        slope = gradient - entries.mass * lam[entries.phase]
        slope -= entries.spread(self._mean @ slope)
        if not self.constrained:
            return lam, slope
        change = self._solve(total(self.band.comm, entries.phase_sums(self._flow * slope)))
        slope -= entries.mass * self._tilt(change)
        return lam + change, slope

    def restrict(self, residual: np.ndarray) -> np.ndarray:
        """The transpose of ``project``. Values on entries that are not unknowns are left meaningless."""
        entries = self.entries
        out = entries.spread(self._mean @ residual)
        np.subtract(residual, out, out=out)
        if self.constrained:
            tilt = self._tilt(self._solve(total(self.band.comm, entries.phase_sums(self._flow * out))))
            tilt *= entries.mass
            out -= tilt
        return out

    def project(self, change: np.ndarray) -> np.ndarray:
        """Make a change of u tangent to the face, in place."""
        entries = self.entries
        change *= self._mask
        excess = entries.spread(entries.node_sums(change))
        excess *= self.share
        change -= excess
        if self.constrained:
            tilt = self._tilt(self._solve(total(self.band.comm, entries.phase_sums(entries.mass * change))))
            tilt *= self._flow
            change -= tilt
        return change
