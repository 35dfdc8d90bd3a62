"""Tables with a row for each node."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from ...errors import InputError, notify
from ...mesh.mesh import Mesh
from .arrays import Table, is_number, read_table
from .names import find, folded

_NODE_COLUMNS = ("", "node", "nodes", "id", "tag", "node id", "node_id", "nodeid", "index", "unnamed: 0")
_LABEL_COLUMNS = ("phase", "grain", "label", "material")
_AXES = ("x", "y", "z")
_MOST_TITLE_LINES = 5


@dataclass
class NodalTable:
    source: str
    header: list[str] | None
    values: np.ndarray  # numbers; or one column of words, which may still have a title above it
    positions: np.ndarray | None = None  # of the rows, if the table gives them
    rounding: float = 0.0  # the most by which a value may have been rounded

    def at_nodes(self, mesh: Mesh) -> np.ndarray:
        values = self.values
        if values.dtype.kind == "U":
            values = _without_title(values, mesh)
        if self.positions is None:
            return at_nodes(values, mesh, self.source)
        where = np.pad(self.positions, ((0, 0), (0, 3)))[:, : mesh.points.shape[1]]
        distance, row = cKDTree(where).query(mesh.points)
        if distance.max() > 0.25 * mesh.spacing or len(np.unique(row)) < len(row):
            place = ", ".join(f"{x:.6g}" for x in mesh.points[distance.argmax()])
            raise InputError(f"the coordinates in {self.source} are not the mesh's nodes: no row is at ({place})")
        if len(row) < len(values):
            notify(f"{len(values) - len(row)} rows of {self.source} are at no node of the mesh, and are not used")
        return values[row]


def read_nodal_table(path: Path, labels: bool = False, names: list[str] | None = None) -> NodalTable:
    """A column headed ``node`` orders the rows, and columns ``x``, ``y``, ``z`` place them. With ``labels``, a single
    column may hold words. ``names``, of the phases, tell a commented header from a comment."""
    table = read_table(path)
    if labels and table.cells.shape[1] == 1 and not is_number(table.cells[-1, 0]):
        return NodalTable(str(path), None, table.cells)
    header, cells = table.split_header()
    header = header or commented_header(table, names)
    heads = [folded(re.sub(r"\s*[(\[].*[)\]]$", "", head)) for head in header or ()]
    taken = [k for k, head in enumerate(heads) if head in _NODE_COLUMNS and len(heads) > 1][:1]
    if taken:
        tags = table.numbers(cells[:, taken])[:, 0]
        if len(np.unique(tags)) < len(tags):
            raise InputError(f"{path} lists a node twice")
        cells = cells[np.argsort(tags)]
    axes = [heads.index(axis) for axis in _AXES if axis in heads]
    positions = None
    if axes and len(heads) > len(taken) + len(axes) and not _are_fractions(table, np.delete(cells, taken, axis=1)):
        positions, taken = table.numbers(cells[:, axes]), taken + axes
    rest = [k for k in range(len(heads)) if k not in taken]
    notes = [k for k in rest if labels and heads[k] not in _LABEL_COLUMNS and not any(map(is_number, cells[:50, k]))]
    if header and 0 < len(notes) < len(rest):
        notify(f"{path}: the column {', '.join(header[k] for k in notes)} holds no numbers, and is not used")
        taken += notes
    cells, header = np.delete(cells, taken, axis=1), header and [h for k, h in enumerate(header) if k not in taken]
    if labels and cells.shape[1] == 1 and not is_number(cells[-1, 0]):
        return NodalTable(str(path), None, cells, positions)
    return NodalTable(str(path), header, table.numbers(cells), positions, _rounding(cells))


def commented_header(table: Table, names: list[str] | None) -> list[str] | None:
    """The comment above the table, unless the phases have names and it has none of them."""
    words = table.comment
    if words is None or names is None or {*map(folded, words)} & {*_NODE_COLUMNS, *_AXES}:
        return words
    if any(place is not None for place in find(words, names)):
        return words
    notify(f"the comment '{' '.join(words)}' in {table.source} names no phase, so the columns are taken in order")
    return None


def _are_fractions(table: Table, cells: np.ndarray) -> bool:
    """Phases may be called x, y and z too."""
    return all(map(is_number, cells[-1])) and bool(np.abs(table.numbers(cells).sum(axis=1) - 1).max() < 1e-4)


def _rounding(cells: np.ndarray) -> float:
    """Half a unit in the last place of the longest decimals, if there are at least two."""
    text = " ".join(cells[:2000].ravel().tolist())
    decimals = max(map(len, re.findall(r"[.,](\d+)", text)), default=0) + 2 * ("%" in text)
    return 0.5 * 10.0**-decimals if decimals >= 2 else 0.0


def _without_title(words: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Lines above the labels, such as a heading, are known by the count of nodes and by not coming again."""
    for count in (mesh.node_count, *(() if mesh.kept is None else (len(mesh.kept),))):
        above = len(words) - count
        if 0 <= above <= _MOST_TITLE_LINES and not np.isin(words[:above], words[above:]).any():
            return words[above:]
    return words


def at_nodes(array: np.ndarray, mesh: Mesh, source: str) -> np.ndarray:
    """The rows for the mesh's nodes. There may also be one for each unused or higher-order node of its file."""
    if array.ndim in (1, 2):
        if len(array) == mesh.node_count:
            return array
        if mesh.kept is not None and len(array) == len(mesh.kept):
            return array[mesh.kept]
    raise InputError(
        f"{source} has the shape {array.shape}, but needs one row for each of the mesh's {mesh.node_count} nodes"
    )
