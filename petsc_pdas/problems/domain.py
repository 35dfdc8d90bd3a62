"""From the options, and the data, to the mesh."""

from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, notify
from ..inputs.initial import Source
from ..inputs.tables import real_array
from ..inputs.voxels import Voxels
from ..limits import Job, require_box_fits, require_mesh_fits
from ..mesh.box import Box
from ..mesh.clean import Block, clean_mesh
from ..mesh.generate import (
    grid,
    grid_shape,
    level_nodes,
    made_periodic,
    round_domain,
    unstructured_square,
    without_periodicity,
)
from ..mesh.mesh import Mesh
from ..mesh.read import read_mesh
from ..settings import Settings, numbers

_SIMPLICES = {2: "line", 3: "triangle", 4: "tetrahedron"}


def build_mesh(settings: Settings, source: Source | None, job: Job) -> Mesh:
    mesh = _mesh(settings, source, job)
    if isinstance(mesh, Box) and (settings.fixed is not None or settings.particle_radius is not None):
        require_mesh_fits(mesh.node_count, mesh.dim)
        return mesh.explicit()  # fixed phases change the rows around them
    return mesh


def _from_arrays(given: Any) -> Mesh:
    if not isinstance(given, (tuple, list)) or len(given) != 2:
        raise InputError("mesh must be a file, or a pair of arrays (points, cells)")
    points, cells = real_array(given[0], "the mesh's points"), real_array(given[1], "the mesh's cells")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or cells.ndim != 2 or not 2 <= cells.shape[1] <= points.shape[1] + 1 <= 4:
        raise InputError(
            f"the mesh has points of the shape {points.shape} and cells of the shape {cells.shape}, but needs a row "
            "for each point, and one for each segment, triangle or tetrahedron"
        )
    if np.any(cells != np.round(cells)):
        raise InputError("the mesh's cells must be the numbers of their corners, from 0")
    block = Block(_SIMPLICES[cells.shape[1]], cells.shape[1] - 1, cells.astype(np.int64))
    return clean_mesh("the mesh", np.arange(len(points)), points, [block], np.zeros((0, 2), dtype=int))


def _mesh(settings: Settings, source: Source | None, job: Job) -> Mesh:
    built_in = any(given is not None for given in (settings.mesh_level, settings.mesh_nodes, settings.box))
    if settings.domain is not None:
        mesh = round_domain(settings.domain, settings.mesh_nodes, settings.mesh_level)
    elif settings.mesh is not None and not isinstance(settings.mesh, str):
        mesh = _from_arrays(settings.mesh)
    elif settings.mesh is not None:
        named_walls = ":" in str(settings.wall_tensions) or isinstance(settings.wall_tensions, Mapping)
        mesh = read_mesh(Path(settings.mesh), bool(source and source.groups), settings.initial_field, named_walls)
    elif source is not None and source.run is not None and not built_in:
        mesh = source.run._mesh
    else:
        mesh = _built_in_mesh(settings, source, job)
    if settings.dim not in (None, mesh.dim):
        raise InputError(f"-dim is {settings.dim}, but the mesh is {mesh.dim}D")
    if settings.periodic == "":
        return without_periodicity(mesh)
    if settings.periodic is None and settings.mesh is not None and len(mesh.twins):
        notify(f"{settings.mesh} has periodic boundaries, which are used; -periodic false ignores them")
    if settings.periodic is None or (settings.periodic == "all" and mesh.site_count < mesh.node_count):
        return mesh
    return made_periodic(mesh, "xyz"[: len(mesh.bounds[1])] if settings.periodic == "all" else settings.periodic)


def _built_in_mesh(settings: Settings, source: Source | None, job: Job) -> Mesh:
    sides, nodes = None if settings.box is None else numbers("box", settings.box), settings.mesh_nodes
    dim = len(sides) if sides else settings.dim
    if source is not None and source.run is not None:
        dim = dim or source.run._mesh.dim
    elif source is not None and source.voxels is not None:
        dim = dim or source.voxels.labels.ndim
        if settings.mesh_level is None and sides is None:
            return _grid_for(source.voxels, nodes, source.name, job)
        nodes = nodes or (None if settings.mesh_level else source.voxels.labels.shape[0] + 1)
    dim = dim or (3 if settings.problem == "sphere" and source is None else 2)
    if sides is None and nodes is None and dim == 2:
        return unstructured_square(settings.mesh_level or 1)
    if sides is not None and (dim > 3 or min(sides) <= 0):
        raise InputError("-box needs one, two or three positive lengths")
    sides, nodes = sides or [1.0] * dim, nodes or level_nodes(dim, settings.mesh_level or 1)
    require_box_fits(prod(grid_shape(nodes, sides)), 0, job)
    return grid(nodes, sides)


def _grid_for(voxels: Voxels, nodes: int | None, source: str, job: Job) -> Mesh:
    """A grid of the voxels' size, and unless ``nodes`` says otherwise, with a cell for each of them."""
    sides, nodes = voxels.sides.tolist(), nodes or voxels.nodes_along_x
    require_box_fits(prod(grid_shape(nodes, sides)), 0, job)
    mesh = grid(nodes, sides)
    if voxels.origin is not None:
        return Box(mesh.shape, voxels.origin, sides)
    if voxels.physical:
        notify(f"{source} gives its size as {' × '.join(f'{side:g}' for side in sides)}; -box sets another")
    return mesh
