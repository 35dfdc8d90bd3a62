"""Build a problem's ``Boundaries`` from the options: tensions, mobilities and walls. This runs on rank 0."""

import json
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...errors import InputError, notify
from ...mesh.mesh import Mesh
from ...options import Given, Settings
from ...parallel.limits import require_contrast
from ...physics.boundaries import HIGH_ANGLE, Boundaries, CrystalLaw, Law, PairTable, values_against
from ...physics.triangle_inequality import check_and_cap_tensions
from ...physics.wall_classes import WallClasses
from .grains import add_orientations
from .initial import Source
from .pair_laws import complete_law, read_law
from .wall_tensions import WallEntries, classify_walls, read_wall_entries

_MAX_COSINE = 0.95  # of a contact angle; above it, the wall's cubic energy lets a film run ahead of a drop


def build_boundaries(
    settings: Settings,
    mesh: Mesh,
    names: list[str],
    data_names: list[str],
    fixed: np.ndarray,
    source: Source | None,
    frozen: sp.csr_matrix | None,
) -> tuple[Boundaries, str]:
    """Return the boundaries, and a summary of the grains' crystals, which is empty if they have no orientations."""
    tensions = read_law(settings.tensions, names, "-tensions")
    mobilities = read_law(settings.mobilities, names, "-mobilities")
    law = next((law for law in (tensions, mobilities) if isinstance(law, CrystalLaw)), None)
    law_name = None if law is None else law.formula or "a law of the misorientation"
    boundaries = Boundaries(high_angle=settings.high_angle or HIGH_ANGLE)
    boundaries, summary = add_orientations(boundaries, law_name, settings, names, data_names, fixed, source)

    tensions = complete_law(tensions, boundaries.crystal, "-tensions")
    mobilities = complete_law(mobilities, boundaries.crystal, "-mobilities")
    boundaries = replace(boundaries, tensions=tensions, mobilities=mobilities)
    if frozen is not None:
        boundaries = replace(
            boundaries,
            fixed=fixed,
            frozen=frozen,
            all_tensions=tensions if isinstance(tensions, PairTable) else None,
            all_mobilities=mobilities if isinstance(mobilities, PairTable) else None,
        )

    # The walls need the tensions with the fixed phases. After that, the tables keep only the moving ones.
    boundaries = _add_walls(boundaries, settings.wall_tensions, mesh, names, fixed)
    if isinstance(tensions, PairTable):
        if np.nanmin(tensions.table) <= 0:
            raise InputError("-tensions must be positive between different phases, and 0 on the diagonal")
        tensions, definite, wetting = check_and_cap_tensions(tensions.restrict_to(~fixed), names, ~fixed)
        require_contrast(tensions.largest, np.nanmin(tensions.table), "-tensions")
        boundaries = replace(boundaries, tensions=tensions, definite=definite, wetting=wetting)
    if isinstance(mobilities, PairTable):
        mobilities = mobilities.restrict_to(~fixed)
        if np.nanmin(mobilities.table) < 0 or mobilities.largest == 0:
            raise InputError("-mobilities must not be negative, and some pair must be able to move")
        boundaries = replace(boundaries, mobilities=mobilities)
    _warn_of_units(settings)
    return boundaries, summary


def _warn_of_units(settings: Settings) -> None:
    """Warn of options whose units may not be what the user expects."""
    if settings.boundary_mobility is None:
        if settings.boundary_energy is not None and not settings.steady:
            notify(
                "-boundary_energy is given without -boundary_mobility: times are as for 1 m⁴/(J·s), not real seconds"
            )
        return

    if settings.boundary_energy is None:
        notify("-boundary_mobility is given without -boundary_energy, so the tensions are taken to be in J/m²")
    if settings.tensions is not None and settings.mobilities is None:
        notify("without -mobilities, each pair has the mobility 1/tension; -mobilities 1 gives all the same one")
    for name in ("max_time", "dt", "dt_max"):
        if getattr(settings, name) is not None:
            notify(f"-{name} is on the paper's clock, in m². Seconds go to -max_physical_time and -output_interval")


def _add_walls(boundaries: Boundaries, given: Given, mesh: Mesh, names: list[str], fixed: np.ndarray) -> Boundaries:
    """Add the energies on the mesh's walls, which ``given`` lists, and on the surfaces of the fixed phases."""
    if given is not None:
        boundaries = replace(boundaries, wall_tensions=json.dumps(read_wall_entries(given, names)))
    classes = find_wall_classes(boundaries, mesh, fixed)
    if classes is not None:
        _warn_of_films(classes.energy, boundaries.tensions, np.flatnonzero(~fixed), names)
    return place_walls(boundaries, classes, mesh, fixed)


def find_wall_classes(boundaries: Boundaries, mesh: Mesh, fixed: np.ndarray) -> WallClasses | None:
    """Return the classes of a mesh's walls and of the fixed phases' surfaces, or None if there are neither."""
    facets = np.zeros((0, mesh.dim), dtype=int)
    facet_class = np.zeros(0, dtype=int)
    energy = np.zeros((0, len(fixed)))
    if boundaries.wall_tensions:
        entries = WallEntries(json.loads(boundaries.wall_tensions))
        facets, facet_class, energy = classify_walls(entries, mesh, len(fixed))
    energy = energy[:, ~fixed]

    fixed_classes = np.zeros((0, len(fixed)), dtype=bool)
    if fixed.any():
        class_tensions, fixed_class = _classify_fixed_phases(boundaries.all_tensions or boundaries.tensions, fixed)
        fixed_classes = np.zeros((len(class_tensions), len(fixed)), dtype=bool)
        fixed_classes[fixed_class, fixed] = True
        energy = np.vstack([energy, class_tensions])
    return WallClasses(facets, facet_class, fixed_classes, energy) if len(energy) else None


def place_walls(boundaries: Boundaries, classes: WallClasses | None, mesh: Mesh, fixed: np.ndarray) -> Boundaries:
    """Return the boundaries with the energies of these classes of walls at the sites of their mesh."""
    if classes is None:
        return boundaries
    constant, walls = classes.integrate(mesh, classes.facets, classes.facet_class, boundaries.frozen)
    kind = classes.find_phase_kinds(fixed)
    return replace(boundaries, wall_constant=constant, wall_kind=kind, walls=None if kind is None else walls)


def _classify_fixed_phases(tensions: Law, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the fixed phases by their tensions with the moving ones, which are the energies on their surfaces.

    Return those tensions, of shape (n_classes, n_moving), and the class of each fixed phase.
    """
    if tensions is None:
        return np.ones((1, np.sum(~fixed))), np.zeros(fixed.sum(), dtype=int)
    if isinstance(tensions, CrystalLaw):
        tensions = tensions.without_orientations(len(fixed))

    fixed_kinds, kind_index = np.unique(tensions.kind[fixed], return_inverse=True)
    kind_tensions = tensions.table[np.ix_(fixed_kinds, tensions.kind[~fixed])]
    class_tensions, class_of_kind = np.unique(kind_tensions, axis=0, return_inverse=True)
    return class_tensions, class_of_kind.ravel()[kind_index]


def _warn_of_films(energy: np.ndarray, tensions: Law, moving_phases: np.ndarray, names: list[str]) -> None:
    """Warn once if the phase with the lowest energy on a wall has a very small contact angle against another.

    ``energy`` has shape (n_classes, n_moving).
    """
    for wall_energy in energy:
        lowest = wall_energy.argmin()
        wetting_phase = moving_phases[lowest]
        pair_tensions = np.maximum(values_against(tensions, wetting_phase, moving_phases), 1e-300)
        cosines = (wall_energy - wall_energy[lowest]) / pair_tensions

        cosine = cosines.max()
        if cosine > _MAX_COSINE:
            pair = f"{names[wetting_phase]} against {names[moving_phases[cosines.argmax()]]}"
            effect = "it will spread into a film" if cosine >= 1 else "angles below 18° are not met exactly"
            notify(f"on a wall or a fixed phase, Young's law gives {pair} a cosine of {cosine:.3g}: {effect}")
            return
