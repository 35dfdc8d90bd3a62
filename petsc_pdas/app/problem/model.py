"""Turn a problem into the model that a flow steps. Unlike the rest of this package, this runs on every rank."""

from typing import cast

import numpy as np

from ...flow.model import Model, Nucleation
from ...flow.state import State
from ...mesh.nodal_fields import NodalFields
from ...mesh.space import Space
from ...parallel.messages import broadcast
from ...physics.annealing import driving_force
from ...physics.boundaries import FLAT_ENERGY
from ...physics.furnace import Clock, Furnace
from ...physics.heating import FieldClock
from ...physics.pairs import Pairs
from ...physics.wall_classes import scale_wall_energies
from ...solver.programme import Constraints
from .problem import Problem


def distribute_force(space: Space, force: np.ndarray | None) -> tuple[np.ndarray, NodalFields]:
    """Distribute rank 0's force, and return its uniform part by phase and its varying part by node.

    ``force`` has shape (n_phases,) or (n_sites, n_phases) on rank 0, and is None elsewhere. It is collective.
    """
    uniform = force
    varying = None
    if force is not None and force.ndim == 2:
        uniform = np.zeros(force.shape[1])
        varying = force

    uniform = broadcast(space.comm, uniform)
    return cast(np.ndarray, uniform), NodalFields.scatter(space, {"force": varying})


def build_model(problem: Problem, whole: Problem | None, state: State) -> Model:
    """Build the model of a problem on the space of its initial ``state``.

    Every rank has ``problem``, without its nodal data. Only rank 0 has ``whole``, with that data. It is collective.
    """
    settings = problem.settings
    boundaries = problem.boundaries
    annealing = problem.annealing
    space = state.space
    epsilon = settings.epsilon
    assert epsilon is not None
    pairs = Pairs.from_boundaries(boundaries, problem.matrix, problem.junction_drag, settings.steady)

    force, nodal = distribute_force(space, whole.force if whole else None)
    nodal.update(NodalFields.scatter(space, whole.nodal if whole else {}))
    if boundaries.wall_kind is not None:
        walls = space.scatter(whole.boundaries.walls if whole else None)
        nodal["walls"] = scale_wall_energies(walls, space.mass * space.measure, epsilon, pairs.largest_tension)

    boundary_energy = settings.boundary_energy or 1.0
    rate = pairs.rate * boundary_energy * (settings.boundary_mobility or 1.0)
    clock = Clock()
    if annealing.schedule is not None:
        furnace = (annealing.schedule, settings.activation_energy or 0.0, epsilon**2 / rate)
        clock = Furnace(*furnace)
        if problem.temperature is not None:
            clock = FieldClock(*furnace, problem.temperature, space, lambda: settings.max_physical_time)

    stored_force = np.zeros(state.phases)
    if annealing.stored_energy is not None:
        stored_force = driving_force(annealing.stored_energy, epsilon, boundary_energy * pairs.largest_tension)

    nucleation = None
    if annealing.nuclei:
        nucleation = Nucleation(
            settings.nuclei or 0, settings.nucleation_rate or 0.0, settings.nucleation_sites or "bulk", settings.seed
        )

    constraints = Constraints(
        volumes=state.volumes if problem.volumes is None else problem.volumes,
        conserved=problem.conserved,
        fixed=np.zeros_like(problem.conserved) if boundaries.fixed is None else boundaries.fixed,
        # A grain grows only from where it is. Elsewhere it counts as the most deformed, so it cannot appear there.
        nucleation_barrier=(stored_force - stored_force.min()) * max(annealing.max_field_factor, 1),
    )
    return Model(
        epsilon=epsilon,
        boundaries=boundaries,
        pairs=pairs,
        constraints=constraints,
        force=force,
        nodal=nodal,
        wall_kind=boundaries.wall_kind,
        wall_constant=FLAT_ENERGY * boundaries.wall_constant,
        speed_factor=problem.speed_factor,
        rate=rate * clock.peak_factor,
        clock=clock,
        annealing=annealing,
        stored_force=stored_force,
        nucleation=nucleation,
        energy_unit=1.0 if settings.boundary_energy is None else settings.boundary_energy / FLAT_ENERGY,
    )
