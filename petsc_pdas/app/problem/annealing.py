"""Read a problem's stored energy, and check that the mesh suits it. This runs on rank 0."""

import numpy as np

from ...errors import InputError, notify
from ...io.text.stored_energies import read_stored_energies
from ...mesh.mesh import Mesh
from ...options import Settings
from ...physics.annealing import Annealing, driving_force
from ...physics.boundaries import Boundaries, PairTable
from ...post.sharp_measures import SharpMeasures
from .problem import Problem
from .resolution import advise_finer_mesh

# These two limit the driving force of a stored energy, divided by the tension.
_MAX_ACCURATE_FORCE = {1: 0.07, 2: 0.125, 3: 0.2}  # by dimension; up to this, fronts are too fast by at most 3%
_MAX_FORCE = 1.0  # from this on, fronts have no profile

_MIN_RELATIVE_SPEED = 0.05  # a front with less of the fastest front's speed does not count as moving

_REQUIRED_OPTIONS = {
    "temperature": ("activation_energy", "boundary_mobility"),
    "activation_energy": ("temperature",),
    "stored_energy": ("boundary_energy",),
    "nuclei": ("stored_energy",),
    "nucleation_rate": ("stored_energy", "boundary_mobility"),
}


def build_annealing(settings: Settings, names: list[str], data_names: list[str], fixed: np.ndarray) -> Annealing:
    """Read the stored energies. The temperature and the nuclei are added later."""
    _check_required_options(settings)
    if settings.stored_energy is None:
        return Annealing()
    return Annealing(stored_energy=read_stored_energies(settings.stored_energy, names, data_names, fixed))


def _check_required_options(settings: Settings) -> None:
    for name, required in _REQUIRED_OPTIONS.items():
        missing = [f"-{other}" for other in required if getattr(settings, other) is None]
        if getattr(settings, name) is not None and missing:
            raise InputError(f"-{name} needs {' and '.join(missing)}")

    if settings.nuclei is None and settings.nucleation_rate is None:
        for name in ("nucleation_sites", "nucleus_radius"):
            if getattr(settings, name) is not None:
                raise InputError(f"-{name} needs -nuclei or -nucleation_rate")


def check_stored_energy(annealing: Annealing, settings: Settings, boundaries: Boundaries, mesh: Mesh) -> None:
    """Warn or raise if the fronts are too wide for the differences in stored energy.

    The force on a front is the difference in stored energy times the front's width, so fronts must be thin.
    """
    if annealing.stored_energy is None:
        return
    assert settings.epsilon is not None and settings.boundary_energy is not None

    energies = annealing.stored_energy
    if boundaries.fixed is not None:
        energies = energies[~boundaries.fixed]
    if settings.nuclei or settings.nucleation_rate:
        energies = np.append(energies, 0.0)  # A nucleus has no stored energy.
    if not np.ptp(energies):
        notify("all grains have the same stored energy, so it drives nothing: give -nuclei, or a value for each grain")

    min_tension = np.nanmin(boundaries.tensions.table) if isinstance(boundaries.tensions, PairTable) else 1.0
    force = np.ptp(driving_force(energies, settings.epsilon, settings.boundary_energy)) / min_tension
    if force > _MAX_ACCURATE_FORCE[mesh.dim]:
        fault = f"the mesh cannot resolve a difference of {np.ptp(energies):.3g} J/m³ in stored energy"
        remedy = advise_finer_mesh(settings, mesh, force / _MAX_ACCURATE_FORCE[mesh.dim])
        if force >= _MAX_FORCE:
            raise InputError(f"{fault}, and no front would keep its shape: {remedy}")
        notify(f"{fault}, so fronts will be too fast: {remedy}")


def warn_of_low_angle_fronts(measures: SharpMeasures, problem: Problem) -> bool:
    """Warn if the stored energy is too strong for fronts whose tension a law has lowered, and return whether it is.

    Only a state can tell which pairs of grains meet, so this takes the ``measures`` of one.
    """
    settings = problem.settings
    energy = problem.annealing.stored_energy
    assert energy is not None and settings.epsilon and settings.boundary_energy and settings.dim

    neighbours = measures.pairs[measures.grain_boundaries > 0].reshape(-1, 2)
    first, second = np.ascontiguousarray(neighbours.T, dtype=np.int32)
    tension, mobility = problem.boundaries.tensions_and_mobilities(first, second, None)
    force = np.abs(driving_force(energy[first] - energy[second], settings.epsilon, settings.boundary_energy))

    excess = force / tension / _MAX_ACCURATE_FORCE[settings.dim]
    speed = mobility * force
    moves = speed > _MIN_RELATIVE_SPEED * speed.max(initial=0)
    too_fast = moves & (excess > 1) & (tension < 1)
    if too_fast.any():
        notify(
            f"the mesh cannot resolve the stored energy at {too_fast.sum():,} of {moves.sum():,} moving boundaries, "
            f"whose low angle gives them a tension of down to {tension[too_fast].min():.2g}, so they will be too fast: "
            f"use interfaces and cells that are {excess[too_fast].max():.2g} times thinner"
        )
    return bool(too_fast.any())
