"""Build the first mesh of a run with ``-adapt``, and the state and the model on it. Every function is collective.

Each rank refines its own part level by level. For each level it asks rank 0 for the data at its nodes, since only that
has the user's files and functions.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..adapt.adapter import count_layers, fit_model
from ..adapt.leaves import Leaves, Trees
from ..adapt.marking import Request, find_details, find_labels
from ..adapt.remesh import PROBING_LAG, find_probing_lag, remesh
from ..adapt.roots import Roots
from ..adapt.space import AdaptedSpace
from ..flow.model import Model
from ..flow.state import State
from ..io.run_folder.adapted import read_adapted_run
from ..io.run_folder.files import adapted_mesh_name
from ..kernels.rows import csr_to_table, split_off_fixed, table_to_csr
from ..mesh.mesh import ball_measure
from ..parallel.collectives import on_every_rank, on_root
from ..parallel.messages import Ranks, broadcast, scatter
from ..physics.wall_classes import WallClasses
from ..post.sharp_measures import compute_sharp_measures
from ..post.view import View
from .problem.adaptation import count_interface_cells
from .problem.model import build_model
from .problem.pairs_and_walls import find_wall_classes
from .problem.problem import Problem
from .problem.sampling import Places, Sampler, Samplers

_PROBING_LAG_WITH_FIXED = 2  # A particle may be only four cells wide.
_LAYERS_WHILE_SAMPLING = 2
_RADIUS_OVER_EPSILON = 6  # A steady run starts with an ε for which the smallest grain has at least this radius.


class AdaptedStart(NamedTuple):
    """This is what a flow and its adapter start from."""

    model: Model
    state: State
    previous: State | None
    walls: WallClasses | None


def sample_on_root(leaves: Leaves, sampler: Sampler | None) -> Any:
    """Return the rows of rank 0's sampler at this rank's sites. If it raises, every rank does."""

    def answer(_rank: int, places: Places) -> Any:
        try:
            return cast(Sampler, sampler)(places)
        except Exception as error:
            return error

    def check(rows: Any) -> Any:
        if isinstance(rows, Exception):
            raise rows
        return rows

    # A rank without a site asks for one of the coarse mesh, to learn the shape of a row.
    places = Places(leaves.points[leaves.owned], leaves.compute_root_weights()[1][leaves.owned])
    if not len(leaves.owned):
        places = Places(*(rows[:1] for rows in Places.from_sites(leaves.trees.roots.mesh)))
    rows = scatter(leaves.comm, answer, places)
    return on_every_rank(leaves.comm, lambda: check(rows))[: len(leaves.owned)]


class _Sampled:
    """This holds a mesh, and the problem's data at this rank's sites of it."""

    def __init__(self, comm: MPI.Comm, problem: Problem, samplers: Samplers | None) -> None:
        """Start on the coarse mesh. Only rank 0 has the samplers."""
        self._problem = problem
        self._roots = cast(Roots, problem.roots)
        self._samplers = samplers
        self._field_samplers = samplers.fields if samplers else {}
        self._field_names = broadcast(comm, list(self._field_samplers))
        self.is_nodal = broadcast(comm, samplers is not None and samplers.is_nodal)
        self._move_to(Leaves(Trees.unrefined(comm, self._roots)))
        self._halvings = int(self._roots.levels.max())

    def _sample_fractions(self, places: Places) -> sp.csr_matrix:
        """Return, on rank 0, the fractions of all the phases. Nuclei are absent, and any particles come last."""
        samplers = cast(Samplers, self._samplers)
        fractions = sp.csr_matrix(samplers.phases(places))
        fractions.resize(fractions.shape[0], len(self._problem.names) - (samplers.particles is not None))
        if samplers.particles is None:
            return fractions
        filled = samplers.particles(places)
        return sp.hstack([sp.diags(1 - filled) @ fractions, sp.csr_matrix(filled[:, None])], format="csr")

    def _move_to(self, leaves: Leaves) -> None:
        self.leaves = leaves
        self.fractions = sample_on_root(leaves, self._sample_fractions)
        self.fields = {name: sample_on_root(leaves, self._field_samplers.get(name)) for name in self._field_names}

    def _remesh(self, halvings: int, layers: int, everywhere: np.ndarray | int = 0) -> None:
        leaves = self.leaves
        labels = find_labels([leaves.to_part(csr_to_table(self.fractions))])
        details = find_details(leaves, map(leaves.to_part, self.fields.values()))
        self._move_to(remesh(leaves, self._roots, halvings, Request(labels, layers, details, True, everywhere))[0])
        self._halvings = halvings

    def adapt(self, halvings: int) -> None:
        """Move to the mesh whose finest levels are so far below the final ones."""
        problem = self._problem
        roots = self._roots
        dim = roots.mesh.dim
        lag = find_probing_lag(roots, PROBING_LAG if problem.boundaries.fixed is None else _PROBING_LAG_WITH_FIXED)
        if halvings < self._halvings:
            lag = min(max(lag, halvings), self._halvings)
            self._remesh(lag, _LAYERS_WHILE_SAMPLING, everywhere=roots.levels)
        for level in range(self._halvings - 1, halvings, -1):
            self._remesh(level, _LAYERS_WHILE_SAMPLING)

        # Sharp data needs room to grow into an interface.
        layers = count_layers(dim, problem.settings.steady) + count_interface_cells(problem.settings) // 2
        self._remesh(halvings, layers)

    def build_state(self) -> State:
        """Assemble the space, and return the state on it."""
        fixed = self._problem.boundaries.fixed
        if fixed is None:
            return State.from_rows(AdaptedSpace(self.leaves), self.fractions)
        moving, frozen = split_off_fixed(self.fractions, fixed)
        return State.from_rows(AdaptedSpace(self.leaves, frozen), moving)


def start_adapted_run(comm: MPI.Comm, problem: Problem, whole: Problem | None) -> AdaptedStart:
    """Refine the coarse mesh around the initial state. Only rank 0 has the ``whole`` problem."""
    settings = problem.settings
    assert settings.epsilon is not None
    sampled = _Sampled(comm, problem, whole.samplers if whole else None)
    halvings = 0
    volumes = problem.volumes
    if broadcast(comm, whole is not None and _may_start_wide(whole)):
        radius, volumes = _survey(sampled, problem)
        widest = settings.start_epsilon or radius / _RADIUS_OVER_EPSILON
        halvings = int(np.clip(np.log2(widest / settings.epsilon) + 1e-9, 0, cast(Roots, problem.roots).levels.max()))

    sampled.adapt(halvings)
    problem = replace(problem, volumes=volumes)
    return complete_start(problem, whole, sampled.build_state(), None, sampled.fields, settings.epsilon * 2**halvings)


def _may_start_wide(whole: Problem) -> bool:
    """Tell whether the run is steady, and has nothing that a wide interface would not resolve or not withstand."""
    has_force = (
        np.any(whole.force) or cast(Samplers, whole.samplers).fields or whole.annealing.stored_energy is not None
    )
    return whole.settings.steady and whole.boundaries.fixed is None and not has_force


def _survey(sampled: _Sampled, problem: Problem) -> tuple[float, np.ndarray]:
    """Return the radius of the smallest grain, now or at its target volume, and those volumes.

    Volumes that the user has not given are those of the initial state on the finest mesh.
    """
    mesh = cast(Roots, problem.roots).mesh
    is_users = problem.settings.initial is not None
    volumes = problem.volumes
    radius = np.inf
    if is_users or volumes is None:
        if not sampled.is_nodal:
            sampled.adapt(0)
        state = sampled.build_state()
        volumes = state.volumes if volumes is None else volumes
        if is_users:
            radius = _find_smallest_radius(state, cast(float, problem.settings.epsilon))
        state.space.destroy()
    smallest_volume = volumes[volumes > 0].min() * mesh.measure
    return min(radius, (smallest_volume / ball_measure(mesh.dim, 1.0)) ** (1 / mesh.dim)), volumes


def _find_smallest_radius(state: State, epsilon: float) -> float:
    """Return the radius of the smallest grain, or that of a ball as thin as the thinnest phase."""
    space = state.space
    dim = space.outline.dim
    view = View(space.outline, space.part, space.rows_on_part(state.table), None, epsilon, Ranks(space.comm))
    measures = compute_sharp_measures(view)

    def find() -> float:
        areas = measures.sum_by_phase(measures.measures)
        return float(np.r_[measures.radius(dim), dim * measures.volumes[areas > 0] / areas[areas > 0]].min())

    return broadcast(space.comm, on_root(space.comm, find))


def resume_adapted_run(
    comm: MPI.Comm, problem: Problem, whole: Problem | None, record: dict, folder: Path
) -> AdaptedStart:
    """Read the mesh and the state of a checkpoint, each rank its own part."""
    epsilon = record["adaptation"]["epsilon"]
    mesh_path = folder / adapted_mesh_name(record["adaptation"]["mesh"])
    state, previous, fields = read_adapted_state(comm, problem, mesh_path, folder / "checkpoint.h5", epsilon)
    return complete_start(problem, whole, state, previous, fields, epsilon)


def read_adapted_state(
    comm: MPI.Comm, problem: Problem, mesh_path: Path, path: Path, epsilon: float
) -> tuple[State, State | None, dict[str, np.ndarray]]:
    """Return the state in a checkpoint or a frame of this ε, and any previous state and nodal fields."""
    halvings = round(np.log2(epsilon / cast(float, problem.settings.epsilon)))
    roots = cast(Roots, problem.roots).shift_levels(-halvings)
    leaves, tables, fields = read_adapted_run(comm, mesh_path, path, roots, len(problem.names))

    table = tables["state"]
    frozen = None
    if problem.boundaries.fixed is not None:
        moving, frozen = split_off_fixed(table_to_csr(table), problem.boundaries.fixed)
        table = tables.get("open_state") or csr_to_table(moving)
    space = AdaptedSpace(leaves, frozen)
    previous = State(space, tables["older_state"]) if "older_state" in tables else None
    return State(space, table), previous, fields


def complete_start(
    problem: Problem, whole: Problem | None, state: State, previous: State | None, fields: dict, epsilon: float
) -> AdaptedStart:
    """Build the model for the first state, with these nodal fields and this ε."""
    space = cast(AdaptedSpace, state.space)

    def classify_walls() -> WallClasses | None:
        assert whole is not None and whole.roots is not None
        fixed = whole.boundaries.fixed
        return find_wall_classes(
            whole.boundaries, whole.roots.mesh, np.zeros(state.phases, bool) if fixed is None else fixed
        )

    walls = broadcast(space.comm, on_root(space.comm, classify_walls))
    without_walls = replace(problem, boundaries=replace(problem.boundaries, wall_kind=None))
    model = replace(build_model(without_walls, whole, state), epsilon=epsilon)
    return AdaptedStart(fit_model(model, space, fields, walls), state, previous, walls)
