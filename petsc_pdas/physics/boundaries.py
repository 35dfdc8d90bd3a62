"""Describe a problem's interfaces by their tensions, mobilities, crystals, walls and fixed phases."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from ..kernels.physics.laws import MisorientationLaw, forget_cached_values
from .coincidence import list_targets
from .crystals import misorientations, symmetry_quaternions

FLAT_ENERGY = np.pi / 4  # the energy of an interface of tension 1, for each unit of its length or area
HIGH_ANGLE = 15.0  # degrees, by default
NO_EXCEPTION = -1.0  # stands for a value that a law's exceptions do not give

_ONLY_ON_RANK_0 = ("walls", "frozen", "all_tensions", "all_mobilities")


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

    def select_phases(self, phases: np.ndarray, default: float = 1.0) -> "PairTable":
        """Return the pair table of these phases, in this order. −1 is a new phase, whose pairs have the default."""
        # One more kind is appended, which the index −1 selects.
        table = np.pad(np.nan_to_num(self.table, nan=default), (0, 1), constant_values=default)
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


@dataclass(frozen=True)
class CrystalLaw:
    """A law of the misorientation is a function of its angle, with exceptions for coincidence types and named pairs.

    The function is a formula or a curve. A checkpoint stores the fields by name, so the names must stay.
    """

    formula: str = ""  # "read_shockley" or "humphreys", which rise to 1
    curve: np.ndarray | None = None  # rows of an angle in degrees and a value, joined by straight lines
    general: float = 1.0  # the value of a typical high-angle boundary, and of phases without a misorientation
    by_type: dict[str, float] = field(default_factory=dict)
    by_pair: PairTable | None = None  # with ``NO_EXCEPTION`` for the other pairs
    wetted: dict[tuple[int, int], float] = field(default_factory=dict)  # grows in a run; see flow/wetted_pairs.py
    function: Callable[[float], float] | None = None  # the user's own, until the set-up has sampled it

    @property
    def is_plain(self) -> bool:
        """Tell whether the law is a formula without exceptions."""
        return bool(self.formula) and not self.by_type and self.by_pair is None

    @property
    def given_values(self) -> np.ndarray:
        """Return the values of the curve and the exceptions, and the general one."""
        values = [np.array([self.general, *self.by_type.values()])]
        if self.curve is not None:
            values.append(self.curve[:, 1])
        if self.by_pair is not None:
            values.append(self.by_pair.table[self.by_pair.table >= 0])
        return np.concatenate(values)

    @property
    def largest(self) -> float:
        """Return a bound on the value of any pair."""
        return float(self.given_values.max())

    def select_phases(self, phases: np.ndarray) -> "CrystalLaw":
        """Return the law for these phases, in this order. −1 is a new phase, which no exception names."""
        return replace(self, by_pair=self.by_pair and self.by_pair.select_phases(phases, NO_EXCEPTION), wetted={})

    def without_orientations(self, n_phases: int) -> PairTable:
        """Return the values that the pairs would have if no phase had an orientation."""
        if self.by_pair is None:
            return PairTable(np.zeros(n_phases, dtype=np.int32), np.array([[self.general]]))
        return PairTable(self.by_pair.kind, np.where(self.by_pair.table < 0, self.general, self.by_pair.table))


# None stands for the default of 1.
Law = PairTable | CrystalLaw | None


def max_pair_value(law: Law) -> float:
    """Return a law's largest value, or for a law of the misorientation a bound on it."""
    return 1.0 if law is None else law.largest


def values_against(law: Law, phase: int, others: np.ndarray) -> np.ndarray:
    """Return a law's values between one phase and each of the others.

    A law of the misorientation counts with its general value, except for the pairs that it names.
    """
    if law is None:
        return np.ones(len(others))
    if isinstance(law, CrystalLaw):
        law = law.without_orientations(others.max(initial=phase) + 1)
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
        tension = self._evaluate_law(self.tensions, first, second)
        if matrix is not None:
            tension = np.sqrt(np.maximum(squared_tensions(matrix)[first, second], 0))

        with np.errstate(divide="ignore"):
            if self.mobilities is None:
                mobility = 1 / tension
            else:
                mobility = self._evaluate_law(self.mobilities, first, second)

        if self.fixed is None:
            has_fixed_phase = np.zeros(len(first), dtype=bool)
        else:
            has_fixed_phase = self.fixed[first] | self.fixed[second]

        if isinstance(self.tensions, PairTable):
            given_tension: np.ndarray | float = np.nan  # Format 2 does not hold the tensions with fixed phases.
            if self.all_tensions is not None:
                given_tension = self._evaluate_law(self.all_tensions, first, second)
            tension = np.where(has_fixed_phase, given_tension, tension)
        return tension, np.where(has_fixed_phase, 0.0, mobility)

    def _evaluate_law(self, law: Law, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if law is None:
            return np.ones(len(first))
        if isinstance(law, CrystalLaw):
            return self.compile_law(law).between(first, second)
        return law.table[law.kind[first], law.kind[second]]

    def compile_law(self, law: CrystalLaw, unit: float = 1.0) -> MisorientationLaw:
        """Return a law of the misorientation for these crystals, with its values divided by ``unit``."""
        assert self.orientations is not None
        by_type = None
        if law.by_type:
            names, targets = list_targets()
            by_type = (targets, np.array([law.by_type.get(name, NO_EXCEPTION) for name in names]))

        return MisorientationLaw(
            self.orientations,
            symmetry_quaternions(self.crystal),
            self.materials,
            formula=law.formula,
            high_angle=self.high_angle,
            curve=law.curve,
            general=law.general,
            by_type=by_type,
            by_pair=None if law.by_pair is None else (law.by_pair.kind, law.by_pair.table),
            wetted=law.wetted,
            unit=unit,
        )

    def set_crystals(self, phases: np.ndarray, orientations: np.ndarray, parents: np.ndarray) -> None:
        """Give absent phases these orientations, and the materials of their parents.

        The arrays are changed in place, so that all who share them see it.
        """
        assert self.orientations is not None
        self.orientations[phases] = orientations
        if self.materials is not None:
            self.materials[phases] = self.materials[parents]
        forget_cached_values()

    def copy_for_repeat(self) -> "Boundaries":
        """Return a copy for a second run from the same start, which shares nothing that a run changes in place."""
        tensions = replace(self.tensions, wetted={}) if isinstance(self.tensions, CrystalLaw) else self.tensions
        return replace(self, tensions=tensions, orientations=copy(self.orientations), materials=copy(self.materials))

    def with_nodal_data_of(self, whole: "Boundaries") -> "Boundaries":
        """Return a copy with what ``without_nodal_data`` left out of the ``whole``. It shares all else with these."""
        return replace(self, **{name: getattr(whole, name) for name in _ONLY_ON_RANK_0})

    def without_nodal_data(self) -> "Boundaries":
        """Return a copy without the data by site, and without the pair tables as they were given."""
        return replace(self, **dict.fromkeys(_ONLY_ON_RANK_0, cast(Any, None)))
