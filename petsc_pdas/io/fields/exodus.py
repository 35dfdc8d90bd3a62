"""Read the nodal and element variables of an Exodus file at each of its times, as MOOSE writes them.

meshio reads only the first time, and needs netCDF4 for that. SciPy reads the classic container, and h5py the newer one.
"""

import glob
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from ...errors import InputError
from ..hdf5 import h5py
from .field import Field, Frame
from .geometry import Block, Cells
from .naming import Request

# The first three letters of an element's type tell its shape.
_SHAPES = {"BAR": "line", "EDG": "line", "BEA": "line", "TRU": "line", "TRI": "triangle", "QUA": "quadrilateral",
           "SHE": "quadrilateral", "TET": "tetrahedron", "PYR": "pyramid", "WED": "prism", "HEX": "hexahedron",
           "SPH": "vertex"}  # fmt: skip


def read_exodus(path: Path, request: Request) -> list[Frame]:
    """List the times of a file, and of those in which MOOSE continues it when its mesh changes."""
    frames = []
    for part in [path, *path.parent.glob(f"{glob.escape(path.name)}-s[0-9]*")]:
        with _open(part) as variables:
            names = _read_names(variables, "name_nod_var") + _read_names(variables, "name_elem_var")
            name = request.choose_array(dict.fromkeys(names, 1))
            times = np.array(variables["time_whole"][:], dtype=float)
        frames += [Frame(time, partial(_read_step, part, request.source, name, k)) for k, time in enumerate(times)]
    return frames


@contextmanager
def _open(path: Path) -> Iterator[Mapping[str, Any]]:
    """Yield the file's variables by name. Whatever is read from them must be copied."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield file
        return

    with open(path, "rb") as stream:
        if stream.read(4) == b"CDF\x05":
            raise InputError(f"{path} is in netCDF's format CDF-5, which is not read: convert it with nccopy -k nc4")
    with warnings.catch_warnings():
        # SciPy warns that the caller still holds the variables. Their map of the file is closed when they are gone.
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        with netcdf_file(path, mmap=True) as file:
            yield file.variables


def _read_names(variables: Mapping[str, Any], key: str) -> list[str]:
    rows = variables[key][:] if key in variables else []
    return [row.tobytes().partition(b"\0")[0].decode().strip() for row in rows]


def _read_step(path: Path, source: str, name: str, step: int) -> Field:
    """Read a variable at one time. One on the elements brings only the blocks that have it."""
    with _open(path) as variables:
        if "coord" in variables:
            points = np.array(variables["coord"][:], dtype=float).T
        else:
            axes = [variables[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in variables]
            points = np.array(axes, dtype=float).T
        numbers = sorted(int(key[7:]) for key in variables if key.startswith("connect"))

        nodal_names = _read_names(variables, "name_nod_var")
        if name in nodal_names:
            k = nodal_names.index(name)
            key = f"vals_nod_var{k + 1}"
            values = variables[key][step] if key in variables else variables["vals_nod_var"][step, k]
        else:
            prefix = f"vals_elem_var{_read_names(variables, 'name_elem_var').index(name) + 1}eb"
            numbers = [number for number in numbers if f"{prefix}{number}" in variables]
            values = np.concatenate([variables[f"{prefix}{number}"][step] for number in numbers])

        blocks = [_read_block(variables[f"connect{number}"], source) for number in numbers]
        return Field(Cells(points, blocks, name in nodal_names), np.array(values, dtype=float), name)


def _read_block(connectivity: Any, source: str) -> Block:
    kind = connectivity.attrs["elem_type"] if isinstance(connectivity, h5py.Dataset) else connectivity.elem_type
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind[:3].upper() not in _SHAPES:
        raise InputError(f"{source} has elements of the type {kind}, which are not read")
    return Block(_SHAPES[kind[:3].upper()], np.array(connectivity[:], dtype=np.int64) - 1)
