"""The built-in meshes. ``meshes/`` holds the same ones as gmsh scripts."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.spatial import cKDTree

from ..errors import InputError
from .gmsh_files import current_mesh, gmsh_session
from .mesh import Mesh

_SQUARE_SIZE = 0.018
_SIDE_NODES = {1: (129, 257, 513, 1025), 3: (21, 26, 31, 41)}


def level_nodes(dim: int, level: int) -> int:
    """Nodes along one side of the mesh of this level."""
    return 56 * 2 ** (level - 1) + 1 if dim == 2 else _SIDE_NODES[dim][level - 1]


def grid_shape(nodes_per_side: int, sides: Sequence[float]) -> list[int]:
    """Nodes along each axis: as many as asked for along the first, and the same spacing along the rest."""
    return [max(2, round((nodes_per_side - 1) * side / sides[0]) + 1) for side in sides]


def grid(nodes_per_side: int, sides: Sequence[float]) -> Mesh:
    """A box of simplices, with x running fastest. It is centred in 3D and starts at the origin otherwise."""
    dim, shape = len(sides), grid_shape(nodes_per_side, sides)
    axes = [np.linspace(0, side, nodes) - (side / 2 if dim == 3 else 0) for side, nodes in zip(sides, shape)]
    points = np.column_stack([x.ravel(order="F") for x in np.meshgrid(*axes, indexing="ij")])
    numbers = np.arange(len(points), dtype=np.int32).reshape(shape, order="F")
    lowest = numbers[(slice(-1),) * dim].ravel(order="F")
    strides = np.cumprod([1, *shape[:-1]])
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)], dtype=np.int32)
    return Mesh(points, (lowest[:, None, None] + paths).reshape(-1, dim + 1))


def unstructured_square(level: int) -> Mesh:
    """The paper's Mesh 1, refined uniformly ``level - 1`` times."""
    with gmsh_session() as gmsh:
        geo = gmsh.model.geo
        corners = [geo.addPoint(x, y, 0, _SQUARE_SIZE) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
        sides = [geo.addLine(corners[k], corners[(k + 1) % 4]) for k in range(4)]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()
        gmsh.model.mesh.generate(2)
        for _ in range(level - 1):
            gmsh.model.mesh.refine()
        return current_mesh(gmsh, "the built-in square")


def made_periodic(mesh: Mesh, axes: str) -> Mesh:
    """The mesh with opposite sides of its bounding box identified, along those of x, y, z in ``axes``."""
    low, sides = mesh.bounds
    twins = [mesh.twins]
    for name in axes:
        axis = "xyz".index(name)
        if axis >= len(sides):
            raise InputError(f"-periodic names the {name} axis, but the mesh has {len(sides)} coordinates")
        tolerance = 1e-6 * mesh.spacing
        along = mesh.points[:, axis] - low[axis]
        near, far = np.flatnonzero(along < tolerance), np.flatnonzero(along > sides[axis] - tolerance)
        distance, match = cKDTree(mesh.points[near]).query(mesh.points[far] - sides * np.eye(len(sides))[axis])
        if len(near) != len(far) or distance.max() > tolerance:
            raise InputError(f"-periodic: the nodes on the two {name} sides of the mesh do not match")
        twins.append(np.column_stack([far, near[match]]))
    periodic = replace(mesh, twins=np.concatenate(twins))
    if len(periodic.site_node) < 2:
        raise InputError("-periodic leaves a single node: use a finer mesh")
    return periodic
