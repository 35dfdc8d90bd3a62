"""Convert and compare the orientations of crystals.

An orientation is the unit quaternion, with the scalar first, of the rotation that takes the sample's axes onto the
crystal's. For Bunge's Euler angles φ1, Φ and φ2, that rotation is Rz(φ1)·Rx(Φ)·Rz(φ2). An array of orientations has
shape (n, 4).
"""

import numpy as np
from scipy.spatial.transform import Rotation

from ..kernels.physics.laws import Misorientation

CRYSTALS = ("cubic", "hexagonal")
LARGEST_MISORIENTATION = {"cubic": 62.8, "hexagonal": 93.85}  # degrees
_ROTATION_GROUP = {"cubic": "O", "hexagonal": "D6"}

# These signs, and then these offsets in degrees, turn each convention's Euler angles into Bunge's.
_TO_BUNGE = {
    "bunge": (1, 0),
    "kocks": (np.array([1, 1, -1]), np.array([90, 0, 90])),
    "roe": (1, np.array([90, 0, -90])),
}

_MACKENZIE_AXES = 20_000


def to_quaternions(rotations: Rotation) -> np.ndarray:
    """Convert SciPy's rotations to orientations."""
    scalar_last = rotations.as_quat().reshape(-1, 4)
    return np.ascontiguousarray(np.roll(scalar_last, 1, axis=1))


def to_rotations(orientations: np.ndarray) -> Rotation:
    """Convert orientations to SciPy's rotations."""
    return Rotation.from_quat(np.roll(orientations, -1, axis=1))


def from_bunge(radians: np.ndarray) -> np.ndarray:
    """Convert Bunge's Euler angles in radians, with shape (n, 3), to orientations."""
    half_phi1, half_tilt, half_phi2 = np.reshape(radians, (-1, 3)).T / 2
    half_sum = half_phi1 + half_phi2
    half_difference = half_phi1 - half_phi2
    cosine = np.cos(half_tilt)
    sine = np.sin(half_tilt)
    return np.c_[
        cosine * np.cos(half_sum),
        sine * np.cos(half_difference),
        sine * np.sin(half_difference),
        cosine * np.sin(half_sum),
    ]


def from_euler(degrees: np.ndarray, convention: str) -> np.ndarray:
    """Convert Euler angles in degrees to orientations. The convention is "bunge", "kocks" or "roe"."""
    signs, offsets = _TO_BUNGE[convention]
    return from_bunge(np.radians(degrees * signs + offsets))


def from_rodrigues(vectors: np.ndarray) -> np.ndarray:
    """Convert Rodrigues vectors, each of which is the axis times tan(angle/2), to orientations."""
    # SciPy normalises the quaternions.
    return to_quaternions(to_rotations(np.column_stack([np.ones(len(vectors)), vectors])))


def symmetry_quaternions(crystal: str) -> np.ndarray:
    """Return the quaternions of a crystal's rotation group.

    A hexagonal crystal has its c-axis along z. An a-axis along x or along y gives the same rotations.
    """
    return to_quaternions(Rotation.create_group(_ROTATION_GROUP[crystal]))


def misorientations(
    orientations: np.ndarray, crystal: str, first: np.ndarray, second: np.ndarray, materials: np.ndarray | None = None
) -> np.ndarray:
    """Return the misorientation in degrees between the phases ``first[k]`` and ``second[k]``.

    It is NaN where one of them has no orientation, or their materials differ.
    """
    law = Misorientation(orientations, symmetry_quaternions(crystal), materials)
    angles = law.between(first.astype(np.int32), second.astype(np.int32))
    return np.where(angles < np.pi, np.degrees(angles), np.nan)


def to_bunge(orientations: np.ndarray) -> np.ndarray:
    """Convert orientations to Bunge's Euler angles in degrees, with shape (n, 3). NaN stays NaN."""
    w, x, y, z = orientations.T
    half_sum = np.arctan2(z, w)  # (φ1 + φ2)/2
    half_difference = np.arctan2(y, x)  # (φ1 − φ2)/2
    tilt = 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z))
    radians = np.column_stack([half_sum + half_difference, tilt, half_sum - half_difference])
    return np.degrees(radians) % 360


def scatter_orientations(orientations: np.ndarray, degrees: float, rng: np.random.Generator) -> np.ndarray:
    """Turn each orientation about a random axis, by an angle whose root mean square is ``degrees``. NaN stays NaN.

    The components of the rotation vector are normally distributed.
    """
    turns = Rotation.from_rotvec(rng.normal(scale=np.radians(degrees) / np.sqrt(3), size=(len(orientations), 3)))
    is_missing = np.isnan(orientations[:, :1])
    turned = to_quaternions(to_rotations(np.where(is_missing, 0.5, orientations)) * turns)
    return np.where(is_missing, np.nan, turned)


def mackenzie_density(degrees: np.ndarray, crystal: str) -> np.ndarray:
    """Return the probability density, per degree, of the misorientation between random crystals at these angles.

    Among all rotations, the angle θ has the density (1 − cos θ)/π. A rotation is a misorientation if no symmetry
    shortens it, which for each axis holds up to some angle.
    """
    group = symmetry_quaternions(crystal)
    nontrivial = group[np.abs(group[:, 0]) < 1 - 1e-9]
    axes = _fibonacci_sphere(_MACKENZIE_AXES)

    # This has the angle from which a symmetry shortens a rotation, with a row for each axis.
    shortened_from = 2 * np.arctan2(1 - np.abs(nontrivial[:, 0]), np.abs(axes @ nontrivial[:, 1:].T))
    max_angles = np.sort(shortened_from.min(axis=1))

    radians = np.radians(degrees)
    share_of_axes = 1 - np.searchsorted(max_angles, radians) / len(max_angles)
    return len(group) * (1 - np.cos(radians)) / 180 * share_of_axes


def _fibonacci_sphere(count: int) -> np.ndarray:
    """Return unit vectors that are spread evenly along a spiral, with shape (count, 3)."""
    k = np.arange(count) + 0.5
    height = 1 - 2 * k / count
    azimuth = np.pi * (1 + np.sqrt(5)) * k
    radius = np.sqrt(1 - height**2)
    return np.c_[radius * np.cos(azimuth), radius * np.sin(azimuth), height]
