"""Starts for minimal partitions that are the same on any mesh. The command line runs this file by itself."""

import numpy as np
from scipy.spatial import cKDTree


def disc(x: np.ndarray) -> np.ndarray:
    """Six Voronoi cells around a seventh."""
    angles = 0.2 + np.arange(6) * np.pi / 3
    seeds = np.r_[0.72 * np.c_[np.cos(angles), np.sin(angles)], [[0, 0]]]
    return cKDTree(seeds).query(x)[1]


def ball(x: np.ndarray) -> np.ndarray:
    """The Voronoi cells of the corners of a square antiprism."""
    angles = 0.2 + np.arange(8) * np.pi / 4
    return cKDTree(np.c_[np.cos(angles), np.sin(angles), 0.6 * (-1) ** np.arange(8)]).query(x)[1]
