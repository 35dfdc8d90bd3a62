"""Neper's files: the voxels of a .tesr, and the orientations in a .tesr, .tess or .msh."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...errors import InputError, notify
from ...physics.crystals import from_euler, from_rodrigues, quaternions
from ..orientations import Orientations, grain_means
from .labels import Voxels

_WHOLE_NUMBERS = {"binary8": "u1", "binary16": "<u2", "binary16_big": ">u2", "binary16*": ">u2", "binary32": "<u4",
                  "binary32_big": ">u4", "binary32*": ">u4", "binary": "u1"}  # fmt: skip
# The versions from which Neper calls the usual convention "passive". Before them, it called it "active".
_PASSIVE_SINCE = {".tess": (3, 5), ".tesr": (2, 2), ".msh": (2, 3)}
_CRYSTALS = {"cubic": "cubic", "m-3m": "cubic", "hexagonal": "hexagonal", "6/mmm": "hexagonal"}
_DESCRIPTORS = {  # the numbers in each, and its name
    "rodrigues": (3, "Rodrigues vectors"), "quaternion": (4, "quaternions"), "axis-angle": (4, "axes and angles"),
    "rotmat": (9, "rotation matrices"), "euler-bunge": (3, "Euler angles in degrees"),
    "euler-kocks": (3, "Kocks's Euler angles in degrees"), "euler-roe": (3, "Roe's Euler angles in degrees"),
}  # fmt: skip


class _Raster:
    """A .tesr file: a head of text, and then sections that may be binary or lie in other files."""

    def __init__(self, path: Path) -> None:
        self.path, self.content = path, path.read_bytes()
        head = re.split(rb"\*\*(?:ori)?data\b", self.content, maxsplit=1)[0].decode("ascii", "replace")
        head = re.sub(r"(?<=binary\d\d)\*", "_big", head)
        self.fields = {name: text.split() for name, text in re.findall(r"\*(\w+)([^*]*)", head)}
        dim, *general = self.fields["general"]
        self.shape, self.spacing = np.array(general[: 2 * int(dim)], dtype=float).reshape(2, -1)
        self.count = int(self.shape.prod())

    def section(self, name: str, has_descriptor: bool = False) -> tuple[str, str, bytes] | None:
        """Its descriptor, its encoding and all that follows. Format 2.0 names one encoding, after its version."""
        descriptor = rb"\s+(\S+)" if has_descriptor else b"()"
        pattern = rb"\*\*%s\b%s(?:\s+(ascii|binary[\w*]*))?[ \t]*\r?\n?" % (name.encode(), descriptor)
        if not (found := re.search(pattern, self.content)):
            return None
        data = self.content[found.end() :]
        if beside := re.match(rb"\s*\*file\s+(\S+)", data):
            data = (self.path.parent / beside[1].decode()).read_bytes()
        encoding = found[2].decode() if found[2] else [*self.fields["format"][1:], "binary"][0]
        return found[1].decode(), encoding, data

    def whole_numbers(self, name: str) -> np.ndarray | None:
        if not (section := self.section(name)):
            return None
        _, encoding, data = section
        if encoding == "ascii":
            return np.array(data.partition(b"*")[0].split(), dtype=np.int64)
        return np.frombuffer(data, _WHOLE_NUMBERS[encoding], self.count).astype(np.int64)

    def labels(self) -> np.ndarray:
        values = self.whole_numbers("data")
        if values is None and self.section("oridata"):
            raise InputError(f"{self.path} has orientations but no grains, as a raw EBSD scan does: segment it first")
        if values is None:
            raise ValueError("it has no **data")
        # The voxels count the cells from 1, whatever their ids.
        return np.array([0, *self.fields["id"]], dtype=np.int64)[values] if "id" in self.fields else values

    def real_numbers(self, encoding: str, data: bytes, width: int) -> np.ndarray:
        """The encoding does not tell single from double precision, but the place where the data ends does."""
        if encoding == "ascii":
            return np.array(data.partition(b"*")[0].split(), dtype=float).reshape(self.count, width)
        for size in (8, 4):
            end = size * width * self.count
            if end <= len(data) and re.match(rb"\s*(\*\*|\Z)", data[end:]):
                return np.frombuffer(data, f"<f{size}", width * self.count).astype(float).reshape(-1, width)
        raise ValueError("**oridata has no orientation for each voxel")


def read_tesr(path: Path, field: str | None) -> Voxels:
    raster = _Raster(path)
    origin = np.array(raster.fields.get("origin", 0 * raster.shape), dtype=float)
    return Voxels.of_file(raster.labels(), raster.shape, raster.spacing, origin, has_void=True)


def neper_orientations(path: Path, field: str | None, crystal: str | None) -> Orientations | None:
    """The grains' own, or else the means of their voxels'."""
    suffix, text = path.suffix.lower(), path.read_bytes().decode("latin-1")

    def words(pattern: str) -> list[str]:
        found = re.search(pattern, text)
        return found[1].split() if found else []

    if suffix == ".msh":
        version, symmetry = words(r"\$MeshVersion([^$]*)"), words(r"\$ElsetCrySym([^$]*)")
        section, groups = words(r"\$ElsetOrientations([^$]*)")[1:], words(r"\$Groups([^$]*)")[3::2]
    else:
        version, symmetry = words(r"\*\*format([^*]*)"), words(r"\*crysym([^*]*)")
        section, groups = words(r"\s\*ori\s([^*]*)"), words(r"\s\*group\s([^*]*)")
    raster = _Raster(path) if suffix == ".tesr" and not section else None
    of_voxels = raster and raster.section("oridata", has_descriptor=True)
    if not section and not of_voxels:
        return None
    name, _, convention = (of_voxels or section)[0].partition(":")
    if name not in _DESCRIPTORS:
        raise InputError(f"{path} gives orientations as '{name}': save it with -oridescriptor rodrigues")
    if crystal is None and not set(symmetry) <= set(_CRYSTALS):
        raise InputError(
            f"{path} has the crystal symmetry {' '.join(symmetry)}, and only cubic (m-3m) and hexagonal (6/mmm) are "
            "known here: -crystal cubic or -crystal hexagonal treats its grains as one of those"
        )
    crystal = crystal or next(map(_CRYSTALS.get, symmetry), None)
    (width, descriptor), recent = _DESCRIPTORS[name], tuple(map(int, (version or ["0"])[0].split(".")))
    sense = [1, -1, -1, -1] if convention == ("active" if recent >= _PASSIVE_SINCE[suffix] else "passive") else 1
    if raster and of_voxels:
        label, defined = raster.labels(), raster.whole_numbers("oridef")
        used, numbers = (label > 0) & (True if defined is None else defined > 0), np.unique(label[label > 0])
        turns = _quaternions(name, raster.real_numbers(*of_voxels[1:], width)[used]) * sense
        values = grain_means(str(path), turns, np.searchsorted(numbers, label[used]), len(numbers), crystal)
        ids, descriptor = [str(number) for number in numbers], f"the means of the voxels' {descriptor}"
    else:
        rows = np.array(section[1:]).reshape(-1, width + (suffix == ".msh"))
        ids = rows[:, 0].tolist() if suffix == ".msh" else words(r"\s\*id\s([^*]*)")
        ids, values = ids or [str(k + 1) for k in range(len(rows))], _quaternions(name, rows[:, -width:].astype(float))
        if len(ids) != len(values):
            raise ValueError(f"there are {len(values)} for {len(ids)} cells")
        values = values * sense
    if len(set(groups)) > 1:
        notify(
            f"the {len(set(groups))} groups of {path} are taken as one material. If they are not, give -orientations a "
            "table with a column headed 'material'"
        )
    return Orientations(str(path), values, descriptor, ids, crystal, has_void=True)


def _quaternions(name: str, values: np.ndarray) -> np.ndarray:
    if name == "rodrigues":
        return from_rodrigues(values)
    if name == "quaternion":
        return values / np.linalg.norm(values, axis=1, keepdims=True)
    if name == "axis-angle":
        axes = values[:, :3] / np.linalg.norm(values[:, :3], axis=1, keepdims=True)
        return quaternions(Rotation.from_rotvec(axes * np.radians(values[:, 3:])))
    if name == "rotmat":
        return quaternions(Rotation.from_matrix(values.reshape(-1, 3, 3)).inv())
    return from_euler(values, name.removeprefix("euler-"))
