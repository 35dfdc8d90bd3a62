"""Scatter inert particles, which are balls that lie at random and do not overlap."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from ...errors import InputError, notify
from ...mesh.mesh import Mesh, ball_measure, compute_local_spacing, draw_points

_MIN_PARTICLE_CELLS = 3.99  # across a particle: four, with a margin for rounding
_MAX_ROUNDS = 300  # of drawing particles and keeping those that overlap no other
_SPARE_CANDIDATES = 20  # drawn in each round, beyond the number of particles that is wanted
_FILL_SAMPLES = 400_000  # On a mesh that is yet to be refined, so many random points measure what the particles fill.


def scatter_particles(
    mesh: Mesh, radius: float, volume_fraction: float, seed: int, fine_size: float | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that gives the particles' fraction at some points. Their edges are one cell wide.

    ``fine_size`` is the size that the cells will have there, if the mesh is to be refined.
    """
    low, sides = mesh.bounds
    h = fine_size or mesh.spacing
    points = mesh.points[mesh.site_node]
    mass = mesh.site_masses
    ball_fraction = ball_measure(mesh.dim, radius) / mass.sum()
    # The mean is weighted by volume, since on a graded mesh most particles lie in the large cells.
    mean_size = fine_size or np.average(compute_local_spacing(mesh.points, mesh.cells), weights=mesh.lumped_mass)
    _check_particle_size(h, float(mean_size), radius, ball_fraction, volume_fraction)
    if fine_size is not None:
        points = draw_points(mesh, _FILL_SAMPLES, np.random.default_rng([seed, 3]))
        mass = np.ones(_FILL_SAMPLES)

    # The k-d tree wraps along every axis, so an axis with walls gets a period that is too long to matter.
    periods = np.where(mesh.wraps, sides, 8 * sides.max())

    def find_fractions(centres: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fraction at each point, and the particle that it belongs to."""
        tree = cKDTree(centres, boxsize=periods)
        distance, owner = tree.query((points - low) % periods, distance_upper_bound=radius + h)
        return np.clip(0.5 + (radius - distance) / h, 0, 1), owner

    gap = h if fine_size is None else radius / 2  # On a mesh that adapts, the particles do not depend on its size.
    rng = np.random.default_rng([seed, 2])
    centres = points[:0]
    n_wanted = max(1, round(volume_fraction / ball_fraction))
    for _ in range(_MAX_ROUNDS):
        candidates = (draw_points(mesh, n_wanted + _SPARE_CANDIDATES, rng) - low) % periods
        centres = _add_distant_points(centres, candidates, 2 * radius + gap, periods)
        if len(centres) < n_wanted:
            continue

        # Walls cut some particles off, so measure what the first 1, 2, ... of them really fill.
        fraction, owner = find_fractions(centres, points)
        filled = np.cumsum(np.bincount(owner, fraction * mass, len(centres) + 1)) / mass.sum()
        if filled[-1] > volume_fraction - ball_fraction / 2:
            kept = centres[: np.abs(filled - volume_fraction).argmin() + 1]
            break
        n_wanted = len(centres) + max(1, int((volume_fraction - filled[-1]) / ball_fraction))
    else:
        placed = len(centres) * ball_fraction
        raise InputError(f"-particle_fraction {volume_fraction:g} is too high: only {placed:.2g} fits at random")
    return lambda points: find_fractions(kept, points)[0]


def _check_particle_size(
    h: float, mean_size: float, radius: float, ball_fraction: float, volume_fraction: float
) -> None:
    """Warn or raise if a particle, which fills ``ball_fraction`` of the domain, is too small or too large."""
    if radius < h / 2 or ball_fraction > 2 * volume_fraction:
        raise InputError(
            f"-particle_radius {radius:g} does not suit a mesh size of {h:.3g} and -particle_fraction "
            f"{volume_fraction:g}: a particle must be a cell wide, and would fill {ball_fraction:.2g} of the domain. "
            "Are the units the same?"
        )

    cells_across = 2 * radius / mean_size
    if cells_across < _MIN_PARTICLE_CELLS:
        notify(f"particles of radius {radius:g} are only {cells_across:.2g} cells wide, so their hold is inexact")


def _add_distant_points(
    points: np.ndarray, candidates: np.ndarray, min_distance: float, periods: np.ndarray
) -> np.ndarray:
    """Append the candidates that keep ``min_distance`` from all points. Of two close candidates, drop the later."""
    if len(points):
        distance, _ = cKDTree(points, boxsize=periods).query(candidates)
        candidates = candidates[distance > min_distance]
    close_pairs = cKDTree(candidates, boxsize=periods).query_pairs(min_distance, output_type="ndarray")
    return np.concatenate([points, np.delete(candidates, close_pairs[:, 1], axis=0)])
