"""Read fields on the meshes of an XDMF file, one or a series, as FEniCS, FEniCSx and meshio write them.

meshio's own reader of series sees only one function of a FEniCSx file, and only the first mesh.
"""

import re
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import numpy as np

from ...errors import InputError
from ..hdf5 import h5py
from .field import Field, Frame
from .geometry import SHAPES, Block, Cells
from .naming import Request
from .vtk_files import convert_meshio_blocks

# A topology's name starts with one of these.
_SHAPES = {"polyline": "line", "edge": "line", "tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron",
           "pyramid": "pyramid", "wedge": "prism", "hex": "hexahedron"}  # fmt: skip
_COMPONENTS = {"vector": 3, "tensor6": 6, "tensor": 9}


def read_xdmf(path: Path, request: Request) -> list[Frame]:
    """List the grids that have the array."""
    root = parse(path).getroot()
    grids = [grid for grid in root.iter("Grid") if grid.find("Attribute") is not None]
    attributes = [attribute for grid in grids for attribute in grid.iterfind("Attribute")]
    name = request.choose_array({item.get("Name", ""): _count_components(item) for item in attributes})
    listed_times = _find_listed_times(path, root)

    frames = []
    for grid in grids:
        for attribute in grid.iterfind("Attribute"):
            if attribute.get("Name", "") == name:
                time = grid.find("Time")
                seconds = listed_times.get(grid) if time is None else float(time.attrib["Value"])
                mesh = _find_mesh(root, grid, request)
                parts = mesh.findall("Geometry")[0], mesh.findall("Topology")[0], attribute
                frames.append(Frame(seconds, partial(_read_field, path, request, *parts)))
    return frames


def _count_components(attribute: Element) -> int:
    """Return the number of values for each node or cell. Only an array with a row for each shows it by its shape."""
    by_type = _COMPONENTS.get(attribute.get("AttributeType", "").lower(), 1)
    shape = attribute.findall("DataItem")[0].get("Dimensions", "").split()
    return int(shape[1]) if len(shape) == 2 else by_type


def _find_listed_times(path: Path, root: Element) -> dict[Element, float]:
    """Return the times of the grids whose collection lists them all in one place."""
    times: dict[Element, float] = {}
    for collection in root.iter("Grid"):
        for time in collection.iterfind("Time[@TimeType='List']"):
            times.update(zip(collection.findall("Grid"), _read_item(path, time).ravel(), strict=True))
    return times


def _find_mesh(root: Element, grid: Element, request: Request) -> Element:
    """Return the grid that holds this one's mesh: itself, or the first within the one that its xi:include names."""
    if grid.find("Topology") is not None:
        return grid
    pointer = " ".join(child.get("xpointer", "") for child in grid)
    name = re.search(r"@Name=[\"'](.*?)[\"']", pointer)
    scopes = [other for other in root.iter("Grid") if other.get("Name") == name[1]] if name else [root]
    meshes = (mesh for scope in scopes for mesh in scope.iter("Grid") if mesh.find("Topology") is not None)
    mesh = next(meshes, None)
    if mesh is None or set(re.findall(r"\[(\d+)\]", pointer)) - {"1"}:
        raise InputError(f"{request.source} does not show which mesh the grid '{grid.get('Name', '')}' lies on")
    return mesh


def _read_field(path: Path, request: Request, geometry: Element, topology: Element, attribute: Element) -> Field:
    name = attribute.get("Name", "")
    centre = attribute.get("Center", "Node")
    if centre not in ("Node", "Cell") or attribute.get("ItemType"):
        raise InputError(f"'{name}' of {request.source} is on neither nodes nor cells: write it for ParaView")

    blocks = _read_blocks(path, topology, request)
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("XY", "XYZ"):
        raise InputError(f"{request.source} has the geometry {layout}, which is not read: save it as .vtu or .pvd")
    points = _read_item(path, geometry).reshape(-1, len(layout))
    return Field(Cells(points, blocks, centre == "Node"), _read_item(path, attribute).ravel(), name)


def _read_blocks(path: Path, topology: Element, request: Request) -> list[Block]:
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() == "mixed":
        from meshio.xdmf.common import translate_mixed_cells

        return convert_meshio_blocks(translate_mixed_cells(_read_item(path, topology).astype(int).ravel()), request)

    shape = next((shape for start, shape in _SHAPES.items() if kind.lower().startswith(start)), None)
    if shape is None:
        raise InputError(f"{request.source} has the topology {kind}, which is not read: save it as .vti, .vtu or .pvd")
    n_nodes = int(kind.partition("_")[2] or topology.get("NodesPerElement") or SHAPES[shape][1])
    nodes = _read_item(path, topology).astype(np.int64) - int(topology.get("BaseOffset", 0))
    return [Block(shape, nodes.reshape(-1, n_nodes))]


def _read_item(path: Path, parent: Element) -> np.ndarray:
    """Return the values of an element's DataItem, which are in its text or in an HDF5 file."""
    item = parent.findall("DataItem")[0]
    text = (item.text or "").strip()
    kind = item.get("Format", "XML")
    if kind not in ("XML", "HDF") or item.get("ItemType", "Uniform") != "Uniform" or item.get("Reference"):
        raise InputError(f"{path} has data that are not plain text or HDF5: save it as .vtu or .pvd")
    if kind == "XML":
        return np.array(text.split(), dtype=float)

    name, _, dataset = text.partition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"{path} keeps its data in {name}, which does not exist")
    with h5py.File(path.parent / name, "r") as file:
        return file[dataset][()]
