"""Read the voxels and orientations of DREAM.3D 6 and DREAM3D-NX.

DREAM.3D's "phases" are materials, and not the phases of a run. Its phase 0 marks a voxel that was not indexed.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...parallel.limits import require_memory
from ..formats import choose_label_array
from ..hdf5 import h5py
from ..orientations import (
    Orientations,
    average_orientations,
    convert_bunge_angles,
    find_main_crystal,
    find_majority_values,
)
from .labels import BYTES_PER_VOXEL, Voxels

_GRAIN_ID_ARRAYS = ("featureids", "grainids")
_CRYSTALS = {1: "cubic", 0: "hexagonal"}
# These are DREAM.3D's codes. That of the metre is left out, because files have it when nobody has set a unit.
_UNITS = {4: "pm", 5: "nm", 6: "µm", 7: "mm", 8: "cm", 9: "dm", 21: "Å", 23: "in"}


class _VoxelArray(NamedTuple):
    """An array with a value for each voxel, and the geometry of its container."""

    dataset: h5py.Dataset
    shape: np.ndarray
    spacing: np.ndarray
    origin: np.ndarray


def read_dream3d(path: Path, field: str | None) -> Voxels:
    """Read the grain ids of the voxels. ``field`` names their array, if the usual names do not find it."""
    with h5py.File(path, "r") as file:
        return read_voxel_array(path, _find_grain_ids(file, path, field))


def read_voxel_array(path: Path, array: _VoxelArray) -> Voxels:
    """Read one of the arrays that ``find_voxel_arrays`` found. It must have one component."""
    dataset, shape, spacing, origin = array
    require_memory(BYTES_PER_VOXEL * dataset.size, f"reading {path}")

    container = dataset.parent.parent
    geometry = container.get("_SIMPL_GEOMETRY", container)
    unit_code = np.ravel(geometry.attrs.get("Units", -1))[0]

    # Single precision is widened through its shortest decimals, so that 0.8 stays 0.8.
    spacing = spacing.astype(str).astype(float)
    origin = origin.astype(str).astype(float)
    return Voxels.from_file(dataset[()].ravel(), shape, spacing, origin, unit=_UNITS.get(unit_code), has_void=True)


def read_dream3d_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations | None:
    """Read the grains' own orientations, or else average those of their indexed voxels.

    Return None if the file has neither.
    """
    source = str(path)
    with h5py.File(path, "r") as file:
        dataset = _find_grain_ids(file, path, field).dataset
        labels = dataset[()].ravel()
        cell_data = dataset.parent
        groups = [group for group in cell_data.parent.values() if isinstance(group, h5py.Group)]
        ids = np.unique(labels[labels > 0])

        if "Phases" in cell_data:
            voxel_materials = cell_data["Phases"][()].ravel()
        else:
            voxel_materials = np.ones(len(labels), dtype=int)
        indexed = (labels > 0) & (voxel_materials > 0)
        grain_of_voxel = np.searchsorted(ids, labels[indexed])

        listed_materials = _read_grain_array(dataset, groups, ids, "Phases")
        if listed_materials is None:
            materials = find_majority_values(grain_of_voxel, voxel_materials[indexed], len(ids))
        else:
            materials = listed_materials.ravel()

        grain_angles = _read_grain_array(dataset, groups, ids, "AvgEulerAngles", "EulerAngles")
        grain_quaternions = _read_grain_array(dataset, groups, ids, "AvgQuats")
        if grain_angles is None and grain_quaternions is None and "EulerAngles" not in cell_data:
            return None

        structures = [group["CrystalStructures"] for group in groups if "CrystalStructures" in group]
        unoriented = materials < 1
        if crystal is None and structures:
            has_material = materials > 0
            codes = structures[0][()].ravel()[materials[has_material]]
            crystal, has_other_crystal = find_main_crystal(source, codes, _CRYSTALS)
            unoriented[has_material] = has_other_crystal

        if grain_angles is not None:
            values, descriptor = convert_bunge_angles(source, grain_angles.astype(float))
        elif grain_quaternions is not None:
            # The scalar comes last, and the sense is the opposite of ours.
            values = grain_quaternions[:, [3, 0, 1, 2]] * [1.0, -1, -1, -1]
            values /= np.linalg.norm(values, axis=1, keepdims=True)
            descriptor = "quaternions"
        else:
            voxel_angles = cell_data["EulerAngles"]
            values, descriptor = convert_bunge_angles(source, voxel_angles[()].reshape(-1, 3)[indexed].astype(float))
            values = average_orientations(source, values, grain_of_voxel, len(ids), crystal)
            descriptor = f"the means of the voxels' {descriptor}"

    values[unoriented] = np.nan
    return Orientations(source, values, descriptor, [str(number) for number in ids], crystal, materials, has_void=True)


def find_voxel_arrays(file: h5py.File) -> dict[str, _VoxelArray]:
    """Return the arrays of numbers on voxels, by their paths. The last axis of each runs over its components."""
    found: dict[str, _VoxelArray] = {}

    def collect(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and name.count("/") >= 3:
            shape, spacing, origin = _read_geometry(item.parent.parent)
            if spacing is not None and item.shape[:-1] == tuple(shape[::-1]):
                found[name.partition("/")[2]] = _VoxelArray(item, shape, spacing, origin)

    file.visititems(collect)
    return found


def _find_grain_ids(file: h5py.File, path: Path, field: str | None) -> _VoxelArray:
    found = find_voxel_arrays(file)
    integers = [name for name, (dataset, *_) in found.items() if dataset.dtype.kind != "f" and dataset.shape[-1] == 1]
    candidates = [name for name in integers if field or name.lower().endswith("ids")]
    return found[choose_label_array(path, candidates, field, _GRAIN_ID_ARRAYS)]


def _read_geometry(container: h5py.Group) -> list:
    """Return a container's shape, spacing and origin, with None for any that it lacks.

    DREAM.3D 6 keeps them in a group beside the data, and DREAM3D-NX in the container's attributes.
    """
    group = container.get("_SIMPL_GEOMETRY", {})
    keys = "DIMENSIONS", "SPACING", "ORIGIN"
    return [group[key][()] if key in group else container.attrs.get(f"_{key}") for key in keys]


def _read_grain_array(labels: h5py.Dataset, groups: list, ids: np.ndarray, *names: str) -> np.ndarray | None:
    """Return the rows ``ids`` of the shortest array that has one of these names and a row for each id, or None.

    After cropping, such an array also has rows for grains that are gone. A longer array is accepted only if the
    ``labels`` have one of the usual names.
    """
    arrays = [group[name] for name in names for group in groups if name in group and group[name].ndim == 2]
    may_be_longer = labels.name.rpartition("/")[2].lower() in _GRAIN_ID_ARRAYS
    fitting = [array for array in arrays if len(array) == ids[-1] + 1 or (may_be_longer and len(array) > ids[-1])]
    if not fitting:
        return None
    return min(fitting, key=len)[()][ids]
