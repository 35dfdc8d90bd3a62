"""The density of the crystals' poles over the sample's directions, in multiples of that of random crystals."""

import numpy as np

from ..physics.crystals import symmetry_quaternions, to_rotations

# This has the normal of one plane of each family. A hexagonal crystal has an a-axis along x, and its c-axis along z.
PLANE_FAMILIES = {
    "cubic": {"100": (1, 0, 0), "110": (1, 1, 0), "111": (1, 1, 1)},
    "hexagonal": {"0001": (0, 0, 1), "10-10": (np.sqrt(3), 1, 0), "11-20": (1, 0, 0)},
}

HALF_WIDTH = 7.5  # degrees; a pole's spread has fallen to a half at this angle from it
_CONCENTRATION = np.log(2) / (1 - np.cos(np.radians(HALF_WIDTH)))
_BINS = 72  # across the hemisphere, so that a bin is about 2° wide
_DIRECTIONS_PER_BATCH = 256


def compute_pole_density(
    orientations: np.ndarray, volumes: np.ndarray, crystal: str, family: str, directions: np.ndarray
) -> np.ndarray:
    """Return the density of a family's poles in these directions, which are unit vectors of shape (n, 3).

    Each crystal counts by its volume. Its poles are spread by the von Mises–Fisher distribution.
    """
    normals = _list_normals(crystal, family)
    poles = np.einsum("gij,nj->gni", to_rotations(orientations).as_matrix(), normals).reshape(-1, 3)
    poles, shares = _merge_close_poles(poles, np.repeat(volumes / volumes.sum() / len(normals), len(normals)))

    # The mean of exp(κ(|cos θ| − 1)) over the sphere is 1/κ, to within exp(−κ).
    densities = []
    for batch in np.array_split(directions, len(directions) // _DIRECTIONS_PER_BATCH + 1):
        cosines = np.abs(batch @ poles.T)
        densities.append(_CONCENTRATION * np.exp(_CONCENTRATION * (cosines - 1)) @ shares)
    return np.concatenate(densities)


def _list_normals(crystal: str, family: str) -> np.ndarray:
    """Return the unit normals of a family's planes in the crystal's axes, one for each pair of opposite ones."""
    normals = to_rotations(symmetry_quaternions(crystal)).apply(PLANE_FAMILIES[crystal][family])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    first_parallel = np.argmax(np.abs(normals @ normals.T) > 1 - 1e-9, axis=1)
    return normals[np.unique(first_parallel)]


def _merge_close_poles(poles: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean direction and the total share of the poles in each bin, so that many grains cost no more.

    The bins are squares in Lambert's equal-area projection of the upper hemisphere.
    """
    upper = np.where(poles[:, 2:] < 0, -poles, poles)
    projected = upper[:, :2] / np.sqrt(1 + upper[:, 2:])  # in the unit disc
    column, row = ((projected + 1) * _BINS / 2).astype(int).clip(0, _BINS - 1).T
    bins = row * _BINS + column

    totals = np.bincount(bins, shares)
    sums = np.column_stack([np.bincount(bins, shares * component) for component in upper.T])[totals > 0]
    return sums / np.linalg.norm(sums, axis=1, keepdims=True), totals[totals > 0]
