"""Read EDAX's .ang file: a header of comments, and then a row for each point, in radians and micrometres."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..orientations import convert_bunge_angles
from ..text.decoding import read_text
from .points import Material, Points, check_materials
from .text import find_header_number, parse_rows

_COLUMN_NAMES = ["phi1", "Phi", "phi2", "x", "y", "image quality", "confidence index"]
_ANGLES = slice(0, 3)
_POSITION = slice(3, 5)
_CONFIDENCE = 6
_PHASE = 7  # the oldest files end before it

_USUAL_FRAME = "2"
_UNINDEXED_ANGLE = 4 * np.pi
_UNINDEXED_PHASE = 255  # in the files of EMSphInx
_MAX_STRAY_SHARE = 0.1

# These are EDAX's codes of Laue groups and of point groups, and the symbols that other programs write.
_CRYSTALS = {
    **dict.fromkeys(["43", "129", "130", "131", "432", "-43m", "m-3m"], "cubic"),
    **dict.fromkeys(["62", "123", "124", "125", "126", "622", "6mm", "-6m2", "6/mmm"], "hexagonal"),
}


def read_ang(path: Path, field: str | None, frame: str | None) -> Points:
    """Read the points. One that is not indexed has a negative confidence index, or angles of 4π."""
    source = str(path)
    text = read_text(path)
    first_row = re.search(r"(?m)^[ \t]*[^#\s]", text)
    header = text if first_row is None else text[: first_row.start()]
    rows = parse_rows(source, text, len(header), _COLUMN_NAMES)

    angles = rows[:, _ANGLES]
    is_marked = np.all(np.abs(angles[:, 1:] - _UNINDEXED_ANGLE) < 1e-3, axis=1)
    indexed = (rows[:, _CONFIDENCE] >= 0) & np.isfinite(angles).all(axis=1) & ~is_marked
    if rows[:, _CONFIDENCE].any():  # EMSphInx writes only zeros outside the region that it has indexed.
        indexed &= angles.any(axis=1) | (rows[:, _CONFIDENCE] != 0)
    _refuse_stray_angles(source, angles, indexed)
    materials = _read_materials(header)
    material = _read_phase_column(source, rows, indexed, materials)
    orientations, _ = convert_bunge_angles(source, np.where(material[:, None] < 0, 0, angles))

    return Points(
        positions=rows[:, _POSITION],
        orientations=orientations,
        material=material,
        materials=materials,
        frame=frame or _USUAL_FRAME,
        x_along_a=True,
        declared_count=_count_declared_points(header),
        declared_steps=(find_header_number(header, "XSTEP"), find_header_number(header, "YSTEP")),
        confidence=rows[:, _CONFIDENCE],
        unit="nm" if "ACOM RES" in header else "µm",  # ASTAR's maps come from a transmission microscope.
    )


def _refuse_stray_angles(source: str, angles: np.ndarray, indexed: np.ndarray) -> None:
    """Raise if a few angles are too large for radians. Those would have the whole file read in degrees."""
    stray = np.flatnonzero(indexed & (np.abs(angles) > 2 * np.pi + 0.01).any(axis=1))
    if 0 < len(stray) < _MAX_STRAY_SHARE * indexed.sum():
        found = ", ".join(f"{angle:g}" for angle in angles[stray[0]])
        raise InputError(f"{source} has its angles in radians, but data row {stray[0] + 1} has {found}: it is damaged")


def _read_materials(header: str) -> dict[int, Material]:
    """Return the header's phases by their numbers. Without numbers, they count from 1."""
    blocks = re.split(r"(?mi)^#\s*Phase[ \t]+(\d+)[ \t]*$", header)
    numbered = dict(zip(map(int, blocks[1::2]), blocks[2::2]))
    if not numbered:
        numbered = dict(enumerate(re.split(r"(?mi)^(?=#\s*MaterialName)", header)[1:] or [header], 1))

    def find_entry(block: str, key: str) -> str:
        match = re.search(rf"(?mi)^#\s*{key}[: \t]+(.*)", block)
        return match[1].strip() if match else ""

    return {
        number: Material(
            find_entry(block, "MaterialName") or f"phase {number}", _CRYSTALS.get(find_entry(block, "Symmetry"))
        )
        for number, block in numbered.items()
    }


def _read_phase_column(
    source: str, rows: np.ndarray, indexed: np.ndarray, materials: dict[int, Material]
) -> np.ndarray:
    """Return each point's material, or −1. The phase 0 is a scan's only one, and among several it means unindexed."""
    phases = rows[:, _PHASE] if rows.shape[1] > _PHASE else np.zeros(len(rows))
    indexed = indexed & (phases >= 0) & ((phases != _UNINDEXED_PHASE) | (_UNINDEXED_PHASE in materials))
    if len(materials) == 1:
        phases = np.where(phases == 0, min(materials), phases)
    elif 0 not in materials:
        is_confident = indexed & (rows[:, _CONFIDENCE] > 0)
        if np.any(phases[is_confident] == 0) and max(materials) not in phases:
            raise InputError(
                f"{source} has indexed points of the phase 0, but its header counts {len(materials)} phases from "
                f"{min(materials)}: number them in the header as they are in the eighth column"
            )
        indexed &= phases != 0
    return check_materials(source, phases, indexed, materials)


def _count_declared_points(header: str) -> int | None:
    """Return the number of points that the header announces. The first row is an odd one."""
    n_rows = find_header_number(header, "NROWS")
    n_odd = find_header_number(header, "NCOLS_ODD")
    if n_rows is None or n_odd is None:
        return None
    n_even = find_header_number(header, "NCOLS_EVEN") or n_odd
    if "hexgrid" not in header.lower():
        n_even = n_odd
    return int((n_rows + 1) // 2 * n_odd + n_rows // 2 * n_even)
