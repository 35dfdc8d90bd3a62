"""Describe a problem's interfaces by their tensions, mobilities, crystals, walls and fixed phases."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..kernels.physics.laws import MOBILITY_LAWS, TENSION_LAWS, Misorientation
from .crystals import misorientations, symmetry_quaternions

FLAT_ENERGY = np.pi / 4  # the energy of an interface of tension 1, for each unit of its length or area
HIGH_ANGLE = 15.0  # degrees, by default


@dataclass(frozen=True)
class PairTable:
    """A pair table has a value for each pair of different phases.

    Phases of one *kind* share a row, so that a few exceptions among many phases need no large matrix. The phases i and
    j have the value ``table[kind[i], kind[j]]``. The diagonal is NaN for a kind that has a single phase.
    """

    kind: np.ndarray  # shape (n_phases,)
    table: np.ndarray  # shape (n_kinds, n_kinds)

    @classmethod
    def from_kinds(cls, kind: np.ndarray, table: np.ndarray) -> "PairTable":
        """Build a pair table, and leave out the kinds that no phase has."""
        used_kinds, new_kind, counts = np.unique(kind, return_inverse=True, return_counts=True)
        table = table[np.ix_(used_kinds, used_kinds)].astype(float)
        np.fill_diagonal(table, np.where(counts > 1, table.diagonal(), np.nan))
        return cls(new_kind.astype(np.int32), table)

    def restrict_to(self, chosen: np.ndarray) -> "PairTable":
        """Keep only the values between the chosen phases.

        All phases keep their numbers. The others get the first row, which means nothing for them.
        """
        restricted = PairTable.from_kinds(self.kind[chosen], self.table)
        kind = np.zeros_like(self.kind)
        kind[chosen] = restricted.kind
        return PairTable(kind, restricted.table)

    def select_phases(self, phases: np.ndarray) -> "PairTable":
        """Return the pair table of these phases, in this order. −1 is a new phase, whose pairs have the value 1."""
        # One more kind is appended, which the index −1 selects.
        table = np.pad(np.nan_to_num(self.table, nan=1.0), (0, 1), constant_values=1.0)
        kind = np.r_[self.kind, len(self.table)]
        return PairTable.from_kinds(kind[phases], table)

    @property
    def largest(self) -> float:
        """Return the largest value of any pair."""
        return float(np.nanmax(self.table))

    @property
    def is_uniform(self) -> bool:
        """Tell whether all pairs have the same value, to within rounding."""
        return np.nanmin(self.table) >= self.largest * (1 - 1e-14)


# A law is a pair table, the name of a law of the misorientation, or None for the default of 1.
Law = PairTable | str | None


def max_pair_value(law: Law) -> float:
    """Return a law's largest value, or for a law of the misorientation a bound on it."""
    return law.largest if isinstance(law, PairTable) else 1.0


def values_against(law: Law, phase: int, others: np.ndarray) -> np.ndarray:
    """Return a law's values between one phase and each of the others.

    A law of the misorientation counts with its high-angle value of 1.
    """
    if not isinstance(law, PairTable):
        return np.ones(len(others))
    return np.nan_to_num(law.table[law.kind[phase], law.kind[others]], nan=1.0)


def squared_tensions(matrix: np.ndarray) -> np.ndarray:
    """Return s_ij² for the paper's matrix A, where the interface between phases i and j has the energy s_ij·π/4."""
    diagonal = np.diag(matrix)
    return (diagonal[:, None] + diagonal) / 2 - matrix


@dataclass(frozen=True)
class Boundaries:
    """These are the data of a problem's interfaces and walls, where γ is a phase's tension on a wall.

    A checkpoint stores the fields by name, so the names must stay.
    """

    tensions: Law = None
    mobilities: Law = None
    definite: bool = True  # whether a table of tensions gives a convex gradient energy wherever phases meet
    wetting: float = 0.0  # the most by which that table breaks the triangle inequality
    orientations: np.ndarray | None = None  # a quaternion for each phase, or NaN; see crystals.py
    crystal: str = "cubic"
    materials: np.ndarray | None = None  # a number for each phase, if the crystals are of several materials
    high_angle: float = HIGH_ANGLE  # the misorientation in degrees from which a boundary is high-angle
    anisotropy: float | np.ndarray = 0.0  # how the tensions depend on the inclination; see inclination.py
    fixed: np.ndarray | None = None  # whether each phase never moves
    wall_kind: np.ndarray | None = None  # each phase's column of ``walls``
    wall_constant: float = 0.0  # the part of Σ area·γ that is the same for all phases
    walls: sp.csr_matrix | None = None  # the rest of area·γ, with shape (n_sites, n_kinds)
    frozen: sp.csr_matrix | None = None  # the fractions of the fixed phases, with shape (n_sites, n_phases)

    # These are as they were given, for a later run that starts from this one. Those above leave the fixed phases out.
    all_tensions: PairTable | None = None
    all_mobilities: PairTable | None = None
    wall_tensions: str = ""  # JSON, in which each row has a wall or null, a phase's number, and γ

    def misorientations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the misorientation in degrees between the phases ``first[k]`` and ``second[k]``, or NaN for none."""
        assert self.orientations is not None
        return misorientations(self.orientations, self.crystal, first, second, self.materials)

    def tensions_and_mobilities(
        self, first: np.ndarray, second: np.ndarray, matrix: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the tension and the mobility between the phases ``first[k]`` and ``second[k]``.

        Both are in the user's relative units. ``matrix`` is the paper's A, if it was given. A pair with a fixed phase
        has the mobility 0.
        """
        tension = self._evaluate_law(self.tensions, TENSION_LAWS, first, second)
        if matrix is not None:
            tension = np.sqrt(np.maximum(squared_tensions(matrix)[first, second], 0))

        with np.errstate(divide="ignore"):
            if self.mobilities is None:
                mobility = 1 / tension
            else:
                mobility = self._evaluate_law(self.mobilities, MOBILITY_LAWS, first, second)

        if self.fixed is None:
            has_fixed_phase = np.zeros(len(first), dtype=bool)
        else:
            has_fixed_phase = self.fixed[first] | self.fixed[second]

        if isinstance(self.tensions, PairTable):
            given_tension: np.ndarray | float = np.nan  # Format 2 does not hold the tensions with fixed phases.
            if self.all_tensions is not None:
                given_tension = self._evaluate_law(self.all_tensions, TENSION_LAWS, first, second)
            tension = np.where(has_fixed_phase, given_tension, tension)
        return tension, np.where(has_fixed_phase, 0.0, mobility)

    def _evaluate_law(
        self, law: Law, named_laws: Mapping[str, type[Misorientation]], first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        if law is None:
            return np.ones(len(first))
        if isinstance(law, str):
            return self.build_named_law(named_laws[law]).between(first, second)
        return law.table[law.kind[first], law.kind[second]]

    def build_named_law(self, law_class: type[Misorientation]) -> Misorientation:
        """Build a law of the misorientation for these crystals."""
        assert self.orientations is not None
        return law_class(self.orientations, symmetry_quaternions(self.crystal), self.materials)

    def without_nodal_data(self) -> "Boundaries":
        """Return a copy without the data by site, and without the pair tables as they were given."""
        return replace(self, walls=None, frozen=None, all_tensions=None, all_mobilities=None)
