"""Read a run folder."""

import json
import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..io.run_folder.files import frame_name, read_mesh, reading
from ..io.run_folder.logs import read_record
from ..io.run_folder.states import read_state
from ..io.run_folder.stored_physics import read_boundaries
from ..kernels.layout import Table
from ..kernels.rows import rows_of, taken
from ..mesh.parts import BoxPart, MeshPart, whole_part
from ..parallel.limits import require_memory
from ..post import results as answers
from ..post.rendering import scene
from ..post.sharp_measures import SharpMeasures, sharp_measures
from ..post.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ATTEMPTS = 5  # a run that is going on may replace its checkpoint's parts while they are read


def dense(fractions: sp.csr_matrix) -> np.ndarray:
    nodes, phases = fractions.shape
    require_memory(8 * nodes * phases, f"a dense array of {nodes:,} nodes and {phases} phases (sparse_u is smaller)")
    return fractions.toarray()


def _marked_failed(folder: Path) -> bool:
    """A run that could not write another checkpoint says so in its description."""
    try:
        return json.loads((folder / "run.json").read_bytes())["status"] == "failed"
    except (OSError, ValueError, KeyError):
        return False


class Record:
    """A run as of its last checkpoint, without anything on its nodes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with reading(folder / "checkpoint.h5") as store:
            self._read(store)

    def _read(self, store: h5py.File) -> None:
        record, history = read_record(store, self._folder)
        self.names: list[str] = record["names"]
        self.options: dict = record["options"]
        self.epsilon: float = self.options["epsilon"]
        self.tries: list[dict] = record.get("tries", [])
        failed = record["status"] == "running" and _marked_failed(self._folder)
        self.status: str = "failed" if failed else record["status"]
        self._frames: list[list] = record["frames"]
        self.frame_steps: list[int] = [frame[0] for frame in self._frames]
        self.history: dict[str, np.ndarray] = history
        self._boundaries = read_boundaries(store)
        self._mesh_unit: str | None = record.get("mesh_unit")

    def _row(self, step: int) -> dict | None:
        return {name: values[step - 1] for name, values in self.history.items()} if step else None

    def _stored_measures(self, step: int) -> SharpMeasures | None:
        """None if the frame has none, or has one of format 2 that counts fixed phases as grains."""
        with reading(self._folder / frame_name(step)) as store:
            stored = {name: values[()] for name, values in store.get("survey", {}).items()}
        if stored and "fixed" not in stored and self._boundaries.fixed is None:
            stored |= {"fixed": np.zeros(len(self.names), dtype=bool), "contact": np.zeros(len(stored["phase"]))}
        return SharpMeasures(**stored) if "fixed" in stored else None


class Run(Record):
    """A run as of its last checkpoint. Arrays are in the mesh's node order."""

    def _read(self, store: h5py.File) -> None:
        super()._read(store)
        self._mesh = read_mesh(self._folder / "mesh.h5")
        self._table = read_state(self._folder / "checkpoint.h5", store, "state", self._mesh, len(self.names))
        self._physics = {
            name: store[name][:] for name in ("lambda", "conserved", "force", "interaction") if name in store
        }

    def __repr__(self) -> str:
        return (
            f"<Run in {self._folder}: {len(self.names)} phases on {self._mesh.node_count:,} nodes in "
            f"{self._mesh.dim}D, {len(self.history['step'])} steps, {self.status}>"
        )

    @property
    def points(self) -> np.ndarray:
        return self._mesh.points

    @property
    def cells(self) -> np.ndarray:
        return self._mesh.cells

    @cached_property
    def sparse_u(self) -> sp.csr_matrix:
        """The last state, nodes × phases."""
        return rows_of(self._table, self._mesh.site)

    @cached_property
    def u(self) -> np.ndarray:
        return dense(self.sparse_u)

    def frame(self, step: int) -> sp.csr_matrix:
        """The state at one of ``frame_steps``, as a sparse array of nodes × phases."""
        return rows_of(self._frame(step), self._mesh.site)

    def _frame(self, step: int) -> Table:
        if step not in self.frame_steps:
            raise KeyError(f"step {step} has no frame; frame_steps lists those that do")
        with reading(path := self._folder / frame_name(step)) as store:
            return read_state(path, store, "state", self._mesh, len(self.names))

    @cached_property
    def _part(self) -> MeshPart | BoxPart:
        return whole_part(self._mesh)

    def _view(self, step: int | None = None) -> View:
        table = self._table if step is None else self._frame(step)
        return View(self._mesh.outline, self._part, taken(table, self._mesh.site), self._boundaries.fixed)

    @cached_property
    def _measures(self) -> SharpMeasures:
        return sharp_measures(self._view())

    @property
    def volumes(self) -> np.ndarray:
        """Each phase's fraction of the domain."""
        return self._measures.volumes / self._mesh.measure

    @cached_property
    def interfaces(self) -> dict[tuple[str, str], float]:
        """The sharp length or area between each pair of phases that touch."""
        answers.warn_of_own_images(self._measures, self.names)
        return answers.interfaces(self._measures, self.names)

    @property
    def grains(self) -> dict[str, np.ndarray]:
        """Columns with a row for each connected region in which one phase leads."""
        return answers.grains(self._measures, self.names, self._mesh.dim)

    @property
    def pressures(self) -> np.ndarray:
        """For kept volumes. A jump is the tension times the curvature."""
        physics = self._physics
        kept, force = physics["conserved"] & bool(len(self.history["step"])), physics.get("force", np.zeros((0, 0)))
        return answers.pressures(
            physics["lambda"], force, self.volumes, kept, self._boundaries, physics.get("interaction"), self.options
        )

    def plot(self) -> "Figure":
        """The last state, as a Matplotlib figure."""
        from ..post.figures.phases import state_figure

        row = self._row(len(self.history["step"]))
        return state_figure(
            scene(self._view(), len(self._measures.phase)), self.names, self._boundaries, self.options, row
        )


def load(folder: str | os.PathLike) -> Run:
    """Open a run folder, finished or not."""
    for _ in range(_ATTEMPTS - 1):
        with suppress(InputError):
            return Run(Path(folder))
    return Run(Path(folder))
