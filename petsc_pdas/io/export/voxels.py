"""Write grains on voxels, for DAMASK's grid solver, for Neper, and for image tools."""

import base64
import zlib
from typing import BinaryIO

import numpy as np

from ...physics.crystals import to_bunge
from ...physics.units import METRES
from .meshes import write_integers
from .specimen import Specimen

_VOXELS_PER_BLOCK = 2**20  # that are compressed together
_SKIPPED_BY_NEPER = b" \t\n*"  # it passes over these bytes at the start of the data, even if that is binary
_TESR_LABELS_PER_LINE = 12
_DAMASK_LATTICES = {"cubic": "cF  # or cI", "hexagonal": "hP  # which needs c/a too"}


def write_vti(specimen: Specimen, file: BinaryIO, material_file: BinaryIO) -> None:
    """Write a grid for DAMASK, whose labels count from 0, and its material.yaml.

    DAMASK works in metres and in 3D, so a 2D grid is one voxel thick. It reads this XML line by line, and wants the
    data inline.
    """
    grid = specimen.grid
    to_metres = METRES[specimen.unit or "m"]
    padding = (0, 3 - specimen.dim)
    extent = " ".join(f"0 {count}" for count in np.pad(grid.shape - 1, padding, constant_values=1))
    origin = np.pad(grid.bounds[0], padding) * to_metres
    spacing = np.pad(grid.steps, padding, "minimum") * to_metres

    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="ImageData" version="0.1" byte_order="LittleEndian" header_type="UInt32" '
        'compressor="vtkZLibDataCompressor">',
        f'<ImageData WholeExtent="{extent}" Origin="{_format_numbers(origin)}" Spacing="{_format_numbers(spacing)}">',
        f'<Piece Extent="{extent}">',
        '<CellData Scalars="material">',
        '<DataArray type="Int32" Name="material" format="binary">',
        _compress_for_vtk(specimen.labels),
        *(f"</{tag}>" for tag in ("DataArray", "CellData", "Piece", "ImageData", "VTKFile")),
    ]
    _write_text(file, lines)
    _write_text(material_file, _format_material_yaml(specimen))


def _compress_for_vtk(labels: np.ndarray) -> str:
    """Return the labels as compressed blocks of Int32, after a header of their sizes, in base64."""
    labels = labels.astype("<i4", copy=False)
    starts = range(0, len(labels), _VOXELS_PER_BLOCK)
    blocks = [zlib.compress(labels[start : start + _VOXELS_PER_BLOCK].tobytes()) for start in starts]

    full_block_size = labels.itemsize * _VOXELS_PER_BLOCK
    partial_block_size = labels.itemsize * (len(labels) % _VOXELS_PER_BLOCK)
    header = np.array([len(blocks), full_block_size, partial_block_size, *map(len, blocks)], dtype="<u4")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()


def _format_material_yaml(specimen: Specimen) -> list[str]:
    """Return the lines of DAMASK's material.yaml, which has one material for each grain."""
    assert specimen.orientations is not None
    is_oriented = ~np.isnan(specimen.orientations[:, 0])
    phase_names = _name_damask_phases(specimen.materials, is_oriented)

    # DAMASK's quaternions are ours, with a scalar that is not negative.
    orientations = np.where(is_oriented[:, None], specimen.orientations, [1, 0, 0, 0])
    orientations *= np.where(orientations[:, :1] < 0, -1, 1)

    lines = [
        "# Give each phase its lattice and its mechanical model: the run knows neither.",
        "homogenization:",
        "  direct:",
        "    N_constituents: 1",
        "    mechanical: {type: pass}",
        "phase:",
    ]
    for name, material in dict(zip(phase_names, specimen.materials)).items():
        comment = f"  # the run's material {material}" if name.startswith("crystal_") else ""
        lines += [f"  {name}:{comment}", f"    lattice: {_DAMASK_LATTICES[specimen.crystal]}"]

    lines.append("material:")
    for name, quaternion in zip(phase_names, orientations.tolist()):
        components = ", ".join(f"{component:.16f}" for component in quaternion)  # in YAML, a real needs a point
        lines += [
            "  - homogenization: direct",
            "    constituents:",
            f"      - phase: {name}",
            "        v: 1.0",
            f"        O: [{components}]",
        ]
    return lines


def _name_damask_phases(materials: np.ndarray, is_oriented: np.ndarray) -> list[str]:
    """Return the name of each grain's phase, which is DAMASK's word for what is called a material here."""
    numbers = np.unique(np.where(is_oriented, materials, 0), return_inverse=True)[1]
    has_several = len(set(numbers[is_oriented])) > 1

    names = []
    for number, oriented in zip(numbers, is_oriented):
        if not oriented:
            names.append("unoriented")
        elif has_several:
            names.append(f"crystal_{number}")
        else:
            names.append("crystal")
    return names


def write_tesr(specimen: Specimen, file: BinaryIO) -> None:
    """Write a raster tessellation for Neper.

    Every grain must have an orientation if any has, so one without gets the angles 0, 0, 0.
    """
    grid = specimen.grid
    labels = _count_from_one(specimen, "<i2", "<i4")  # Neper reads them with a sign

    lines = [
        "***tesr",
        " **format",
        "   2.2",
        " **general",
        f"   {specimen.dim}",
        f"   {_format_numbers(grid.shape - 1)}",
        f"   {_format_numbers(grid.steps)}",
        "  *origin",
        f"   {_format_numbers(grid.bounds[0])}",
        " **cell",
        f"   {len(specimen.phases)}",
    ]
    if specimen.orientations is not None:
        angles = np.nan_to_num(to_bunge(specimen.orientations)).round(12)
        lines += ["  *ori", "   euler-bunge:passive"]
        lines += [f"   {_format_numbers(row)}" for row in angles]
        lines += ["  *crysym", f"   {specimen.crystal}"]

    first_byte = labels[:1].tobytes()[0]
    as_text = first_byte in _SKIPPED_BY_NEPER
    encoding = "ascii" if as_text else f"binary{8 * labels.itemsize}"
    _write_text(file, [*lines, " **data", f"   {encoding}"])
    if as_text:
        write_integers(file, labels, _TESR_LABELS_PER_LINE, b" ")
    else:
        file.write(labels.data)
    file.write(b"\n***end\n")


def write_npy(specimen: Specimen, file: BinaryIO) -> None:
    """Write the labels as a NumPy array, indexed as an image is."""
    image = np.ascontiguousarray(_make_image(specimen, "<u4"))
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(image))
    file.write(image.data)


def write_tif(specimen: Specimen, file: BinaryIO) -> None:
    """Write the labels as a TIFF with ImageJ's calibration.

    ImageJ has no 32-bit integers, but single precision holds every id exactly.
    """
    import tifffile

    steps = specimen.grid.steps
    unit = "unit"
    if specimen.unit:
        # A resolution is a ratio of 32-bit integers, so the unit is the one that brings the lengths nearest to 1.
        in_metres = steps * METRES[specimen.unit]
        unit = min(("nm", "µm", "mm", "m"), key=lambda name: abs(np.log(in_metres[0] / METRES[name])))
        steps = in_metres / METRES[unit]

    metadata: dict[str, object] = {"unit": unit.replace("µm", "micron"), "axes": "ZYX"[-specimen.dim :]}
    if specimen.dim == 3:
        metadata["spacing"] = float(steps[2])

    image = _make_image(specimen, "<f4")
    tifffile.imwrite(file, image, imagej=True, resolution=tuple(1 / steps[:2]), metadata=metadata, compression="zlib")


def _make_image(specimen: Specimen, wide_dtype: str) -> np.ndarray:
    """Return the labels, counted from 1, indexed by [row, column] or [layer, row, column], with the top row first."""
    labels = _count_from_one(specimen, "<u2", wide_dtype)
    return np.flip(labels.reshape(specimen.grid.shape[::-1] - 1), axis=-2)


def _count_from_one(specimen: Specimen, narrow_dtype: str, wide_dtype: str) -> np.ndarray:
    """Return the labels, counted from 1, in the narrow type if they fit it."""
    fits_narrow = len(specimen.phases) <= np.iinfo(narrow_dtype).max
    labels = specimen.labels.astype(narrow_dtype if fits_narrow else wide_dtype)
    labels += 1
    return labels


def _format_numbers(values: np.ndarray) -> str:
    """Return the numbers with all their digits, and with blanks between them."""
    return " ".join(map(repr, values.tolist()))


def _write_text(file: BinaryIO, lines: list[str]) -> None:
    file.write("\n".join([*lines, ""]).encode())
