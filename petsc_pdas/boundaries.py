"""What sets the interfaces of a problem apart: tensions, mobilities, crystals, walls and fixed phases."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

READ_SHOCKLEY, HUMPHREYS = "read_shockley", "humphreys"


@dataclass(frozen=True)
class PairTable:
    """A value for each pair of different phases. Phases of one kind share a row, so that a few exceptions among
    many phases need no large table. The diagonal is NaN for a kind that has a single phase."""

    kind: np.ndarray
    table: np.ndarray

    @classmethod
    def of_kinds(cls, kind: np.ndarray, table: np.ndarray) -> "PairTable":
        """Without the kinds that no phase has."""
        used, kind, counts = np.unique(kind, return_inverse=True, return_counts=True)
        table = table[np.ix_(used, used)].astype(float)
        np.fill_diagonal(table, np.where(counts > 1, table.diagonal(), np.nan))
        return cls(kind.astype(np.int32), table)

    def among(self, chosen: np.ndarray) -> "PairTable":
        """The table of the chosen phases. The others get its first row, which means nothing."""
        part, kind = PairTable.of_kinds(self.kind[chosen], self.table), np.zeros_like(self.kind)
        kind[chosen] = part.kind
        return PairTable(kind, part.table)

    @property
    def largest(self) -> float:
        return float(np.nanmax(self.table))

    @property
    def is_uniform(self) -> bool:
        return np.nanmin(self.table) >= self.largest * (1 - 1e-14)


Law = PairTable | str | None  # a table, the name of a law of the misorientation, or the default


@dataclass(frozen=True)
class Boundaries:
    tensions: Law = None
    mobilities: Law = None
    definite: bool = True  # whether a table of tensions gives a convex gradient energy wherever phases meet
    wetting: float = 0.0  # the most by which it breaks the triangle inequality
    orientations: np.ndarray | None = None  # a quaternion for each phase, or NaN; see crystals.py
    crystal: str = "cubic"
    fixed: np.ndarray | None = None  # which phases never move
    wall_kind: np.ndarray | None = None  # for each phase, its column of ``walls``
    wall_constant: float = 0.0  # the part of Σ area·γ that is the same for all phases
    walls: sp.csr_matrix | None = None  # sites × kinds: the rest of area·γ
    frozen: sp.csr_matrix | None = None  # sites × phases: the fractions of the fixed phases

    def without_nodal_data(self) -> "Boundaries":
        return replace(self, walls=None, frozen=None)
