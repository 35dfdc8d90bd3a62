"""Write grains on the cells of a mesh, for Abaqus, VTK, XDMF and gmsh.

The grains' ids count from 1.
"""

from base64 import b64encode
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import escape

import numpy as np

from ...mesh.mesh import split_into_chunks
from ...post.results import tabulate_euler_angles
from ..hdf5 import h5py
from .specimen import Specimen

# Each format's type of cell, by dimension, and for Abaqus also by the number of corners
_ABAQUS_TYPES = {(1, 2): "T3D2", (2, 3): "CPS3", (2, 4): "CPS4", (3, 4): "C3D4", (3, 8): "C3D8"}
_VTK_TYPES = {1: 3, 2: 5, 3: 10}
_GMSH_TYPES = {1: 1, 2: 2, 3: 4}
_XDMF_TYPES = {1: "Polyline", 2: "Triangle", 3: "Tetrahedron"}

_MAX_ABAQUS_NUMBERS_PER_LINE = 16
_LINES_PER_CHUNK = 50_000


def write_integers(file: BinaryIO, numbers: np.ndarray, width: int, separator: bytes) -> None:
    """Write whole numbers as text, with ``width`` of them in each line but the last."""
    full_lines, last_line = np.split(numbers, [len(numbers) - len(numbers) % width])
    _write_lines(file, [b"%d"] * width, full_lines.reshape(-1, width), separator)
    if len(last_line):
        _write_lines(file, [b"%d"] * len(last_line), last_line[None], separator)


def _write_lines(file: BinaryIO, formats: list[bytes], rows: np.ndarray, separator: bytes = b", ") -> None:
    """Write a line of text for each row. ``formats`` has a % format for each column."""
    line_format = separator.join(formats) + b"\n"
    for chunk in np.array_split(rows, len(rows) // _LINES_PER_CHUNK + 1):
        chunk_format = line_format * len(chunk)
        file.write(chunk_format % tuple(chunk.ravel().tolist()))


def _number_rows(first: int, rows: np.ndarray) -> np.ndarray:
    """Put a number before each row, counting from ``first`` + 1."""
    return np.c_[np.arange(first + 1, first + 1 + len(rows)), rows]


def write_inp(specimen: Specimen, file: BinaryIO) -> None:
    """Write an Abaqus input file, with a set of elements for each grain."""
    n_coordinates = len(specimen.mesh.bounds[0]) if specimen.dim > 1 else 3
    if specimen.dim == 2 and n_coordinates > 2:
        element_type = "S3"  # a surface in space is a shell
    else:
        element_type = _ABAQUS_TYPES[specimen.dim, specimen.n_corners]

    file.write(b"*Heading\nGrains from petsc_pdas\n*Node\n")
    for first, points in specimen.iterate_points():
        _write_lines(file, [b"%d"] + [b"%.12g"] * n_coordinates, _number_rows(first, points[:, :n_coordinates]))

    file.write(f"*Element, type={element_type}\n".encode())
    for first, cells in specimen.iterate_cells():
        _write_lines(file, [b"%d"] * (1 + specimen.n_corners), _number_rows(first, cells + 1))

    cells_by_grain = np.argsort(specimen.labels, kind="stable")
    ends = np.cumsum(np.bincount(specimen.labels))
    for grain, cells in enumerate(np.split(cells_by_grain, ends[:-1]), 1):
        file.write(f"*Elset, elset=grain{grain}\n".encode())
        write_integers(file, cells + 1, _MAX_ABAQUS_NUMBERS_PER_LINE, b", ")


def write_vtu(specimen: Specimen, file: BinaryIO) -> None:
    """Write a VTK unstructured grid, with the array "grain" and any Euler angles on its cells.

    The data is inline, in base64. meshio cannot read appended raw bytes under current versions of Python.
    """
    n_nodes = specimen.mesh.node_count
    n_cells = len(specimen.labels)
    n_corners = specimen.n_corners

    points = (chunk for _, chunk in specimen.iterate_points())
    connectivity = (chunk for _, chunk in specimen.iterate_cells())
    ends = (n_corners * np.arange(first + 1, first + 1 + len(chunk)) for first, chunk in specimen.iterate_cells())
    cell_types = (np.full(len(chunk), _VTK_TYPES[specimen.dim]) for chunk in split_into_chunks(specimen.labels))
    grains = (chunk + 1 for chunk in split_into_chunks(specimen.labels))
    offset_type = "Int32" if n_corners * n_cells < 2**31 else "Int64"

    file.write(
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{n_nodes}" NumberOfCells="{n_cells}">\n<Points>\n'.encode()
    )
    _write_vtk_array(file, "points", "Float64", 3 * n_nodes, points)
    file.write(b"</Points>\n<Cells>\n")
    _write_vtk_array(file, "connectivity", "Int32", n_corners * n_cells, connectivity)
    _write_vtk_array(file, "offsets", offset_type, n_cells, ends)
    _write_vtk_array(file, "types", "UInt8", n_cells, cell_types)
    file.write(b'</Cells>\n<CellData Scalars="grain">\n')
    _write_vtk_array(file, "grain", "Int32", n_cells, grains)
    for name, angles in tabulate_euler_angles(specimen.orientations).items():
        _write_vtk_array(file, name, "Float32", n_cells, map(angles.take, split_into_chunks(specimen.labels)))
    file.write(b"</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_vtk_array(file: BinaryIO, name: str, vtk_type: str, count: int, chunks: Iterable[np.ndarray]) -> None:
    """Write a DataArray of ``count`` values, as one base64 stream of its size in bytes and then its values."""
    dtype = np.dtype(vtk_type.lower()).newbyteorder("<")
    components = ' NumberOfComponents="3"' if name == "points" else ""
    file.write(f'<DataArray type="{vtk_type}" Name="{name}"{components} format="binary">\n'.encode())

    # base64 encodes three bytes at a time, so up to two wait for the next chunk.
    pending = (count * dtype.itemsize).to_bytes(8, "little")
    for chunk in chunks:
        pending += chunk.astype(dtype).tobytes()
        n_whole = len(pending) - len(pending) % 3
        file.write(b64encode(pending[:n_whole]))
        pending = pending[n_whole:]
    file.write(b64encode(pending) + b"\n</DataArray>\n")


def write_xdmf(specimen: Specimen, file: BinaryIO, data_file: BinaryIO, data_path: Path) -> None:
    """Write an XDMF file, and its arrays to the HDF5 ``data_file``, which will be at ``data_path``."""
    n_nodes = specimen.mesh.node_count
    n_cells = len(specimen.labels)
    angles = tabulate_euler_angles(specimen.orientations)

    def spread_to_cells(by_grain: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for first, chunk in specimen.iterate_cells():
            yield first, by_grain[specimen.labels[first : first + len(chunk)]]

    arrays = (  # the name, the shape, the type in NumPy's words and in XDMF's, and the chunks
        ("points", (n_nodes, 3), "f8", "Float", specimen.iterate_points()),
        ("cells", (n_cells, specimen.n_corners), "i4", "Int", specimen.iterate_cells()),
        ("grain", (n_cells,), "i4", "Int", spread_to_cells(np.arange(1, len(specimen.phases) + 1))),
        *((name, (n_cells,), "f4", "Float", spread_to_cells(values)) for name, values in angles.items()),
    )

    items = {}
    with h5py.File(data_file, "w") as store:
        for name, shape, dtype, xdmf_type, values in arrays:
            dataset = store.create_dataset(name, shape, dtype)
            for first, chunk in values:
                dataset[first : first + len(chunk)] = chunk
            items[name] = (
                f'<DataItem Dimensions="{" ".join(map(str, shape))}" DataType="{xdmf_type}" '
                f'Precision="{np.dtype(dtype).itemsize}" Format="HDF">{escape(data_path.name)}:/{name}</DataItem>'
            )

    attributes = "".join(
        f'<Attribute Name="{name}" AttributeType="Scalar" Center="Cell">{items[name]}</Attribute>\n'
        for name in ("grain", *angles)
    )
    file.write(
        '<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n<Grid Name="grains">\n'
        f'<Geometry GeometryType="XYZ">{items["points"]}</Geometry>\n'
        f'<Topology TopologyType="{_XDMF_TYPES[specimen.dim]}" NumberOfElements="{n_cells}" '
        f'NodesPerElement="{specimen.n_corners}">{items["cells"]}</Topology>\n'
        f"{attributes}</Grid>\n</Domain>\n</Xdmf>\n".encode()
    )


def write_msh(specimen: Specimen, file: BinaryIO) -> None:
    """Write a binary gmsh file in format 2.2. Each grain is an entity and a physical group."""
    n_grains = len(specimen.phases)
    n_cells = len(specimen.labels)

    file.write(b"$MeshFormat\n2.2 1 8\n" + np.int32(1).tobytes() + b"\n$EndMeshFormat\n")
    names = "".join(f'{specimen.dim} {grain} "grain{grain}"\n' for grain in range(1, n_grains + 1))
    file.write(f"$PhysicalNames\n{n_grains}\n{names}$EndPhysicalNames\n$Nodes\n{specimen.mesh.node_count}\n".encode())

    for first, points in specimen.iterate_points():
        nodes = np.empty(len(points), dtype=[("number", "i4"), ("point", "f8", 3)])
        nodes["number"] = first + 1 + np.arange(len(points))
        nodes["point"] = points
        file.write(nodes.tobytes())

    # Each cell has two tags: its physical group and its entity.
    file.write(f"\n$EndNodes\n$Elements\n{n_cells}\n".encode())
    file.write(np.array([_GMSH_TYPES[specimen.dim], n_cells, 2], dtype="i4").tobytes())
    for first, cells in specimen.iterate_cells():
        grains = specimen.labels[first : first + len(cells)]
        file.write(_number_rows(first, np.c_[grains, grains, cells] + 1).astype("i4").tobytes())
    file.write(b"\n$EndElements\n")
