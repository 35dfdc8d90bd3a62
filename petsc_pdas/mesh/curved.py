"""The true shape of those edges and triangles of a mesh that stand for pieces of curves and surfaces.

Each is a polynomial that interpolates points of the geometry. So a mesh can be refined, also after a restart, without
the program or the files that describe its geometry.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

DEGREE = 6  # A tenth of a circle is then right to about 1e-7 of the radius.


@cache
def sample_weights(n_corners: int) -> np.ndarray:
    """Return the barycentric coordinates of a simplex's interpolation points, with shape (n_samples, n_corners)."""
    steps = [row for row in product(range(DEGREE + 1), repeat=n_corners) if sum(row) == DEGREE]
    return np.array(steps) / DEGREE


def lagrange_basis(weights: np.ndarray) -> np.ndarray:
    """Return the basis functions at these barycentric coordinates, with shape (n_points, n_samples)."""
    n_corners = weights.shape[1]
    k = np.arange(DEGREE)
    factors = (DEGREE * weights[:, :, None] - k) / (k + 1)
    partial_products = np.cumprod(np.insert(factors, 0, 1.0, axis=2), axis=2)
    steps = np.round(DEGREE * sample_weights(n_corners)).astype(int)
    return partial_products[:, np.arange(n_corners), steps].prod(axis=2)


@dataclass(frozen=True)
class CurvedSimplices:
    """These are a mesh's curved edges, or its curved triangles."""

    corners: np.ndarray  # shape (n, 2) or (n, 3): nodes of the mesh, in ascending order
    shifts: np.ndarray  # shape (n, n_samples, n_coordinates): from each flat interpolation point to the geometry

    def scaled(self, factor: float) -> "CurvedSimplices":
        """Return the same shapes on a mesh whose coordinates are multiplied by ``factor``."""
        return replace(self, shifts=self.shifts * factor)

    def evaluate(self, points: np.ndarray, simplices: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the point with the barycentric coordinates ``weights[k]`` on each of the ``simplices[k]``.

        ``points`` are those of the mesh.
        """
        flat = np.einsum("nc,ncx->nx", weights, points[self.corners[simplices]])
        return flat + np.einsum("ns,nsx->nx", lagrange_basis(weights), self.shifts[simplices])
