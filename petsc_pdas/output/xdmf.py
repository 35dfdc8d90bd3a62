"""The index through which ParaView reads the frames as a time series."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ..mesh.mesh import Outline
from ..storage.files import frame_name

MAX_FIELDS = 16  # with more phases than this, frames hold no field for each phase
_TOPOLOGY = {1: "Polyline", 2: "Triangle", 3: "Tetrahedron"}
HEAD = b"""<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain><Grid Name="run" GridType="Collection" CollectionType="Temporal">
"""
TAIL = b"</Grid></Domain></Xdmf>\n"


def field_shape(outline: Outline) -> tuple[int, ...]:
    """A box's fields always have three axes, with x last."""
    return (outline.nodes,) if outline.shape is None else (1, 1, *outline.shape[::-1].tolist())[-3:]


def item(parent: Element, text: str, shape: Sequence[int], kind: str, precision: int = 4, where: str = "HDF") -> None:
    about = {"Dimensions": " ".join(map(str, shape)), "DataType": kind, "Precision": str(precision), "Format": where}
    SubElement(parent, "DataItem", about).text = text


def entry(outline: Outline, names: list[str], step: int, time: float) -> bytes:
    """One frame of the series."""
    fields = [("phase", "phase", "Int"), ("mixing", "mixing", "Float")]
    if len(names) <= MAX_FIELDS:  # XML cannot hold control characters
        fields += [("u_" + re.sub(r"[\x00-\x1f]", " ", name), f"u/{k}", "Float") for k, name in enumerate(names)]
    grid, shape = Element("Grid", Name="mesh", GridType="Uniform"), field_shape(outline)
    SubElement(grid, "Time", Value=repr(float(time)))
    if outline.shape is None:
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
        item(attribute, f"{frame_name(step)}:/fields/{dataset}", shape, kind)
    indent(grid)
    return (tostring(grid, encoding="unicode") + "\n").encode()
