"""Read VTK image data (.vti), as DAMASK, SPPARKS and ParaView write it."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from ...parallel.limits import require_memory
from ..formats import LABEL_ARRAYS, choose_label_array
from .labels import BYTES_PER_VOXEL, Voxels

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


class XmlArray(NamedTuple):
    """An array on the cells or the points of a piece."""

    at_points: bool  # and not on the cells
    element: ElementTree.Element

    @property
    def components(self) -> int:
        """Return the number of values for each cell or point."""
        return int(self.element.get("NumberOfComponents", 1))


class XmlFile:
    """A file in one of VTK's XML formats. Its arrays are decoded on request."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        """Read the file, or take its ``content`` if the caller has that already."""
        # Appended data may be raw bytes, which are no XML, so it is cut off before the rest is parsed.
        xml, *self._appended = re.split(rb"(<AppendedData[^>]*>)\s*_", content or path.read_bytes(), maxsplit=1)
        if self._appended:
            xml += b"</VTKFile>"
        self.path = path
        self.root = ElementTree.fromstring(xml)

    def decode(self, array: ElementTree.Element) -> np.ndarray:
        """Return the values of a DataArray, as a flat array."""
        compressor = self.root.get("compressor")
        if compressor and compressor not in _DECOMPRESSORS and array.get("format") != "ascii":
            raise InputError(
                f"{self.path} is compressed by {compressor}, which is not read: save it with zlib, or with none"
            )
        return _decode_array(self.root, array, self._appended)


def read_vti(path: Path, field: str | None) -> Voxels:
    """Read the labels on the cells or the points. ``field`` names their array, if the usual names do not find it."""
    file = XmlFile(path)
    arrays = find_arrays(file.root.findall("ImageData/Piece")[0])
    scalars = {name: array for name, array in arrays.items() if array.components == 1}
    return read_image_array(file, _choose_array(path, scalars, field))


def read_image_array(file: XmlFile, name: str) -> Voxels:
    """Read an array of image data that has one component."""
    path = file.path
    image = file.root.findall("ImageData")[0]
    if not np.array_equal(_read_numbers(image, "Direction", "1 0 0 0 1 0 0 0 1"), np.eye(3).ravel()):
        raise InputError(f"{path} is turned against the axes: in ParaView, use Resample To Image")
    pieces = image.findall("Piece")

    # With data at the points, each point is the centre of a voxel, so each axis has one more layer of voxels.
    extra_layers = 1 if find_arrays(pieces[0])[name].at_points else 0
    low, high = _read_extent(image, "WholeExtent")
    shape = np.maximum(high - low + extra_layers, 1)
    require_memory(BYTES_PER_VOXEL * shape.prod(dtype=float), f"reading {path}")

    values = np.full(shape, np.nan, order="F")
    for piece in pieces:
        starts, ends = _read_extent(piece, "Extent") - low
        window = [slice(start, max(end + extra_layers, start + 1)) for start, end in zip(starts, ends)]
        part = values[tuple(window)]
        part[:] = file.decode(find_arrays(piece)[name].element).reshape(part.shape, order="F")

    spacing = _read_numbers(image, "Spacing", "1 1 1")
    origin = _read_numbers(image, "Origin", "0 0 0") + (low - extra_layers / 2) * spacing
    return Voxels.from_file(values.ravel(order="F"), shape, spacing, origin)


def find_arrays(piece: ElementTree.Element) -> dict[str, XmlArray]:
    """Return a piece's arrays by name. Of two with one name, a scalar is preferred, and then the one on the cells."""
    arrays = [
        XmlArray(location == "PointData", element)
        for location in ("PointData", "CellData")
        for element in piece.findall(f"{location}/DataArray")
    ]
    return {array.element.get("Name", ""): array for array in sorted(arrays, key=lambda array: array.components == 1)}


def _choose_array(path: Path, arrays: dict[str, XmlArray], field: str | None) -> str:
    """Return the name of the array of labels. Integers and the usual names come first, unless ``field`` is given."""
    likely = [
        name
        for name, array in arrays.items()
        if "Int" in array.element.attrib["type"] or name.lower() in LABEL_ARRAYS or field
    ]
    return choose_label_array(path, likely or list(arrays), field, LABEL_ARRAYS, list(arrays))


def _read_numbers(element: ElementTree.Element, attribute: str, default: str = "") -> np.ndarray:
    return np.array(element.get(attribute, default).split(), dtype=float)


def _read_extent(element: ElementTree.Element, attribute: str) -> np.ndarray:
    """Return two rows: the index of the first point along each axis, and that of the last."""
    return _read_numbers(element, attribute).astype(int).reshape(3, 2).T


def _decode_array(root: ElementTree.Element, array: ElementTree.Element, appended: list[bytes]) -> np.ndarray:
    """Return the values of a DataArray, as a flat array.

    ``appended`` has the opening tag of the file's appended data and all that follows it, or is empty.
    """
    if array.get("format") == "ascii":
        return np.array((array.text or "").split(), dtype=float)

    byte_order: Literal[">", "<"] = ">" if root.get("byte_order") == "BigEndian" else "<"
    type_names = root.get("header_type", "UInt32"), array.attrib["type"]
    header_dtype, dtype = (np.dtype(name.lower()).newbyteorder(byte_order) for name in type_names)

    if array.get("format") == "binary":
        data = _decode_base64((array.text or "").encode())
    else:
        data = appended[1][int(array.attrib["offset"]) :]
        if b"raw" not in appended[0]:
            data = _decode_base64(data.partition(b"<")[0])

    first_word = int(np.frombuffer(data, header_dtype, 1)[0])
    compressor = root.get("compressor")
    if not compressor:  # the header is just the number of bytes
        return np.frombuffer(data, dtype, first_word // dtype.itemsize, header_dtype.itemsize)

    # The header has the number of blocks, two sizes before compression, and then the size of each compressed block.
    header_length = 3 + first_word
    block_sizes = np.frombuffer(data, header_dtype, header_length)[3:].tolist()
    offsets = header_length * header_dtype.itemsize + np.cumsum([0, *block_sizes])
    blocks = (_DECOMPRESSORS[compressor](data[start:stop]) for start, stop in zip(offsets[:-1], offsets[1:]))
    return np.frombuffer(b"".join(blocks), dtype)


def _decode_base64(text: bytes) -> bytes:
    """Decode text in which the header and the data may each be encoded, and padded, by itself."""
    parts = re.findall(rb"[^=]+=*", b"".join(text.split()))
    return b"".join(map(base64.b64decode, parts))
