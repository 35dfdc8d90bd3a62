"""The voxels and orientations of DREAM.3D 6 and DREAM3D-NX."""

from pathlib import Path

import numpy as np

from ...parallel.limits import require_memory
from ..formats import chosen_field
from ..hdf5 import h5py
from ..orientations import Orientations, commonest, from_radians, grain_means, main_crystal
from .labels import Voxels

_GRAIN_IDS = ("featureids", "grainids")
_CRYSTALS = {1: "cubic", 0: "hexagonal"}
# DREAM.3D's codes. That of the metre is left out: files have it when nobody has set a unit.
_UNITS = {4: "pm", 5: "nm", 6: "µm", 7: "mm", 8: "cm", 9: "dm", 21: "Å", 23: "in"}


def _labels(file: h5py.File, path: Path, field: str | None) -> list:
    """The array of grain ids, and its shape, spacing and origin. DREAM.3D 6 keeps a container's geometry in a group
    beside its data, and DREAM3D-NX in its attributes."""
    found: dict[str, list] = {}

    def look(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iu" and name.count("/") >= 3:
            container = item.parent.parent
            old = container.get("_SIMPL_GEOMETRY", {})
            geometry = [
                old[key][()] if key in old else container.attrs.get(f"_{key}")
                for key in ("DIMENSIONS", "SPACING", "ORIGIN")
            ]
            if geometry[1] is not None and item.shape == (*geometry[0][::-1], 1):
                found[name.partition("/")[2]] = [item, *geometry]

    file.visititems(look)
    arrays = [name for name in found if field or name.lower().endswith("ids")]
    return found[chosen_field(path, arrays, field, _GRAIN_IDS)]


def read_dream3d(path: Path, field: str | None) -> Voxels:
    with h5py.File(path, "r") as file:
        item, shape, spacing, origin = _labels(file, path, field)
        require_memory(24 * item.size, f"reading {path}")
        container = item.parent.parent
        code = np.ravel(container.get("_SIMPL_GEOMETRY", container).attrs.get("Units", -1))[0]
        # Single precision is widened through its shortest decimals, so that 0.8 stays 0.8.
        spacing, origin = (values.astype(str).astype(float) for values in (spacing, origin))
        return Voxels.of_file(item[()].ravel(), shape, spacing, origin, unit=_UNITS.get(code), has_void=True)


def dream3d_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations | None:
    """The grains' own, or else the means of their voxels'. A voxel of phase 0 was not indexed, and does not count."""
    source = str(path)
    with h5py.File(path, "r") as file:
        labels = _labels(file, path, field)[0]
        label, cells = labels[()].ravel(), labels.parent
        groups = [group for group in cells.parent.values() if isinstance(group, h5py.Group)]
        ids = np.unique(label[label > 0])

        def of_grains(*names: str) -> np.ndarray | None:
            """An array with a row for each id. After cropping, it also has rows for grains that are gone."""
            arrays = [group[name] for name in names for group in groups if name in group and group[name].ndim == 2]
            usual = labels.name.rpartition("/")[2].lower() in _GRAIN_IDS
            fitting = [array for array in arrays if len(array) == ids[-1] + 1 or usual and len(array) > ids[-1]]
            return min(fitting, key=len)[()][ids] if fitting else None

        phase = cells["Phases"][()].ravel() if "Phases" in cells else np.ones(len(label), dtype=int)
        indexed = (label > 0) & (phase > 0)
        grain, listed = np.searchsorted(ids, label[indexed]), of_grains("Phases")
        materials = commonest(grain, phase[indexed], len(ids)) if listed is None else listed.ravel()
        angles, turns = of_grains("AvgEulerAngles", "EulerAngles"), of_grains("AvgQuats")
        if angles is None and turns is None and "EulerAngles" not in cells:
            return None
        structures, other = (
            [group["CrystalStructures"] for group in groups if "CrystalStructures" in group],
            materials < 1,
        )
        if crystal is None and structures:
            crystal, other[materials > 0] = main_crystal(
                source, structures[0][()].ravel()[materials[materials > 0]], _CRYSTALS
            )
        if angles is not None:
            values, descriptor = from_radians(source, angles.astype(float))
        elif turns is not None:  # the scalar comes last, and the sense is the opposite of ours
            values, descriptor = turns[:, [3, 0, 1, 2]] * [1.0, -1, -1, -1], "quaternions"
            values /= np.linalg.norm(values, axis=1, keepdims=True)
        else:
            values, descriptor = from_radians(source, cells["EulerAngles"][()].reshape(-1, 3)[indexed].astype(float))
            values = grain_means(source, values, grain, len(ids), crystal)
            descriptor = f"the means of the voxels' {descriptor}"
    values[other] = np.nan
    return Orientations(source, values, descriptor, [str(number) for number in ids], crystal, materials, has_void=True)
