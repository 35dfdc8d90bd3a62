"""The points of a scan as its file gives them, and their orientations in the run's axes.

A file's x points right and its y down. The run sees the same picture with y up, and z out of the surface. The Euler
angles refer to axes of their own, whose place on the map a *frame* gives.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError
from ...physics.crystals import to_quaternions, to_rotations

LAUE_CRYSTALS = {9: "hexagonal", 11: "cubic"}  # by Oxford's numbers of the Laue groups


class Frame(NamedTuple):
    """Where the axes of the Euler angles lie on the map."""

    description: str
    rotation_vector: tuple[int, int, int]  # in degrees; it turns the run's axes onto those


# The numbers are those of EDAX's settings, in all of which z points out of the surface.
FRAMES = {
    "1": Frame("x down and y right", (0, 0, -90)),
    "2": Frame("x up and y left", (0, 0, 90)),
    "3": Frame("x right and y up", (0, 0, 0)),
    "4": Frame("x left and y down", (0, 0, 180)),
    "xy": Frame("x right and y down", (180, 0, 0)),
}


class Material(NamedTuple):
    """A crystal phase that a scan's header lists."""

    name: str
    crystal: str | None  # None unless it is cubic or hexagonal


@dataclass
class Points:
    """A scan's points, in the order of its file."""

    positions: np.ndarray  # of shape (n_points, 2) or (n_points, 3)
    orientations: np.ndarray  # quaternions of shape (n_points, 4), in the file's axes
    material: np.ndarray  # for each point, a key of ``materials``, or −1 if it is not indexed
    materials: dict[int, Material]
    frame: str  # a key of ``FRAMES``
    x_along_a: bool  # whether a hexagonal crystal has its x along a, and not along a*
    declared_count: int | None = None  # the number of points, if the header has it
    declared_steps: tuple[float | None, ...] = ()  # likewise the steps along x, y and z
    confidence: np.ndarray | None = None
    unit: str = "µm"

    def convert_to_run_axes(self, orientations: np.ndarray, crystal: str) -> np.ndarray:
        """Return orientations in the run's axes, with x along a in a hexagonal crystal. They have shape (n, 4)."""
        rotations = Rotation.from_rotvec(FRAMES[self.frame].rotation_vector, degrees=True) * to_rotations(orientations)
        if crystal == "hexagonal" and not self.x_along_a:
            rotations = rotations * Rotation.from_euler("z", 30, degrees=True)
        return to_quaternions(rotations)


def parse_frame(given: object) -> str | None:
    """Return the key of ``FRAMES`` that ``-scan_frame`` names, or None if it is not given."""
    if given is None:
        return None
    frame = str(given).lower()
    if frame not in FRAMES:
        choices = "; ".join(f"{key} for {value.description}" for key, value in FRAMES.items())
        raise InputError(f"-scan_frame is {given}, but must say where the Euler angles' axes lie on the map: {choices}")
    return frame


def check_materials(source: str, phases: np.ndarray, indexed: np.ndarray, materials: dict[int, Material]) -> np.ndarray:
    """Return the file's column of phases as whole numbers, with −1 where a point is not ``indexed``."""
    unknown = phases[indexed & ~np.isin(phases, list(materials))]
    if len(unknown):
        listed = ", ".join(map(str, sorted(materials))) or "none"
        raise InputError(f"{source} has points of the phase {unknown[0]:g}, but its header lists {listed}")
    return np.where(indexed, phases, np.int32(-1)).astype(np.int32)
