"""Check the options of an anneal, and that the mesh suits its stored energy. This runs on rank 0."""

import numpy as np

from ...errors import InputError, notify
from ...mesh.mesh import Mesh
from ...options import Settings
from ...physics.annealing import Annealing, driving_force
from ...physics.boundaries import Boundaries, PairTable
from ...physics.cold_work import MAX_PLAIN_FORCE
from .resolution import advise_finer_mesh

_MAX_FORCE = 1.0  # From this driving force over the tension on, fronts that are not stiffened have no profile.

_REQUIRED_OPTIONS = {
    "temperature": ("activation_energy", "boundary_mobility"),
    "activation_energy": ("temperature",),
    "stored_energy": ("boundary_energy",),
    "nuclei": ("stored_energy",),
    "nucleation_rate": ("stored_energy", "boundary_mobility"),
}


def check_required_options(settings: Settings) -> None:
    """Raise if an option of an anneal lacks another that it needs."""
    for name, required in _REQUIRED_OPTIONS.items():
        missing = [f"-{other}" for other in required if getattr(settings, other) is None]
        if getattr(settings, name) is not None and missing:
            raise InputError(f"-{name} needs {' and '.join(missing)}")

    if settings.nuclei is None and settings.nucleation_rate is None:
        for name in ("nucleation_sites", "nucleus_radius"):
            if getattr(settings, name) is not None:
                raise InputError(f"-{name} needs -nuclei or -nucleation_rate")


def check_stored_energy(annealing: Annealing, settings: Settings, boundaries: Boundaries, mesh: Mesh) -> None:
    """Warn if the stored energy drives nothing. Warn or raise if it is too strong for a steady run.

    The force on a front is the difference in stored energy times the front's width. Time steps stiffen the fronts
    against that, but a minimum of the energy needs thin ones.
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

    if not settings.steady:
        return

    min_tension = np.nanmin(boundaries.tensions.table) if isinstance(boundaries.tensions, PairTable) else 1.0
    force = np.ptp(driving_force(energies, settings.epsilon, settings.boundary_energy)) / min_tension
    force *= annealing.max_field_factor
    if force > MAX_PLAIN_FORCE[mesh.dim]:
        fault = f"the mesh cannot resolve a difference of {np.ptp(energies):.3g} J/m³ in stored energy"
        remedy = advise_finer_mesh(settings, mesh, force / MAX_PLAIN_FORCE[mesh.dim])
        if force >= _MAX_FORCE:
            raise InputError(f"{fault}, and no front would keep its shape: {remedy}")
        notify(f"{fault}, so fronts will be misplaced: {remedy}")
