"""Tell a field from other data, choose its reader, and say how it was read. This runs on rank 0."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError, log_input
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...options import Given
from ..arrays import as_real_array
from ..formats import refuse_unreadable
from ..nodal_data import select_node_rows
from ..text.decoding import require_file
from ..text.stored_energies import MAX_USUAL_ENERGY, MIN_USUAL_ENERGY
from .damask import read_damask_result
from .exodus import read_exodus
from .field import Field, Frame, hold, reporting_damage
from .geometry import Block, Cells, Grid
from .naming import UNITS, Request, split_field_source
from .placement import Bounds, Placement, describe_box, place_field
from .series import FieldSeries
from .voxel_files import field_from_array, read_dream3d_field, read_npy_field, read_tiff_field, read_vti_field
from .vtk_files import read_legacy_field, read_pvd, read_vtu_field
from .xdmf import read_xdmf

_FIELD_READERS: dict[str, Callable[[Path, Request], Field]] = {
    ".npy": read_npy_field,
    ".tif": read_tiff_field,
    ".tiff": read_tiff_field,
    ".vti": read_vti_field,
    ".dream3d": read_dream3d_field,
    ".vtk": read_legacy_field,
    ".vtu": read_vtu_field,
    ".pvtu": read_vtu_field,
}
_SERIES_READERS: dict[str, Callable[[Path, Request], list[Frame]]] = {
    ".pvd": read_pvd,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".e": read_exodus,
    ".exo": read_exodus,
    ".ex2": read_exodus,
    ".hdf5": read_damask_result,
}
_UNREAD_SUFFIXES = (".vtr", ".vts", ".vtp", ".pvti", ".vtm")  # these get advice on how to convert them
_OPTIONS = {"temperature": "-temperature", "stored energy": "-stored_energy"}
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetrahedron"}


def is_field(given: Given) -> bool:
    """Tell whether this is a file of a format for fields, or an array or a .npy file with two or three axes."""
    try:
        if not isinstance(given, (str, Path)):
            return np.ndim(given) in (2, 3)
        path = split_field_source(str(given))[0]
        if path.suffix.lower() == ".npy":
            return np.lib.format.open_memmap(path, mode="r").ndim in (2, 3)
    except (OSError, ValueError):  # the reader of other data says what is wrong
        return False
    return path.suffix.lower() in (*_FIELD_READERS, *_SERIES_READERS, *_UNREAD_SUFFIXES)


def read_field(
    given: Given, what: str, bounds: Bounds, metres_per_unit: float = 1.0, array_name: str = ""
) -> FieldSeries:
    """Open the "temperature" or the "stored energy" of an array or of ``FILE:NAME:UNIT,...``.

    ``bounds`` has the domain's lowest corner and its sides, in metres. An array or an image fills that. Other files
    must cover it, and ``metres_per_unit`` scales those that name no unit. Of a series of stored energies, only the last
    is taken. ``array_name`` is what messages call an array.
    """
    if isinstance(given, (str, Path)):
        path, naming = split_field_source(str(given))
        request = Request.parse(what, path, naming)
        frames = _list_frames(path, request)
    else:
        request = Request(what, array_name or f"the array of {_OPTIONS[what]}", unit=UNITS[what][0])
        frames = hold(field_from_array(np.array(as_real_array(given, request.source)), request.source))

    n_listed = len(frames)
    if what == "stored energy":
        frames = frames[-1:]
    with reporting_damage(request.source):
        first = frames[0].read()
    unit = request.find_unit(first.name, first.unit)
    placement = place_field(first, request, bounds, metres_per_unit)

    times = None
    if len(frames) > 1:
        seconds_per_unit = request.time_unit.factor if request.time_unit else 1.0
        times = seconds_per_unit * np.array([frame.time for frame in frames])
    series = FieldSeries(request.source, what, times, frames, unit or UNITS[what][0], placement, bounds)
    series.keep(0, first)
    if what == "stored energy" and not unit:
        _check_energy_is_plausible(series.values(0).max(), first.name, request)
    _report(series, first, n_listed)
    return series


def field_on_nodes(values: object, what: str, mesh: Mesh) -> FieldSeries:
    """Return the field that has these values in SI units at the nodes of a mesh, and is linear between them."""
    source = _OPTIONS[what]
    values = np.array(select_node_rows(as_real_array(values, source), mesh, source)).ravel()
    if isinstance(mesh, Box):
        grid = Grid(mesh.shape, mesh.bounds[0] - mesh.steps / 2, mesh.steps, at_points=True)
        nodal = Field(grid, values.reshape(*mesh.shape[:-1], -1, order="F"))
    else:
        nodal = Field(Cells(mesh.points, [Block(_SIMPLICES[mesh.dim], mesh.cells)], at_points=True), values)

    series = FieldSeries(source, what, None, hold(nodal), UNITS[what][0], Placement(1.0), mesh.bounds)
    series.keep(0, nodal)
    return series


def _list_frames(path: Path, request: Request) -> list[Frame]:
    """Return the fields of a file in the order of their times. They can be read from any working directory."""
    suffix = path.suffix.lower()
    if suffix not in _SERIES_READERS or not path.is_file():  # A series need not fit in memory.
        require_file(path)
    if suffix in _FIELD_READERS:
        return [Frame(None, partial(_FIELD_READERS[suffix], path.absolute(), request))]
    if suffix not in _SERIES_READERS:
        refuse_unreadable(path, _OPTIONS[request.what])
        raise InputError(f"{path} is of no format for fields: use {', '.join([*_FIELD_READERS, *_SERIES_READERS])}")

    with reporting_damage(request.source):
        frames = _SERIES_READERS[suffix](path.absolute(), request)
    if not frames:
        raise InputError(f"{path} lists no field")
    if len(frames) == 1:
        return frames

    times = np.array([frame.time for frame in frames], dtype=float)
    if not np.isfinite(times).all() or len(np.unique(times)) < len(times):
        raise InputError(f"{path} has {len(frames)} fields, but does not give each a time of its own")
    return [frames[k] for k in np.argsort(times)]


def _check_energy_is_plausible(largest: float, name: str, request: Request) -> None:
    """Raise if values without a unit look like another measure, such as a density of dislocations, or like MJ/m³."""
    if largest and not MIN_USUAL_ENERGY <= largest <= MAX_USUAL_ENERGY:
        raise InputError(
            f"{request.source} reaches {largest:.3g}, which does not look like a stored energy in J/m3. "
            f"{request.advise_unit(name)}"
        )


def _report(series: FieldSeries, first: Field, n_listed: int) -> None:
    """Log which array was read, in which unit, and where it lies."""
    array = f"'{first.name}' as " if first.name else ""
    size = " × ".join(map(str, first.values.shape))
    places = "points" if first.geometry.at_points else "cells"
    extent = describe_box(series.placement.to_run(first.geometry.extents[-1]))
    text = f"{series.source}: {array}the {series.what} in {series.unit.name}, on {size} {places} over {extent}"
    if series.times is not None:
        text += f", at {len(series)} times from {series.times[0]:g} to {series.times[-1]:g} s"
    elif n_listed > 1:
        text += f", at the last of its {n_listed} times"
    log_input(text)
