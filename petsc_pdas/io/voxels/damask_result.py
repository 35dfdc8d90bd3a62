"""Read the result (.hdf5) of DAMASK's grid solver: its datasets by voxel, its grains and their last orientations.

A dataset lies at INCREMENT/KIND/LABEL/FIELD/NAME, where KIND is phase or homogenization, and has a row for each voxel
of that LABEL. cell_to/KIND has the label and the row of each voxel, with x running fastest.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError, log_input, notify
from ...parallel.limits import require_memory
from ..hdf5 import h5py
from ..orientations import Orientations, average_orientations
from .damask import find_orientations, parse_yaml
from .labels import BYTES_PER_VOXEL, Voxels
from .vti import XmlFile, read_image_array

_OLDEST_VERSION = 0, 14  # of the file's layout
_NEXT_VERSION = 2, 0
_MAX_STRAIN = 0.05  # of the whole specimen, above which the user hears that its shape is not used


class Result:
    """An open result. ``increments`` has their groups in order."""

    def __init__(self, file: h5py.File, source: str) -> None:
        if "DADF5_version_major" not in file.attrs:
            raise InputError(f"{source} is no result of DAMASK 3. Save the array that you want with numpy.save")
        version = tuple(int(file.attrs[f"DADF5_version_{part}"]) for part in ("major", "minor"))
        if not _OLDEST_VERSION <= version < _NEXT_VERSION or "cells" not in file["geometry"].attrs:
            raise InputError(
                f"{source} is not from DAMASK's grid solver, or has another layout than DADF5 0.14 or 1: write a file "
                "for ParaView with damask.Result.export_VTK, and give that"
            )

        numbers = sorted(int(match[1]) for name in file if (match := re.fullmatch(r"increment_(\d+)", name)))
        if not numbers:
            raise InputError(f"{source} has no increment")
        self.increments = [file[f"increment_{number}"] for number in numbers]
        self.file = file
        self.source = source

    def list_datasets(self, increment: h5py.Group) -> dict[str, h5py.Dataset]:
        """Return, for each KIND/FIELD/NAME, the dataset of some label that has voxels."""
        return {
            f"{kind}/{field}/{name}": dataset
            for kind in ("phase", "homogenization")
            for label in increment.get(kind, {}).values()
            for field, group in label.items()
            for name, dataset in group.items()
            if len(dataset)
        }

    def place(self, kind: str, read_rows: Callable[[str], np.ndarray]) -> np.ndarray:
        """Return a row for each voxel, with x fastest. ``read_rows`` gives the rows of a phase or a homogenization."""
        mapping = self.file["cell_to"][kind]
        require_memory(4 * BYTES_PER_VOXEL * mapping.size, f"reading {self.source}")
        if mapping.size != len(mapping):
            raise InputError(f"{self.source} has several constituents in a voxel, which is then no single grain")

        cells = mapping[()].ravel()
        labels, label_of_voxel = np.unique(cells["label"], return_inverse=True)
        parts = [read_rows(label.decode())[cells["entry"][label_of_voxel == k]] for k, label in enumerate(labels)]
        by_label = np.concatenate(parts)
        values = np.empty_like(by_label)
        values[np.argsort(label_of_voxel, kind="stable")] = by_label
        return values

    def as_voxels(self, values: np.ndarray) -> Voxels:
        """Return one value for each voxel on the undeformed grid. Its unit is left open, as that of a .vti is."""
        geometry = self.file["geometry"].attrs
        return Voxels.from_file(values, geometry["cells"], geometry["size"] / geometry["cells"], geometry["origin"])

    def read_input(self, description: str) -> bytes | None:
        """Return the solver's input file whose description starts with this pattern, unless there is not just one."""
        found = [
            item
            for item in self.file.get("setup", {}).values()
            if isinstance(item, h5py.Dataset) and re.match(description, read_attribute(item, "description"))
        ]
        return bytes(np.ravel(found[0][()])[0]) if len(found) == 1 else None

    def read_material(self) -> dict | None:
        """Return the content of the material.yaml that the solver read, or None if the file lacks it."""
        content = self.read_input("(material|main) configuration")
        return parse_yaml(content.decode()) if content else None

    def read_grains(self) -> Voxels:
        """Return the number of each voxel's material, from the grid that the solver read."""
        content = self.read_input("geometry definition")
        if not content or b"<ImageData" not in content:
            raise InputError(f"{self.source} does not hold its grid as a .vti: give the grid's own file to -initial")
        return read_image_array(XmlFile(Path(self.source), content), "material")


def read_attribute(dataset: h5py.Dataset, name: str) -> str:
    """Return an attribute that is text, or an empty string if there is none."""
    value = dataset.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)


def read_result_grains(path: Path, field: str | None) -> Voxels:
    """Read the grains on the undeformed grid, and warn if the specimen's shape has since changed much."""
    with h5py.File(path, "r") as file:
        result = Result(file, str(path))
        voxels = result.read_grains()
        strain = _measure_strain(result)
    log_input(f"{path}: DAMASK's grid is periodic, but the run is so only with -periodic")
    if strain > _MAX_STRAIN:
        notify(f"{path} is strained by {strain:.0%}, but its grains are taken with their shapes from before that")
    return voxels


def _measure_strain(result: Result) -> float:
    """Return the largest relative change of a length of the whole periodic box, by the last increment."""
    geometry = result.file["geometry"].attrs
    displacements = result.increments[-1].get("geometry/u_n")
    if displacements is None:
        return 0.0
    cells = geometry["cells"].astype(int)
    ends_of_edges = cells * np.cumprod([1, *(cells[:2] + 1)])
    gradient = (displacements[ends_of_edges] - displacements[0]) / geometry["size"][:, None]
    return float(np.abs(np.linalg.svd(np.eye(3) + gradient, compute_uv=False) - 1).max())


def read_result_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations | None:
    """Read each grain's mean orientation in the last increment, or else the one that it began with."""
    with h5py.File(path, "r") as file:
        result = Result(file, str(path))
        material = result.read_material()
        if material is None:
            return None
        initial = find_orientations(path, material, crystal)

        phases = result.increments[-1]["phase"]
        names = np.unique(file["cell_to/phase"]["label"])
        if not all(f"{name.decode()}/mechanical/O" in phases for name in names):
            notify(f"{path} lacks the output O, so its grains get the orientations from before the deformation")
            return initial
        by_voxel = result.place("phase", lambda name: phases[name]["mechanical/O"][()])
        labels = result.read_grains().labels.ravel(order="F").astype(int)

    present, grain_of_voxel = np.unique(labels, return_inverse=True)
    values = initial.values.copy()
    values[present] = average_orientations(str(path), by_voxel, grain_of_voxel, len(present), initial.crystal)
    values[np.isnan(initial.values)] = np.nan  # these are of another crystal
    return replace(initial, values=values, descriptor="the means of the voxels' quaternions in the last increment")
