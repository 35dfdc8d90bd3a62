"""Split cells into simplices that conform across the faces that the cells share."""

import numpy as np

# The faces of each solid, as loops of its corners in the order of gmsh, Abaqus and VTK
FACES = {
    "hexahedron": ((0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
    "prism": ((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    "pyramid": ((0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
}


def simplices(shape: str, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The simplices, and the cell that each came from. A cell may repeat a corner, as a collapsed one does."""
    if shape == "quadrilateral":
        pieces = _of_quadrilaterals(points, cells)
    elif shape in FACES:
        pieces = _of_solids(FACES[shape], cells)
    else:
        return cells, np.arange(len(cells))
    distinct = np.all(np.diff(np.sort(pieces, axis=2), axis=2) > 0, axis=2)
    return pieces[distinct], np.nonzero(distinct)[0]


def _from_corner(loops: np.ndarray, corner: np.ndarray) -> np.ndarray:
    """The two triangles of each quadrilateral that meet at this corner of it."""
    turned = np.take_along_axis(loops, (corner[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _of_quadrilaterals(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Each is cut through its widest corner, which may be a reflex one."""
    corners = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[quads]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    normal = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), np.finfo(float).tiny)
    sine = np.einsum("qcx,qx->qc", np.cross(ahead, behind), normal)
    angle = np.arctan2(sine, np.sum(ahead * behind, axis=2)) % (2 * np.pi)
    return _from_corner(quads, angle.round(6).argmax(axis=1))


def _of_solids(faces: tuple, cells: np.ndarray) -> np.ndarray:
    """Every face is cut through its lowest-numbered node, on which both its cells agree, and every cell is joined
    from its own lowest node to those triangles. The ones that hold that node give flat pieces, which are dropped."""
    loops = (cells[:, face] for face in faces)
    triangles = np.hstack([_from_corner(f, f.argmin(axis=1)) if f.shape[1] == 4 else f[:, None] for f in loops])
    apex = np.broadcast_to(cells.min(axis=1)[:, None, None], (*triangles.shape[:2], 1))
    return np.concatenate([apex, triangles], axis=2)
