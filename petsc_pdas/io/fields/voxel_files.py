"""Read a field from an array or a file of voxels, with the readers that -initial uses for labels."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ..arrays import read_npy
from ..hdf5 import h5py
from ..voxels.dream3d import find_voxel_arrays, read_voxel_array
from ..voxels.images import decode_image
from ..voxels.labels import Voxels
from ..voxels.legacy_vtk import as_voxels, parse_legacy_vtk
from ..voxels.vti import XmlFile, find_arrays, read_image_array
from .field import Field
from .naming import Request


def field_from_array(array: np.ndarray, source: str) -> Field:
    """Return the field of an array that is indexed as an image is."""
    if array.dtype.kind not in "iuf" or array.ndim not in (2, 3) or not array.size:
        raise InputError(f"{source} must be an array of real numbers with two or three axes")
    return Field.from_voxels(Voxels.from_image(array))


def read_npy_field(path: Path, request: Request) -> Field:
    """Read an array that NumPy saved."""
    request.refuse_name()
    return field_from_array(read_npy(path), request.source)


def read_tiff_field(path: Path, request: Request) -> Field:
    """Read a TIFF of grey values. The name of an array is the number of a channel."""
    try:
        pixels, scale = decode_image(path, request.name)
    except InputError as error:
        raise InputError(str(error).replace("-initial_field ", f"{request.source}:N, for N from ")) from None
    if request.name and not request.name.isdigit():
        request.refuse_name()
    if pixels.shape[-1] > 1:
        raise InputError(f"{request.source} has colours, but a {request.what} needs one number for each pixel")
    grey = pixels[0, ..., 0] if len(pixels) == 1 else pixels[..., 0]
    return Field.from_voxels(Voxels.from_image(grey, **scale))


def read_vti_field(path: Path, request: Request) -> Field:
    """Read VTK's image data."""
    file = XmlFile(path)
    arrays = find_arrays(file.root.findall("ImageData/Piece")[0])
    name = request.choose_array({name: array.components for name, array in arrays.items()})
    return Field.from_voxels(read_image_array(file, name), name, arrays[name].at_points)


def read_legacy_voxel_field(path: Path, request: Request) -> Field:
    """Read structured points or an evenly spaced grid, in VTK's legacy format."""
    geometry, arrays = parse_legacy_vtk(path)
    name = request.choose_array({name: array.values.shape[1] for name, array in arrays.items()})
    return Field.from_voxels(as_voxels(geometry, arrays[name]), name, arrays[name].at_points)


def read_dream3d_field(path: Path, request: Request) -> Field:
    """Read an array on the voxels of a DREAM.3D file. It must be named, unless its name is a usual one."""
    with h5py.File(path, "r") as file:
        arrays = find_voxel_arrays(file)
        name = request.choose_array({name: array.dataset.shape[-1] for name, array in arrays.items()}, by_name=True)
        return Field.from_voxels(read_voxel_array(path, arrays[name]), name)
