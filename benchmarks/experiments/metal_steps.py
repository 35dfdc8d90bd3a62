"""What a step costs with each feature of real metals, against a step of the same grains without it."""

from time import process_time

import numpy as np

from petsc_pdas import Simulation

from . import Results
from .cold_work import CELL, MOBILITY, box

_LAWS = {"tensions": "read_shockley", "mobilities": "humphreys"}


def _hot_side(x: np.ndarray, t: float) -> np.ndarray:
    return 1000 + 10 * np.sin(x[:, 0] / (40 * CELL))


def _options(feature: str, grains: int) -> tuple[dict, dict]:
    """The options with the feature, and those without."""
    furnace = {"activation_energy": 1e5, "boundary_mobility": 1e5 * MOBILITY, "max_physical_time": 1e6}
    return {
        "inclination": ({"anisotropy": 0.05}, {}),
        "twins": (_LAWS | {"tensions": "read_shockley,sigma3=0.05"}, _LAWS),
        "cold work": ({"stored_energy": np.linspace(3e6, 5e6, grains)}, {}),
        "temperature": (furnace | {"temperature": _hot_side}, furnace | {"temperature": 1000}),
    }[feature]


def cost(feature: str, dim: int, cells: int, grains: int, tolerance: float, steps: int = 24) -> Results:
    """The processor's median seconds for a step of Voronoi grains. The two runs take turns."""
    common = box([cells] * dim, problem="voronoi", phases=grains, orientations="random", conserve_mass=False)
    common |= {"pdas_kkt_tol": tolerance, "dt": 1e6 * CELL**2}
    with_it, without = _options(feature, grains)
    seconds = np.zeros((steps, 2))
    with Simulation(**common | with_it) as first, Simulation(**common | without) as second:
        for step, k in np.ndindex(seconds.shape):
            began = process_time()
            (first, second)[k].step()
            seconds[step, k] = process_time() - began
    yield dict(zip(("with", "without"), np.median(seconds[steps // 4 :], axis=0).tolist()))
