"""A scan that is divided into grains: their voxels and orientations, and the energy stored inside them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from ..orientations import Orientations
from ..voxels.labels import Voxels
from .grid import Grid
from .points import Points
from .segmentation import Grains, compare_points


@dataclass
class Scan:
    """The grains of a raw EBSD scan, labelled from 1, and the points that they were found from."""

    voxels: Voxels
    orientations: Orientations
    points: Points
    grid: Grid
    grains: Grains
    grain_angle: float  # in degrees

    def subboundary_density(self, high_angle: float = 15.0) -> np.ndarray:
        """Return the area of sub-boundaries per volume, each weighted by its tension in Read and Shockley's law.

        Times the energy of a high-angle boundary, that is the stored energy. It has the shape of ``voxels.labels``,
        and the inverse of the unit that ``voxels.spacing`` has at the call. ``high_angle`` is in degrees.

        A sub-boundary is the face between two measured points of a grain that differ by at most the grain angle. Each
        point has half of each of its faces. Its other faces count as the mean of its grain's in that direction.
        """
        grain = self.grains.of_point
        is_measured = self.grains.is_measured
        n_points = len(grain)
        n_grains = grain.max() + 1

        density = np.zeros(n_points)
        for first, second, face_density in self.grid.neighbours:
            faces = np.flatnonzero(is_measured[first] & is_measured[second])
            angles = compare_points(self.points, first[faces], second[faces])
            is_inside = angles <= self.grain_angle
            faces = faces[is_inside]
            x = np.minimum(angles[is_inside] / high_angle, 1)
            tensions = x - xlogy(x, x)

            grain_of_face = grain[first[faces]]
            counts = np.bincount(grain_of_face, minlength=n_grains)
            means = np.bincount(grain_of_face, tensions, n_grains) / np.maximum(counts, 1)
            excess = tensions - means[grain_of_face]
            excess_at_points = np.bincount(first[faces], excess, n_points) + np.bincount(
                second[faces], excess, n_points
            )
            density += face_density * (means[grain] + excess_at_points / 2)

        assert self.voxels.spacing is not None
        density = np.maximum(density, 0)  # Rounding errors may have either sign.
        return density[self.grid.point_of_voxel] * self.grid.spacing[0] / self.voxels.spacing[0]
