"""Build the built-in meshes, and scale a mesh or change its periodicity.

The folder ``meshes/`` holds the same built-in meshes as gmsh scripts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ...errors import InputError
from ...io.meshes.geometry import attach_geometry, sample_geometry
from ...io.meshes.gmsh_files import extract_current_mesh, gmsh_session
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...parallel.limits import require_mesh_fits

_SQUARE_MESH_SIZE = 0.018  # of the unstructured square at level 1
_SQUARE_CELLS_PER_SIDE = 56  # which that size gives

# These have a value for each of the levels 1 to 4: by dimension for a grid, and by name for a round domain.
_NODES_PER_SIDE = {1: (129, 257, 513, 1025), 3: (21, 26, 31, 41)}
_NODES_ACROSS = {"disc": (81, 161, 321, 641), "sphere": (81, 161, 321, 641), "ball": (33, 41, 51, 65)}

# A round domain with n nodes across its diameter has about this factor times n**dim in all.
_NODE_COUNT_FACTOR = {"disc": 1.0, "sphere": 4.0, "ball": 0.5}

_MIN_PERIODIC_SITES = 3  # along a periodic axis of a box; with fewer, a site is twice the neighbour of another


def nodes_at_level(dim: int, level: int) -> int:
    """Return the number of nodes along one side of the built-in mesh of this level."""
    if dim == 2:
        return _SQUARE_CELLS_PER_SIDE * 2 ** (level - 1) + 1
    return _NODES_PER_SIDE[dim][level - 1]


def grid_shape(nodes_per_side: int, sides: Sequence[float]) -> list[int]:
    """Return the number of nodes along each axis: ``nodes_per_side`` along the first, and its spacing on the rest."""
    return [max(2, round((nodes_per_side - 1) * side / sides[0]) + 1) for side in sides]


def build_grid(nodes_per_side: int, sides: Sequence[float]) -> Box:
    """Build a grid with these sides. It is centred on the origin in 3D, and starts there otherwise."""
    if len(sides) == 3:
        low = [-side / 2 for side in sides]
    else:
        low = [0.0] * len(sides)
    return Box(grid_shape(nodes_per_side, sides), low, sides)


def build_round_domain(name: str, nodes_across: float | None, level: int | None, curved: bool = False) -> Mesh:
    """Mesh the unit disc, ball or sphere, with about ``nodes_across`` nodes on a diameter, or else at this level.

    With ``curved``, the mesh also gets the shape of the circle or the sphere.
    """
    nodes = nodes_across or _NODES_ACROSS[name][(level or 1) - 1]
    dim = 3 if name == "ball" else 2
    expected_nodes = round(_NODE_COUNT_FACTOR[name] * nodes**dim)
    require_mesh_fits(expected_nodes, dim)
    mesh_size = 2 / max(nodes - 1, 4)

    with gmsh_session() as gmsh:
        shapes = gmsh.model.occ
        if name == "disc":
            shapes.addDisk(0, 0, 0, 1, 1)
        else:
            shapes.addSphere(0, 0, 0, 1)
        shapes.synchronize()

        # gmsh leaves the inside of a very fine disc empty, without a word. It is then meshed coarser, and refined.
        n_halvings = 0
        while _generate_mesh(gmsh, dim, mesh_size * 2**n_halvings) < expected_nodes / 10 / 2 ** (dim * n_halvings):
            n_halvings += 1
        for _ in range(n_halvings):
            gmsh.model.mesh.refine()
        mesh = extract_current_mesh(gmsh, f"the built-in {name}")
        return attach_geometry(mesh, *sample_geometry(gmsh)[:2]) if curved else mesh


def _generate_mesh(gmsh: Any, dim: int, mesh_size: float) -> int:
    """Mesh the current model anew, and return the number of nodes."""
    gmsh.model.mesh.clear()
    gmsh.model.mesh.setSizeCallback(lambda *_: mesh_size)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.removeSizeCallback()
    return int(gmsh.option.getNumber("Mesh.NbNodes"))


def build_unstructured_square(level: int) -> Mesh:
    """Build the paper's Mesh 1 of the unit square, refined uniformly ``level - 1`` times."""
    with gmsh_session() as gmsh:
        geo = gmsh.model.geo
        corners = [geo.addPoint(x, y, 0, _SQUARE_MESH_SIZE) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
        sides = [geo.addLine(corners[k], corners[(k + 1) % 4]) for k in range(4)]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()

        gmsh.model.mesh.generate(2)
        for _ in range(level - 1):
            gmsh.model.mesh.refine()
        return extract_current_mesh(gmsh, "the built-in square")


def scale_mesh(mesh: Mesh, factor: float) -> Mesh:
    """Return the mesh with all its coordinates multiplied by ``factor``."""
    if factor == 1:
        return mesh
    if isinstance(mesh, Box):
        low, sides = mesh.bounds
        return Box(mesh.shape, low * factor, sides * factor, mesh.wraps)
    return replace(mesh, points=mesh.points * factor, curved=tuple(part.scaled(factor) for part in mesh.curved))


def remove_periodicity(mesh: Mesh) -> Mesh:
    """Return the mesh with walls in place of its periodic boundaries."""
    if isinstance(mesh, Box):
        return Box(mesh.shape, *mesh.bounds)
    return replace(mesh, periodic_pairs=mesh.periodic_pairs[:0])


def make_periodic(mesh: Mesh, axes: str) -> Mesh:
    """Return the mesh with opposite sides of its bounding box identified, along ``axes`` such as "xz"."""
    low, sides = mesh.bounds
    axis_names = "xyz"[: len(sides)]
    if unknown := set(axes) - set(axis_names):
        raise InputError(f"-periodic names the {min(unknown)} axis, but the mesh has {len(sides)} coordinates")

    if isinstance(mesh, Box):
        wraps = mesh.wraps | [name in axes for name in axis_names]
        box = Box(mesh.shape, low, sides, wraps)
        if np.all(box.site_shape[box.wraps] >= _MIN_PERIODIC_SITES):
            return box
        mesh = mesh.to_explicit_mesh()

    twins = [mesh.periodic_pairs] + [_match_opposite_nodes(mesh, name, low, sides) for name in axes]
    periodic = replace(mesh, periodic_pairs=np.concatenate(twins))
    if len(periodic.site_node) < 2:
        raise InputError("-periodic leaves a single node: use a finer mesh")
    return periodic


def _match_opposite_nodes(mesh: Mesh, axis_name: str, low: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return rows of a node on the far side of the bounding box along an axis, and its twin on the near side."""
    axis = "xyz".index(axis_name)
    tolerance = 1e-6 * mesh.spacing
    position = mesh.points[:, axis] - low[axis]
    near = np.flatnonzero(position < tolerance)
    far = np.flatnonzero(position > sides[axis] - tolerance)

    period = sides * np.eye(len(sides))[axis]
    distance, match = cKDTree(mesh.points[near]).query(mesh.points[far] - period)
    if len(near) != len(far) or distance.max() > tolerance:
        raise InputError(f"-periodic: the nodes on the two {axis_name} sides of the mesh do not match")
    return np.column_stack([far, near[match]])
