"""Find where a mesh touches or overlaps itself without sharing nodes, so that no interface can cross."""

import numpy as np
from scipy.spatial import cKDTree

from ..errors import notify
from .facets import outer_cells
from .mesh import Mesh, barycentric, chunks, components

_ON_THE_CELL = 1e-6  # in units of the cell's size


def warn_of_unmerged_parts(source: str, mesh: Mesh) -> None:
    """A node of the boundary must not lie in or on any cell but its own."""
    on_boundary = np.zeros(len(mesh.points), dtype=bool)
    on_boundary[outer_cells(mesh)[:, :-1]] = True
    parts = components(len(mesh.points), np.repeat(mesh.cells[:, 0], mesh.dim), mesh.cells[:, 1:].ravel())[0]
    cells = mesh.cells if parts > 1 else mesh.cells[on_boundary[mesh.cells].any(axis=1)]
    if not on_boundary.any():
        return
    tree, found = cKDTree(sum(mesh.points[corner] for corner in cells.T) / (mesh.dim + 1)), []
    for nodes in chunks(np.flatnonzero(on_boundary)):
        for near in tree.query(mesh.points[nodes], list(range(1, min(6 * mesh.dim, len(cells)) + 1)))[1].T:
            others = (cells[near] != nodes[:, None]).all(axis=1)
            corners, where = mesh.points[cells[near[others]]], mesh.points[nodes[others]]
            weights = barycentric(corners, where)
            off = np.linalg.norm(np.einsum("nc,ncx->nx", weights, corners) - where, axis=1)
            size = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
            found.append(nodes[others][(weights.min(axis=1) > -_ON_THE_CELL) & (off < _ON_THE_CELL * size)])
    strays = np.unique(np.concatenate(found))
    if len(strays):
        place = ", ".join(f"{x:.4g}" for x in mesh.points[strays[0]])
        notify(
            f"{source} has parts that touch or overlap but are not merged, as with unmerged duplicates of nodes: "
            f"{len(strays)} nodes, the first at ({place}), lie on cells that they do not belong to, and no interface "
            "will cross there. In gmsh, use BooleanFragments or Coherence; in Abaqus, merge the instances"
        )
