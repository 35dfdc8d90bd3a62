"""Divide a scan's points into grains."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ...errors import InputError
from ...physics.crystals import CRYSTALS, misorientations
from .grid import Grid
from .points import Points


@dataclass
class Grains:
    """The grain of each point of a scan. All arrays have shape (n_points,)."""

    of_point: np.ndarray  # numbered from 0
    is_measured: np.ndarray  # whether a point is in its grain by its own orientation, and was not filled in
    fill_distance: np.ndarray  # from an unindexed point to the nearest indexed one, and 0 at those
    n_merged: int  # the number of grains that were too small


def compare_points(points: Points, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the misorientation in degrees of each pair of indexed points.

    It is infinite between materials, and 0 within a material whose symmetry is not known.
    """
    material = points.material[first]
    is_same = material == points.material[second]
    angles = np.where(is_same, 0, np.inf)
    for crystal in CRYSTALS:
        numbers = [number for number, entry in points.materials.items() if entry.crystal == crystal]
        chosen = is_same & np.isin(material, numbers)
        angles[chosen] = misorientations(points.orientations, crystal, first[chosen], second[chosen])
    return angles


def find_grains(source: str, points: Points, grid: Grid, grain_angle: float, min_points: int) -> Grains:
    """Join neighbours that differ by at most ``grain_angle`` degrees, and dissolve grains of too few indexed points.

    A point that is not indexed, or whose grain is dissolved, takes the place of the nearest one that is left, its
    *donor*. So a scratch or a line of wrong points does not cut a grain in two.
    """
    first, second = grid.pairs
    donor = np.arange(len(points.material))
    is_indexed = points.material >= 0
    _replace_donors(donor, is_indexed, points.positions, first, second)
    fill_distance = np.linalg.norm(points.positions - points.positions[donor], axis=1)

    region = _join_neighbours(points, donor[first], donor[second], grain_angle)
    sizes = np.bincount(region[is_indexed], minlength=len(region))
    is_measured = is_indexed & (sizes[region] >= min_points)
    if not is_measured.any():
        raise InputError(
            f"no grain of {source} has {min_points} points, and the largest has {sizes.max()}: the scan is too coarse "
            "or too noisy for -min_grain_points and -grain_angle"
        )

    n_merged = int(np.count_nonzero((sizes > 0) & (sizes < min_points)))
    if n_merged:
        _replace_donors(donor, is_measured, points.positions, first, second)
        region = _join_neighbours(points, donor[first], donor[second], grain_angle)
    return Grains(np.unique(region[donor], return_inverse=True)[1], is_measured, fill_distance, n_merged)


def _replace_donors(
    donor: np.ndarray, is_kept: np.ndarray, positions: np.ndarray, first: np.ndarray, second: np.ndarray
) -> None:
    """Give the nearest kept point to each point whose donor is not kept, in place."""
    orphans = np.flatnonzero(~is_kept[donor])
    if not len(orphans):
        return

    # The nearest is always next to a point that is not kept.
    crosses = is_kept[first] != is_kept[second]
    rim = np.unique(np.where(is_kept[first], first, second)[crosses])
    _, nearest = cKDTree(positions[rim]).query(positions[orphans])
    donor[orphans] = rim[nearest]


def _join_neighbours(points: Points, first: np.ndarray, second: np.ndarray, grain_angle: float) -> np.ndarray:
    """Return for each point the number of the region that pairs of at most this misorientation connect it to."""
    is_joined = compare_points(points, first, second) <= grain_angle
    n_points = len(points.material)
    links = np.ones(np.count_nonzero(is_joined), dtype=bool)
    graph = sp.coo_matrix((links, (first[is_joined], second[is_joined])), shape=(n_points, n_points))
    return connected_components(graph, directed=False)[1]
