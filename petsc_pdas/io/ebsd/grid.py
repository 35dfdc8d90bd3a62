"""Find the square or hexagonal grid that a scan's points lie on, their neighbours, and the voxels that they fill."""

from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .points import Points

_POSITION_TOLERANCE = 0.3  # of a step, since text files round their coordinates
_HEADER_ROUNDING = 0.00501  # EMsoft gives the step to two decimals.
_STEP_TOLERANCE = 0.05  # relative, since they round their steps too


class Neighbours(NamedTuple):
    """The pairs of points that are next to each other in one direction."""

    first: np.ndarray
    second: np.ndarray
    face_density: float  # the face between their cells, divided by a cell's volume


@dataclass
class Grid:
    """How a scan's points are arranged. Lengths are in the file's unit."""

    neighbours: list[Neighbours]
    point_of_voxel: np.ndarray  # indexed by the run's x, y and perhaps z
    spacing: np.ndarray  # the sides of a voxel
    description: str

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the second points of the neighbours in all directions."""
        first, second, _ = zip(*self.neighbours)
        return np.concatenate(first), np.concatenate(second)


def find_grid(source: str, points: Points) -> Grid:
    """Return the grid that the points fill, in any order. Raise if there is none, or the header describes another."""
    n_points = len(points.positions)
    if points.declared_count not in (None, n_points):
        raise InputError(
            f"{source} has {n_points:,} points, but its header announces {points.declared_count:,}: export the whole "
            "map again, or correct the header if the map was cropped"
        )
    if not np.isfinite(points.positions).all():
        raise InputError(f"{source} has a coordinate that is no finite number")
    extents = np.ptp(points.positions, axis=0)
    if not extents[:2].all():
        raise InputError(f"the points of {source} lie on one line, so it is no map")

    axes = "xyz"[: np.count_nonzero(extents)]
    indices = [_number_lines(source, axis, values) for axis, values in zip(axes, points.positions.T)]
    shape = [int(index.max()) + 1 for index in indices]
    steps = extents[: len(axes)] / (np.array(shape) - 1)

    # A hexagonal grid takes every other place of a rectangular one, like the black squares of a chessboard.
    is_hexagonal = len(axes) == 2 and not np.ptp(sum(indices) % 2)
    is_hexagonal &= bool(abs(steps[1] / steps[0] / np.sqrt(3) - 1) < _STEP_TOLERANCE)
    n_places = prod(shape)
    if is_hexagonal:
        n_places = (n_places + 1 - (indices[0][0] + indices[1][0]) % 2) // 2
    if n_places != n_points or len(np.unique(np.ravel_multi_index(indices, shape))) < n_points:
        raise InputError(
            f"the {n_points:,} points of {source} are not one for each of the {n_places:,} places of their grid: rows "
            "are missing or repeated, or the file has several maps"
        )

    # The run's y and z point the other way, which is half a turn about x and no reflection.
    point_at = np.full(shape, -1, dtype=np.int32)
    point_at[tuple(indices)] = np.arange(n_points)
    point_at = np.flip(point_at, axis=tuple(range(1, len(axes))))
    if is_hexagonal:
        _check_steps(source, steps * [2, 1], points)
        return _build_hexagonal_grid(point_at, steps, points.unit)
    return _build_rectangular_grid(point_at, _check_steps(source, steps, points), points.unit)


def _number_lines(source: str, axis: str, coordinates: np.ndarray) -> np.ndarray:
    """Return for each point the number of its line of the grid, and raise unless those are evenly spaced."""
    values, value_of_point = np.unique(coordinates, return_inverse=True)
    gaps = np.diff(values)
    lines = np.r_[0, np.cumsum(gaps > _POSITION_TOLERANCE * gaps.max())]
    in_steps = (values - values[0]) / np.ptp(values) * lines[-1]
    if np.abs(in_steps - lines).max() > _POSITION_TOLERANCE:
        widest = gaps.argmax()
        raise InputError(
            f"the points of {source} are not evenly spaced: the widest gap is from {axis} = {values[widest]:g} to "
            f"{values[widest + 1]:g}"
        )
    return lines[value_of_point]


def _check_steps(source: str, steps: np.ndarray, points: Points) -> np.ndarray:
    """Raise if the header has other steps than the coordinates. Return them, equal if only rounding parts them."""
    for axis, step, declared in zip("xyz", steps, points.declared_steps):
        if declared is not None and abs(declared - step) > max(_STEP_TOLERANCE * step, _HEADER_ROUNDING):
            raise InputError(
                f"the points of {source} are {step:g} apart along {axis}, but its header says {declared:g}"
            )
    are_equal = np.ptp(steps) < 1e-3 * steps[0]
    return np.full_like(steps, steps[0]) if are_equal else steps


def _pair_up(first: np.ndarray, second: np.ndarray, face_density: float) -> Neighbours:
    """Return the pairs of two shifted parts of the grid, in which −1 is a place without a point."""
    has_point = first >= 0
    return Neighbours(first[has_point], second[has_point], face_density)


def _build_rectangular_grid(point_at: np.ndarray, steps: np.ndarray, unit: str) -> Grid:
    """Make a voxel of each point."""
    neighbours = []
    for axis, step in enumerate(steps):
        layers = np.moveaxis(point_at, axis, 0)
        neighbours.append(_pair_up(layers[:-1], layers[1:], 1 / step))

    counts = " × ".join(map(str, point_at.shape))
    distances = " × ".join(f"{step:.4g}" for step in (steps if np.ptp(steps) else steps[:1]))
    return Grid(neighbours, point_at, steps, f"{counts} points, {distances} {unit} apart")


def _build_hexagonal_grid(point_at: np.ndarray, steps: np.ndarray, unit: str) -> Grid:
    """Make square pixels as high as the rows, each with the nearest point of its row. No point is then left out."""
    half_step, side = steps
    face_density = 1 / (3 * half_step)  # that of a regular hexagon
    neighbours = [
        _pair_up(point_at[:-2], point_at[2:], face_density),
        _pair_up(point_at[:-1, :-1], point_at[1:, 1:], face_density),
        _pair_up(point_at[1:, :-1], point_at[:-1, 1:], face_density),
    ]

    n_places, n_rows = point_at.shape
    n_pixels = round(n_places * half_step / side)
    centres = (np.arange(n_pixels) - (n_pixels - 1) / 2) * side / half_step + (n_places - 1) / 2  # in places
    first_place = (point_at[0] < 0).astype(int)
    in_row = np.round((centres[:, None] - first_place) / 2).astype(int)
    in_row = np.clip(in_row, 0, (n_places - 1 - first_place) // 2)
    point_of_pixel = point_at[2 * in_row + first_place, np.arange(n_rows)]

    description = (
        f"{np.count_nonzero(point_at >= 0):,} points on a hexagonal grid, {2 * half_step:.4g} {unit} apart, as "
        f"{n_pixels} × {n_rows} pixels of {side:.4g} {unit}"
    )
    return Grid(neighbours, point_of_pixel, np.full(2, side), description)
