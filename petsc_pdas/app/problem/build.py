"""From the settings to a whole problem, on rank 0."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import InputError, notify
from ...io.text.names import matched
from ...kernels.layout import Table
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...options import LIMITS, Settings, items, recordable
from ...parallel.limits import Job, require_box_fits
from ...physics.boundaries import Boundaries
from ..scenarios.built_in import DEFAULT_PHASES, scenario
from . import forces as physics
from .domain import build_mesh
from .fixed import room_for_volumes, split_off, with_fixed_phases, without_particles
from .inheritance import Inheritance
from .initial import Source
from .lengths import Lengths
from .pairs_and_walls import build_boundaries
from .resolution import epsilon_and_lag, junction_drag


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
    understood: str  # what the user's files were taken to hold
    mesh_unit: str | None

    def without_nodal_data(self) -> "Problem":
        """The part that is small enough for every rank to hold."""
        settings = replace(self.settings, **{name: recordable(value) for name, value in vars(self.settings).items()})
        small = replace(self, settings=settings, boundaries=self.boundaries.without_nodal_data())
        box = self.mesh if isinstance(self.mesh, Box) else None
        return replace(small, mesh=box, fractions=recipe_of(self.fractions), force=None)  # type: ignore[arg-type]


@dataclass
class _Phases:
    fractions: Any
    count: int
    names: list[str] | None = None  # the data's own
    particles: np.ndarray | None = None  # the share of each site that an earlier run's fill


def build_problem(given: dict[str, Any], job: Job, attempt: Attempt) -> Problem:
    settings = Settings(**given)
    source, inherited = None if settings.initial is None else Source(settings), None
    if source is not None and source.run is not None and settings.inherit:
        inherited = Inheritance(source.run, source.name, given.keys())
        settings = inherited.with_units(settings)
    lengths = Lengths.of(settings, source)
    if source is not None:
        lengths.convert(source)
    attempt.meshes[:] = attempt.meshes or [build_mesh(settings, source, lengths, inherited, job)]
    mesh = attempt.meshes[0]
    if settings.box is not None or settings.domain is not None or settings.mesh_level is not None and not inherited:
        lengths = replace(lengths, unit="m" if lengths.in_metres else None)  # the size is no longer the file's
    if settings.stl and mesh.dim != 3:
        raise InputError(f"-stl needs a 3D run, and the mesh is {mesh.dim}D")

    start = (
        _built_in(settings, mesh, attempt, job) if source is None else _from_source(settings, mesh, source, inherited)
    )
    phases, volumes = start.count, physics.target_volumes(settings.volumes, start.count)
    in_data = start.names or [str(k) for k in range(phases)]
    names = _names(items(settings.names) if settings.names is not None else start.names, phases)
    settings = inherited.with_phases(settings, names, in_data) if inherited else settings
    fractions, names, fixed = with_fixed_phases(settings, mesh, start.fractions, names, start.particles)
    frozen = None
    if fixed.any():
        fractions, frozen = split_off(fractions, fixed)
        volumes = room_for_volumes(settings.volumes, volumes, frozen, mesh, fixed)
    solved = settings = inherited.with_boundaries(settings, mesh, in_data + names[phases:]) if inherited else settings
    settings = inherited.tell(settings) if inherited else settings
    boundaries, crystals = build_boundaries(solved, mesh, names, in_data, fixed, source, frozen)
    understood = ""
    if isinstance(settings.mesh, str) or source is not None and source.function is None:
        what = f"{np.sum(~fixed):,} grains, {crystals}" if crystals else f"{np.sum(~fixed):,} phases"
        understood = f"{what}{f' and {fixed.sum():,} fixed' * bool(fixed.any() and not crystals)}; {lengths.size(mesh)}"

    matrix = physics.interaction_matrix(solved, names)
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
    physics.warn_of_strong_force(force, conserved, names, boundaries, matrix)
    drag = junction_drag(settings.interface_cells)
    return Problem(
        settings, mesh, names, fractions, matrix, volumes, conserved, force, lag, drag, boundaries, understood,
        lengths.mesh_unit,
    )  # fmt: skip


def _listed_counts(settings: Settings) -> list[int]:
    """The numbers of phases that the options imply."""
    counts = [len(items(given)) for given in (settings.volumes, settings.names) if given is not None]
    return [count for count in (settings.phases or 0, *counts) if count > 1]


def _built_in(settings: Settings, mesh: Mesh, attempt: Attempt, job: Job) -> _Phases:
    phases = next(iter(_listed_counts(settings)), DEFAULT_PHASES[settings.problem])
    volumes, seed = physics.target_volumes(settings.volumes, phases), settings.seed + attempt.number
    fractions = scenario(settings.problem, mesh, phases, seed, volumes, settings.lloyd, attempt.draws, job.machines)
    return _Phases(fractions, phases)


def _from_source(settings: Settings, mesh: Mesh, source: Source, inherited: Inheritance | None) -> _Phases:
    (fractions, names), particles = source.on(mesh, settings.phases), None
    fractions = fractions[mesh.site_node] if sp.issparse(fractions) else fractions
    if (
        inherited and inherited.has_particles and names and len(names) not in _listed_counts(settings)
    ):  # as if newly scattered
        (fractions, share), names = without_particles(fractions, mesh), names[:-1]
        particles = share if inherited.keeps_particles(settings) else None
    phases = fractions.shape[1] if sp.issparse(fractions) else fractions.phases
    if settings.phases not in (None, phases):
        raise InputError(f"-phases is {settings.phases}, but {source.name} has {phases} phases")
    if names and settings.names is not None and len(items(settings.names)) == phases:
        columns = matched(names, items(settings.names), source.name)
        fractions = fractions[:, columns] if sp.issparse(fractions) else fractions.renumbered(columns)
        names = [names[k] for k in columns]
    return _Phases(fractions, phases, names, particles)


def _names(names: list[str] | None, phases: int) -> list[str]:
    if names is None:
        return [str(k) for k in range(phases)]
    if len(names) != phases or len(set(names)) != phases or "" in names:
        raise InputError(f"the {phases} phases need {phases} different names, not {', '.join(names)}")
    return names
