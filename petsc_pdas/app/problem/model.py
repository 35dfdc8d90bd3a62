"""From a problem to the model that a flow steps. Every function is collective."""

import numpy as np

from ...flow.model import Model
from ...flow.state import State
from ...mesh.space import Space
from ...parallel.messages import broadcast
from ...physics.boundaries import FLAT_ENERGY
from ...physics.pairs import Pairs
from ...physics.walls import Walls
from ...solver.programme import Constraints
from .problem import Problem


def shared_force(space: Space, force: np.ndarray | None) -> np.ndarray:
    """Rank 0's force: the same on every rank if it is per phase, and otherwise each rank's rows."""
    per_phase = broadcast(space.comm, force if force is not None and force.ndim == 1 else None)
    return space.scatter(force) if per_phase is None else per_phase


def build_model(problem: Problem, whole: Problem | None, state: State) -> Model:
    """``whole`` is on rank 0, and has the nodal data."""
    settings, boundaries, space = problem.settings, problem.boundaries, state.space
    assert settings.epsilon is not None
    pairs, walls = Pairs.of(boundaries, problem.matrix, problem.junction_drag, settings.steady), None
    if boundaries.wall_kind is not None:
        rows = space.scatter(whole.boundaries.walls if whole else None)
        scale = FLAT_ENERGY * settings.epsilon / pairs.largest_tension / space.measure
        rows.data *= scale / np.repeat(space.mass, np.diff(rows.indptr))
        walls = Walls(rows, boundaries.wall_kind)
    return Model(
        epsilon=settings.epsilon,
        pairs=pairs,
        constraints=Constraints(
            volumes=state.volumes if problem.volumes is None else problem.volumes,
            conserved=problem.conserved,
            fixed=np.zeros_like(problem.conserved) if boundaries.fixed is None else boundaries.fixed,
        ),
        force=shared_force(space, whole.force if whole else None),
        walls=walls,
        wall_constant=FLAT_ENERGY * boundaries.wall_constant,
        lag=problem.lag,
        rate=pairs.rate * (settings.boundary_energy or 1.0) * (settings.boundary_mobility or 1.0),
        energy_unit=1.0 if settings.boundary_energy is None else settings.boundary_energy / FLAT_ENERGY,
    )
