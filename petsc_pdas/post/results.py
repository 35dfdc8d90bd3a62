"""Results in the form in which users get them: interfaces, grains, pressures, and fitted laws of growth."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import notify
from ..parallel.limits import require_memory
from ..physics.annealing import Annealing
from ..physics.boundaries import FLAT_ENERGY, Boundaries, max_pair_value
from ..physics.crystals import to_bunge
from ..physics.furnace import Furnace
from .sharp_measures import SharpMeasures

EULER_ANGLES = ("phi1", "Phi", "phi2")

# A grain with a larger fraction of the domain surrounds the others, and is meant to be continuous.
_MAX_CELL_FRACTION = 0.55
_MAX_NAMES_IN_WARNING = 8

_MIN_FIT_POINTS = 4

# Avrami's law is fitted between these recrystallised fractions, if the data there span enough.
_AVRAMI_START = 0.15
_AVRAMI_END = 0.85
_MIN_AVRAMI_SPAN = 0.2

# The law of grain growth needs so many grains in a frame, and this ratio of the last radius to the first.
_MIN_GRAINS = 10
_MIN_GROWTH = 1.05
_MIN_EXPONENT = 0.05
_MAX_EXPONENT = 2.0


class Interfaces(dict):
    """The length or area between each pair of phases that touch, by their names.

    It lists each pair once, in the order of the phases, but a pair can be looked up in either order.
    """

    def __missing__(self, pair: Iterable[str]) -> float:
        for key in (tuple(pair), tuple(pair)[::-1]):
            if super().__contains__(key):
                return self[key]
        raise KeyError(pair)

    def __contains__(self, pair: object) -> bool:
        return self.get(pair) is not None

    def get(self, pair: object, default: object = None) -> object:
        """Return the length or area between the pair, in either order, or ``default`` if they do not touch."""
        try:
            return self[pair]
        except (KeyError, TypeError):
            return default


def to_dense_array(fractions: sp.csr_matrix) -> np.ndarray:
    """Return the fractions as a dense array of shape (n_nodes, n_phases), or raise if memory is too short for it."""
    n_nodes, n_phases = fractions.shape
    description = f"a dense array of {n_nodes:,} nodes and {n_phases} phases (sparse_u is smaller)"
    require_memory(8 * n_nodes * n_phases, description)
    return fractions.toarray()


def tabulate_interfaces(sharp: SharpMeasures, names: list[str]) -> Interfaces:
    """Return the length or area between each pair of phases that touch, by their names."""
    named_pairs = [(names[first], names[second]) for first, second in sharp.pairs.tolist()]
    return Interfaces(zip(named_pairs, sharp.measures.tolist()))


def tabulate_euler_angles(orientations: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return a column for each of Bunge's Euler angles, in degrees, or no column if there are no orientations."""
    if orientations is None:
        return {}
    return dict(zip(EULER_ANGLES, to_bunge(orientations).T))


def tabulate_grains(
    sharp: SharpMeasures, names: list[str], dim: int, orientations: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Return named columns, with a row for each grain. ``orientations`` has a row for each phase."""
    columns = {
        "phase": sharp.phase,
        "name": np.array(names)[sharp.phase],
        "volume": sharp.volume,
        "radius": sharp.radius(dim),
        **dict(zip("xyz", sharp.centroid.T)),
        "neighbours": sharp.neighbours,
        "contact": sharp.contact,
        "on_wall": sharp.on_wall.astype(int),
    }
    if orientations is not None:
        columns |= tabulate_euler_angles(orientations[sharp.phase])
    if sharp.aspect_ratio is not None:
        columns["aspect_ratio"] = sharp.aspect_ratio
    return columns


def compute_relative_pressures(
    *,
    lam: np.ndarray,
    force: np.ndarray,
    volumes: np.ndarray,
    conserved: np.ndarray,
    boundaries: Boundaries,
    matrix: np.ndarray | None,
    stored_energy: np.ndarray | None,
    options: dict,
) -> np.ndarray:
    """Return the pressure of each phase, relative to the surroundings.

    The multiplier ``lam`` of a phase's volume, plus its force, is ε times a pressure. ``force`` counts only if it has
    shape (n_phases,). ``matrix`` is the interaction matrix A, if the run has one.

    Only differences have a meaning, so the surroundings get 0. They are the largest phase that is not conserved, or the
    largest of all if all are conserved. Absent and fixed phases get NaN, and so do all if none is conserved.
    """
    uniform_force = force if force.ndim == 1 else 0
    self_interaction = 0 if matrix is None else matrix.diagonal() / 2
    tension_unit = options.get("boundary_energy") or 1.0

    pressure = max_pair_value(boundaries.tensions) * lam + uniform_force + self_interaction
    pressure *= tension_unit / (options["epsilon"] * FLAT_ENERGY)
    if stored_energy is not None:
        pressure -= stored_energy

    has_pressure = volumes > 0
    if boundaries.fixed is not None:
        has_pressure &= ~boundaries.fixed

    may_surround = has_pressure & ~conserved
    if not may_surround.any():
        may_surround = has_pressure
    # Volumes are rounded, so that round-off does not choose among equal ones.
    surroundings = np.argmax(np.where(may_surround, np.round(volumes, 9), 0))

    pressure -= pressure[surroundings]
    return np.where(has_pressure & conserved.any(), pressure, np.nan)


def warn_of_own_images(sharp: SharpMeasures, names: list[str]) -> bool:
    """Warn of grains that touch their own periodic images, and return whether there are any."""
    is_suspect = sharp.wraps & (sharp.volume < _MAX_CELL_FRACTION * sharp.volumes.sum())
    phases = np.unique(sharp.phase[is_suspect])
    if len(phases) == 0:
        return False

    listed = ", ".join(names[phase] for phase in phases[:_MAX_NAMES_IN_WARNING])
    notify(
        f"{len(phases)} periodic cell(s) touch their own image, and merge with it: "
        f"{listed}. No interface is counted there. Unless these phases are meant "
        "to be continuous, use a larger box with more cells"
    )
    return True


class PowerLaw(NamedTuple):
    """A fitted power law: its exponent, and its values at the times that the fit used."""

    exponent: float
    times: np.ndarray
    values: np.ndarray


def equivalent_times(times: np.ndarray, annealing: Annealing, options: dict) -> np.ndarray:
    """Return the equivalent times at the peak temperature, or ``times`` itself if there is no schedule.

    Under a schedule, the laws of growth hold in equivalent time. ``physics/furnace.py`` defines it.
    """
    if annealing.schedule is None:
        return times
    return Furnace(annealing.schedule, options["activation_energy"]).equivalent_time(times)


def fit_avrami_law(times: np.ndarray, fractions: np.ndarray) -> PowerLaw | None:
    """Fit −ln(1 − X) ∝ tⁿ to the recrystallised fractions X at the times t.

    It uses the steps in the middle of the recrystallisation, and returns None if there are not enough.
    """
    used = (fractions > _AVRAMI_START) & (fractions < _AVRAMI_END)
    if used.sum() < _MIN_FIT_POINTS or np.ptp(fractions[used]) < _MIN_AVRAMI_SPAN:
        return None

    times = times[used]
    log_times = np.log(times)
    log_values = np.log(-np.log1p(-fractions[used]))
    # Each point counts by the interval of ln t that it stands for, so that the fit does not depend on the step sizes.
    weights = np.sqrt(np.gradient(log_times))
    exponent, intercept = np.polyfit(log_times, log_values, 1, w=weights)
    return PowerLaw(float(exponent), times, np.exp(intercept) * times**exponent)


def fit_growth_law(times: np.ndarray, radii: np.ndarray, counts: np.ndarray) -> PowerLaw | str:
    """Fit R ∝ (t − t₀)ⁿ to the mean radii R at the times t, or return the reason why there is no fit.

    ``counts`` is the number of grains in each frame. The fit leaves out frames with few grains, and the first quarter
    of the time, in which the start is forgotten.
    """
    is_late = times >= times[-1] / 4
    used = is_late & (counts >= _MIN_GRAINS)
    times = times[used]
    radii = radii[used]

    if is_late.sum() < _MIN_FIT_POINTS:
        return f"too few frames: {is_late.sum()} after the first quarter of the time, and it needs {_MIN_FIT_POINTS}"
    if used.sum() < _MIN_FIT_POINTS:
        return f"too few grains: it needs {_MIN_GRAINS} in {_MIN_FIT_POINTS} frames after the first quarter of the time"
    if radii[-1] < _MIN_GROWTH * radii[0]:
        return f"too little growth: it needs {_MIN_GROWTH - 1:.0%} after the first quarter of the time"

    exponent = _find_best_exponent(times, radii)
    # An optimum at an end of the interval is no fit.
    if not 1.01 * _MIN_EXPONENT < exponent < 0.99 * _MAX_EXPONENT:
        return f"the radius follows no power of the time between {_MIN_EXPONENT:g} and {_MAX_EXPONENT:g}"
    return PowerLaw(float(exponent), times, _fit_radii(times, radii, exponent))


def _find_best_exponent(times: np.ndarray, radii: np.ndarray) -> float:
    """Return the n for which R^(1/n) is most nearly linear in time."""
    # This is slow to import, and most runs never need it.
    from scipy.optimize import minimize_scalar

    def misfit(exponent: float) -> float:
        return np.sum(np.log(_fit_radii(times, radii, exponent) / radii) ** 2)

    return minimize_scalar(misfit, bounds=(_MIN_EXPONENT, _MAX_EXPONENT), method="bounded").x


def _fit_radii(times: np.ndarray, radii: np.ndarray, exponent: float) -> np.ndarray:
    """Return the radii on the straight line that fits R^(1/exponent) with the least relative error."""
    powers = (radii / radii[-1]) ** (1 / exponent)
    line = np.polynomial.Polynomial.fit(times, powers, 1, w=1 / powers)
    return radii[-1] * np.maximum(line(times), 1e-300) ** exponent
