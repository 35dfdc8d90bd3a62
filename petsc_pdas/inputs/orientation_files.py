"""The orientations that the files of Neper and DREAM.3D hold."""

import re
from pathlib import Path

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from ..crystals import CRYSTALS, from_bunge, quaternions, rotations, symmetries
from ..errors import InputError, notify
from ..text import require_file
from .microstructures import dream3d_labels
from .orientations import Orientations

# The versions from which Neper calls the usual convention "passive". Before them, it called it "active".
_PASSIVE_SINCE = {".tess": (3, 5), ".tesr": (2, 2), ".msh": (2, 3)}
_DREAM3D_CRYSTALS = {0: "hexagonal", 1: "cubic"}
HOLDERS = (*_PASSIVE_SINCE, ".dream3d")


def held_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations | None:
    """None if the file has none. A ``crystal`` overrides the file's own."""
    require_file(path)
    try:
        return _of_dream3d(path, field, crystal) if path.suffix.lower() == ".dream3d" else _of_neper(path)
    except InputError:
        raise
    except Exception as error:  # parsers raise many kinds
        raise InputError(f"the orientations in {path} are damaged: {error}") from None


def _of_neper(path: Path) -> Orientations | None:
    suffix, text = path.suffix.lower(), path.read_bytes().decode("latin-1")

    def words(pattern: str) -> list[str]:
        found = re.search(pattern, text)
        return found[1].split() if found else []

    if suffix == ".msh":
        version, crystal = words(r"\$MeshVersion([^$]*)"), words(r"\$ElsetCrySym([^$]*)")
        if not (section := words(r"\$ElsetOrientations([^$]*)")):
            return None
        descriptor, rows = section[1], np.array(section[2:]).reshape(int(section[0]), -1)
        ids, values = rows[:, 0].tolist(), rows[:, 1:].astype(float)
    else:
        version, crystal = words(r"\*\*format([^*]*)"), words(r"\*crysym([^*]*)")
        if not (section := words(r"\s\*ori\s([^*]*)")):
            return None
        count = int(words(r"\*\*cell([^*]*)")[0])
        ids = words(r"\s\*id\s([^*]*)") or [str(k + 1) for k in range(count)]
        descriptor, values = section[0], np.array(section[1:], dtype=float).reshape(count, -1)
    name, _, convention = descriptor.partition(":")
    recent = tuple(map(int, (version or ["0"])[0].split("."))) >= _PASSIVE_SINCE[suffix]
    turns = _neper_rotations(path, name, values)
    turns = turns.inv() if convention == ("active" if recent else "passive") else turns
    return Orientations(str(path), quaternions(turns), ids, next((c for c in crystal if c in CRYSTALS), None), True)


def _neper_rotations(path: Path, name: str, values: np.ndarray) -> Rotation:
    if name == "rodrigues":
        return rotations(np.column_stack([np.ones(len(values)), values]))
    if name == "quaternion":
        return rotations(values)
    if name == "axis-angle":
        return Rotation.from_rotvec(
            values[:, :3] * np.radians(values[:, 3:]) / np.linalg.norm(values[:, :3], axis=1)[:, None]
        )
    if name == "rotmat":
        return Rotation.from_matrix(values.reshape(-1, 3, 3)).inv()
    offsets = {"euler-bunge": (0, 0, 0), "euler-kocks": (90, 0, 90), "euler-roe": (90, 0, -90)}
    if name not in offsets:
        raise InputError(f"{path} gives orientations as '{name}': save it with -oridescriptor rodrigues")
    return Rotation.from_euler("ZXZ", values * (1, 1, -1 if name == "euler-kocks" else 1) + offsets[name], degrees=True)


def _of_dream3d(path: Path, field: str | None, crystal: str | None) -> Orientations | None:
    """The grains' own angles, or else the mean of their voxels'."""
    with h5py.File(path, "r") as file:
        labels = dream3d_labels(file, path, field)[0]
        label, cells = labels[()].ravel(), labels.parent
        groups = [group for group in cells.parent.values() if isinstance(group, h5py.Group)]
        structures = next(
            (group["CrystalStructures"][()].ravel() for group in groups if "CrystalStructures" in group), None
        )
        ids, first = np.unique(label, return_index=True)
        ids, first, other = ids[ids > 0], first[ids > 0], np.zeros(0, dtype=int)
        if crystal is None and structures is not None and "Phases" in cells:
            crystal, other = _main_crystal(path, structures[cells["Phases"][()].ravel()[first]])
        arrays = (group.get(name) for name in ("AvgEulerAngles", "EulerAngles") for group in groups)
        angles = next((array for array in arrays if array is not None and array.shape == (label.max() + 1, 3)), None)
        if angles is not None:
            values = from_bunge(angles[()][ids])
        elif "EulerAngles" in cells:
            notify(f"{path} has orientations only for voxels: each grain gets their mean")
            values = _means(from_bunge(cells["EulerAngles"][()].reshape(-1, 3)[label > 0]), label[label > 0], crystal)
        else:
            return None
    values[other] = np.nan
    return Orientations(str(path), values, [str(number) for number in ids], crystal, True)


def _main_crystal(path: Path, structures: np.ndarray) -> tuple[str, np.ndarray]:
    """The commonest of the grains' structures, and which grains have another."""
    main = max(_DREAM3D_CRYSTALS, key=lambda code: np.count_nonzero(structures == code))
    other = structures != main
    if other.all():
        raise InputError(f"the grains of {path} are neither cubic nor hexagonal; -crystal treats them as if they were")
    if other.any():
        notify(
            f"{other.sum()} of the {len(other)} grains of {path} are not {_DREAM3D_CRYSTALS[main]}, so all their "
            "boundaries count as high-angle; -crystal treats all grains alike"
        )
    return _DREAM3D_CRYSTALS[main], other


def _means(values: np.ndarray, label: np.ndarray, crystal: str | None) -> np.ndarray:
    """For each label. A voxel counts with that of its equivalent orientations which is nearest to the grain's mean."""
    _, first, grain = np.unique(label, return_index=True, return_inverse=True)
    means, turns, group = values[first], rotations(values), symmetries(crystal or "cubic")
    for _ in range(2):
        nearest = np.abs(quaternions(turns.inv() * rotations(means[grain])) @ group.T).argmax(axis=1)
        near = quaternions(turns * rotations(group[nearest]))
        near *= np.sign(np.sum(near * means[grain], axis=1, keepdims=True))
        means = np.column_stack([np.bincount(grain, part) for part in near.T])
        means /= np.linalg.norm(means, axis=1, keepdims=True)
    return means
