"""Initial states as functions, which give each point the number of its phase.

petsc-pdas -initial examples/starts.py:weaire_phelan -dim 3 -periodic -volumes equal -steady
"""

from itertools import product

import numpy as np
from scipy.spatial import cKDTree


def nearest(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cell of each point. The small shift keeps nodes off the planes where two cells tie."""
    return cKDTree(centres, boxsize=1.0).query((points + 0.5013) % 1)[1]


def kelvin(points: np.ndarray) -> np.ndarray:
    """16 cells in the periodic unit cube. With fewer, a cell would touch its own image."""
    corners = np.array(list(product((0, 0.5), repeat=3)))
    return nearest(np.vstack([corners, corners + 0.25]), points)


def weaire_phelan(points: np.ndarray) -> np.ndarray:
    """8 cells in the periodic unit cube."""
    chains = np.array([[0.25, 0, 0.5], [0.75, 0, 0.5]])
    return nearest(np.vstack([[0, 0, 0], [0.5] * 3, *(np.roll(chains, k, axis=1) for k in range(3))]), points)


def drop(points: np.ndarray) -> np.ndarray:
    """Half a disc on the middle of the floor."""
    x, y = (points - points.min(axis=0)).T
    return np.hypot(x - x.max() / 2, y) < 0.25
