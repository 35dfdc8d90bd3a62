"""Read a raw EBSD scan, find its grains and their crystals, and say what was done."""

from pathlib import Path

import numpy as np

from ...errors import InputError, log_input, notify
from ...options import Settings
from ..orientations import Orientations, average_orientations
from ..voxels.labels import Voxels
from ..voxels.read import run_reader
from .ang import read_ang
from .ctf import read_ctf
from .grid import Grid, find_grid
from .h5oina import read_h5oina
from .points import FRAMES, Points, parse_frame
from .scan import Scan
from .segmentation import Grains, find_grains

# A reader takes the path, -initial_field and -scan_frame, and returns ``Points``.
_READERS = {".ang": read_ang, ".ctf": read_ctf, ".h5oina": read_h5oina}

_GRAIN_ANGLE = 10.0  # degrees
_MIN_GRAIN_POINTS = {2: 10, 3: 30}  # a disc or ball of fewer is narrower than an interface of four cells
_FAR_FILL = 5  # voxels; there is a warning if points are filled from further away


def read_scan(path: Path, settings: Settings) -> Scan | None:
    """Return the grains of a raw scan, or None for a file of another kind."""
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        return None
    source = str(path)
    field = settings.initial_field
    if field is not None and suffix != ".h5oina":
        raise InputError(f"{source} has only one map, so -initial_field has nothing to choose")
    frame = parse_frame(settings.scan_frame)
    points = run_reader(
        path, lambda: _READERS[suffix](path, field, frame), f"{path} is damaged, or is no {suffix} file"
    )

    grid = find_grid(source, points)
    _drop_doubtful_points(source, points, settings.min_confidence)
    crystal = _choose_crystal(source, points, settings.crystal)

    dim = len(grid.spacing)
    grain_angle = settings.grain_angle or _GRAIN_ANGLE
    min_points = settings.min_grain_points or _MIN_GRAIN_POINTS[dim]
    grains = find_grains(source, points, grid, grain_angle, min_points)
    if not grains.of_point.any():
        raise InputError(f"{source} is a single grain at a -grain_angle of {grain_angle:g}°")
    _report(source, points, grid, grains, grain_angle, min_points)

    labels = grains.of_point[grid.point_of_voxel] + 1
    voxels = Voxels(labels, grid.spacing, np.zeros(dim), physical=True, unit=points.unit)
    return Scan(voxels, _average_grains(source, points, grains, crystal), points, grid, grains, grain_angle)


def _drop_doubtful_points(source: str, points: Points, min_confidence: float | None) -> None:
    """Mark the points of too low a confidence index as unindexed, in place, and raise if no other is left."""
    if min_confidence:
        if points.confidence is None:
            raise InputError(f"{source} has no confidence index for -min_confidence: only .ang files do")
        points.material[points.confidence < min_confidence] = -1
    if np.all(points.material < 0):
        condition = f" with a confidence index of {min_confidence:g} or more" if min_confidence else ""
        raise InputError(f"{source} has no indexed point{condition}")


def _choose_crystal(source: str, points: Points, given: str | None) -> str:
    """Return the symmetry of the commonest material. One that is ``given`` replaces those of all, in place."""
    if given is not None:
        points.materials = {number: entry._replace(crystal=given) for number, entry in points.materials.items()}
    commonest = points.materials[int(np.bincount(points.material[points.material >= 0]).argmax())]
    if commonest.crystal is None:
        raise InputError(
            f"{source} is mostly {commonest.name}, which its header makes neither cubic (m-3m) nor hexagonal (6/mmm): "
            "-crystal cubic or -crystal hexagonal treats all its phases as one of those"
        )
    return commonest.crystal


def _average_grains(source: str, points: Points, grains: Grains, crystal: str) -> Orientations:
    """Return the mean of each grain's measured points, in the run's axes, or NaN if it has another symmetry."""
    grain = grains.of_point[grains.is_measured]
    n_grains = grain.max() + 1
    materials = np.empty(n_grains, dtype=np.int32)
    materials[grain] = points.material[grains.is_measured]
    means = average_orientations(source, points.orientations[grains.is_measured], grain, n_grains, crystal)
    means = points.convert_to_run_axes(means, crystal)

    for number in np.unique(materials):
        name, own_crystal = points.materials[number]
        if own_crystal != crystal:
            means[materials == number] = np.nan
            parts = "grain(s)" if own_crystal else "region(s)"
            notify(
                f"{name} in {source} is not {crystal}, so its {np.count_nonzero(materials == number)} {parts} have no "
                "orientation, and all their boundaries count as high-angle"
            )
    ids = [str(label) for label in range(1, n_grains + 1)]
    return Orientations(source, means, "the means of the scan's points", ids, crystal, materials)


def _report(source: str, points: Points, grid: Grid, grains: Grains, grain_angle: float, min_points: int) -> None:
    """Say how the scan was read and what was changed, and warn if much of it is made up."""
    is_indexed = points.material >= 0
    counts = np.bincount(points.material[is_indexed])
    shares = [f"{counts[k] / len(is_indexed):.1%} {points.materials[k].name}" for k in np.flatnonzero(counts)]
    if len(shares) > 1:
        shares = [f"{share} (material {k})" for share, k in zip(shares, np.flatnonzero(counts))]
    if not is_indexed.all():
        shares.append(f"{np.mean(~is_indexed):.1%} unindexed and filled from the nearest point")
    log_input(f"{source}: {grid.description}; {', '.join(shares)}")

    found = f"{grains.of_point.max() + 1:,} grains with boundaries above {grain_angle:g}°"
    if grains.n_merged:
        found += (
            f", after merging {grains.n_merged:,} of fewer than {min_points} points "
            f"({np.mean(is_indexed & ~grains.is_measured):.1%} of the map) into their neighbours"
        )
    log_input(f"{source}: {found}")
    frame = f"{FRAMES[points.frame].description} on the map (-scan_frame {points.frame})"
    log_input(f"{source}: the Euler angles are taken to have {frame}, and are turned to x right and y up")

    is_far = grains.fill_distance > _FAR_FILL * grid.spacing.max()
    if is_far.any():
        notify(
            f"{is_far.mean():.2%} of {source} is more than {_FAR_FILL} steps from any indexed point, and is filled all "
            "the same. If that is a pore, or outside the specimen, crop the scan in the program that made it"
        )
    if grains.is_measured.mean() < 0.5:
        notify(
            f"only {grains.is_measured.mean():.0%} of the points of {source} are indexed and in a grain that is kept"
        )
