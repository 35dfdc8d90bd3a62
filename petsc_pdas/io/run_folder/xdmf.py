"""The index through which ParaView reads the frames as a time series."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ...mesh.mesh import Outline
from ..hdf5 import h5py
from .files import LISTED_UP_TO, frame_name

MAX_FIELDS = 16  # with more phases than this, frames hold no field for each phase
_TOPOLOGY = {1: "Polyline", 2: "Triangle", 3: "Tetrahedron"}
_HEAD = b"""<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain><Grid Name="run" GridType="Collection" CollectionType="Temporal">
"""
TAIL = b"</Grid></Domain></Xdmf>\n"


def time_unit(times: Sequence[float]) -> float:
    """VTK takes times for one if they differ by less than 2e-16, as in a box of nanometres without SI options. Only
    then are they written in a unit other than 1."""
    gaps = np.diff(times)
    least = gaps[gaps > 0].min(initial=1)
    return 1.0 if least > 5e-16 else float(f"1e{np.floor(np.log10(least)):.0f}")


def head(unit: float) -> bytes:
    return _HEAD + f"<!-- Times are in units of {unit:g}. -->\n".encode() * (unit != 1)


def field_shape(outline: Outline) -> tuple[int, ...]:
    """A box's fields always have three axes, with x last."""
    return (outline.nodes,) if outline.shape is None else (1, 1, *outline.shape[::-1].tolist())[-3:]


def is_listed_box(outline: Outline) -> bool:
    return outline.shape is not None and outline.nodes <= LISTED_UP_TO


def add_nodal_views(store: h5py.File) -> None:
    """Let a frame of a box also show each of its ``fields`` as a list of the nodes' values, which takes no room."""
    for name in ("phase", "mixing", *(f"u/{k}" for k in store.get("fields/u", ()))):
        field = store[f"fields/{name}"]
        layout = h5py.VirtualLayout((field.size,), field.dtype)
        layout[:] = h5py.VirtualSource(".", field.name, field.shape, field.dtype)
        store.create_virtual_dataset(f"nodal_fields/{name}", layout, missing_value(field.dtype))


def missing_value(kind: np.dtype | str) -> float:
    """What a field shows where a rank's file is lost: no phase, and no fraction."""
    return -1 if np.dtype(kind).kind == "i" else np.nan


def item(parent: Element, text: str, shape: Sequence[int], kind: str, precision: int = 4, where: str = "HDF") -> None:
    about = {"Dimensions": " ".join(map(str, shape)), "DataType": kind, "Precision": str(precision), "Format": where}
    SubElement(parent, "DataItem", about).text = text


def entry(outline: Outline, names: list[str], step: int, time: float) -> bytes:
    """One frame of the series."""
    fields = [("phase", "phase", "Int"), ("mixing", "mixing", "Float")]
    if len(names) <= MAX_FIELDS:  # XML cannot hold control characters
        fields += [("u_" + re.sub(r"[\x00-\x1f]", " ", name), f"u/{k}", "Float") for k, name in enumerate(names)]
    grid = Element("Grid", Name="mesh", GridType="Uniform")
    group, shape = ("nodal_fields", (outline.nodes,)) if is_listed_box(outline) else ("fields", field_shape(outline))
    SubElement(grid, "Time", Value=repr(float(time)))
    if outline.shape is None or is_listed_box(outline):
        size = {"NumberOfElements": str(outline.cells), "NodesPerElement": str(outline.dim + 1)}
        topology = SubElement(grid, "Topology", size, TopologyType=_TOPOLOGY[outline.dim])
        item(topology, "mesh.h5:/cells", (outline.cells, outline.dim + 1), "Int")
        item(SubElement(grid, "Geometry", GeometryType="XYZ"), "mesh.h5:/points", (outline.nodes, 3), "Float", 8)
    else:
        SubElement(grid, "Topology", TopologyType="3DCoRectMesh", Dimensions=" ".join(map(str, shape)))
        geometry, more = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ"), (0, 3 - outline.dim)
        for values in (np.pad(outline.low, more), np.pad(outline.sides / (outline.shape - 1), more, "edge")):
            item(geometry, " ".join(map(repr, values[::-1].tolist())), (3,), "Float", 8, "XML")
    for name, dataset, kind in fields:
        attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        item(attribute, f"{frame_name(step)}:/{group}/{dataset}", shape, kind)
    indent(grid)
    return (tostring(grid, encoding="unicode") + "\n").encode()
