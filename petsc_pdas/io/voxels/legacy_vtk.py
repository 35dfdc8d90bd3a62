"""Read voxels in VTK's legacy format (.vtk): structured points, or a rectilinear grid that is evenly spaced."""

import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from ..formats import LABEL_ARRAYS, choose_label_array
from ..text.decoding import read_text, read_text_head
from .labels import Voxels

_DTYPES = {"unsigned_char": "u1", "char": "i1", "signed_char": "i1", "unsigned_short": "u2", "short": "i2",
           "unsigned_int": "u4", "int": "i4", "vtkidtype": "i4", "unsigned_long": "u8", "long": "i8",
           "vtktypeuint64": "u8", "vtktypeint64": "i8", "vtktypeint32": "i4",
           "float": "f4", "double": "f8"}  # fmt: skip
# These attributes are passed over. Each has so many components.
_SKIPPED_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_KEYWORD_START = re.compile(rb"\s[a-zA-Z](?!(?i:an|nf)\b)")  # any word but nan and inf
_SPACING_TOLERANCE = 0.01  # of a step, by which an evenly spaced grid may be off


class UnevenGrid(InputError):
    """A rectilinear grid is not evenly spaced, so it holds no voxels."""


class _Array(NamedTuple):
    at_points: bool  # and not on the cells
    values: np.ndarray  # of shape (points or cells, components)


class _Reader:
    """A cursor in a file that has lines of keywords, and after some of them values, as text or as big-endian binary."""

    def __init__(self, path: Path) -> None:
        self.is_binary = bool(re.search(r"(?mi)^\s*BINARY\s*$", read_text_head(path)))
        self.content = path.read_bytes() if self.is_binary else read_text(path).encode()
        self.position = next(re.finditer(rb"(?mi)^\s*DATASET\b", self.content)).start()

    def read_words(self) -> list[str]:
        """Read the words of the next line that is not blank. There are none at the end of the file."""
        line = _LINE.match(self.content, self.position)
        assert line is not None
        self.position = line.end()
        return line[1].decode("latin-1").split()

    def skip(self, pattern: bytes) -> None:
        """Pass over the pattern, if it comes next."""
        if found := re.compile(pattern).match(self.content, self.position):
            self.position = found.end()

    def read_values(self, n_rows: int, vtk_type: str, width: int = 1) -> np.ndarray:
        """Read ``n_rows`` rows of ``width`` components into a flat array. Strings hold no labels, and are skipped."""
        count = n_rows * width
        if vtk_type.lower() in ("string", "utf8_string"):
            self._skip_strings(count)
            values = np.empty(0)
        elif vtk_type.lower() in _DTYPES:
            dtype = np.dtype(">" + _DTYPES[vtk_type.lower()])
            values = self._read_binary(count, dtype) if self.is_binary else self._read_text(count, dtype)
        else:
            raise ValueError(f"its array of the type {vtk_type} cannot be read")

        # Metadata ends with a blank line, but a component without a name has one too.
        self.skip(rb"\s*METADATA\r?\n(?:COMPONENT_NAMES\r?\n(?:.*\n){%d})?(?:[^\r\n].*\n)*" % width)
        return values

    def _read_binary(self, count: int, dtype: np.dtype) -> np.ndarray:
        values = np.frombuffer(self.content, dtype, count, self.position).astype(dtype.newbyteorder("="))
        self.position += values.nbytes
        return values

    def _read_text(self, count: int, dtype: np.dtype) -> np.ndarray:
        """Read the numbers up to the next keyword, which must be ``count`` in all."""
        keyword = _KEYWORD_START.search(self.content, self.position - 1)
        stop = keyword.start() if keyword else len(self.content)
        values = np.array(self.content[self.position : stop].split(), dtype=float)
        if dtype.kind != "f":
            values = values.astype(np.int64)
        self.position = max(stop, self.position)
        if len(values) != count:
            raise ValueError(f"an array has {len(values)} values, and not {count}")
        return values

    def _skip_strings(self, count: int) -> None:
        """Pass over ``count`` strings.

        As text, each has a line. In binary, each follows a header with its length, and the first two bits of that
        header tell the header's own size.
        """
        if not self.is_binary:
            self.skip(rb"(?:[^\n]*\n){%d}" % count)
            return

        for _ in range(count):
            header_size = 8 >> (self.content[self.position] >> 6)
            header = int.from_bytes(self.content[self.position : self.position + header_size], "big")
            length = header % 2 ** (8 * header_size - 2)
            self.position += header_size + length


def holds_vtk_voxels(path: Path) -> bool:
    """Tell whether a .vtk file holds structured points or a rectilinear grid."""
    return path.is_file() and bool(
        re.search(r"(?i)DATASET\s+(STRUCTURED_POINTS|RECTILINEAR_GRID)", read_text_head(path))
    )


def read_legacy_vtk(path: Path, field: str | None) -> Voxels:
    """Read the labels on the cells or the points. ``field`` names their array, if the usual names do not find it."""
    geometry, arrays = parse_legacy_vtk(path)

    scalars = {name: array.values for name, array in arrays.items() if array.values.shape[1] == 1}
    likely = [
        name for name, values in scalars.items() if values.dtype.kind != "f" or name.lower() in LABEL_ARRAYS or field
    ]
    whole_valued = [name for name, values in scalars.items() if np.array_equal(values, np.round(values))]
    name = choose_label_array(path, likely or list(scalars), field, LABEL_ARRAYS, whole_valued)
    return as_voxels(geometry, arrays[name])


def as_voxels(geometry: dict[str, np.ndarray], chosen: _Array) -> Voxels:
    """Return one of the arrays that ``parse_legacy_vtk`` found as voxels. It must have one component."""
    if chosen.at_points:  # each point is then the centre of a voxel
        shape = geometry["DIMENSIONS"]
        shift = 0.5
    else:
        shape = geometry["DIMENSIONS"] - 1
        shift = 0.0
    origin = geometry["ORIGIN"] - shift * geometry["SPACING"]
    return Voxels.from_file(chosen.values.ravel(), np.maximum(shape, 1), geometry["SPACING"], origin)


def parse_legacy_vtk(path: Path) -> tuple[dict[str, np.ndarray], dict[str, _Array]]:
    """Return the file's DIMENSIONS, SPACING and ORIGIN, and by name its arrays that might hold labels."""
    reader = _Reader(path)
    geometry: dict[str, np.ndarray] = {"SPACING": np.ones(3), "ORIGIN": np.zeros(3)}
    arrays: dict[str, _Array] = {}

    # The latest POINT_DATA or CELL_DATA line sets these.
    count = 0
    at_points = False

    while words := reader.read_words():
        key = words[0].upper()
        arguments = words[1:]
        if key in ("DIMENSIONS", "ORIGIN", "SPACING"):
            geometry[key] = np.array(arguments, dtype=float)
        elif key == "ASPECT_RATIO":
            geometry["SPACING"] = np.array(arguments, dtype=float)
        elif key.endswith("_COORDINATES") and key[0] in "XYZ":
            axis = "XYZ".index(key[0])
            # Single precision is widened through its shortest decimals, so that 0.8 stays 0.8.
            lines = reader.read_values(int(arguments[0]), arguments[1]).astype(str).astype(float)
            first_line = lines[0]
            step = _find_even_step(lines, path)
            geometry["ORIGIN"][axis] = first_line
            geometry["SPACING"][axis] = step
        elif key in ("POINT_DATA", "CELL_DATA"):
            count = int(arguments[0])
            at_points = key == "POINT_DATA"
        else:
            for name, values in _read_attribute(reader, words, count).items():
                arrays[name] = _Array(at_points, values)
    return geometry, arrays


def _read_attribute(reader: _Reader, words: list[str], count: int) -> dict[str, np.ndarray]:
    """Read the values that follow the line ``words``, and return the arrays among them that might hold labels.

    ``count`` is the number of points or cells. Each array that is returned has a row for each.
    """
    key = words[0].upper()
    arguments = words[1:]
    arrays = {}

    if key == "SCALARS":
        reader.skip(rb"(?i)\s*LOOKUP_TABLE[^\n]*\n")
        width = int(arguments[2]) if len(arguments) > 2 else 1
        arrays[unquote(arguments[0])] = reader.read_values(count, arguments[1], width).reshape(count, -1)
    elif key == "FIELD":
        for _ in range(int(arguments[1])):
            name, n_components, n_rows, vtk_type = reader.read_words()
            values = reader.read_values(int(n_rows), vtk_type, int(n_components)).reshape(max(int(n_rows), 1), -1)
            if int(n_rows) == count:
                arrays[unquote(name)] = values
    elif key in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        size = int(arguments[1]) * (count if key == "COLOR_SCALARS" else 4)  # a lookup table has RGBA
        values = reader.read_values(size, "unsigned_char" if reader.is_binary else "float")
        if key == "COLOR_SCALARS" and size == count:
            # VTK writes labels of one byte as colours, and in text it divides them by 255.
            factor = 1 if reader.is_binary else 255
            arrays[unquote(arguments[0])] = np.round(values * factor).astype(int)[:, None]
    elif key in _SKIPPED_WIDTHS:
        reader.read_values(count, arguments[-1], _SKIPPED_WIDTHS[key])
    elif key == "TEXTURE_COORDINATES":
        reader.read_values(count, arguments[-1], int(arguments[1]))
    elif key != "DATASET":
        raise ValueError(f"'{words[0][:20]}' is no keyword of the format")
    return arrays


def _find_even_step(lines: np.ndarray, path: Path) -> float:
    """Return the distance between the grid's lines along an axis, or raise if it varies."""
    step = float(np.ptp(lines) / (len(lines) - 1)) if len(lines) > 1 else 1.0
    if np.abs(np.diff(lines) - step).max(initial=0) > _SPACING_TOLERANCE * step:
        raise UnevenGrid(f"{path} is not evenly spaced, so it is a mesh: say -mesh {path} -initial groups")
    return step
