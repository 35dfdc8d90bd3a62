"""The built-in meshes. ``meshes/`` holds the same ones as gmsh scripts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ...errors import InputError
from ...io.meshes.gmsh_files import current_mesh, gmsh_session
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...parallel.limits import require_mesh_fits

_SQUARE_SIZE = 0.018
_SIDE_NODES = {1: (129, 257, 513, 1025), 3: (21, 26, 31, 41)}
_NODES_ACROSS = {"disc": (81, 161, 321, 641), "sphere": (81, 161, 321, 641), "ball": (33, 41, 51, 65)}


def level_nodes(dim: int, level: int) -> int:
    """Nodes along one side of the mesh of this level."""
    return 56 * 2 ** (level - 1) + 1 if dim == 2 else _SIDE_NODES[dim][level - 1]


def grid_shape(nodes_per_side: int, sides: Sequence[float]) -> list[int]:
    """Nodes along each axis: as many as asked for along the first, and the same spacing along the rest."""
    return [max(2, round((nodes_per_side - 1) * side / sides[0]) + 1) for side in sides]


def grid(nodes_per_side: int, sides: Sequence[float]) -> Box:
    """It is centred in 3D, and starts at the origin otherwise."""
    return Box(grid_shape(nodes_per_side, sides), -np.array(sides) / 2 * (len(sides) == 3) + 0.0, sides)


def round_domain(name: str, nodes: int | None, level: int | None) -> Mesh:
    """The unit disc, ball or sphere, with about so many nodes across its diameter."""
    nodes = nodes or _NODES_ACROSS[name][(level or 1) - 1]
    dim = 3 if name == "ball" else 2
    require_mesh_fits(round({"disc": 1.0, "sphere": 4.0, "ball": 0.5}[name] * nodes**dim), dim)
    with gmsh_session() as gmsh:
        shapes = gmsh.model.occ
        shapes.addDisk(0, 0, 0, 1, 1) if name == "disc" else shapes.addSphere(0, 0, 0, 1)
        shapes.synchronize()
        gmsh.model.mesh.setSizeCallback(lambda *_: 2 / max(nodes - 1, 4))
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.removeSizeCallback()
        return current_mesh(gmsh, f"the built-in {name}")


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


def scaled(mesh: Mesh, factor: float) -> Mesh:
    if factor == 1:
        return mesh
    if isinstance(mesh, Box):
        return Box(mesh.shape, mesh.bounds[0] * factor, mesh.bounds[1] * factor, mesh.wraps)
    return replace(mesh, points=mesh.points * factor)


def without_periodicity(mesh: Mesh) -> Mesh:
    return Box(mesh.shape, *mesh.bounds) if isinstance(mesh, Box) else replace(mesh, twins=mesh.twins[:0])


def made_periodic(mesh: Mesh, axes: str) -> Mesh:
    """The mesh with opposite sides of its bounding box identified, along those of x, y, z in ``axes``."""
    low, sides = mesh.bounds
    if beyond := set(axes) - set("xyz"[: len(sides)]):
        raise InputError(f"-periodic names the {min(beyond)} axis, but the mesh has {len(sides)} coordinates")
    if isinstance(mesh, Box):
        box = Box(mesh.shape, low, sides, mesh.wraps | [name in axes for name in "xyz"[: len(sides)]])
        if box.site_shape[box.wraps].min(initial=3) >= 3:  # with fewer, a site is twice the neighbour of another
            return box
        mesh = mesh.explicit()
    twins = [mesh.twins]
    for name in axes:
        axis = "xyz".index(name)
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
