"""From the options to a flow that is ready for its next step."""

import itertools
import shlex
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..flow.flow import Flow, Progress
from ..flow.state import State
from ..io.run_folder.checkpoint import Resumption, read_checkpoint
from ..io.run_folder.lock import FolderLock
from ..io.run_folder.states import StoredState
from ..kernels.layout import Table
from ..kernels.rows import table_of
from ..mesh.box_space import BoxSpace
from ..mesh.mesh_space import MeshSpace
from ..mesh.space import Space
from ..options import check_combination, parse_options
from ..parallel.collectives import machines, on_each, on_root
from ..parallel.limits import Job, require_few_kinds
from ..parallel.petsc_tools import default_options, destroyed_on_failure
from ..physics.boundaries import Boundaries
from ..solver.iterate import Controls
from ..solver.saddle import SaddleSolver
from ..solver.solver import make_method, make_tiles, solver_options
from .cli.heap import map_large_arrays
from .problem.build import Attempt, Problem, build_problem, recipe_of
from .problem.model import build_model
from .problem.restart import resumed_problem
from .schedule import longest_tau

PetscOptions = str | Mapping[str, Any] | None
_prefixes = (f"simulation{k}_" for k in itertools.count(1))


@dataclass
class Start:
    problem: Problem  # without its nodal data
    mesh: Any  # on rank 0 only
    boundaries: Boundaries  # with their nodal data on rank 0
    flow: Flow
    resumed: Resumption | None
    solver_options: dict[str, str | None]  # the PETSc options that a restart must keep


def locked(
    given: dict[str, Any], comm: MPI.Comm, cleanup: ExitStack, always_write: bool
) -> tuple[dict, FolderLock | None]:
    """FolderLock the run folder, if there is to be one. Only rank 0 gets the claim, and its path among the options."""
    check_combination(given)
    lock = on_root(comm, lambda: _lock(given, always_write))
    if lock is None:
        return given, None
    cleanup.callback(lock.close)
    return {"output": str(lock.path)} | given, lock


def start(
    given: dict[str, Any], comm: MPI.Comm, petsc_options: PetscOptions, poll: Callable[[], None], cleanup: ExitStack,
    attempt: Attempt,
) -> Start:  # fmt: skip
    """Collective. Whatever must be undone at the end of the run is left on ``cleanup``."""
    job = Job(machines(comm), comm.size)
    whole, resumed, older = on_root(comm, lambda: _whole_problem(given, job, attempt)) or (None, None, None)
    problem, resumed, told = comm.bcast((whole and whole.without_nodal_data(), resumed, older and [recipe_of(older)]))
    settings, mesh = problem.settings, whole.mesh if whole else None

    prefix = _install(petsc_options, resumed, cleanup)
    method, linear = make_method(settings.pdas_method, prefix, comm)
    if isinstance(linear, SaddleSolver) and (linear.has_plug_in or settings.pdas_method == "paper"):
        require_few_kinds(int(problem.conserved.sum()), "keeping volumes with -pdas_method paper or a plug-in")

    space: Space
    boxed = problem.mesh is not None
    cuts = resumed.cuts if resumed is not None and len(resumed.cuts) == comm.size + (not boxed) else None
    if boxed:
        map_large_arrays(problem.mesh.site_count, job, settings.conserve_mass)
        space = BoxSpace(comm, problem.mesh, cuts)
    else:
        space = MeshSpace.distribute(comm, mesh, cuts, whole and whole.boundaries.frozen)
        map_large_arrays(space.outline.sites, job, settings.conserve_mass)
    with destroyed_on_failure(space):
        state = _state(space, whole and whole.fractions, problem.fractions)
        model = build_model(problem, whole, state)
        progress = Progress(**resumed.record["progress"]) if resumed else Progress(model.epsilon**2)
        progress.tau = min(given.get("dt", progress.tau), longest_tau(settings))
        flow = Flow(model, method, Controls(linear, settings.pdas_kkt_tol, poll), state, progress)
    cleanup.callback(lambda: flow.state.space.destroy())
    flow.tiles = make_tiles(settings.pdas_method, prefix, space, model, settings.pdas_kkt_tol, settings.steady)
    if resumed:
        flow.lam = resumed.lam
        flow.older = _state(space, older, told[0]) if told else None
    return Start(problem, mesh, (whole or problem).boundaries, flow, resumed, solver_options(prefix, shaping=True))


def _state(space: Space, whole: Any, recipe: Any) -> State:
    """From rank 0's ``whole`` state by site, unless all ranks have a recipe for their own blocks of a box."""
    if recipe is None:
        rows = space.scatter(whole)
        return State(space, rows if isinstance(rows, Table) else table_of(rows))
    assert isinstance(space, BoxSpace)
    if isinstance(recipe, StoredState):
        return State(space, space.from_block_order(on_each(space.comm, lambda: recipe.read(space.block))))
    return State(space, space.from_block_order((whole or recipe).table(space.box, space.block, space.comm)))


def _lock(given: dict[str, Any], always_write: bool) -> FolderLock | None:
    restart = given.get("restart")
    output = given.get("output", restart)
    if output is None and not always_write:
        return None
    in_place = restart is not None and Path(output or restart).resolve() == Path(restart).resolve()
    return FolderLock(None if output is None else Path(output), given.get("overwrite", False), in_place)


def _whole_problem(given: dict[str, Any], job: Job, attempt: Attempt) -> tuple[Problem, Resumption | None, Any]:
    """On rank 0: the problem, new or from a checkpoint, and then also the state before the last."""
    restart = given.get("restart")
    if restart is None:
        return build_problem(given, job, attempt), None, None
    stored = read_checkpoint(Path(restart))
    return resumed_problem(stored, given), stored.resumption, stored.older_state


def _install(petsc_options: PetscOptions, resumed: Resumption | None, cleanup: ExitStack) -> str:
    """Put this run's PETSc options, or else a checkpoint's, into the database. Returns their prefix."""
    if isinstance(petsc_options, str):
        petsc_options = parse_options(shlex.split(petsc_options))
    prefix = "" if petsc_options is None else next(_prefixes)
    wanted = {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}
    cleanup.enter_context(default_options(prefix, wanted))
    if resumed and not solver_options(prefix, shaping=True):
        cleanup.enter_context(default_options(prefix, resumed.record["petsc_options"]))
    return prefix
