"""Set up the initial phases, from a built-in problem or from the user's data, and any particles among them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...io.names import match_names
from ...io.voxels.labels import VoxelsOnBox
from ...kernels.rows import labels_to_csr
from ...mesh.mesh import Mesh
from ...options import Settings, split_option_list
from ...parallel.limits import Job
from ..scenarios.built_in import DEFAULT_PHASES, build_scenario, draw_recipe, is_mixture
from .adaptation import build_seeding_mesh, find_fine_size
from .fixed import remove_particles
from .forces import read_target_volumes
from .inheritance import Inheritance
from .initial import Source
from .particles import scatter_particles
from .problem import Attempt, Fractions
from .sampling import Places, Samplers, interpolate_run, interpolate_sites, sample_source


@dataclass
class InitialState:
    """These are the initial phases, without nuclei, at the sites of the mesh."""

    fractions: Fractions  # without particles
    n_phases: int
    names: list[str] | None = None  # the data's own, if it has any
    particle_fraction: np.ndarray | None = None
    samplers: Samplers | None = None  # the same at any place, if the mesh is to be refined


def implied_phase_counts(settings: Settings) -> list[int]:
    """Return the numbers of phases that ``-phases``, ``-volumes`` and ``-names`` imply, in that order."""
    counts = [settings.phases or 0]
    counts += [len(split_option_list(given)) for given in (settings.volumes, settings.names) if given is not None]
    return [count for count in counts if count > 1]


def build_built_in_state(settings: Settings, mesh: Mesh, attempt: Attempt, job: Job) -> InitialState:
    """Build the initial state that ``-problem`` names."""
    counts = implied_phase_counts(settings)
    n_phases = counts[0] if counts else DEFAULT_PHASES[settings.problem]
    volumes = read_target_volumes(settings.volumes, n_phases)
    seed = settings.seed + attempt.number
    seeding_mesh = mesh
    if settings.adapt and settings.problem == "voronoi":
        if len(attempt.meshes) == 1:
            attempt.meshes.append(build_seeding_mesh(settings, mesh, n_phases))
        seeding_mesh = attempt.meshes[1]
    recipe = draw_recipe(settings.problem, seeding_mesh, n_phases, seed, volumes, settings.lloyd, attempt.draws, job)
    state = InitialState(build_scenario(recipe, mesh), n_phases)
    if settings.adapt and is_mixture(recipe):
        state.samplers = Samplers(interpolate_sites(mesh, state.fractions), is_nodal=True)
    elif settings.adapt:
        state.samplers = Samplers(lambda places: labels_to_csr(recipe.label_points(places.points), n_phases), False)
    return state


def read_initial_state(source: Source, settings: Settings, mesh: Mesh, inherited: Inheritance | None) -> InitialState:
    """Put the user's data on the sites of the mesh, with the phases in the order of ``-names``."""
    samplers = None
    if settings.adapt:
        samplers, names = sample_source(source, mesh, settings.phases, find_fine_size(settings))
        fractions = sp.csr_matrix(samplers.phases(Places.from_sites(mesh)))
    else:
        fractions, names = source.map_to_mesh(mesh, settings.phases)
        if not isinstance(fractions, VoxelsOnBox):
            fractions = fractions[mesh.site_node]

    # An earlier run's particles count as if they were newly scattered, unless the options list them among the phases.
    particle_fraction = None
    if inherited and inherited.has_particles and names and len(names) not in implied_phase_counts(settings):
        fractions, old_particle_fraction = remove_particles(fractions, mesh)
        names = names[:-1]
        if inherited.keeps_particles(settings):
            particle_fraction = old_particle_fraction
        if samplers is not None:
            others, old_particles = remove_particles(
                inherited.run.fractions()[source.run_mesh.site_node], source.run_mesh
            )
            samplers.phases = interpolate_run(source, others[source.run_mesh.site])
            if particle_fraction is not None:
                samplers.particles = interpolate_run(source, old_particles[source.run_mesh.site])

    n_phases = fractions.phases if isinstance(fractions, VoxelsOnBox) else fractions.shape[1]
    if settings.phases not in (None, n_phases):
        raise InputError(f"-phases is {settings.phases}, but {source.name} has {n_phases} phases")

    if names and settings.names is not None and len(split_option_list(settings.names)) == n_phases:
        columns = match_names(names, split_option_list(settings.names), source.name)
        fractions = fractions.renumber_phases(columns) if isinstance(fractions, VoxelsOnBox) else fractions[:, columns]
        names = [names[k] for k in columns]
        if samplers is not None:
            in_old_order = samplers.phases
            samplers.phases = lambda places: sp.csr_matrix(in_old_order(places))[:, columns]
    return InitialState(fractions, n_phases, names, particle_fraction, samplers)


def add_particles(state: InitialState, settings: Settings, mesh: Mesh) -> None:
    """Scatter the particles that the options ask for, unless the state has an earlier run's."""
    if state.particle_fraction is not None or settings.particle_radius is None or settings.particle_fraction is None:
        return
    fine_size = find_fine_size(settings) if settings.adapt else None
    fraction_at = scatter_particles(
        build_seeding_mesh(settings, mesh, 0) if settings.adapt else mesh,
        settings.particle_radius,
        settings.particle_fraction,
        settings.seed,
        fine_size,
    )
    state.particle_fraction = fraction_at(mesh.points[mesh.site_node])
    if state.samplers is not None:
        state.samplers.particles = lambda places: fraction_at(places.points)
