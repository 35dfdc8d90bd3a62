"""From a problem to the solver's model, in which the largest tension is 1."""

from typing import Any

import numpy as np

from ...flow.state import State
from ...kernels.physics.laws import Humphreys, ReadShockley, Tabulated
from ...mesh.space import Space
from ...physics.boundaries import Boundaries, Law, PairTable
from ...physics.crystals import symmetries
from ...physics.model import FLAT_ENERGY, Interaction, Model
from ...physics.walls import Walls
from .build import Problem


def shared_force(space: Space, force: np.ndarray | None) -> np.ndarray:
    """Rank 0's force: the same on every rank if it is per phase, and otherwise each rank's rows."""
    per_phase = space.comm.bcast(force if force is not None and force.ndim == 1 else None)
    return space.scatter(force) if per_phase is None else per_phase


def build_model(problem: Problem, whole: Problem | None, state: State) -> Model:
    """Collective. ``whole`` is on rank 0, and has the nodal data."""
    settings, boundaries, space = problem.settings, problem.boundaries, state.space
    assert settings.epsilon is not None
    unit = _largest(boundaries.tensions)
    top_speed = _top_speed(boundaries.tensions, boundaries.mobilities, boundaries.fixed) / unit
    tensions = _law(boundaries.tensions, unit, ReadShockley, boundaries)
    mobilities = None
    if boundaries.mobilities is not None and not settings.steady:
        mobilities = _law(boundaries.mobilities, 1.0, Humphreys, boundaries, even_if_uniform=tensions is not None)
    rate = 1.0 if boundaries.mobilities is None else top_speed * unit
    walls = None
    if boundaries.wall_kind is not None:
        rows = space.scatter(whole and whole.boundaries.walls)
        rows.data *= FLAT_ENERGY * settings.epsilon / unit / space.measure / np.repeat(space.mass, np.diff(rows.indptr))
        walls = Walls(rows, boundaries.wall_kind)
    return Model(
        settings.epsilon,
        Interaction() if problem.matrix is None else Interaction.from_matrix(problem.matrix),
        state.volumes if problem.volumes is None else problem.volumes,
        problem.conserved,
        shared_force(space, whole and whole.force),
        np.zeros_like(problem.conserved) if boundaries.fixed is None else boundaries.fixed,
        problem.lag,
        0.0 if settings.steady else problem.junction_drag,
        rate * (settings.boundary_energy or 1.0) * (settings.boundary_mobility or 1.0),
        1.0 if settings.boundary_energy is None else settings.boundary_energy / FLAT_ENERGY,
        unit, tensions, boundaries.definite, mobilities, top_speed, walls, FLAT_ENERGY * boundaries.wall_constant,
    )  # fmt: skip


def _largest(law: Law) -> float:
    return law.largest if isinstance(law, PairTable) else 1.0


def _top_speed(tensions: Law, mobilities: Law, fixed: np.ndarray | None) -> float:
    """The largest product of a pair's mobility and tension, or with a law of the misorientation a bound on it."""
    if not (isinstance(tensions, PairTable) and isinstance(mobilities, PairTable)):
        return _largest(tensions) * _largest(mobilities)
    kinds = np.column_stack([tensions.kind, mobilities.kind])[slice(None) if fixed is None else ~fixed]
    (first, second), counts = (part.T for part in np.unique(kinds, axis=0, return_counts=True))
    products = tensions.table[np.ix_(first, first)] * mobilities.table[np.ix_(second, second)]
    np.fill_diagonal(products, np.where(counts > 1, products.diagonal(), 0))
    return float(products.max())


def _law(law: Law, unit: float, of_angle: Any, boundaries: Boundaries, even_if_uniform: bool = False) -> Any:
    if isinstance(law, str):
        return of_angle(boundaries.orientations, symmetries(boundaries.crystal), boundaries.materials)
    if law is None or law.is_uniform and not even_if_uniform:
        return None
    return Tabulated(law.kind, law.table / unit, boundaries.wetting / unit)
