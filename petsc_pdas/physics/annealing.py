"""An anneal adds a furnace's schedule, the grains' stored energy, and nuclei to a problem."""

from dataclasses import dataclass

import numpy as np

from .boundaries import FLAT_ENERGY

# At each kind of site where nuclei form, at least this many deformed grains meet.
MIN_GRAINS_AT_SITE = {"bulk": 1, "boundaries": 2, "junctions": 3}


@dataclass(frozen=True)
class Annealing:
    """These are the data of an anneal. A checkpoint stores the fields by name, so the names must stay."""

    schedule: np.ndarray | None = None  # rows of seconds and kelvin; for a field, a survey of its highest temperature
    stored_energy: np.ndarray | None = None  # J/m³ for each phase. A phase that has some is *deformed*
    first_nucleus: int = 0  # the first of the phases that are set aside for nuclei, and are absent until placed
    nuclei: int = 0  # the number of those phases
    nucleus_radius: float = 0.0
    parent_scatter: float = 0.0  # in degrees, if nuclei take their parents' orientations as they are placed
    max_field_factor: float = 1.0  # the largest value of the nodal field "stored", by which a field of energy varies

    # These let a restart find a temperature that varies in space.
    temperature_path: str = ""  # ``-temperature`` with its whole path, if it names a file of fields or a script
    temperature_values: np.ndarray | None = None  # kelvin by node or by voxel, if it is an array
    temperature_probes: np.ndarray | None = None  # the points at which it is watched in time, if it is a function
    field_unit: float = 1.0  # m; the unit of length of a file that names none

    @property
    def has_temperature_field(self) -> bool:
        """Tell whether the temperature varies in space."""
        return bool(self.temperature_path) or self.temperature_values is not None or self.temperature_probes is not None

    def mark_nuclei(self, n_phases: int) -> np.ndarray:
        """Return a mask of the phases that are set aside for nuclei."""
        phases = np.arange(n_phases)
        return (phases >= self.first_nucleus) & (phases < self.first_nucleus + self.nuclei)

    def recrystallised_fraction(self, volumes: np.ndarray, fixed: np.ndarray) -> float:
        """Return the share of the moving phases' volume that is not deformed, or NaN without stored energy.

        ``volumes`` and the mask ``fixed`` have shape (n_phases,).
        """
        if self.stored_energy is None:
            return np.nan
        is_recrystallised = (self.stored_energy == 0) & ~fixed
        return float(volumes[is_recrystallised].sum() / volumes[~fixed].sum())


def driving_force(stored_energy: np.ndarray, epsilon: float, boundary_energy: float) -> np.ndarray:
    """Return the force f on each phase for which −(1/ε)∫ f·u, in the unit of the energy, is ∫ stored_energy·u."""
    return -FLAT_ENERGY * epsilon * stored_energy / boundary_energy
