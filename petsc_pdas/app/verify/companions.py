"""Set up and run the companions of a run. Every function is collective.

A companion with a time axis starts from the run's first state, and ends at the same physical time. A steady one starts
from the run's last state, so that it finds the same minimum.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce
from typing import cast

import numpy as np
import scipy.sparse as sp

from ...adapt.adapter import Adapter, count_layers
from ...errors import SolveError
from ...flow.flow import Flow, Progress
from ...flow.state import State
from ...kernels.rows import split_off_fixed, table_to_csr
from ...kernels.structures import Table
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...parallel.collectives import on_root
from ...parallel.messages import broadcast
from ...physics.boundaries import Boundaries
from ...physics.pairs import junction_drag
from ...solver.iterate import Controls
from ..adaptive_start import complete_start
from ..problem.annealing import check_stored_energy
from ..problem.pairs_and_walls import find_wall_classes, place_walls
from ..problem.problem import Problem
from ..problem.resolution import count_cells_across, grid_speed_factor, size_over_epsilon
from ..schedule import Schedule, find_max_tau, take_scheduled_step
from ..start import create_solver, start_on_fixed_mesh

_SOLVER_PREFIX = "petsc_pdas_verify_"  # No option has it, so a companion has the quickest solver.
_STEADY_TOLERANCE = 1e-4
_MAX_STEADY_ITERATIONS = 5000


@dataclass(frozen=True)
class Resolution:
    """These are a companion's ε and mesh size, as multiples of the run's, and any ``-interface_cells``."""

    epsilon: float
    mesh_size: float
    interface_cells: int | None


@dataclass(frozen=True)
class Origin:
    """This is the run that a companion repeats, and the state that it starts from."""

    problem: Problem  # without its nodal data
    boundaries: Boundaries  # with all their tables, on rank 0
    flow: Flow
    box: Box | None  # the run's mesh, unless that is adapted
    state: State
    fields: dict[str, np.ndarray]  # the nodal fields that go with that state


def choose_box(box: Box, factor: float) -> Box:
    """Return the box whose cells are about ``factor`` times as wide."""
    n_cubes = np.maximum(np.round((box.shape - 1) / factor), 3).astype(int)
    return Box(n_cubes + 1, *box.bounds, box.wraps)


def choose_resolutions(problem: Problem, cells: float, mesh_factor: float) -> tuple[Resolution, Resolution]:
    """Return the resolutions of the two companions of a run with so many cells across an interface.

    The second has a quarter fewer cells across an interface, which is cheap on a coarser mesh. It has more if that
    would leave too few; on a finer mesh, where they are the cheaper; and if it is steady, since with fewer it would
    stay pinned where the run is.
    """
    given = problem.settings.interface_cells
    ratio = 3 / 4 if cells > 3.99 and mesh_factor > 1 and not problem.settings.steady else 4 / 3
    if given is None:
        return Resolution(mesh_factor, mesh_factor, None), Resolution(ratio * mesh_factor, mesh_factor, None)
    other = round(ratio * given)
    ratio = size_over_epsilon(given) / size_over_epsilon(other)
    return Resolution(mesh_factor, mesh_factor, given), Resolution(ratio * mesh_factor, mesh_factor, other)


def run_companion(
    origin: Origin, resolution: Resolution, controls: Controls, cleanup: ExitStack
) -> tuple[Flow, Problem]:
    """Take a companion to its end, and return its flow and its problem. ``cleanup`` gets what must be destroyed."""
    problem = _scale_problem(origin, resolution)
    settings = problem.settings
    comm = origin.state.space.comm
    mesh = cast(Mesh, origin.box if problem.roots is None else problem.roots.mesh)
    on_root(comm, lambda: check_stored_energy(problem.annealing, settings, origin.boundaries, mesh))

    solver = create_solver(problem, _SOLVER_PREFIX, comm)
    progress = Progress(min(settings.dt or cast(float, settings.epsilon) ** 2, find_max_tau(settings)))
    progress.nuclei = origin.problem.settings.nuclei or 0
    fields = {name: rows * resolution.epsilon if name == "force" else rows for name, rows in origin.fields.items()}
    whole = replace(problem, boundaries=origin.boundaries, force=origin.flow.model.force * resolution.epsilon)

    adapter = None
    if origin.box is None:
        assert problem.roots is not None and settings.epsilon is not None
        start = complete_start(problem, whole if comm.rank == 0 else None, origin.state, None, fields, settings.epsilon)
        flow = Flow(start.model, solver, controls, origin.state.without_caches(), progress)
        layers = count_layers(problem.roots.mesh.dim, settings.steady)
        adapter = Adapter(flow, problem.roots, settings.epsilon, layers, start.walls)
        adapter.leave_borrowed_space()
        cleanup.callback(adapter.destroy)
    else:
        box = choose_box(origin.box, resolution.mesh_size)
        fractions = origin.state.gather()
        nodal = {name: origin.state.space.gather(rows) for name, rows in fields.items()}
        whole = on_root(comm, lambda: _move_to_box(whole, cast(Box, origin.box), box, cast(Table, fractions), nodal))
        problem = broadcast(comm, whole and whole.without_nodal_data())
        problem.temperature = origin.problem.temperature
        model, state, _ = start_on_fixed_mesh(comm, problem, whole)
        flow = Flow(model, solver, controls, state, progress)
        cleanup.callback(state.space.destroy)

    while not (schedule := Schedule(settings, flow.model, progress)).finished:
        controls.poll()
        if adapter is not None:
            adapter.prepare_step(settings.steady_tol)
        take_scheduled_step(flow, schedule)
    if settings.steady and not schedule.converged:
        raise SolveError("it found no steady state")
    return flow, problem


def _scale_problem(origin: Origin, resolution: Resolution) -> Problem:
    """Return the problem of a companion, without its nodal data."""
    problem = origin.problem
    settings = problem.settings
    assert settings.epsilon is not None and settings.dim is not None
    area = resolution.epsilon**2  # The paper's steps are areas.
    settings = replace(
        settings,
        epsilon=settings.epsilon * resolution.epsilon,
        interface_cells=resolution.interface_cells,
        dt=settings.dt and settings.dt * area,
        dt_max=settings.dt_max and settings.dt_max * area,
        max_time=None,
        max_physical_time=None if settings.steady else origin.flow.progress.physical_time,
        max_steps=_MAX_STEADY_ITERATIONS if settings.steady else None,
        steady_tol=_STEADY_TOLERANCE,
        output_interval=None,
        pdas_method="fast",
        pdas_engine="auto",
    )

    speed_factor = problem.speed_factor
    if speed_factor != 1:
        mesh_size = resolution.mesh_size * origin.flow.state.space.outline.spacing
        cells = count_cells_across(mesh_size, cast(float, settings.epsilon))
        speed_factor = grid_speed_factor(cast(int, settings.dim), cells)
    constraints = origin.flow.model.constraints
    return replace(
        problem,
        settings=settings,
        volumes=constraints.volumes if constraints.conserved.any() else None,
        speed_factor=speed_factor,
        junction_drag=junction_drag(resolution.interface_cells) if problem.junction_drag else 0.0,
        roots=problem.roots and problem.roots.shift_levels(-round(np.log2(resolution.mesh_size))),
    )


def _move_to_box(whole: Problem, old: Box, new: Box, table: Table, nodal: dict) -> Problem:
    """Return, on rank 0, the problem on another box, with the fractions and nodal fields of the old one."""
    transfer = reduce(
        lambda a, b: sp.kron(a, b, "csr"), [_transfer_along(axis, old, new) for axis in range(old.dim)][::-1]
    )
    fractions = transfer @ table_to_csr(table, slice(old.site_count))
    mesh: Mesh = new
    boundaries = whole.boundaries
    fixed = np.zeros(table.phases, dtype=bool) if boundaries.fixed is None else boundaries.fixed
    volumes = whole.volumes
    if fixed.any():
        mesh = new.to_explicit_mesh()
        fractions, frozen = split_off_fixed(fractions, fixed)
        boundaries = replace(boundaries, frozen=frozen)
        if volumes is not None:
            occupied = frozen.T @ mesh.site_masses / mesh.measure
            volumes = occupied + volumes * ~fixed * (1 - occupied.sum()) / volumes[~fixed].sum()
    return replace(
        whole,
        mesh=mesh,
        fractions=fractions,
        volumes=volumes,
        force=transfer @ nodal["force"] if "force" in nodal else whole.force,
        nodal={name: transfer @ rows for name, rows in nodal.items() if name != "force"},
        boundaries=place_walls(boundaries, find_wall_classes(boundaries, mesh, fixed), mesh, fixed),
    )


def _transfer_along(axis: int, old: Box, new: Box) -> sp.csr_matrix:
    """Return the matrix that takes values from the old sites along an axis to the new ones.

    Towards a finer box it interpolates. Towards a coarser one it averages with the transposed weights, which keeps the
    volumes and the places of the interfaces.
    """
    coarse, fine = sorted((old, new), key=lambda box: box.shape[axis])
    position = np.linspace(0, coarse.shape[axis] - 1, fine.shape[axis])[: fine.site_shape[axis]]
    lower = np.minimum(position.astype(int), coarse.shape[axis] - 2)
    weights = np.column_stack([1 - (position - lower), position - lower])
    columns = np.column_stack([lower, lower + 1]) % coarse.site_shape[axis]
    shape = (len(position), coarse.site_shape[axis])
    matrix = sp.csr_matrix((weights.ravel(), columns.ravel(), 2 * np.arange(len(position) + 1)), shape=shape)
    if fine is old:
        mass = np.ones(len(position))
        mass[[0, -1]] = 1.0 if old.wraps[axis] else 0.5
        matrix = (matrix.T @ sp.diags(mass)).tocsr()
    matrix.eliminate_zeros()
    return sp.diags(1 / np.ravel(matrix.sum(axis=1))) @ matrix
