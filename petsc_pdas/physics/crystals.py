"""Orientations of crystals. Each is the unit quaternion, with the scalar first, of the rotation that takes the
sample's axes onto the crystal's: Rz(φ1)·Rx(Φ)·Rz(φ2) for Bunge's Euler angles."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..kernels.physics.laws import Misorientation

CRYSTALS = ("cubic", "hexagonal")
LARGEST_MISORIENTATION = {"cubic": 62.8, "hexagonal": 93.85}  # degrees
_GROUP = {"cubic": "O", "hexagonal": "D6"}
_AS_BUNGE = {
    "bunge": (1, 0),
    "kocks": (np.array([1, 1, -1]), np.array([90, 0, 90])),
    "roe": (1, np.array([90, 0, -90])),
}


def quaternions(rotations: Rotation) -> np.ndarray:
    return np.ascontiguousarray(np.roll(rotations.as_quat().reshape(-1, 4), 1, axis=1))


def rotations(orientations: np.ndarray) -> Rotation:
    return Rotation.from_quat(np.roll(orientations, -1, axis=1))


def from_bunge(radians: np.ndarray) -> np.ndarray:
    return quaternions(Rotation.from_euler("ZXZ", radians))


def from_euler(degrees: np.ndarray, convention: str) -> np.ndarray:
    """From the angles of "bunge", "kocks" or "roe"."""
    signs, offsets = _AS_BUNGE[convention]
    return from_bunge(np.radians(degrees * signs + offsets))


def from_rodrigues(vectors: np.ndarray) -> np.ndarray:
    """A Rodrigues vector is the axis times tan(angle/2)."""
    return quaternions(rotations(np.column_stack([np.ones(len(vectors)), vectors])))


def symmetries(crystal: str) -> np.ndarray:
    """A hexagonal crystal has c along z. An a-axis along x or along y gives the same rotations."""
    return quaternions(Rotation.create_group(_GROUP[crystal]))


def misorientations(
    orientations: np.ndarray, crystal: str, first: np.ndarray, second: np.ndarray, materials: np.ndarray | None = None
) -> np.ndarray:
    """In degrees, for these pairs of phases; NaN where one has no orientation, or their materials differ."""
    law = Misorientation(orientations, symmetries(crystal), materials)
    angles = law.between(first.astype(np.int32), second.astype(np.int32))
    return np.where(angles < np.pi, np.degrees(angles), np.nan)
