"""The index through which ParaView reads the frames as a time series."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ..mesh.mesh import Mesh
from ..storage.files import frame_name

MAX_FIELDS = 16  # with more phases than this, frames hold no field for each phase
_TOPOLOGY = {1: "Polyline", 2: "Triangle", 3: "Tetrahedron"}
HEAD = b"""<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain><Grid Name="run" GridType="Collection" CollectionType="Temporal">
"""
TAIL = b"</Grid></Domain></Xdmf>\n"


def entry(mesh: Mesh, names: list[str], step: int, time: float) -> bytes:
    """One frame of the series."""
    nodes = len(mesh.points)
    fields = [("phase", "phase", "Int"), ("mixing", "mixing", "Float")]
    if len(names) <= MAX_FIELDS:  # XML cannot hold control characters
        fields += [("u_" + re.sub(r"[\x00-\x1f]", " ", name), f"u/{k}", "Float") for k, name in enumerate(names)]

    def item(parent: Element, where: str, shape: str, kind: str, precision: int = 4) -> None:
        SubElement(
            parent, "DataItem", Dimensions=shape, DataType=kind, Precision=str(precision), Format="HDF"
        ).text = where

    grid = Element("Grid", Name="mesh", GridType="Uniform")
    SubElement(grid, "Time", Value=repr(float(time)))
    size = {"NumberOfElements": str(len(mesh.cells)), "NodesPerElement": str(mesh.dim + 1)}
    topology = SubElement(grid, "Topology", size, TopologyType=_TOPOLOGY[mesh.dim])
    item(topology, "mesh.h5:/cells", f"{len(mesh.cells)} {mesh.dim + 1}", "Int")
    item(SubElement(grid, "Geometry", GeometryType="XYZ"), "mesh.h5:/points", f"{nodes} 3", "Float", 8)
    for name, dataset, kind in fields:
        attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
        item(attribute, f"{frame_name(step)}:/fields/{dataset}", str(nodes), kind)
    indent(grid)
    return (tostring(grid, encoding="unicode") + "\n").encode()
