"""From the settings to a whole problem, on rank 0."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..boundaries import Boundaries
from ..errors import InputError, notify
from ..inputs import physics
from ..inputs.initial import Source
from ..inputs.names import matched
from ..kernels.layout import Table
from ..limits import Job, require_box_fits
from ..mesh.box import Box
from ..mesh.mesh import Mesh
from ..settings import LIMITS, Settings, items, recordable
from .boundaries import build_boundaries
from .domain import build_mesh
from .fixed import room_for_volumes, split_off, with_fixed_phases
from .resolution import epsilon_and_lag, junction_drag
from .scenarios import DEFAULT_PHASES, scenario


@dataclass(frozen=True)
class Attempt:
    """One of ``-tries``. Only its initial state differs from the others', and all share one mesh."""

    number: int = 0
    draws: int = 1  # of Voronoi cells, of which the roundest is its start
    meshes: list[Mesh] = field(default_factory=list)


def recipe_of(fractions: Any) -> Any:
    """None for a whole state."""
    return None if sp.issparse(fractions) or isinstance(fractions, Table) else fractions


@dataclass
class Problem:
    settings: Settings  # with every default that depends on the data filled in
    mesh: Any
    names: list[str]
    fractions: Any  # by site, and with fixed phases as the solver holds them; or for a box, perhaps a recipe
    matrix: np.ndarray | None  # A
    volumes: np.ndarray | None  # the targets, unless they are the initial volumes
    conserved: np.ndarray
    force: np.ndarray
    lag: float  # for these two, see Model
    junction_drag: float
    boundaries: Boundaries

    def without_nodal_data(self) -> "Problem":
        """The part that is small enough for every rank to hold."""
        settings = replace(self.settings, **{name: recordable(value) for name, value in vars(self.settings).items()})
        small = replace(self, settings=settings, boundaries=self.boundaries.without_nodal_data())
        box = self.mesh if isinstance(self.mesh, Box) else None
        return replace(small, mesh=box, fractions=recipe_of(self.fractions), force=None)  # type: ignore[arg-type]


def build_problem(settings: Settings, job: Job, attempt: Attempt) -> Problem:
    source = None if settings.initial is None else Source(settings)
    attempt.meshes[:] = attempt.meshes or [build_mesh(settings, source, job)]
    mesh = attempt.meshes[0]
    if settings.stl and mesh.dim != 3:
        raise InputError(f"-stl needs a 3D run, and the mesh is {mesh.dim}D")
    names = None
    if source is not None:
        fractions, names = source.on(mesh, settings.phases)
        fractions = fractions[mesh.site_node] if sp.issparse(fractions) else fractions
        phases = fractions.shape[1] if sp.issparse(fractions) else fractions.phases
        if settings.phases not in (None, phases):
            raise InputError(f"-phases is {settings.phases}, but {source.name} has {phases} phases")
        if names and settings.names is not None and len(items(settings.names)) == phases:
            columns = matched(names, items(settings.names), source.name)
            fractions = fractions[:, columns] if sp.issparse(fractions) else fractions.renumbered(columns)
            names = [names[k] for k in columns]
        volumes = physics.target_volumes(settings.volumes, phases)
    else:
        lists = [items(given) for given in (settings.volumes, settings.names) if given is not None]
        counts = [len(given) for given in lists if len(given) > 1]
        phases = settings.phases or next(iter(counts), DEFAULT_PHASES[settings.problem])
        volumes = physics.target_volumes(settings.volumes, phases)
        seed = settings.seed + attempt.number
        fractions = scenario(settings.problem, mesh, phases, seed, volumes, settings.lloyd, attempt.draws, job.machines)
    in_data = names or [str(k) for k in range(phases)]
    names = _names(items(settings.names) if settings.names is not None else names, phases)
    fractions, names, fixed = with_fixed_phases(settings, mesh, fractions, names)
    frozen = None
    if fixed.any():
        fractions, frozen = split_off(fractions, fixed)
        volumes = room_for_volumes(settings.volumes, volumes, frozen, mesh, fixed)
    boundaries = build_boundaries(settings, mesh, names, in_data, fixed, source.run if source else None, frozen)

    matrix = physics.interaction_matrix(settings, names)
    epsilon, lag = epsilon_and_lag(settings, mesh, matrix)
    settings = replace(settings, dim=mesh.dim, phases=phases, epsilon=epsilon)
    if boundaries.orientations is not None:
        settings.crystal = boundaries.crystal
    if not settings.steady and all(getattr(settings, limit) is None for limit in LIMITS):
        settings.max_time = 2 * float(mesh.bounds[1].max()) ** 2
    cell = (mesh.measure / phases) ** (1 / mesh.dim)
    if isinstance(mesh, Box):  # a node is in the band if it is within half an interface and a cell of a grain's edge
        banded = (
            1 - max(1 - (np.pi * epsilon + 2 * mesh.spacing) * (1 - phases ** (-1 / mesh.dim)) / cell, 0) ** mesh.dim
        )
        require_box_fits(mesh.node_count, banded * mesh.node_count, job)
    if source is None and settings.problem == "voronoi" and cell < 5 * epsilon:
        notify(
            f"the {phases} cells are hardly wider than an interface, so they will dissolve into a mixture, which is "
            f"slow: use a finer mesh and -epsilon {cell / 10:.2g} or less"
        )
    conserved = physics.conserved_phases(settings, names, fixed)
    force = physics.driving_force(settings.force, mesh, names)
    drag = junction_drag(settings.interface_cells)
    return Problem(settings, mesh, names, fractions, matrix, volumes, conserved, force, lag, drag, boundaries)


def _names(names: list[str] | None, phases: int) -> list[str]:
    if names is None:
        return [str(k) for k in range(phases)]
    if len(names) != phases or len(set(names)) != phases or "" in names:
        raise InputError(f"the {phases} phases need {phases} different names, not {', '.join(names)}")
    return names
