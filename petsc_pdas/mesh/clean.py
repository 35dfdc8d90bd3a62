"""From cells as a file lists them to a checked mesh of simplices."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import cKDTree

from ..errors import InputError, notify
from .mesh import Mesh, components

_CORNERS = {"line": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4}


@dataclass
class Block:
    """Cells of one kind, as rows of node tags with the corners first."""

    shape: str
    dim: int
    tags: np.ndarray
    groups: list[str] = field(default_factory=list)


def clean_mesh(source: str, tags: np.ndarray, points: np.ndarray, blocks: list[Block], twins: np.ndarray) -> Mesh:
    """The mesh made of the cells of the highest dimension. Its nodes are in the order of their tags."""
    blocks = [block for block in blocks if len(block.tags) and block.dim > 0]
    if not len(tags):
        raise InputError(f"{source} has no nodes")
    if not blocks:
        raise InputError(f"{source} has no cells: mesh the geometry before saving it")
    dim = max(block.dim for block in blocks)
    lower = [block for block in blocks if block.dim < dim]
    blocks = [block for block in blocks if block.dim == dim]
    _check_shapes(source, blocks)

    order = np.argsort(tags)
    tags, points = tags[order], np.asarray(points[order], dtype=float)
    if np.any(tags[1:] == tags[:-1]):
        raise InputError(f"{source} lists node {tags[1:][tags[1:] == tags[:-1]][0]} twice")

    def rows_of(block: Block) -> np.ndarray:
        corners = block.tags[:, : _CORNERS.get(block.shape)]
        found = np.minimum(np.searchsorted(tags, corners), len(tags) - 1)
        if np.any(tags[found] != corners):
            raise InputError(f"a cell of {source} uses node {corners[tags[found] != corners][0]}, which is missing")
        return found

    pieces = [_split(points, rows_of(b)) if b.shape == "quadrilateral" else rows_of(b) for b in blocks]
    cells, cell_of = _without_copies(np.concatenate(pieces))
    members: dict[str, list[np.ndarray]] = {}
    for block, numbers in zip(blocks, np.split(cell_of, np.cumsum([len(piece) for piece in pieces])[:-1])):
        for name in block.groups:
            members.setdefault(name, []).append(numbers)

    used = np.zeros(len(tags), dtype=bool)
    used[cells] = True
    loose = sum(int(np.count_nonzero(~used[rows_of(block)].all(axis=1))) for block in lower)
    if loose:
        notify(f"{source}: {loose} cells of lower dimension are not part of the {dim}D domain and are left out")
    number = (np.cumsum(used) - 1).astype(np.int32)
    pairs = np.searchsorted(tags, twins[np.isin(twins, tags[used]).all(axis=1)])
    groups = {name: np.unique(np.concatenate(parts)) for name, parts in members.items()}
    if not np.isfinite(points[used]).all():
        raise InputError(f"{source} has coordinates that are not finite numbers")
    mesh = Mesh(_flattened(points[used], dim), number[cells], groups, number[pairs], used)
    _check_cells(source, mesh, tags[used])
    _check_parts(source, mesh)
    return mesh


def _check_shapes(source: str, blocks: list[Block]) -> None:
    unusable = sorted({block.shape for block in blocks} - set(_CORNERS))
    if unusable:
        raise InputError(
            f"{source} has {' and '.join(unusable)} cells, which cannot be used: remesh with tetrahedra or "
            "triangles (in gmsh, remove Recombine from surfaces and extrusions)"
        )
    if any(block.tags.shape[1] > _CORNERS[block.shape] for block in blocks):
        notify(f"{source}: higher-order cells are reduced to first order; only their corners are kept")
    if any(block.shape == "quadrilateral" for block in blocks):
        notify(f"{source}: each quadrilateral is split into two triangles")


def _split(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles per quadrilateral, cut through its widest corner, which may be a reflex one."""
    corners = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[quads]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    normal = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), np.finfo(float).tiny)
    sine = np.einsum("qcx,qx->qc", np.cross(ahead, behind), normal)
    angle = np.arctan2(sine, np.sum(ahead * behind, axis=2)) % (2 * np.pi)
    turned = np.take_along_axis(quads, (angle.round(6).argmax(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _without_copies(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells in their first order, and where each listed cell went."""
    keys = np.sort(cells, axis=1)
    order = np.lexsort(keys.T)
    new = np.r_[True, np.any(keys[order[1:]] != keys[order[:-1]], axis=1)]
    first = np.empty_like(order)
    first[order] = order[new][np.cumsum(new) - 1]
    kept = first == np.arange(len(cells))
    return cells[kept], (np.cumsum(kept) - 1)[first]


def _flattened(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop the last coordinates while they do not vary."""
    extent = np.ptp(points, axis=0)
    while points.shape[1] > dim and extent[points.shape[1] - 1] <= 1e-12 * extent.max():
        points = points[:, :-1]
    return np.ascontiguousarray(points)


def _check_cells(source: str, mesh: Mesh, tags: np.ndarray) -> None:
    first = mesh.points[mesh.cells[:, 0]]
    reach = np.max([np.linalg.norm(mesh.points[corner] - first, axis=1) for corner in mesh.cells.T[1:]], axis=0)
    flat = np.flatnonzero(mesh.cell_measures <= 1e-12 * reach**mesh.dim)
    if len(flat):
        raise InputError(
            f"{source} has {len(flat)} degenerate cell(s) of zero {('length', 'area', 'volume')[mesh.dim - 1]}; "
            f"the first joins nodes {', '.join(map(str, tags[mesh.cells[flat[0]]]))}"
        )


def _check_parts(source: str, mesh: Mesh) -> None:
    sites = mesh.site[mesh.cells]
    parts, part = components(len(mesh.site_node), np.repeat(sites[:, 0], mesh.dim), sites[:, 1:].ravel())
    if parts > 1:
        pairs = part[mesh.site[cKDTree(mesh.points).query_pairs(1e-6 * mesh.spacing, output_type="ndarray")]]
        touching = np.count_nonzero(pairs[:, 0] != pairs[:, 1])
        if touching:
            notify(
                f"{source} has {parts} disconnected parts with {touching} coincident node pairs, which look like "
                "unmerged duplicates: no interface will cross there (in gmsh, use Coherence or BooleanFragments)"
            )
