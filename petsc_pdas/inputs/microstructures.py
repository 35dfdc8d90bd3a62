"""The voxel files of Neper (.tesr) and DREAM.3D (.dream3d)."""

import re
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError, notify
from ..formats import chosen_field
from ..limits import require_memory
from .voxels import Voxels

_TESR_KINDS = {"binary8": "u1", "binary16": "<u2", "binary16_big": ">u2", "binary32": "<u4", "binary32_big": ">u4"}


def read_tesr(path: Path, field: str | None) -> Voxels:
    head, *rest = re.split(rb"\*\*data\s+(\w+)[ \t]*\r?\n?", path.read_bytes(), maxsplit=1)
    if not rest and b"**oridata" in head:
        raise InputError(f"{path} has orientations but no grains, as a raw EBSD scan does: segment it first")
    kind, data = rest
    fields = {name: text.split() for name, text in re.findall(r"\*(\w+)([^*]*)", head.decode("ascii", "replace"))}
    dim, *general = fields["general"]
    shape, spacing = np.array(general[: 2 * int(dim)], dtype=float).reshape(2, -1)
    count = int(shape.prod())
    if beside := re.match(rb"\s*\*file\s+(\S+)", data):
        data = (path.parent / beside[1].decode()).read_bytes()
    if kind == b"ascii":
        values = np.array(data.partition(b"*")[0].split(), dtype=np.int64)
    else:
        values = np.frombuffer(data, _TESR_KINDS[kind.decode()], count).astype(np.int64)
    if "id" in fields:  # the voxels count the cells from 1
        values = np.array([0, *fields["id"]], dtype=np.int64)[values]
    _note_zeros(path, values, "void")
    return Voxels.of_file(values, shape, spacing, np.array(fields.get("origin", [0] * int(dim)), dtype=float))


def dream3d_labels(file: h5py.File, path: Path, field: str | None) -> list:
    """The array of grain ids, and its shape, spacing and origin. DREAM.3D 6 keeps a container's geometry in a group
    beside its data, and DREAM3D-NX in its attributes."""
    found: dict[str, list] = {}

    def look(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iu" and name.count("/") >= 3:
            container = item.parent.parent
            old = container.get("_SIMPL_GEOMETRY", {})
            geometry = [
                old[key][()] if key in old else container.attrs.get(f"_{key}")
                for key in ("DIMENSIONS", "SPACING", "ORIGIN")
            ]
            if geometry[1] is not None and item.shape == (*geometry[0][::-1], 1):
                found[name.partition("/")[2]] = [item, *geometry]

    file.visititems(look)
    arrays = [name for name in found if field or name.lower().endswith("ids")]
    return found[chosen_field(path, arrays, field, ("featureids", "grainids"))]


def read_dream3d(path: Path, field: str | None) -> Voxels:
    with h5py.File(path, "r") as file:
        item, shape, spacing, origin = dream3d_labels(file, path, field)
        require_memory(24 * item.size, f"reading {path}")
        values = item[()].ravel()
    _note_zeros(path, values, "in no grain")
    # Single precision is widened through its shortest decimals, so that 0.8 stays 0.8.
    return Voxels.of_file(values, shape, spacing.astype(str).astype(float), origin.astype(str).astype(float))


def _note_zeros(path: Path, values: np.ndarray, meaning: str) -> None:
    if not values.all():
        notify(f"{np.mean(values == 0):.2%} of the voxels of {path} are {meaning}: they become a phase, named 0")
