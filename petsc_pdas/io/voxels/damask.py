"""The orientations in DAMASK's material.yaml, whose n-th material is the label n of a grid."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ..orientations import Orientations, main_crystal
from ..text.decoding import read_text, text_head

MATERIALS = "material.yaml"
_FAMILIES = {"cF": 1, "cI": 1, "hP": 2}


def materials_beside(grid: Path) -> Path | None:
    path = grid.with_name(MATERIALS)
    return path if grid.suffix.lower() == ".vti" and path.is_file() and 'Name="material"' in text_head(grid) else None


def damask_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations:
    import yaml

    content = yaml.load(read_text(path), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    if not isinstance(content, dict) or not content.get("material"):
        raise InputError(f"{path} is not DAMASK's {MATERIALS}: it lists no material")
    if any(len(material["constituents"]) != 1 for material in content["material"]):
        raise InputError(f"{path} has a material with several constituents, which is no single grain")
    grains = [material["constituents"][0] for material in content["material"]]
    values, phases = np.array([grain["O"] for grain in grains], dtype=float), [grain["phase"] for grain in grains]
    lengths = np.linalg.norm(values, axis=1, keepdims=True)
    if values.shape[1] != 4 or not np.allclose(lengths, 1, atol=2e-3):
        raise InputError(f"{path} has an orientation O that is no unit quaternion")
    lattices = [((content.get("phase") or {}).get(phase) or {}).get("lattice") for phase in phases]
    if crystal is None and any(lattices):
        families = np.array([_FAMILIES.get(str(lattice), 0) for lattice in lattices])
        crystal, other = main_crystal(str(path), families, {1: "cubic", 2: "hexagonal"})
        values[other] = np.nan
    ids, materials = [str(k) for k in range(len(grains))], np.unique(phases, return_inverse=True)[1]
    return Orientations(str(path), values / lengths, f"quaternions from {path.name}", ids, crystal, materials)
