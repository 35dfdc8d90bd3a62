"""The formats that meshio reads, with a check wherever it is known to lose part of a file."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, notify
from ...mesh.clean import Block, clean_mesh
from ...mesh.mesh import Mesh
from ..formats import chosen_field
from ..text.decoding import read_text
from .gmsh_files import read_med

_SHAPES = {"quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}
_GROUP_FIELDS = ("gmsh:physical", "medit:ref", "cell_tags", "nastran:ref", "tetgen:ref", "cellentityids", "grainid",
                 "grain_id", "grain", "featureids", "material", "subdomain_id")  # fmt: skip
_EXODUS, _NASTRAN = (".e", ".exo", ".ex2"), (".bdf", ".fem", ".nas")
_UNCHECKED = (".f3grid", ".mdpa", ".cgns", ".h5m", ".avs", ".post", ".dato", ".gz")


def read_with_meshio(path: Path, groups: bool, field: str | None, walls: bool) -> Mesh:
    suffix = path.suffix.lower()
    try:
        found = _read_obj(path) if suffix == ".obj" else _read(path)
    except InputError:
        if suffix == ".med":  # meshio fails on families without a group, which gmsh writes
            return read_med(path)
        raise
    _check_nothing_is_lost(path, suffix, found)
    sets: list[dict[str, Any]] = [{}] * len(found.cells)
    if groups or walls:
        with contextlib.nullcontext() if groups else contextlib.suppress(InputError):
            sets = _sets(path, suffix, found, field)
    blocks = []
    for cells, members in zip(found.cells, sets):
        shape = cells.type.rstrip("0123456789")
        if shape == "polyhedron":
            raise InputError(f"{path} has general polyhedra: split them, as ParaView's Tetrahedralize does")
        rows = np.asarray(cells.data, dtype=np.int64)
        blocks.append(Block(_SHAPES.get(shape, shape), cells.dim, rows, members))
    tags = np.asarray(getattr(found, "points_id", np.arange(len(found.points))))
    if hasattr(found, "points_id"):
        blocks = [Block(block.shape, block.dim, tags[block.tags], block.groups) for block in blocks]
    return clean_mesh(str(path), tags, found.points[:, :3], blocks, np.zeros((0, 2), dtype=int))


def _read(path: Path, shown: Path | None = None) -> Any:
    import meshio

    from .. import hdf5  # noqa: F401  (meshio would import h5py without its care)

    chatter = io.StringIO()
    try:
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            found = meshio.read(path)
    except ModuleNotFoundError as error:
        raise InputError(f"reading {path} needs one more package: pip install {error.name}") from None
    except (Exception, SystemExit) as error:  # meshio exits when no reader fits
        cause = " ".join(chatter.getvalue().split()) or str(error) or type(error).__name__
        raise InputError(f"{shown or path} cannot be read as a mesh: {cause}. Save it from gmsh as .msh") from None
    said = " ".join(chatter.getvalue().split())
    if "cannot handle" in said or "doesn't know" in said:
        raise InputError(f"{path} has cells of a type that meshio cannot read: save it from gmsh as .msh")
    if said:
        notify(f"meshio says of {path}: {said}")
    return found


def _read_obj(path: Path) -> Any:
    """meshio wants as many normals as points, misreads indices that count backwards, and drops the groups' names."""
    text = re.sub(r"(?m)^[ \t]*v[tnp]\b.*\n?|#.*", "", read_text(path).replace("\\\n", " "))
    if re.search(r"(?m)^\s*f\b.*\s-\d", text):
        raise InputError(f"{path} has faces with relative (negative) indices: export it with absolute ones")
    if not re.search(r"(?m)^\s*g\b", text):
        text = re.sub(r"(?m)^\s*o\b", "g", text)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.obj")
        copy.write_text(re.sub(r"(?m)^\s*g\b.*", "g", text), "ascii", "replace")
        found = _read(copy, path)
    names = [name.strip() or "default" for name in re.findall(r"(?m)^\s*g\b(.*)", text)] + ["default"]
    found.block_names = [names[numbers[0]] for numbers in found.cell_data.pop("obj:group_ids")]
    return found


def _check_nothing_is_lost(path: Path, suffix: str, found: Any) -> None:
    count, advice = sum(map(len, found.cells)), "Save it from gmsh as .msh"
    if suffix == ".vtu":
        listed = sum(map(int, re.findall(rb"<Piece[^>]*NumberOfCells=[\"'] *(\d+)", path.read_bytes())))
        advice = "It has several pieces: in ParaView, use Clean to Grid and save it again"
    elif suffix in _NASTRAN:
        text = read_text(path)
        listed = len(re.findall(r"(?mi)^C(?:TRIA|QUAD|TETRA|HEXA|PENTA|PYRA|SHEAR)", text))
        count = sum(len(cells) for cells in found.cells if cells.dim > 1)
        if re.search(r"(?mi)^(CORD[12][RCS]|INCLUDE)", text):
            notify(f"{path}: its INCLUDE files and coordinate systems are not used; points are taken as they stand")
    elif suffix in (".dat", ".tec") and len(re.findall(r"(?mi)^\s*ZONE\b", read_text(path))) > 1:
        raise InputError(f"{path} has several zones, and only the first can be read: merge them")
    else:
        listed = count
    if suffix in _UNCHECKED:
        notify(f"{path}: its nodes are taken in the order of the file, whatever their numbers, and from its first zone")
    if count < listed:
        raise InputError(f"{path} lists {listed} cells, but only {count} can be read. {advice}")


def _sets(path: Path, suffix: str, found: Any, field: str | None) -> list[dict[str, Any]]:
    """For each block of cells, the rows of it that are in each group."""
    blocks = range(len(found.cells))
    arrays = {
        name: [np.ravel(part) for part in parts]
        for name, parts in found.cell_data.items()
        if all(np.size(p) == len(c) and np.all(np.round(p) == p) for p, c in zip(parts, found.cells))
    }
    names = _exodus_blocks(path) if suffix in _EXODUS else getattr(found, "block_names", None)
    if names and field is None:
        return [{name: slice(None)} for name in names]
    named = {name: parts for name, parts in found.cell_sets.items() if not name.startswith("gmsh:")}
    if field is None and (named or not arrays):
        return [{name: parts[k] for name, parts in named.items() if parts[k] is not None} for k in blocks]
    numbers, families = arrays[chosen_field(path, list(arrays), field, _GROUP_FIELDS)], getattr(found, "cell_tags", {})
    sets: list[dict[str, Any]] = [{} for _ in blocks]
    for members, values in zip(sets, numbers):
        order = np.argsort(values, kind="stable")
        distinct, first = np.unique(values[order], return_index=True)
        for number, rows in zip(distinct.astype(int), np.split(order, first[1:])):
            for name in families.get(number) or [str(number)]:
                members[name] = np.r_[members.get(name, rows[:0]), rows]
    return sets


def _exodus_blocks(path: Path) -> list[str]:
    """The name, or else the number, of each block. meshio keeps neither."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        places = [int(name[7:]) - 1 for name in file.variables if name.startswith("connect")]
        numbers = file["eb_prop1"][:] if "eb_prop1" in file.variables else np.arange(1, max(places) + 2)
        names = [b"".join(name).decode() for name in file["eb_names"][:]] if "eb_names" in file.variables else []
    return [names and names[place] or str(numbers[place]) for place in places]
