"""The initial state that a user brings."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..limits import MAX_PHASES
from ..mesh.mesh import Mesh
from ..rows import from_labels
from ..storage.run import Run, load
from ..text import require_file
from .images import IMAGE_SUFFIXES, colour_name, labels_at_nodes, read_image
from .tables import is_number, read_npy, read_table, real_array
from .transfer import interpolation

Phases = tuple[sp.csr_matrix, list[str] | None]  # fractions at each node, and names if the data has them


class Source:
    """``-initial``, opened. It is read before the mesh is made, since it may decide which mesh that is."""

    def __init__(self, given: Any) -> None:
        self.name = given if isinstance(given, str) else "the initial data"
        self.run: Run | None = None
        self.function: Callable[[np.ndarray], Any] | None = None
        self.array: np.ndarray | None = None
        self.header: list[str] | None = None
        self.label_name: Callable[[int], str] = str
        self.is_image = False
        if isinstance(given, Run):
            self.run = given
        elif callable(given):
            self.function = given
        elif not isinstance(given, str):
            self.array = real_array(given, self.name)
        elif given != "groups":
            self._open(given)

    def _open(self, given: str) -> None:
        path, (script, _, function) = Path(given), given.rpartition(":")
        if path.is_dir():
            self.run = load(path)
        elif script.endswith(".py") or path.suffix == ".py":
            self.function = _function_in(Path(script), function) if script else _function_in(path, "initial")
        elif path.suffix.lower() == ".npy":
            self.array = real_array(read_npy(path), given)
        elif path.suffix.lower() in IMAGE_SUFFIXES:
            pixels, coloured = read_image(path)
            self.array, self.is_image = real_array(pixels, given), True
            self.label_name = colour_name if coloured else str
        else:
            self.header, self.array = read_nodal_table(path, labels=True)

    @property
    def image_shape(self) -> tuple[int, ...] | None:
        """The shape of an image or voxel array. Fractions are never taken for one."""
        array = self.array
        if array is None or array.ndim not in (2, 3):
            return None
        labels = array.dtype.kind != "f" and min(array.shape) > 1 and not np.all(array.sum(axis=1) == 1)
        return array.shape if self.is_image or array.ndim == 3 or labels else None

    def on(self, mesh: Mesh, phases: int | None) -> Phases:
        if self.run is not None:
            fractions = interpolation(self.run._mesh, mesh, self.name) @ self.run.sparse_u
            return fractions, self.run.names
        if self.function is not None:
            try:
                array = real_array(self.function(mesh.points.copy()), f"the result of {self.name}")
            except InputError:
                raise
            except Exception as error:
                raise InputError(f"{self.name} raised {type(error).__name__}: {error}") from error
        elif self.array is None:
            return _from_groups(mesh)
        elif self.image_shape and (self.is_image or self.array.ndim == 3 or len(self.array) != len(mesh.points)):
            array = labels_at_nodes(self.array, mesh, self.name)
        else:
            array = self.array
        array = at_nodes(array, mesh, self.name)
        if array.ndim == 2 and array.shape[1] > 1:
            return _from_fractions(array.astype(float), self.name), self.header
        if self.header is not None and len(self.header) > 1:  # labels that were words
            return from_labels(array, len(self.header)), self.header
        return self._from_labels(array.ravel(), phases)

    def _from_labels(self, labels: np.ndarray, phases: int | None) -> Phases:
        if np.any(labels != np.round(labels.astype(float))) or labels.min() < 0:
            raise InputError(f"{self.name} has one value per node, so these must be labels: integers from 0 up")
        labels = labels.astype(np.int64)
        if phases is not None and labels.max() < phases and self.label_name is str:
            return from_labels(labels, phases), None
        values, labels = np.unique(labels, return_inverse=True)
        if not 2 <= len(values) <= MAX_PHASES:
            raise InputError(
                f"{self.name} has {len(values)} different label(s); from 2 to {MAX_PHASES} phases are needed"
            )
        return from_labels(labels, len(values)), [self.label_name(int(value)) for value in values]


def _function_in(path: Path, name: str) -> Callable[[np.ndarray], Any]:
    require_file(path)
    try:
        function = runpy.run_path(str(path)).get(name)
    except Exception as error:
        raise InputError(f"{path} raised {type(error).__name__}: {error}") from error
    if not callable(function):
        raise InputError(f"{path} has no function '{name}'")
    return function


def read_nodal_table(path: Path, labels: bool = False) -> tuple[list[str] | None, np.ndarray]:
    """The names of the columns, if any, and a row of numbers per node. A column headed ``node`` orders the
    rows. With ``labels``, a single column of words gives their list and each node's place in it."""
    table = read_table(path)
    header, cells = table.split_header()
    if header and len(header) > 1 and header[0].lower() in ("", "node", "id", "tag"):
        tags = table.numbers(cells[:, :1])[:, 0]
        if len(np.unique(tags)) < len(tags):
            raise InputError(f"{path} lists a node twice")
        header, cells = header[1:], cells[np.argsort(tags), 1:]
    if labels and cells.shape[1] == 1 and len(cells) and not is_number(cells[-1, 0]):
        if header and header[0] in cells:  # the first word was a label too
            cells = table.cells
        names, places = np.unique(cells[:, 0], return_inverse=True)
        return names.tolist(), places
    return header, table.numbers(cells)


def at_nodes(array: np.ndarray, mesh: Mesh, source: str) -> np.ndarray:
    """The rows for the mesh's nodes. There may also be one for each unused or higher-order node of its file."""
    if array.ndim in (1, 2):
        if len(array) == len(mesh.points):
            return array
        if mesh.kept is not None and len(array) == len(mesh.kept):
            return array[mesh.kept]
    raise InputError(
        f"{source} has the shape {array.shape}, but needs one row for each of the mesh's {len(mesh.points)} nodes"
    )


def _from_fractions(u: np.ndarray, source: str) -> sp.csr_matrix:
    if u.min() < -1e-9:
        raise InputError(f"{source} has negative fractions, the lowest {u.min():.3g} in row {u.min(axis=1).argmin()}")
    sums = u.sum(axis=1)
    worst = np.abs(sums - 1).argmax()
    if abs(sums[worst] - 1) > 2e-6 * u.shape[1]:
        raise InputError(f"the fractions in {source} do not sum to 1: row {worst} sums to {sums[worst]:.8g}")
    u = np.maximum(u, 0)
    sums = u.sum(axis=1, keepdims=True)
    return sp.csr_matrix(u / np.where(np.abs(sums - 1) < 1e-15, 1, sums))


def _from_groups(mesh: Mesh) -> Phases:
    """A node is shared among the groups in proportion to the cells around it, so each keeps its volume."""
    groups = dict(mesh.groups)
    if len(groups) > 2:
        groups = {name: cells for name, cells in groups.items() if len(cells) < len(mesh.cells)}
    member = np.bincount(np.concatenate([np.zeros(0, dtype=int), *groups.values()]), minlength=len(mesh.cells))
    if len(groups) < 2:
        raise InputError(
            f"-initial groups needs at least 2 physical groups of {mesh.dim}D cells; the mesh has {len(groups)}"
        )
    if np.any(member != 1):
        raise InputError(
            f"-initial groups needs every cell in exactly one physical group: {np.sum(member == 0)} are in none "
            f"and {np.sum(member > 1)} in several"
        )
    label = np.empty(len(mesh.cells), dtype=int)
    for phase, cells in enumerate(groups.values()):
        label[cells] = phase
    corners = mesh.dim + 1
    share = np.repeat(mesh.cell_measures / corners, corners)
    sums = sp.csr_matrix((share, (mesh.site[mesh.cells.ravel()], np.repeat(label, corners))))
    sums.data /= np.repeat(sums @ np.ones(len(groups)), np.diff(sums.indptr))
    return sums[mesh.site], list(groups)
