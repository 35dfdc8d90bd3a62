"""What an anneal adds to a problem: a furnace's schedule, the grains' stored energy, and nuclei."""

from dataclasses import dataclass

import numpy as np

from .boundaries import FLAT_ENERGY

SITES = {"bulk": 1, "boundaries": 2, "junctions": 3}  # where nuclei form, and how many deformed grains meet there


@dataclass(frozen=True)
class Annealing:
    """A checkpoint stores these fields under their names, so the names must stay."""

    schedule: np.ndarray | None = None  # rows of seconds and kelvin
    stored_energy: np.ndarray | None = None  # J/m³ for each phase. One that has some is *deformed*
    first_nucleus: int = 0  # from this phase on, so many are set aside for nuclei, and are absent until then
    nuclei: int = 0
    nucleus_radius: float = 0.0

    def recrystallised_fraction(self, volumes: np.ndarray, fixed: np.ndarray) -> float:
        """Of the phases that move. NaN without stored energy."""
        if self.stored_energy is None:
            return np.nan
        return float(volumes[(self.stored_energy == 0) & ~fixed].sum() / volumes[~fixed].sum())


def driving_force(stored_energy: np.ndarray, epsilon: float, boundary_energy: float) -> np.ndarray:
    """The force f for which −(1/ε)∫ f·u, in the unit of the energy, is ∫ e·u."""
    return -FLAT_ENERGY * epsilon * stored_energy / boundary_energy
