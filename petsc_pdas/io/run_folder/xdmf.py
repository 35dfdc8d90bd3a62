"""The XDMF index through which ParaView reads the frames as a time series."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ...mesh.mesh import Outline
from ...post.results import EULER_ANGLES
from ..hdf5 import h5py
from .files import MAX_LISTED_NODES, frame_name

MAX_FIELDS = 16  # With more phases than this, frames hold no field for each phase.
_MIN_TIME_GAP = 5e-16
_TOPOLOGY_BY_CORNERS = {1: "Polyvertex", 2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}
_HEAD = b"""<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain><Grid Name="run" GridType="Collection" CollectionType="Temporal">
"""
TAIL = b"</Grid></Domain></Xdmf>\n"


def choose_time_unit(times: Sequence[float]) -> float:
    """Return the unit in which the index gives these times.

    VTK takes two times for one if they differ by less than 2e-16, as in a box of nanometres without SI options. Only
    then is the unit not 1, but the power of ten below the smallest gap.
    """
    gaps = np.diff(times)
    min_gap = gaps[gaps > 0].min(initial=1)
    if min_gap > _MIN_TIME_GAP:
        return 1.0
    exponent = np.floor(np.log10(min_gap))
    return float(f"1e{exponent:.0f}")


def format_head(unit: float) -> bytes:
    """Return the start of the index, which names the unit of time unless that is 1."""
    if unit == 1:
        return _HEAD
    return _HEAD + f"<!-- Times are in units of {unit:g}. -->\n".encode()


def field_shape(outline: Outline) -> tuple[int, ...]:
    """Return the shape of a stored field. A box's fields always have three axes, with x last."""
    if outline.shape is None:
        return (outline.nodes,)
    return (1, 1, *outline.shape[::-1].tolist())[-3:]


def is_listed_box(outline: Outline) -> bool:
    """Return whether the mesh is a box that is small enough to be stored with its points and cells."""
    return outline.shape is not None and outline.nodes <= MAX_LISTED_NODES


def add_nodal_views(store: h5py.File) -> None:
    """Let a frame of a box also show each of its ``fields`` as a list of the nodes' values.

    These are virtual datasets, so they take no space.
    """
    fraction_names = [f"u/{phase}" for phase in store.get("fields/u", ())]
    angle_names = [name for name in EULER_ANGLES if name in store["fields"]]
    for name in ("phase", "mixing", *fraction_names, *angle_names):
        field = store[f"fields/{name}"]
        virtual = h5py.VirtualLayout((field.size,), field.dtype)
        virtual[:] = h5py.VirtualSource(".", field.name, field.shape, field.dtype)
        store.create_virtual_dataset(f"nodal_fields/{name}", virtual, missing_value(field.dtype))


def missing_value(dtype: np.dtype | str) -> float:
    """Return what a field shows where a rank's file is lost: −1 for a phase, and NaN for a fraction."""
    return -1 if np.dtype(dtype).kind == "i" else np.nan


def add_data_item(
    parent: Element, text: str, shape: Sequence[int], data_type: str, precision: int = 4, data_format: str = "HDF"
) -> None:
    """Add an array to an element. ``text`` names its dataset, or in the format "XML" lists its values."""
    attributes = {
        "Dimensions": " ".join(map(str, shape)),
        "DataType": data_type,
        "Precision": str(precision),
        "Format": data_format,
    }
    SubElement(parent, "DataItem", attributes).text = text


def add_unstructured_mesh(
    grid: Element, file_name: str, cells_shape: tuple[int, int], n_points: int, cell_dtype: str, point_dtype: str
) -> None:
    """Add the simplices in an HDF5 file's datasets ``cells`` and ``points`` to a grid."""
    n_cells, n_corners = cells_shape
    sizes = {"NumberOfElements": str(n_cells), "NodesPerElement": str(n_corners)}
    topology = SubElement(grid, "Topology", sizes, TopologyType=_TOPOLOGY_BY_CORNERS[n_corners])
    add_data_item(topology, f"{file_name}:/cells", cells_shape, "Int", np.dtype(cell_dtype).itemsize)

    geometry = SubElement(grid, "Geometry", GeometryType="XYZ")
    add_data_item(geometry, f"{file_name}:/points", (n_points, 3), "Float", np.dtype(point_dtype).itemsize)


def _add_regular_grid(grid: Element, outline: Outline) -> None:
    """Describe a box by its shape, its origin and its steps, each with three axes and x last."""
    assert outline.shape is not None
    SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=" ".join(map(str, field_shape(outline))))

    geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ")
    padding = (0, 3 - outline.dim)
    origin = np.pad(outline.low, padding)
    steps = np.pad(outline.sides / (outline.shape - 1), padding, "edge")
    for values in (origin, steps):
        add_data_item(geometry, " ".join(map(repr, values[::-1].tolist())), (3,), "Float", 8, "XML")


def _list_fields(phase_names: list[str], has_angles: bool) -> list[tuple[str, str, str]]:
    """Return the name that ParaView shows, the dataset and the data type of each field."""
    fields = [("phase", "phase", "Int"), ("mixing", "mixing", "Float")]
    if len(phase_names) <= MAX_FIELDS:
        for phase, name in enumerate(phase_names):
            printable = re.sub(r"[\x00-\x1f]", " ", name)  # XML cannot hold control characters.
            fields.append((f"u_{printable}", f"u/{phase}", "Float"))
    if has_angles:
        fields += [(name, name, "Float") for name in EULER_ANGLES]
    return fields


def format_frame(
    outline: Outline, phase_names: list[str], has_angles: bool, step: int, time: float, mesh_name: str = "mesh.h5"
) -> bytes:
    """Return the index's entry for one frame, whose mesh has this outline and this path within the run folder.

    ``has_angles`` tells whether the frame has the fields of the Euler angles.
    """
    grid = Element("Grid", Name="mesh", GridType="Uniform")
    SubElement(grid, "Time", Value=repr(float(time)))
    if outline.shape is None or is_listed_box(outline):
        add_unstructured_mesh(grid, mesh_name, (outline.cells, outline.dim + 1), outline.nodes, "i4", "f8")
    else:
        _add_regular_grid(grid, outline)

    group = "nodal_fields" if is_listed_box(outline) else "fields"
    shape = (outline.nodes,) if is_listed_box(outline) else field_shape(outline)
    for name, dataset, data_type in _list_fields(phase_names, has_angles):
        attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        add_data_item(attribute, f"{frame_name(step)}:/{group}/{dataset}", shape, data_type)

    indent(grid)
    return (tostring(grid, encoding="unicode") + "\n").encode()
