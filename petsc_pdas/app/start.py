"""Turn the options into a flow that is ready for its next step.

Rank 0 sets the whole problem up, or reads it from a checkpoint. Every rank then gets a copy without the nodal data, and
its own part of the mesh and the state.
"""

import itertools
import shlex
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
from mpi4py import MPI

from ..adapt.adapter import Adapter, count_layers
from ..flow.flow import Flow, Progress
from ..flow.model import Model
from ..flow.nucleation import place_first_nuclei
from ..flow.state import State
from ..io.run_folder.checkpoint import Resumption, read_checkpoint
from ..io.run_folder.lock import FolderLock
from ..kernels.rows import csr_to_table
from ..kernels.structures import Table
from ..mesh.blockwise import Blockwise
from ..mesh.box import Box
from ..mesh.box_space import BoxSpace
from ..mesh.mesh import Mesh
from ..mesh.mesh_space import MeshSpace
from ..mesh.space import Space
from ..options import Options, check_combination, parse_options
from ..parallel.collectives import count_machines, on_every_rank, on_root
from ..parallel.limits import Job, require_few_phases
from ..parallel.messages import broadcast
from ..parallel.petsc_tools import default_options, destroyed_on_failure
from ..physics.boundaries import Boundaries
from ..solver.iterate import Controls
from ..solver.saddle import SaddleSolver
from ..solver.solver import Solver, solver_options
from ..solver.vector.engine import SINGLE_PRECISION_TOLERANCE
from .adaptive_start import resume_adapted_run, start_adapted_run
from .problem.build import build_problem
from .problem.model import build_model
from .problem.problem import Attempt, Fractions, Problem, blockwise_or_none
from .problem.restart import resume_problem
from .problem.temperature import open_temperature_function
from .schedule import find_max_tau

PetscOptions = str | Mapping[str, object] | None

_unused_prefixes = (f"simulation{number}_" for number in itertools.count(1))


@dataclass
class Start:
    """A start holds all that the set-up hands to the runner."""

    problem: Problem  # without its nodal data
    mesh: Mesh | None  # on rank 0 only
    boundaries: Boundaries  # with their nodal data on rank 0
    flow: Flow
    adapter: Adapter | None
    resumed: Resumption | None  # None for a new run
    solver_options: dict[str, str | None]  # the PETSc options that a restart must keep


@dataclass
class _SharedData:
    """This is the part of the set-up that is small enough for every rank to hold."""

    problem: Problem  # without its nodal data
    resumed: Resumption | None
    has_previous_state: bool
    previous_blockwise: Blockwise | None  # the previous state, if each rank can read its own block of it


def lock_run_folder(
    given: Options, comm: MPI.Comm, cleanup: ExitStack, always_write: bool
) -> tuple[Options, FolderLock | None]:
    """Check that the options go together, and lock the run folder if there is to be one. It is collective.

    Return the options and the lock. Only rank 0 gets the lock, and the folder's path among its options.
    """
    check_combination(given)
    lock = on_root(comm, lambda: _take_lock(given, always_write))
    if lock is None:
        return given, None

    cleanup.callback(lock.close)
    return {"output": str(lock.path)} | given, lock


def _take_lock(given: Options, always_write: bool) -> FolderLock | None:
    """Lock the folder of ``-output``, or else that of ``-restart``, or else, with ``always_write``, a new one."""
    restart = given.get("restart")
    output = given.get("output", restart)
    if output is None and not always_write:
        return None

    path = None if output is None else Path(output)
    restarts_in_place = restart is not None and Path(output or restart).resolve() == Path(restart).resolve()
    return FolderLock(path, given.get("overwrite", False), restarts_in_place)


def start_flow(
    given: Options,
    comm: MPI.Comm,
    petsc_options: PetscOptions,
    poll: Callable[[], None],
    cleanup: ExitStack,
    attempt: Attempt,
) -> Start:
    """Set up a new run or a restart, and distribute it over the ranks. It is collective.

    The solver calls ``poll`` now and then, which may raise to stop it. Whatever must be undone at the end of the run is
    left on ``cleanup``.
    """
    job = Job(count_machines(comm), comm.size)
    on_rank_0 = on_root(comm, lambda: _load_whole_problem(given, job, attempt))
    whole, resumed, previous = on_rank_0 or (None, None, None)
    shared = _broadcast_shared_data(comm, whole, resumed, previous)
    problem = shared.problem
    resumed = shared.resumed
    settings = problem.settings
    mesh = whole.mesh if whole else None
    if problem.annealing.temperature_probes is not None:
        problem.temperature = on_every_rank(comm, lambda: open_temperature_function(given, problem.annealing))

    prefix = _install_petsc_options(petsc_options, resumed, cleanup)
    solver = create_solver(problem, prefix, comm)

    controls = Controls(settings.pdas_kkt_tol, poll)
    adapter = None
    if problem.roots is None:
        model, state, older = start_on_fixed_mesh(comm, problem, whole, shared, previous)
        flow = Flow(model, solver, controls, state, _find_progress(given, problem, resumed, model))
        cleanup.callback(lambda: flow.state.space.destroy())  # Load balancing may replace the space before then.
    else:
        if resumed:
            folder = Path(broadcast(comm, given.get("restart", "")))
            model, state, older, walls = resume_adapted_run(comm, problem, whole, resumed.record, folder)
        else:
            model, state, older, walls = start_adapted_run(comm, problem, whole)
        flow = Flow(model, solver, controls, state, _find_progress(given, problem, resumed, model))
        layers = count_layers(problem.roots.mesh.dim, settings.steady)
        adapter = Adapter(flow, problem.roots, cast(float, settings.epsilon), layers, walls)
        adapter.peak_nodes = resumed.record["adaptation"]["peak_nodes"] if resumed else 0
        cleanup.callback(adapter.destroy)
        if attempt.is_trial:  # It ends at the first ε.
            settings.epsilon = model.epsilon

    if resumed:
        flow.lam = resumed.lam
        flow.previous = older
    else:
        place_first_nuclei(flow)

    # The run changes the model's crystals and wetted pairs in place, and whatever is saved must see that.
    boundaries = problem.boundaries.with_nodal_data_of((whole or problem).boundaries)
    return Start(problem, mesh, boundaries, flow, adapter, resumed, solver_options(prefix, shaping=True))


def start_on_fixed_mesh(
    comm: MPI.Comm,
    problem: Problem,
    whole: Problem | None,
    shared: _SharedData | None = None,
    previous: Fractions | None = None,
) -> tuple[Model, State, State | None]:
    """Distribute the mesh, and return the model, the state and a restart's previous one. It is collective."""
    space = _distribute_mesh(comm, problem, whole, shared.resumed if shared else None)
    with destroyed_on_failure(space):
        state = _distribute_state(space, whole.fractions if whole else None, blockwise_or_none(problem.fractions))
        older = None
        if shared is not None and shared.has_previous_state:
            older = _distribute_state(space, previous, shared.previous_blockwise)
        return build_model(problem, whole, state), state, older


def _find_progress(given: Options, problem: Problem, resumed: Resumption | None, model: Model) -> Progress:
    """Return how far the run has come, with the step that the options allow."""
    progress = Progress(**resumed.record["progress"]) if resumed else Progress(model.epsilon**2)
    progress.tau = min(given.get("dt", progress.tau), find_max_tau(problem.settings))
    return progress


def _load_whole_problem(
    given: Options, job: Job, attempt: Attempt
) -> tuple[Problem, Resumption | None, Fractions | None]:
    """Return, on rank 0, the problem; and for a restart also how far the run had come, and its previous state."""
    restart = given.get("restart")
    if restart is None:
        return build_problem(given, job, attempt), None, None

    checkpoint = read_checkpoint(Path(restart))
    return resume_problem(checkpoint, given), checkpoint.resumption, checkpoint.previous_state


def _broadcast_shared_data(
    comm: MPI.Comm, whole: Problem | None, resumed: Resumption | None, previous: Fractions | None
) -> _SharedData:
    """Return, on every rank, the small part of what rank 0 has loaded."""
    shared = None
    if whole:
        # Rank 0 takes a copy too, so that the run does not hold on to the whole problem through it.
        shared = _SharedData(whole.without_nodal_data(), resumed, previous is not None, blockwise_or_none(previous))
        shared = deepcopy(shared)
    return cast(_SharedData, broadcast(comm, shared))


def _install_petsc_options(petsc_options: PetscOptions, resumed: Resumption | None, cleanup: ExitStack) -> str:
    """Put this run's PETSc options, or else a checkpoint's, into PETSc's database, and return their prefix."""
    if isinstance(petsc_options, str):
        petsc_options = parse_options(shlex.split(petsc_options))
    prefix = "" if petsc_options is None else next(_unused_prefixes)

    own_options = {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}
    cleanup.enter_context(default_options(prefix, own_options))
    if resumed and not solver_options(prefix, shaping=True):
        cleanup.enter_context(default_options(prefix, resumed.record["petsc_options"]))
    return prefix


def create_solver(problem: Problem, prefix: str, comm: MPI.Comm) -> Solver:
    """Return the solver that the options ask for, or raise if it cannot conserve so many volumes."""
    settings = problem.settings
    # Exact volumes, and energies that are compared down to the last digits, need double precision.
    needs_double = settings.steady or problem.conserved.any()
    single_precision = settings.pdas_kkt_tol >= SINGLE_PRECISION_TOLERANCE and not needs_double
    solver = Solver(settings.pdas_method, prefix, comm, settings.pdas_engine, single_precision)

    if isinstance(solver.linear, SaddleSolver) and (solver.linear.has_plug_in or settings.pdas_method == "paper"):
        require_few_phases(int(problem.conserved.sum()), "keeping volumes with -pdas_method paper or a plug-in")
    return solver


def _distribute_mesh(comm: MPI.Comm, problem: Problem, whole: Problem | None, resumed: Resumption | None) -> Space:
    """Partition the nodes among the ranks.

    A restart on as many ranks partitions them as before, and so takes the very same steps.
    """
    if isinstance(problem.mesh, Box):
        return BoxSpace(comm, problem.mesh, _find_stored_partition(resumed, comm.size))

    mesh = whole.mesh if whole else None
    frozen = whole.boundaries.frozen if whole else None
    return MeshSpace.distribute(comm, mesh, _find_stored_partition(resumed, comm.size + 1), frozen)


def _find_stored_partition(resumed: Resumption | None, length: int) -> np.ndarray | None:
    """Return a checkpoint's partition, if it has the length that this number of ranks needs."""
    if resumed is not None and len(resumed.cuts) == length:
        return resumed.cuts
    return None


def _distribute_state(space: Space, whole: Fractions | None, blockwise: Blockwise | None) -> State:
    """Scatter rank 0's ``whole`` state by site, unless each rank can make its own block of a box from ``blockwise``."""
    if blockwise is None:
        rows = space.scatter(cast(Table, whole))
        return State(space, rows if isinstance(rows, Table) else csr_to_table(rows))

    assert isinstance(space, BoxSpace)
    source = blockwise_or_none(whole) or blockwise  # Rank 0's may have data that the copies lack.
    return State(space, space.from_block_order(source.table(space.box, space.block, space.comm)))
