"""Read the EBSD map of Oxford's .h5oina file, which is in radians and micrometres."""

from pathlib import Path

import numpy as np

from ...errors import InputError, log_input
from ..hdf5 import h5py
from ..orientations import convert_bunge_angles
from .ctf import USUAL_OXFORD_FRAME
from .points import LAUE_CRYSTALS, Material, Points, check_materials

_RAW = "EBSD"
_CLEANED = "Data Processing"
_FRAME_OF_SCAN_ROTATION = {0: "3", 180: "4"}  # by degrees


def read_h5oina(path: Path, field: str | None, frame: str | None) -> Points:
    """Read the points. One that is not indexed has the phase 0, and one outside the scanned area has angles of NaN."""
    source = str(path)
    with h5py.File(path, "r") as file:
        technique = file[_choose_map(source, file, field)]
        header = technique.parent[_RAW]["Header"]
        phases = technique["Data/Phase"][()].ravel()
        angles = technique["Data/Euler"][()].astype(float)
        materials = _read_materials(technique.get("Header/Phases") or header["Phases"])
        n_x, n_y, *steps = (_read_number(header, key) for key in ("X Cells", "Y Cells", "X Step", "Y Step"))
        frame = frame or _find_frame(source, header)

    if len(phases) != n_x * n_y or angles.shape != (len(phases), 3):
        raise InputError(
            f"{source} has {len(phases):,} phases and angles of the shape {angles.shape} for {n_x:g} × {n_y:g} points"
        )
    if not all(step > 0 for step in steps):
        raise InputError(f"{source} has the steps {steps[0]:g} and {steps[1]:g}, so it is no map")

    row, column = np.divmod(np.arange(len(phases)), int(n_x))
    indexed = (phases > 0) & np.isfinite(angles).all(axis=1)
    return Points(
        positions=np.column_stack([column, row]) * steps,
        orientations=convert_bunge_angles(source, np.where(indexed[:, None], angles, 0))[0],
        material=check_materials(source, phases, indexed, materials),
        materials=materials,
        frame=frame,
        x_along_a=False,
    )


def _choose_map(source: str, file: h5py.File, field: str | None) -> str:
    """Return the group of the map that ``field`` names, or else of the only one, as it was cleaned up if it was."""
    slices = [name for name in file if f"{name}/{_RAW}/Data/Euler" in file]
    if not slices:
        raise InputError(f"{source} has no EBSD map with Euler angles")
    maps = [f"{name}/{kind}" for name in slices for kind in (_CLEANED, _RAW) if f"{name}/{kind}/Data/Euler" in file]
    candidates = [name for name in maps if field in (name, name.partition("/")[0])]
    if field is None and len(slices) == 1:
        candidates = maps
    if not candidates:
        raise InputError(f"say which map of {source} to read, with -initial_field: {', '.join(maps)}")

    if len(candidates) > 1:
        log_input(f"{source}: the cleaned map is read; -initial_field {candidates[1]} takes the raw one")
    return candidates[0]


def _read_number(group: h5py.Group, key: str) -> float:
    """Return a number, without the digits that single precision adds to it."""
    return float(str(np.ravel(group[key][()])[0]))


def _read_materials(phases: h5py.Group) -> dict[int, Material]:
    materials = {}
    for number, phase in phases.items():
        name = np.ravel(phase["Phase Name"][()])[0].decode(errors="replace")
        materials[int(number)] = Material(name, LAUE_CRYSTALS.get(int(_read_number(phase, "Laue Group"))))
    return materials


def _find_frame(source: str, header: h5py.Group) -> str:
    """Return the frame that follows from the angle between the tilt axes of the specimen and of the scan."""
    key = "Scanning Rotation Angle"
    radians = _read_number(header, key) if key in header else np.nan
    if np.isnan(radians):
        return USUAL_OXFORD_FRAME

    degrees = round(np.degrees(radians)) % 360
    if degrees not in _FRAME_OF_SCAN_ROTATION:
        raise InputError(
            f"{source} was scanned at {degrees}° to the specimen's tilt axis, and the format does not say in which "
            "sense: say with -scan_frame where the Euler angles' axes lie on the map"
        )
    return _FRAME_OF_SCAN_ROTATION[degrees]
