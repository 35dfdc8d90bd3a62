"""What a metallographer reports of a state: the ASTM grain size, the grains' shape, and the types of boundary."""

import numpy as np

from ..physics.boundaries import Boundaries
from ..physics.coincidence import COINCIDENCE_TYPES, classify_coincidence
from ..physics.units import METRES
from .sharp_measures import SharpMeasures

# By ASTM E112, the size number 1 has one grain in a square inch at a magnification of 100, and the size number 0 has
# this mean intercept. Each further number halves the grains' area.
_AREA_OF_SIZE_1 = 254e-6**2  # m²
_INTERCEPT_OF_SIZE_0 = 320e-6  # m


def summarise_metallography(
    sharp: SharpMeasures, boundaries: Boundaries, dim: int, length_unit: str | None, is_periodic: bool
) -> dict[str, float]:
    """Return the figures of a state by name, from measures that have the aspect ratios.

    The ASTM size is NaN without a ``length_unit``. Only grains with orientations have shares of boundary types.
    """
    figures = {
        "astm_grain_size": _compute_astm_size(sharp, dim, METRES[length_unit], is_periodic) if length_unit else np.nan,
        "aspect_ratio": _average_aspect_ratio(sharp),
    }
    if boundaries.orientations is not None:
        figures |= _share_boundaries_by_type(sharp, boundaries)
    return figures


def _compute_astm_size(sharp: SharpMeasures, dim: int, metres: float, is_periodic: bool) -> float:
    """Return the size number by the planimetric method in 2D, and by the intercept method in 3D.

    The first counts a grain that a wall cuts off as a half, and one in a corner as a quarter. The second has the mean
    intercept of random lines, which is four times the grains' volume over their surface. Fixed phases take no part in
    the area or the volume.
    """
    volume = sharp.volume.sum()
    surface = 2 * sharp.grain_boundaries.sum() + sharp.contacts.sum()
    if dim == 1 or not (volume and surface):
        return np.nan

    if dim == 2:
        count = len(sharp.volume) - sharp.on_wall.sum() / 2
        if sharp.on_wall.any() and not is_periodic:
            count = max(count - 1, len(sharp.volume) / 4)  # Four corners count a quarter less each.
        mean_area = volume * metres**2 / count
        return float(1 + np.log2(_AREA_OF_SIZE_1 / mean_area))
    mean_intercept = 4 * volume / surface * metres
    return float(2 * np.log2(_INTERCEPT_OF_SIZE_0 / mean_intercept))


def _average_aspect_ratio(sharp: SharpMeasures) -> float:
    """Return the mean, weighted by volume, over the grains that have an aspect ratio."""
    assert sharp.aspect_ratio is not None
    known = ~np.isnan(sharp.aspect_ratio)
    if not known.any():
        return np.nan
    return float(np.average(sharp.aspect_ratio[known], weights=sharp.volume[known]))


def _share_boundaries_by_type(sharp: SharpMeasures, boundaries: Boundaries) -> dict[str, float]:
    """Return each type's share of the grain boundaries' length or area, or NaN if there is none.

    A boundary without a misorientation is high-angle, as it is for the laws, and is of no coincidence type.
    """
    assert boundaries.orientations is not None
    first, second = sharp.pairs.reshape(-1, 2).T
    angles = boundaries.misorientations(first, second)
    is_low_angle = angles < boundaries.high_angle
    masks = {"low_angle": is_low_angle, "high_angle": ~is_low_angle}

    if boundaries.crystal == "cubic":
        types = classify_coincidence(boundaries.orientations[first], boundaries.orientations[second])
        types = np.where(np.isnan(angles), "", types)
        masks |= {name: types == name for name in COINCIDENCE_TYPES}

    sizes = sharp.grain_boundaries
    total = sizes.sum() or np.nan
    return {name: float(sizes[mask].sum() / total) for name, mask in masks.items()}
