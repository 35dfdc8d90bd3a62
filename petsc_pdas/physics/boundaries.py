"""What sets the interfaces of a problem apart: tensions, mobilities, crystals, walls and fixed phases."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..kernels.physics.laws import MOBILITY_LAWS, TENSION_LAWS
from .crystals import misorientations, symmetries

FLAT_ENERGY = np.pi / 4  # of an interface of tension 1, for each unit of its length or area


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

    def taken(self, phases: np.ndarray) -> "PairTable":
        """The table of these phases, in this order. −1 is a new one, whose pairs have the value 1."""
        table = np.pad(np.nan_to_num(self.table, nan=1.0), (0, 1), constant_values=1.0)
        return PairTable.of_kinds(np.r_[self.kind, len(self.table)][phases], table)

    @property
    def largest(self) -> float:
        return float(np.nanmax(self.table))

    @property
    def is_uniform(self) -> bool:
        return np.nanmin(self.table) >= self.largest * (1 - 1e-14)


Law = PairTable | str | None  # a table, the name of a law of the misorientation, or the default of 1


def largest_of(law: Law) -> float:
    """For a law of the misorientation, a bound on it."""
    return law.largest if isinstance(law, PairTable) else 1.0


def values_against(law: Law, phase: int, others: np.ndarray) -> np.ndarray:
    """Between one phase and others. A law of the misorientation counts with its high-angle value of 1."""
    if not isinstance(law, PairTable):
        return np.ones(len(others))
    return np.nan_to_num(law.table[law.kind[phase], law.kind[others]], nan=1.0)


def squared_tensions(matrix: np.ndarray) -> np.ndarray:
    """s_ij² for the paper's matrix A, where the interface between phases i and j has the energy s_ij·π/4."""
    diagonal = np.diag(matrix)
    return (diagonal[:, None] + diagonal) / 2 - matrix


@dataclass(frozen=True)
class Boundaries:
    """A checkpoint stores these fields under their names, so the names must stay."""

    tensions: Law = None
    mobilities: Law = None
    definite: bool = True  # whether a table of tensions gives a convex gradient energy wherever phases meet
    wetting: float = 0.0  # the most by which it breaks the triangle inequality
    orientations: np.ndarray | None = None  # a quaternion for each phase, or NaN; see crystals.py
    crystal: str = "cubic"
    materials: np.ndarray | None = None  # a number for each phase, if the crystals are of several
    fixed: np.ndarray | None = None  # which phases never move
    wall_kind: np.ndarray | None = None  # for each phase, its column of ``walls``
    wall_constant: float = 0.0  # the part of Σ area·γ that is the same for all phases
    walls: sp.csr_matrix | None = None  # sites × kinds: the rest of area·γ
    frozen: sp.csr_matrix | None = None  # sites × phases: the fractions of the fixed phases
    # As they were given, for a later run that starts from this one. The tables above leave the fixed phases out.
    all_tensions: PairTable | None = None
    all_mobilities: PairTable | None = None
    wall_tensions: str = ""  # JSON: rows of a wall or null, a phase's number, and γ

    def misorientations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        assert self.orientations is not None
        return misorientations(self.orientations, self.crystal, first, second, self.materials)

    def tensions_and_mobilities(
        self, first: np.ndarray, second: np.ndarray, matrix: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of these pairs, in the user's relative units. ``matrix`` is A. A fixed phase has the mobility 0."""

        def values(law: Law, named: dict[str, type]) -> np.ndarray:
            if isinstance(law, str):
                return named[law](self.orientations, symmetries(self.crystal), self.materials).between(first, second)
            return np.ones(len(first)) if law is None else law.table[law.kind[first], law.kind[second]]

        tension = values(self.tensions, TENSION_LAWS)
        if matrix is not None:
            tension = np.sqrt(np.maximum(squared_tensions(matrix)[first, second], 0))
        with np.errstate(divide="ignore"):
            mobility = 1 / tension if self.mobilities is None else values(self.mobilities, MOBILITY_LAWS)
        still = np.zeros(len(first), dtype=bool) if self.fixed is None else self.fixed[first] | self.fixed[second]
        if isinstance(self.tensions, PairTable):  # format 2 does not hold the tensions with fixed phases
            tension = np.where(still, values(self.all_tensions, {}) if self.all_tensions else np.nan, tension)
        return tension, np.where(still, 0.0, mobility)

    def without_nodal_data(self) -> "Boundaries":
        return replace(self, walls=None, frozen=None, all_tensions=None, all_mobilities=None)
