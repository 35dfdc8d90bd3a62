"""Which reader serves a file of voxels, or one that holds the grains' orientations."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...errors import InputError
from ..export.grain_table import is_grain_table, table_beside, table_orientations
from ..orientations import Orientations
from ..text.decoding import require_file
from .damask import damask_orientations, materials_beside
from .dream3d import dream3d_orientations, read_dream3d
from .labels import Voxels
from .legacy_vtk import holds_vtk_voxels, read_legacy_vtk
from .moose import is_moose_ebsd, moose_orientations, read_moose_ebsd
from .neper import neper_orientations, read_tesr
from .vti import read_vti

T = TypeVar("T")
# By suffix, or by a name that ``_format`` gives. A reader takes the path and -initial_field, and returns ``Voxels``.
_VOXELS = {".vti": read_vti, ".tesr": read_tesr, ".dream3d": read_dream3d, "VTK": read_legacy_vtk,
           "MOOSE EBSD": read_moose_ebsd}  # fmt: skip
_ORIENTATIONS = {".tess": neper_orientations, ".tesr": neper_orientations, ".msh": neper_orientations,
                 ".dream3d": dream3d_orientations, "MOOSE EBSD": moose_orientations,
                 ".yaml": damask_orientations, ".yml": damask_orientations, "export": table_orientations}  # fmt: skip


def _format(path: Path) -> str:
    """The suffix, unless only the content can tell."""
    suffix = path.suffix.lower()
    if suffix == ".vtk":
        return "VTK" if holds_vtk_voxels(path) else suffix
    if suffix == ".csv" and is_grain_table(path):
        return "export"
    return "MOOSE EBSD" if suffix not in {*_VOXELS, *_ORIENTATIONS, ".py"} and is_moose_ebsd(path) else suffix


def _checked(path: Path, read: Callable[[], T], fault: str) -> T:
    require_file(path)
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # parsers and decoders raise many kinds
        raise InputError(f"{fault}: {error}") from None


def held_voxels(path: Path, field: str | None) -> Voxels | None:
    """None for a file of another kind."""
    if (kind := _format(path)) not in _VOXELS:
        return None
    return _checked(path, lambda: _VOXELS[kind](path, field), f"{path} is damaged, or is no {kind} file")


def _with_orientations(path: Path) -> Path:
    """The file itself, unless one beside it has them."""
    if path.is_file() and is_grain_table(table := table_beside(path)):
        return table
    return path.is_file() and materials_beside(path) or path


def may_hold_orientations(path: Path) -> bool:
    return _format(_with_orientations(path)) in _ORIENTATIONS


def held_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations | None:
    """None if the file has none. A ``crystal`` overrides the file's own."""
    if (kind := _format(path := _with_orientations(path))) not in _ORIENTATIONS:
        return None
    return _checked(path, lambda: _ORIENTATIONS[kind](path, field, crystal), f"the orientations in {path} are damaged")
