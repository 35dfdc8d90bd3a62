"""Choose the reader for a file of voxels, or for one that holds the grains' orientations."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...errors import InputError
from ..export.grain_table import grain_table_path, is_grain_table, read_table_orientations
from ..orientations import Orientations
from ..text.decoding import require_file
from .damask import find_material_file, read_damask_orientations
from .damask_result import read_result_grains, read_result_orientations
from .dream3d import read_dream3d, read_dream3d_orientations
from .labels import Voxels
from .legacy_vtk import holds_vtk_voxels, read_legacy_vtk
from .moose import is_moose_ebsd, read_moose_ebsd, read_moose_orientations
from .neper import read_neper_orientations, read_tesr
from .vti import read_vti

T = TypeVar("T")

# The keys are what ``_detect_format`` returns. A reader takes the path and -initial_field, and returns ``Voxels``.
_VOXEL_READERS = {
    ".vti": read_vti,
    ".tesr": read_tesr,
    ".dream3d": read_dream3d,
    ".hdf5": read_result_grains,
    "VTK": read_legacy_vtk,
    "MOOSE EBSD": read_moose_ebsd,
}
# These take -crystal too, and return ``Orientations``, or None if the file has none.
_ORIENTATION_READERS = {
    ".tess": read_neper_orientations,
    ".tesr": read_neper_orientations,
    ".msh": read_neper_orientations,
    ".dream3d": read_dream3d_orientations,
    ".hdf5": read_result_orientations,
    "MOOSE EBSD": read_moose_orientations,
    ".yaml": read_damask_orientations,
    ".yml": read_damask_orientations,
    "export": read_table_orientations,
}


def read_voxels(path: Path, field: str | None) -> Voxels | None:
    """Read a file of voxels, or return None for a file of another kind. ``field`` names the array of labels."""
    kind = _detect_format(path)
    if kind not in _VOXEL_READERS:
        return None
    reader = _VOXEL_READERS[kind]
    return run_reader(path, lambda: reader(path, field), f"{path} is damaged, or is no {kind} file")


def may_hold_orientations(path: Path) -> bool:
    """Tell whether this file, or one beside it, is of a format that can hold orientations."""
    return _detect_format(_find_orientation_file(path)) in _ORIENTATION_READERS


def read_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations | None:
    """Read the grains' orientations from this file or one beside it, or return None if there are none.

    A ``crystal`` overrides the file's own.
    """
    path = _find_orientation_file(path)
    kind = _detect_format(path)
    if kind not in _ORIENTATION_READERS:
        return None
    reader = _ORIENTATION_READERS[kind]
    return run_reader(path, lambda: reader(path, field, crystal), f"the orientations in {path} are damaged")


def _detect_format(path: Path) -> str:
    """Return the suffix, or the format's name where only the content can tell it."""
    suffix = path.suffix.lower()
    if suffix == ".vtk":
        return "VTK" if holds_vtk_voxels(path) else suffix
    if suffix == ".csv" and is_grain_table(path):
        return "export"
    if suffix not in {*_VOXEL_READERS, *_ORIENTATION_READERS, ".py"} and is_moose_ebsd(path):
        return "MOOSE EBSD"
    return suffix


def _find_orientation_file(path: Path) -> Path:
    """Return an export's table or DAMASK's material.yaml, if one lies beside the file, and else the file itself."""
    if not path.is_file():
        return path
    table = grain_table_path(path)
    if is_grain_table(table):
        return table
    return find_material_file(path) or path


def run_reader(path: Path, read: Callable[[], T], complaint: str) -> T:
    """Call ``read``, and turn any other failure into an ``InputError`` that starts with the ``complaint``."""
    require_file(path)
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # parsers and decoders raise many kinds
        raise InputError(f"{complaint}: {error}") from None
