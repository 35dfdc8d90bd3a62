"""Read fields on VTK's unstructured grids, whole or in pieces, and ParaView's collections of files in time.

meshio reads only the legacy format here, since it refuses FEniCSx's .vtu files and loses all pieces but one.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from ..meshes.meshio_files import call_meshio
from ..text.decoding import require_file
from ..voxels.legacy_vtk import UnevenGrid, holds_vtk_voxels
from ..voxels.vti import XmlFile, find_arrays
from .field import Field, Frame
from .geometry import SHAPES, Block, Cells
from .naming import Request
from .voxel_files import read_legacy_voxel_field, read_vti_field

# These are VTK's numbers for the linear, the quadratic and the Lagrange cells of each shape.
_CELL_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_SHAPE_OF_TYPE = {number: shape for shape, numbers in _CELL_TYPES.items() for number in numbers}
_CORNER_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels count with x fastest
_MESHIO_SHAPES = {"quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}


def read_pvd(path: Path, request: Request) -> list[Frame]:
    """List the files of a collection by time. Those of one time are the parts of one mesh."""
    files_at: dict[float | None, list[Path]] = {}
    for entry in ElementTree.parse(path).iterfind("Collection/DataSet"):
        time = float(entry.attrib["timestep"]) if entry.get("timestep") else None
        part = path.parent / entry.attrib["file"]
        require_file(part)
        if part in files_at.setdefault(time, []):
            continue
        if files_at[time] and entry.get("part", "0") == "0":
            raise InputError(f"{request.source} lists several files for the time {time}")
        files_at[time].append(part)
    return [Frame(time, partial(_read_parts, parts, request)) for time, parts in files_at.items()]


def _read_parts(paths: list[Path], request: Request) -> Field:
    readers: dict[str, Callable[[Path, Request], Field]] = {".vti": read_vti_field, ".vtk": read_legacy_field}
    suffixes = {path.suffix.lower() for path in paths}
    if suffixes <= {".vtu", ".pvtu"}:
        return _read_unstructured(paths, request)
    if len(paths) > 1 or not suffixes <= set(readers):
        raise InputError(
            f"{request.source} lists {', '.join(path.name for path in paths)} for one time, but needs one .vti or .vtk "
            "file, or any number of .vtu or .pvtu files"
        )
    return readers[suffixes.pop()](paths[0], request)


def read_vtu_field(path: Path, request: Request) -> Field:
    """Read a .vtu file, or those that a .pvtu file lists."""
    return _read_unstructured([path], request)


def _read_unstructured(paths: list[Path], request: Request) -> Field:
    """Read all the pieces of these files as one mesh. The nodes that pieces share need not be merged."""
    files = [XmlFile(part) for path in paths for part in _list_parts(path)]
    pieces = [
        (file, piece)
        for file in files
        for piece in file.root.iterfind("UnstructuredGrid/Piece")
        if int(piece.attrib["NumberOfCells"])
    ]
    if not pieces:
        raise ValueError("it has no cells")
    arrays = find_arrays(pieces[0][1])
    name = request.choose_array({name: array.components for name, array in arrays.items()})
    at_points = arrays[name].at_points

    points: list[np.ndarray] = []
    blocks = []
    values = []
    for file, piece in pieces:
        n_before = sum(map(len, points))
        points.append(file.decode(piece.findall("Points/DataArray")[0]).reshape(-1, 3))
        piece_blocks, order = _read_blocks(file, piece)
        blocks += [Block(shape, nodes + n_before) for shape, nodes in piece_blocks]

        piece_values = file.decode(find_arrays(piece)[name].element)
        if len(piece_values) != len(points[-1] if at_points else order):
            raise ValueError(f"'{name}' has the wrong number of values")
        values.append(piece_values if at_points else piece_values[order])
    return Field(Cells(np.concatenate(points), blocks, at_points), np.concatenate(values), name)


def _list_parts(path: Path) -> list[Path]:
    if path.suffix.lower() != ".pvtu":
        return [path]
    return [path.parent / piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]


def _read_blocks(file: XmlFile, piece: ElementTree.Element) -> tuple[list[Block], np.ndarray]:
    """Return the corners of a piece's cells by type, and the numbers of the cells in that order."""
    arrays = {array.get("Name"): array for array in piece.iterfind("Cells/DataArray")}
    nodes, ends, types = (file.decode(arrays[name]).astype(np.int64) for name in ("connectivity", "offsets", "types"))
    starts = np.r_[0, ends[:-1]]

    blocks = []
    for number in np.unique(types):
        if number not in _SHAPE_OF_TYPE:
            raise InputError(f"{file.path} has cells of VTK's type {number}: use ParaView's Tetrahedralize on it")
        shape = _SHAPE_OF_TYPE[number]
        corners = _CORNER_ORDERS.get(number, np.arange(SHAPES.get(shape, (0, 1))[1]))
        blocks.append(Block(shape, nodes[starts[types == number, None] + corners]))
    return blocks, np.argsort(types, kind="stable")


def read_legacy_field(path: Path, request: Request) -> Field:
    """Read voxels or a mesh in VTK's legacy format."""
    if holds_vtk_voxels(path):
        with suppress(UnevenGrid):
            return read_legacy_voxel_field(path, request)

    mesh = call_meshio(path)
    arrays = mesh.point_data | {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    name = request.choose_array({name: array[0].size for name, array in arrays.items()})
    geometry = Cells(mesh.points, convert_meshio_blocks(mesh.cells, request), name not in mesh.cell_data)
    return Field(geometry, arrays[name].ravel(), name)


def convert_meshio_blocks(cells: Sequence, request: Request) -> list[Block]:
    """Return meshio's blocks of cells as ours."""
    blocks = []
    for block in cells:
        shape = block.type.rstrip("0123456789")
        shape = _MESHIO_SHAPES.get(shape, shape)
        if shape not in _CELL_TYPES:
            raise InputError(f"{request.source} has {shape} cells: use ParaView's Tetrahedralize on it")
        blocks.append(Block(shape, np.asarray(block.data, dtype=np.int64)))
    return blocks
