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
    first, tilt, second = np.reshape(radians, (-1, 3)).T / 2
    total, difference, cosine, sine = first + second, first - second, np.cos(tilt), np.sin(tilt)
    return np.c_[cosine * np.cos(total), sine * np.cos(difference), sine * np.sin(difference), cosine * np.sin(total)]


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


def to_bunge(orientations: np.ndarray) -> np.ndarray:
    """In degrees; NaN for NaN."""
    w, x, y, z = orientations.T
    total, difference = np.arctan2(z, w), np.arctan2(y, x)  # halves of φ1 + φ2 and of φ1 − φ2
    angles = total + difference, 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z)), total - difference
    return np.degrees(np.column_stack(angles)) % 360


def are_twins(first: np.ndarray, second: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Whether cubic crystals with these misorientations are in the Σ3 relation, 60° about ⟨111⟩, to within Brandon's
    15°/√3."""
    allowed, group, result = 15 / np.sqrt(3), Rotation.create_group("O"), np.zeros(len(angles), dtype=bool)
    twin = Rotation.from_rotvec(np.full(3, np.pi / 3 / np.sqrt(3)))
    equivalents = np.vstack([quaternions(turn * twin * group) for turn in group])
    equivalents = equivalents[np.unique(equivalents.round(9) + 0.0, axis=0, return_index=True)[1]]
    candidates = np.flatnonzero(angles >= 60 - allowed)
    for pairs in np.array_split(candidates, len(candidates) // 10_000 + 1) if len(candidates) else ():
        between = quaternions(rotations(first[pairs]).inv() * rotations(second[pairs]))
        result[pairs] = np.abs(between @ equivalents.T).max(axis=1) >= np.cos(np.radians(allowed) / 2)
    return result


def mackenzie(degrees: np.ndarray, crystal: str) -> np.ndarray:
    """The density, for each degree, of the misorientation between random crystals.

    Among all rotations, the angle θ has the density (1 − cos θ)/π. A rotation is a misorientation if no symmetry
    shortens it, which for each axis holds up to some angle. The axes are spread evenly along a spiral.
    """
    group, k = symmetries(crystal), np.arange(20_000) + 0.5
    height, turn = 1 - 2 * k / len(k), np.pi * (1 + np.sqrt(5)) * k
    axes = np.c_[np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height]
    others = group[np.abs(group[:, 0]) < 1 - 1e-9]
    limits = np.sort(2 * np.arctan2(1 - np.abs(others[:, 0]), np.abs(axes @ others[:, 1:].T)).min(axis=1))
    share = 1 - np.searchsorted(limits, np.radians(degrees)) / len(limits)
    return len(group) * (1 - np.cos(np.radians(degrees))) / 180 * share
