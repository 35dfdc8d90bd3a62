"""Read Oxford's Channel Text File: a header, and then a row for each point, in degrees and micrometres."""

import re
from math import prod
from pathlib import Path

import numpy as np

from ...errors import InputError, notify
from ...physics.crystals import from_bunge, to_quaternions, to_rotations
from ..orientations import FULL_TURN
from ..text.decoding import read_text
from .points import LAUE_CRYSTALS, Material, Points, check_materials
from .text import find_header_number, parse_rows

USUAL_OXFORD_FRAME = "4"
_ANGLE_NAMES = ["euler1", "euler2", "euler3"]


def read_ctf(path: Path, field: str | None, frame: str | None) -> Points:
    """Read the points, of a map or of a volume. One that is not indexed has the phase 0."""
    source = str(path)
    text = read_text(path)
    headings = re.search(r"(?mi)^Phase[ \t]+X[ \t]+Y[ \t].*", text)
    if headings is None:
        raise InputError(f"{source} is no Channel Text File: no line has the headings Phase, X and Y, between tabs")
    header = text[: headings.start()]
    names = headings[0].lower().split()
    if not set(_ANGLE_NAMES) <= set(names):
        raise InputError(f"{source} lacks one of the columns Euler1, Euler2 and Euler3")

    angle_columns = [names.index(name) for name in _ANGLE_NAMES]
    rows = parse_rows(source, text, headings.end(), headings[0].split())
    if rows.shape[1] > len(names):
        raise InputError(f"{source} has {rows.shape[1]} columns, but only {len(names)} headings")

    materials = _read_materials(source, header)
    indexed = (rows[:, 0] != 0) & np.isfinite(rows[:, angle_columns]).all(axis=1)
    orientations = _convert_angles(source, np.where(indexed[:, None], rows[:, angle_columns], 0))
    if frame is None:
        orientations = _refer_to_surface(source, header, orientations)

    axes = "XYZ" if names[3] == "z" else "XY"
    counts = [find_header_number(header, f"{axis}Cells") or 0 for axis in axes]
    return Points(
        positions=rows[:, 1 : 1 + len(axes)],
        orientations=orientations,
        material=check_materials(source, rows[:, 0], indexed, materials),
        materials=materials,
        frame=frame or USUAL_OXFORD_FRAME,
        x_along_a=False,
        declared_count=int(prod(counts)) or None,
        declared_steps=tuple(find_header_number(header, f"{axis}Step") for axis in axes),
    )


def _read_materials(source: str, header: str) -> dict[int, Material]:
    """Return the phases, from 1. Each has a line with its cell's lengths and angles, its name and its Laue group."""
    entries = re.findall(r"(?m)^\S+;\S+;\S+[ \t]+\S+;\S+;\S+[ \t]+([^\t\n]*)\t+(\d+)", header)
    n_declared = find_header_number(header, "Phases") or 0
    if len(entries) != n_declared:
        raise InputError(f"{source} announces {n_declared:g} phases, but describes {len(entries)}, in lines with tabs")
    return {
        number: Material(name.strip() or f"phase {number}", LAUE_CRYSTALS.get(int(laue_group)))
        for number, (name, laue_group) in enumerate(entries, 1)
    }


def _convert_angles(source: str, angles: np.ndarray) -> np.ndarray:
    """Return the quaternions of Euler angles in degrees, or in radians, as the files of volumes have them."""
    largest = np.abs(angles).max()
    if 0 < largest <= FULL_TURN:
        notify(f"{source} should have degrees, but has no angle above {largest:g}: they are taken as radians")
        return from_bunge(angles)
    return from_bunge(np.radians(angles))


def _refer_to_surface(source: str, header: str, orientations: np.ndarray) -> np.ndarray:
    """Return orientations in the axes of the scanned surface, if the header says that they are in the specimen's."""
    entries = re.findall(r"(?mi)^AcqE[123][ \t]+(\S+)", header)
    degrees = np.array([float(entry.replace(",", ".")) for entry in entries])
    if not degrees.any() or "(CS0)" not in header:
        return orientations

    notify(
        f"the angles of {source} refer to specimen axes in which the surface has the Euler angles "
        f"{', '.join(f'{angle:g}' for angle in degrees)}, so they are turned back. -scan_frame takes them as they are"
    )
    surface = to_rotations(from_bunge(np.radians(degrees)))
    return to_quaternions(surface.inv() * to_rotations(orientations))
