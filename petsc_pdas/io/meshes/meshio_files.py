"""Read the formats that meshio knows, with a check wherever it is known to lose part of a file."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, notify
from ...mesh.clean import CellBlock, clean_mesh
from ...mesh.mesh import Mesh
from ..formats import choose_label_array
from ..text.decoding import read_text
from .gmsh_files import read_med

_SHAPES = {"quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}  # where meshio's names differ from ours
# The usual names of an array of the cells' groups, in lower case, and in the order in which they are tried
_GROUP_FIELDS = ("gmsh:physical", "medit:ref", "cell_tags", "nastran:ref", "tetgen:ref", "cellentityids", "grainid",
                 "grain_id", "grain", "featureids", "material", "subdomain_id")  # fmt: skip
_EXODUS_SUFFIXES = (".e", ".exo", ".ex2")
_NASTRAN_SUFFIXES = (".bdf", ".fem", ".nas")
_TECPLOT_SUFFIXES = (".dat", ".tec")
_UNCHECKED_SUFFIXES = (".f3grid", ".mdpa", ".cgns", ".h5m", ".avs", ".post", ".dato", ".gz")


def read_with_meshio(path: Path, groups: bool, field: str | None, walls: bool) -> Mesh:
    """Read a mesh through meshio. ``read.py`` explains the arguments."""
    suffix = path.suffix.lower()
    try:
        raw_mesh = _read_obj(path) if suffix == ".obj" else call_meshio(path)
    except InputError:
        if suffix == ".med":  # meshio fails on families without a group, which gmsh writes
            return read_med(path)
        raise
    _check_nothing_is_lost(path, suffix, raw_mesh)

    groups_by_block: list[dict[str, Any]] = [{} for _ in raw_mesh.cells]
    if groups:
        groups_by_block = _find_groups(path, suffix, raw_mesh, field)
    elif walls:
        with contextlib.suppress(InputError):
            groups_by_block = _find_groups(path, suffix, raw_mesh, field)

    blocks = []
    for cells, members in zip(raw_mesh.cells, groups_by_block):
        shape = cells.type.rstrip("0123456789")
        if shape == "polyhedron":
            raise InputError(f"{path} has general polyhedra: split them, as ParaView's Tetrahedralize does")
        rows = np.asarray(cells.data, dtype=np.int64)
        blocks.append(CellBlock(_SHAPES.get(shape, shape), cells.dim, rows, members))

    if hasattr(raw_mesh, "points_id"):  # the file's own numbers for its nodes
        tags = np.asarray(raw_mesh.points_id)
        blocks = [CellBlock(block.shape, block.dim, tags[block.tags], block.groups) for block in blocks]
    else:
        tags = np.arange(len(raw_mesh.points))

    no_periodic_pairs = np.zeros((0, 2), dtype=int)
    return clean_mesh(str(path), tags, raw_mesh.points[:, :3], blocks, no_periodic_pairs)


def call_meshio(path: Path, original: Path | None = None) -> Any:
    """Return meshio's mesh, and turn what it prints into an error or a warning.

    If ``path`` is a temporary copy, ``original`` is the user's file.
    """
    import meshio

    from .. import hdf5  # noqa: F401  (meshio would import h5py without that module's precautions)

    output = io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            raw_mesh = meshio.read(path)
    except ModuleNotFoundError as error:
        raise InputError(f"reading {path} needs one more package: pip install {error.name}") from None
    except (Exception, SystemExit) as error:  # meshio exits when no reader fits
        cause = " ".join(output.getvalue().split()) or str(error) or type(error).__name__
        raise InputError(f"{original or path} cannot be read as a mesh: {cause}. Save it from gmsh as .msh") from None

    message = " ".join(output.getvalue().split())
    if "cannot handle" in message or "doesn't know" in message:
        raise InputError(f"{path} has cells of a type that meshio cannot read: save it from gmsh as .msh")
    if message:
        notify(f"meshio says of {path}: {message}")
    return raw_mesh


def _read_obj(path: Path) -> Any:
    """Return meshio's mesh of a simplified copy of an OBJ file, with the group of each block as ``block_names``.

    meshio wants as many normals as points, misreads indices that count backwards, and drops the groups' names.
    """
    text = read_text(path).replace("\\\n", " ")
    text = re.sub(r"(?m)^[ \t]*v[tnp]\b.*\n?|#.*", "", text)  # comments, and all vertex data but the points
    if re.search(r"(?m)^\s*f\b.*\s-\d", text):
        raise InputError(f"{path} has faces with relative (negative) indices: export it with absolute ones")
    if not re.search(r"(?m)^\s*g\b", text):  # without groups, the objects serve as groups
        text = re.sub(r"(?m)^\s*o\b", "g", text)

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.obj")
        copy.write_text(re.sub(r"(?m)^\s*g\b.*", "g", text), "ascii", "replace")
        raw_mesh = call_meshio(copy, path)

    names = [name.strip() or "default" for name in re.findall(r"(?m)^\s*g\b(.*)", text)]
    names.append("default")  # faces before the first group have the id −1
    raw_mesh.block_names = [names[group_ids[0]] for group_ids in raw_mesh.cell_data.pop("obj:group_ids")]
    return raw_mesh


def _check_nothing_is_lost(path: Path, suffix: str, raw_mesh: Any) -> None:
    """Raise if the file lists cells that meshio has not read, and warn of what else it may have ignored."""
    n_read = sum(map(len, raw_mesh.cells))
    n_listed = n_read
    advice = "Save it from gmsh as .msh"

    if suffix == ".vtu":
        n_listed = sum(map(int, re.findall(rb"<Piece[^>]*NumberOfCells=[\"'] *(\d+)", path.read_bytes())))
        advice = "It has several pieces: in ParaView, use Clean to Grid and save it again"
    elif suffix in _NASTRAN_SUFFIXES:
        text = read_text(path)
        n_listed = len(re.findall(r"(?mi)^C(?:TRIA|QUAD|TETRA|HEXA|PENTA|PYRA|SHEAR)", text))
        n_read = sum(len(cells) for cells in raw_mesh.cells if cells.dim > 1)
        if re.search(r"(?mi)^(CORD[12][RCS]|INCLUDE)", text):
            notify(f"{path}: its INCLUDE files and coordinate systems are not used; points are taken as they stand")
    elif suffix in _TECPLOT_SUFFIXES and len(re.findall(r"(?mi)^\s*ZONE\b", read_text(path))) > 1:
        raise InputError(f"{path} has several zones, and only the first can be read: merge them")
    elif suffix in _UNCHECKED_SUFFIXES:
        notify(f"{path}: its nodes are taken in the order of the file, whatever their numbers, and from its first zone")

    if n_read < n_listed:
        raise InputError(f"{path} lists {n_listed} cells, but only {n_read} can be read. {advice}")


def _find_groups(path: Path, suffix: str, raw_mesh: Any, field: str | None) -> list[dict[str, Any]]:
    """Return, for each block of cells, the rows of it that are in each group.

    The groups are the named blocks, or else the named sets, or else the values of an array on the cells. A ``field``
    always names such an array.
    """
    arrays = {
        name: [np.ravel(part) for part in parts]
        for name, parts in raw_mesh.cell_data.items()
        if all(_has_one_integer_per_cell(part, cells) for part, cells in zip(parts, raw_mesh.cells))
    }

    if suffix in _EXODUS_SUFFIXES:
        block_names: list[str] | None = _read_exodus_block_names(path)
    else:
        block_names = getattr(raw_mesh, "block_names", None)
    if block_names and field is None:
        return [{name: slice(None)} for name in block_names]

    sets = {name: parts for name, parts in raw_mesh.cell_sets.items() if not name.startswith("gmsh:")}
    if field is None and (sets or not arrays):
        n_blocks = len(raw_mesh.cells)
        return [{name: parts[k] for name, parts in sets.items() if parts[k] is not None} for k in range(n_blocks)]

    chosen = arrays[choose_label_array(path, list(arrays), field, _GROUP_FIELDS)]
    families = getattr(raw_mesh, "cell_tags", {})
    groups_by_block: list[dict[str, Any]] = [{} for _ in raw_mesh.cells]
    for groups, values in zip(groups_by_block, chosen):
        groups.update(_group_rows_by_value(values, families))
    return groups_by_block


def _has_one_integer_per_cell(values: np.ndarray, cells: Any) -> bool:
    return np.size(values) == len(cells) and bool(np.all(np.round(values) == values))


def _group_rows_by_value(values: np.ndarray, families: dict) -> dict[str, np.ndarray]:
    """Return the rows in each group. A value is in the groups that MED's ``families`` name, or else is its own."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)

    groups: dict[str, np.ndarray] = {}
    for value, rows in zip(distinct.astype(int), np.split(order, starts[1:])):
        for name in families.get(value) or [str(value)]:
            groups[name] = np.r_[groups.get(name, rows[:0]), rows]
    return groups


def _read_exodus_block_names(path: Path) -> list[str]:
    """Return the name, or else the number, of each block. meshio keeps neither."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        blocks = [int(name.removeprefix("connect")) - 1 for name in file.variables if name.startswith("connect")]
        numbers = file["eb_prop1"][:] if "eb_prop1" in file.variables else np.arange(1, max(blocks) + 2)
        names = [b"".join(name).decode() for name in file["eb_names"][:]] if "eb_names" in file.variables else []
    return [names[block] if names and names[block] else str(numbers[block]) for block in blocks]
