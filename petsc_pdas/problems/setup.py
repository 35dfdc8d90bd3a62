"""From the settings to a whole problem, on rank 0."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..boundaries import Boundaries
from ..errors import InputError, notify
from ..inputs import physics
from ..inputs.initial import Source
from ..inputs.names import matched
from ..inputs.voxels import Voxels
from ..limits import require_mesh_fits
from ..mesh.generate import grid, grid_shape, level_nodes, made_periodic, unstructured_square
from ..mesh.mesh import Mesh
from ..mesh.read import read_mesh
from ..settings import LIMITS, Settings, items, numbers, recordable
from .boundaries import build_boundaries
from .fixed import room_for_volumes, split_off, with_fixed_phases
from .resolution import epsilon_and_lag
from .scenarios import DEFAULT_PHASES, scenario


@dataclass
class Problem:
    settings: Settings  # with every default that depends on the data filled in
    mesh: Mesh
    names: list[str]
    fractions: sp.csr_matrix  # by site; with fixed phases, as the solver holds them
    matrix: np.ndarray | None  # A
    volumes: np.ndarray | None  # the targets, unless they are the initial volumes
    conserved: np.ndarray
    force: np.ndarray
    lag: float  # see Model
    boundaries: Boundaries

    def without_nodal_data(self) -> "Problem":
        """The part that is small enough for every rank to hold."""
        settings = replace(self.settings, **{name: recordable(value) for name, value in vars(self.settings).items()})
        small = replace(self, settings=settings, boundaries=self.boundaries.without_nodal_data())
        return replace(small, mesh=None, fractions=None, force=None)  # type: ignore[arg-type]


def build_problem(settings: Settings, machines: int) -> Problem:
    source = None if settings.initial is None else Source(settings)
    mesh = _mesh(settings, source)
    names = None
    if source is not None:
        fractions, names = source.on(mesh, settings.phases)
        phases = fractions.shape[1]
        if settings.phases not in (None, phases):
            raise InputError(f"-phases is {settings.phases}, but {source.name} has {phases} phases")
        if names and settings.names is not None and len(items(settings.names)) == phases:
            columns = matched(names, items(settings.names), source.name)
            fractions, names = fractions[:, columns], [names[k] for k in columns]
        volumes = physics.target_volumes(settings.volumes, phases)
    else:
        lists = [items(given) for given in (settings.volumes, settings.names) if given is not None]
        counts = [len(given) for given in lists if len(given) > 1]
        phases = settings.phases or next(iter(counts), DEFAULT_PHASES[settings.problem])
        volumes = physics.target_volumes(settings.volumes, phases)
        fractions = scenario(settings.problem, mesh, phases, settings.seed, volumes, settings.lloyd, machines)
    in_data = names or [str(k) for k in range(phases)]
    names = _names(items(settings.names) if settings.names is not None else names, phases)
    fractions, names, fixed = with_fixed_phases(settings, mesh, fractions[mesh.site_node], names)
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
    cell = (mesh.lumped_mass.sum() / phases) ** (1 / mesh.dim)
    if source is None and settings.problem == "voronoi" and cell < 5 * epsilon:
        notify(
            f"the {phases} cells are hardly wider than an interface, so they will dissolve into a mixture, which is "
            f"slow: use a finer mesh and -epsilon {cell / 10:.2g} or less"
        )
    conserved = physics.conserved_phases(settings, names, fixed)
    force = physics.driving_force(settings.force, mesh, names)
    return Problem(settings, mesh, names, fractions, matrix, volumes, conserved, force, lag, boundaries)


def _mesh(settings: Settings, source: Source | None) -> Mesh:
    built_in = any(given is not None for given in (settings.mesh_level, settings.mesh_nodes, settings.box))
    if settings.mesh is not None:
        named_walls = ":" in str(settings.wall_tensions) or isinstance(settings.wall_tensions, Mapping)
        mesh = read_mesh(Path(settings.mesh), bool(source and source.groups), settings.initial_field, named_walls)
    elif source is not None and source.run is not None and not built_in:
        mesh = source.run._mesh
    else:
        mesh = _built_in_mesh(settings, source)
    if settings.dim not in (None, mesh.dim):
        raise InputError(f"-dim is {settings.dim}, but the mesh is {mesh.dim}D")
    if settings.periodic == "":
        return replace(mesh, twins=mesh.twins[:0])
    if settings.periodic is None and settings.mesh is not None and len(mesh.twins):
        notify(f"{settings.mesh} has periodic boundaries, which are used; -periodic false ignores them")
    if settings.periodic is None or (settings.periodic == "all" and len(mesh.twins)):
        return mesh
    return made_periodic(mesh, "xyz"[: mesh.points.shape[1]] if settings.periodic == "all" else settings.periodic)


def _built_in_mesh(settings: Settings, source: Source | None) -> Mesh:
    sides, nodes = None if settings.box is None else numbers("box", settings.box), settings.mesh_nodes
    dim = len(sides) if sides else settings.dim
    if source is not None and source.run is not None:
        dim = dim or source.run._mesh.dim
    elif source is not None and source.voxels is not None:
        dim = dim or source.voxels.labels.ndim
        if settings.mesh_level is None and sides is None:
            return _grid_for(source.voxels, nodes, source.name)
        nodes = nodes or (None if settings.mesh_level else source.voxels.labels.shape[0] + 1)
    dim = dim or (3 if settings.problem == "sphere" and source is None else 2)
    if sides is None and nodes is None and dim == 2:
        return unstructured_square(settings.mesh_level or 1)
    if sides is not None and (dim > 3 or min(sides) <= 0):
        raise InputError("-box needs one, two or three positive lengths")
    sides, nodes = sides or [1.0] * dim, nodes or level_nodes(dim, settings.mesh_level or 1)
    require_mesh_fits(prod(grid_shape(nodes, sides)), dim)
    return grid(nodes, sides)


def _grid_for(voxels: Voxels, nodes: int | None, source: str) -> Mesh:
    """A grid of the voxels' size, and unless ``nodes`` says otherwise, with a cell for each of them."""
    sides, nodes = voxels.sides.tolist(), nodes or voxels.nodes_along_x
    require_mesh_fits(prod(grid_shape(nodes, sides)), len(sides))
    mesh = grid(nodes, sides)
    if voxels.origin is not None:
        return replace(mesh, points=mesh.points - mesh.bounds[0] + voxels.origin)
    if voxels.physical:
        notify(f"{source} gives its size as {' × '.join(f'{side:g}' for side in sides)}; -box sets another")
    return mesh


def _names(names: list[str] | None, phases: int) -> list[str]:
    if names is None:
        return [str(k) for k in range(phases)]
    if len(names) != phases or len(set(names)) != phases or "" in names:
        raise InputError(f"the {phases} phases need {phases} different names, not {', '.join(names)}")
    return names
