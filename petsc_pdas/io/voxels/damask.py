"""Read the orientations in DAMASK's material.yaml, whose n-th material is the label n of a grid."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..orientations import Orientations, find_main_crystal
from ..text.decoding import read_text, read_text_head

MATERIAL_FILE = "material.yaml"
_LATTICE_CODES = {"cF": 1, "cI": 1, "hP": 2}  # any other lattice has the code 0
_CRYSTALS = {1: "cubic", 2: "hexagonal"}
_UNIT_LENGTH_TOLERANCE = 2e-3  # by which a rounded quaternion may be off


def find_material_file(grid: Path) -> Path | None:
    """Return the material.yaml beside a DAMASK grid, or None if there is none or the file is no such grid."""
    path = grid.with_name(MATERIAL_FILE)
    if grid.suffix.lower() == ".vti" and path.is_file() and 'Name="material"' in read_text_head(grid):
        return path
    return None


def parse_yaml(text: str) -> Any:
    """Return the content of a YAML document. A number such as 1.0e9, whose exponent has no sign, stays a string."""
    import yaml

    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def read_damask_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations:
    """Read the orientation of each material, which must be a single grain."""
    return find_orientations(path, parse_yaml(read_text(path)), crystal)


def find_orientations(path: Path, content: Any, crystal: str | None) -> Orientations:
    """Return the orientations in the ``content`` of a material.yaml, which came from ``path``."""
    if not isinstance(content, dict) or not content.get("material"):
        raise InputError(f"{path} is not DAMASK's {MATERIAL_FILE}: it lists no material")
    if any(len(material["constituents"]) != 1 for material in content["material"]):
        raise InputError(f"{path} has a material with several constituents, which is no single grain")

    grains = [material["constituents"][0] for material in content["material"]]
    values = np.array([grain["O"] for grain in grains], dtype=float)
    phases = [grain["phase"] for grain in grains]
    lengths = np.linalg.norm(values, axis=1, keepdims=True)
    if values.shape[1] != 4 or not np.allclose(lengths, 1, atol=_UNIT_LENGTH_TOLERANCE):
        raise InputError(f"{path} has an orientation O that is no unit quaternion")

    definitions = content.get("phase") or {}
    lattices = [(definitions.get(phase) or {}).get("lattice") for phase in phases]
    if crystal is None and any(lattices):
        codes = np.array([_LATTICE_CODES.get(str(lattice), 0) for lattice in lattices])
        crystal, has_other_crystal = find_main_crystal(str(path), codes, _CRYSTALS)
        values[has_other_crystal] = np.nan

    ids = [str(k) for k in range(len(grains))]
    materials = np.unique(phases, return_inverse=True)[1]
    return Orientations(str(path), values / lengths, f"quaternions from {path.name}", ids, crystal, materials)
