"""Find the crystal of each grain, from the options and the data: its orientation, symmetry and material."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from warnings import catch_warnings

import numpy as np

from ...errors import InputError, notify, remark
from ...io.formats import refuse_unreadable
from ...io.orientations import Orientations, random_orientations
from ...io.text.orientation_tables import read_given_orientations
from ...io.text.tables import split_source
from ...io.voxels.read import may_hold_orientations, read_orientations
from ...options import Settings
from ...physics.boundaries import Boundaries
from .inheritance import inherit_orientations
from .initial import Source


def add_orientations(
    boundaries: Boundaries,
    law: str | None,
    settings: Settings,
    names: list[str],
    data_names: list[str],
    fixed: np.ndarray,
    source: Source | None,
) -> tuple[Boundaries, str]:
    """Return the boundaries with the grains' crystals, and a summary of those, which is empty if there are none.

    ``law`` names a law of the misorientation, if one is in use. Orientations that nothing asks for are kept for the
    tables and for an export, but a fault in them never stops a run.
    """
    try:
        return _add_crystals(boundaries, law, settings, names, data_names, fixed, source)
    except InputError as error:
        if law is not None or settings.orientations is not None:
            raise
        message = f"the run goes on without orientations, since {error}"
        if settings.export is None:
            remark(message)
        else:
            notify(message)
        return boundaries, ""


def _add_crystals(
    boundaries: Boundaries,
    law: str | None,
    settings: Settings,
    names: list[str],
    data_names: list[str],
    fixed: np.ndarray,
    source: Source | None,
) -> tuple[Boundaries, str]:
    """Do the work of ``add_orientations``, and raise at any fault."""
    from_data = _find_data_orientations(law, settings, data_names, fixed, source)
    if settings.orientations is not None:
        chosen = read_orientations_option(settings, len(data_names))
    elif from_data is not None:
        chosen = from_data
    elif law is not None:
        raise InputError(
            f"{law} needs the grains' orientations, and the data has none: give -orientations FILE or random"
        )
    else:
        if settings.crystal is not None and settings.anisotropy is None:
            notify("-crystal does nothing, since the grains have no orientations")
        return boundaries, ""

    if chosen is from_data and source is not None and source.voxels is not None and source.voxels.is_upright:
        notify(
            f"{source.name} is one layer thick along x or y, so its z is the run's y. The orientations keep the file's "
            "axes, which matters for inclinations, pole figures and exports"
        )

    has_void = source is not None and source.voxels is not None and source.voxels.has_void
    rows = chosen.find_phase_rows(names, data_names, fixed, has_void)
    quaternions = np.where(rows[:, None] < 0, np.nan, chosen.values[rows])

    # If the chosen orientations say nothing of materials, the data may.
    materials = chosen.materials
    if materials is None and from_data is not None and from_data.materials is not None and np.ptp(from_data.materials):
        materials = from_data.materials
        rows = from_data.find_phase_rows(names, data_names, fixed, has_void)

    crystal = _choose_symmetry(law, settings, chosen, from_data)
    boundaries = replace(boundaries, orientations=quaternions, crystal=crystal)
    summary = f"{crystal}, {chosen.descriptor}"
    if materials is None:
        return boundaries, summary

    is_oriented = (rows >= 0) & ~np.isnan(quaternions[:, 0])
    n_materials = len(np.unique(materials[rows[is_oriented]]))
    if n_materials < 2:
        return boundaries, summary
    if law:
        remark(
            f"the grains are of {n_materials} materials, or crystal phases, and boundaries between those are high-angle"
        )
    boundaries = replace(boundaries, materials=materials[rows].astype(np.int32))
    return boundaries, f"{n_materials} materials, {summary}"


def _find_data_orientations(
    law: str | None, settings: Settings, data_names: list[str], fixed: np.ndarray, source: Source | None
) -> Orientations | None:
    """Return the orientations that come with the data: those of a scan or an earlier run, or else its files'."""
    if source is not None and source.scan is not None:
        return source.scan.orientations
    if source is not None and source.run is not None and (law or settings.inherit):
        inherited = inherit_orientations(source.run, data_names, fixed)
        if inherited is not None:
            return inherited
    if settings.orientations is None:
        return _read_from_data_files(settings)

    # These only fill in what ``-orientations`` does not say, so their faults do not matter.
    with suppress(InputError), catch_warnings(record=True):
        return _read_from_data_files(settings)
    return None


def _read_from_data_files(settings: Settings) -> Orientations | None:
    """Return the orientations in the file of ``-initial``, or else in that of ``-mesh``."""
    for given in (settings.initial, settings.mesh):
        if isinstance(given, str):
            path, _ = split_source(given)
            if orientations := read_orientations(path, settings.initial_field, settings.crystal):
                return orientations
    return None


def read_orientations_option(settings: Settings, n_grains: int) -> Orientations:
    """Return what ``-orientations`` gives. ``n_grains`` is the number to draw, if they are random."""
    given = settings.orientations
    if _is_random(given):
        return random_orientations(n_grains, settings.seed)

    # A file is a table if it comes with the names of its columns. Otherwise it may have any format.
    if isinstance(given, str) and not split_source(given)[1]:
        path = Path(given)
        if may_hold_orientations(path):
            if orientations := read_orientations(path, settings.initial_field, settings.crystal):
                return orientations
            raise InputError(f"{path} holds no orientations of grains")
        if path.suffix.lower() == ".ori":
            raise InputError(
                f"{path} does not say how it describes orientations: give Neper's .tess, .tesr or .msh file"
            )
        refuse_unreadable(path, "-orientations")
    return read_given_orientations(given)


def _choose_symmetry(law: str | None, settings: Settings, chosen: Orientations, from_data: Orientations | None) -> str:
    """Return the symmetry that ``-crystal``, the chosen orientations or the data name, in that order, or else cubic."""
    crystal = settings.crystal or chosen.crystal
    if not crystal and from_data is not None:
        crystal = from_data.crystal
    if crystal:
        return crystal

    given = settings.orientations
    is_from_file = given is None or (isinstance(given, str) and not _is_random(given))
    if law and is_from_file:
        notify(
            f"{chosen.source} names no symmetry, so its grains are taken as cubic. -crystal cubic or hexagonal settles "
            "that"
        )
    return "cubic"


def _is_random(given: object) -> bool:
    return isinstance(given, str) and given.lower() == "random"
