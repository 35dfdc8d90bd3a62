"""Lay a field over the run's domain, and check that it covers it."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError, notify, remark
from ...physics.units import METRES
from .field import Field
from .geometry import Cells, Grid
from .naming import Request

Bounds = tuple[np.ndarray, np.ndarray]  # the lowest corner of a box, and its sides

_TOLERANCE = 1e-3  # of the domain's sides, by which it may reach beyond a field
_MESH_TOLERANCE = 0.02  # the same for a mesh, whose facets cut off a curved wall
_MAX_STRETCH = 1.02  # as for the images of -initial
_SUSPICIOUS_RATIO = 99  # a file that is so much wider than the domain may well be in another unit


class Placement(NamedTuple):
    """A file's point x lies at ``scale * x + shift`` in the run."""

    scale: np.ndarray | float
    shift: np.ndarray | float = 0.0

    def to_run(self, extent: Bounds) -> Bounds:
        """Return a box of the file in the run's coordinates."""
        return self.scale * extent[0] + self.shift, self.scale * extent[1]

    def covers(self, geometry: Grid | Cells, bounds: Bounds) -> bool:
        """Tell whether the geometry's bounding box holds the domain's."""
        low, sides = self.to_run(geometry.extents[0])
        if len(sides) != len(bounds[1]):
            return False
        slack = (_TOLERANCE if isinstance(geometry, Grid) else _MESH_TOLERANCE) * bounds[1]
        return bool(np.all((low <= bounds[0] + slack) & (low + sides >= bounds[0] + bounds[1] - slack)))


def place_field(field: Field, request: Request, bounds: Bounds, metres_per_unit: float) -> Placement:
    """Return where a field lies in the run. Raise unless it covers the domain."""
    source = request.source
    extents = field.geometry.extents
    low, sides = bounds
    if len(extents[0][1]) != len(sides):
        raise InputError(f"{source} is a {len(extents[0][1])}D field, but the mesh lies in {len(sides)}D")

    unit = request.length_unit or field.length_unit
    placement = Placement(METRES[unit] if unit else metres_per_unit)
    if not field.has_position:
        _check_proportions(field, request, sides, placement)
        return Placement(np.where(sides > 0, sides, 1) / extents[0][1], low)

    span = f"{source} spans {describe_box(placement.to_run(extents[0]))}, and the domain {describe_box(bounds)}"
    advice = f"{source}:{request.name or ''}:UNIT, such as um, mm or m"
    if not unit and np.all(placement.scale * extents[0][1] > _SUSPICIOUS_RATIO * sides):
        raise InputError(f"{span}. It names no unit of length, and may be in another: say which with {advice}")
    if placement.covers(field.geometry, bounds):
        return placement

    # A box that the options describe has an origin that the user cannot choose.
    for own_low, own_sides in map(placement.to_run, extents):
        if np.allclose(own_sides, sides, rtol=_TOLERANCE, atol=0):
            remark(f"{span}. They are of one size, so the field is moved onto the domain")
            return Placement(placement.scale, low - own_low)
    raise InputError(f"{span}, so the field does not cover it. Check its origin, or give its unit with {advice}")


def describe_box(box: Bounds) -> str:
    """Return the range of a box along each axis, as text."""
    return " × ".join(f"[{low:.6g}, {low + side:.6g}]" for low, side in zip(*box)) + " m"


def _check_proportions(field: Field, request: Request, sides: np.ndarray, placement: Placement) -> None:
    """Raise if a calibrated image is not of the domain's size, and warn if another is distorted to fill it."""
    own_sides = placement.to_run(field.geometry.extents[0])[1]
    if field.length_unit:
        if not np.allclose(own_sides, sides, rtol=_MAX_STRETCH - 1, atol=0):
            sizes = [" × ".join(f"{side:.6g}" for side in lengths) for lengths in (own_sides, sides)]
            raise InputError(
                f"{request.source} measures {sizes[0]} m, and the domain {sizes[1]} m. It has no origin, so they must "
                "agree: crop it, or remove its calibration"
            )
        return

    # A single layer stands for a field that does not vary along its axis. There may be a layer for each node, too.
    shape = np.array(field.values.shape)
    varies = (shape > 1) & (sides > 0)
    if varies.any():
        factors = sides[varies] / own_sides[varies]
        nodal_factors = factors * shape[varies] / (shape[varies] - 1)
        stretch = min(factors.max() / factors.min(), nodal_factors.max() / nodal_factors.min())
        if stretch > _MAX_STRETCH:
            notify(
                f"{request.source} is stretched by {factors.max() / factors.min():.3g} : 1 to fill the domain. Its "
                "last axis is taken as x, and its first row as the top"
            )
