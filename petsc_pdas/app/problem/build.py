"""Build a whole problem from the options, on rank 0: the mesh, then the phases, their boundaries, and the scales."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, notify
from ...kernels.rows import split_off_fixed
from ...mesh.mesh import Mesh
from ...options import LIMITS, Options, Settings, split_option_list
from ...parallel.limits import Job
from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries, CrystalLaw
from ...physics.pairs import junction_drag
from . import forces
from .adaptation import prepare_adaptation
from .anisotropy import add_anisotropy
from .annealing import check_required_options, check_stored_energy
from .domain import build_mesh
from .fixed import add_fixed_phases, rescale_volumes
from .inheritance import Inheritance
from .initial import Source
from .initial_state import add_particles, build_built_in_state, read_initial_state
from .lengths import Lengths
from .nuclei import add_nuclei
from .pairs_and_walls import build_boundaries
from .problem import Attempt, Problem
from .resolution import check_grain_size, choose_epsilon_and_speed_factor
from .stored_energy import InitialGrains, read_stored_energy
from .temperature import add_temperature, find_last_time


def build_problem(given: Options, job: Job, attempt: Attempt) -> Problem:
    """Build the problem of a new run from the options that the user has ``given``."""
    settings = Settings(**given)
    source = None if settings.initial is None else Source(settings)
    inherited = None
    if source is not None and source.run is not None and settings.inherit:
        inherited = Inheritance(source.run, source.name, given.keys())
        settings = inherited.inherit_units(settings)
    mesh, lengths = _build_domain(settings, source, inherited, job, attempt)

    # Set up the phases. Any particles become the last one.
    if source is None:
        initial = build_built_in_state(settings, mesh, attempt, job)
    else:
        initial = read_initial_state(source, settings, mesh, inherited)
    n_phases = initial.n_phases
    volumes = forces.read_target_volumes(settings.volumes, n_phases)
    data_names = initial.names or [str(k) for k in range(n_phases)]
    names = data_names if settings.names is None else split_option_list(settings.names)
    _check_names(names, n_phases)

    if inherited:
        settings = inherited.inherit_fixed_phases(settings, names, data_names)
    add_particles(initial, settings, mesh)
    fractions, names, fixed = add_fixed_phases(settings, initial.fractions, names, initial.particle_fraction)
    frozen = None
    if fixed.any():
        fractions, frozen = split_off_fixed(fractions, fixed)
        volumes = rescale_volumes(settings.volumes, volumes, frozen, mesh, fixed)

    # Set up their boundaries. Inherited values are used as arrays, but are recorded as the earlier run's options.
    effective = settings
    if inherited:
        effective = inherited.inherit_boundaries(settings, mesh, data_names + names[n_phases:])
        inherited.report(effective)
        settings = inherited.settings_to_record(effective)
    boundaries, crystal_summary = build_boundaries(effective, mesh, names, data_names, fixed, source, frozen)
    boundaries = add_anisotropy(boundaries, effective, mesh)
    matrix = forces.read_interaction_matrix(effective, names)
    check_required_options(effective)
    grains = InitialGrains(
        mesh, fractions, names, data_names, fixed, source, lengths.factor, "stored_energy" not in given
    )
    annealing, nodal = read_stored_energy(effective, grains)
    annealing, temperature = add_temperature(annealing, effective, mesh, lengths.factor)

    # Choose the scales, and the defaults that follow from the data.
    epsilon, speed_factor = choose_epsilon_and_speed_factor(settings, mesh, matrix)
    check_grain_size(mesh, n_phases, epsilon, job, warn=source is None and settings.problem == "voronoi")
    settings = replace(settings, dim=mesh.dim, phases=n_phases, epsilon=epsilon)
    if boundaries.orientations is not None:
        settings.crystal = boundaries.crystal
    if not settings.steady and all(getattr(settings, limit) is None for limit in LIMITS):
        _set_default_end_time(settings, annealing, mesh)
    if not given.keys() & {"conserve_mass", "conserve", "volumes"}:
        _set_default_conservation(settings, annealing, boundaries)

    conserved = forces.find_conserved_phases(settings, names, fixed)
    force = forces.read_driving_force(settings.force, mesh, names)
    forces.warn_of_strong_force(force, conserved, names, boundaries, matrix)

    input_summary = ""
    if isinstance(settings.mesh, str) or (source is not None and source.function is None):
        input_summary = f"{_describe_phases(fixed, crystal_summary)}; {lengths.describe_size(mesh)}"

    problem = Problem(
        settings=settings,
        mesh=mesh,
        names=names,
        fractions=fractions,
        matrix=matrix,
        volumes=volumes,
        conserved=conserved,
        force=force,
        speed_factor=speed_factor,
        junction_drag=junction_drag(settings.interface_cells),
        boundaries=boundaries,
        annealing=annealing,
        temperature=temperature,
        input_summary=input_summary,
        mesh_unit=lengths.mesh_unit,
        nodal=nodal,
    )
    check_stored_energy(annealing, settings, boundaries, mesh)
    problem = add_nuclei(problem)
    return problem if initial.samplers is None else prepare_adaptation(problem, initial.samplers, job)


def _build_domain(
    settings: Settings, source: Source | None, inherited: Inheritance | None, job: Job, attempt: Attempt
) -> tuple[Mesh, Lengths]:
    """Return the mesh and its unit of length. The first attempt builds the mesh, and the others reuse it."""
    lengths = Lengths.from_settings(settings, source)
    if source is not None:
        lengths.convert(source)

    if not attempt.meshes:
        attempt.meshes.append(build_mesh(settings, source, lengths, inherited, job))
    mesh = attempt.meshes[0]

    if settings.box is not None or settings.domain is not None or (settings.mesh_level is not None and not inherited):
        # The size no longer comes from the file, so the file's unit does not apply.
        lengths = replace(lengths, unit="m" if lengths.in_metres else None)
    if settings.stl and mesh.dim != 3:
        raise InputError(f"-stl needs a 3D run, and the mesh is {mesh.dim}D")
    return mesh, lengths


def _check_names(names: list[str], n_phases: int) -> None:
    if len(names) != n_phases or len(set(names)) != n_phases or "" in names:
        raise InputError(f"the {n_phases} phases need {n_phases} different names, not {', '.join(names)}")


def _set_default_end_time(settings: Settings, annealing: Annealing, mesh: Mesh) -> None:
    """End the run with its temperatures, or else at twice the square of the domain's longest side."""
    if last_time := find_last_time(annealing):
        settings.max_physical_time = last_time
    else:
        settings.max_time = 2 * float(mesh.bounds[1].max()) ** 2


def _set_default_conservation(settings: Settings, annealing: Annealing, boundaries: Boundaries) -> None:
    """Free the volumes if there is stored energy. Otherwise they are kept, with a warning if this is an anneal."""
    has_law = isinstance(boundaries.tensions, CrystalLaw) or isinstance(boundaries.mobilities, CrystalLaw)
    if annealing.stored_energy is not None:
        settings.conserve_mass = False
    elif annealing.schedule is not None or (has_law and not settings.steady):
        notify(
            "every grain keeps its volume, as by default, so none can grow or vanish. For an anneal, say "
            "-conserve_mass false; -conserve_mass true keeps the volumes without this warning"
        )


def _describe_phases(fixed: np.ndarray, crystal_summary: str) -> str:
    n_moving = np.sum(~fixed)
    if crystal_summary:
        return f"{n_moving:,} grains, {crystal_summary}"
    if fixed.any():
        return f"{n_moving:,} phases and {fixed.sum():,} fixed"
    return f"{n_moving:,} phases"
