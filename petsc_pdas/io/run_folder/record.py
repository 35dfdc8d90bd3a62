"""Read a run folder as of its last checkpoint, in one process."""

import json
from contextlib import suppress
from copy import copy
from dataclasses import MISSING, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...kernels.rows import table_to_csr, take_rows
from ...kernels.structures import Table
from ...mesh.mesh import Mesh
from ...mesh.parts import BoxPart, MeshPart, whole_part
from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries
from ...physics.units import run_length_unit
from ...post.boundaries import boundary_table
from ...post.sharp_measures import SharpMeasures, compute_sharp_measures
from ...post.view import View
from ..export.specimen import Microstructure
from ..hdf5 import h5py
from .files import adapted_mesh_name, frame_name, open_for_reading, read_mesh
from .logs import read_record
from .states import read_adapted_mesh, read_nodal_field, read_state
from .stored_physics import read_physics

_MAX_ATTEMPTS = 5
_MAX_LISTED_STEPS = 12
_NEEDED_MEASURES = {field.name for field in fields(SharpMeasures) if field.default is MISSING}


class Record:
    """What a run folder holds, without the mesh and the states."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with open_for_reading(folder / "checkpoint.h5") as store:
            self._read(store)

    def _read(self, store: h5py.File) -> None:
        record, self.history = read_record(store, self.folder)
        self.names: list[str] = record["names"]
        self.options: dict = record["options"]
        self.tries: list[dict] = record.get("tries", [])
        self.status: str = record["status"]
        if self.status == "running" and self._is_marked_failed():
            self.status = "failed"

        self.frames: list[list] = record["frames"]  # rows as ``folder.py`` describes them
        self.frame_steps: list[int] = [frame[0] for frame in self.frames]

        self.boundaries = read_physics(store, Boundaries)
        self.annealing = read_physics(store, Annealing)
        self.interaction: np.ndarray | None = store["interaction"][:] if "interaction" in store else None
        self.mesh_unit: str | None = record.get("mesh_unit")
        self.length_unit = run_length_unit(self.options, self.mesh_unit)
        self.errors: dict | None = record.get("errors")
        self._adaptation: dict | None = record.get("adaptation")
        self.is_adapted = self._adaptation is not None

    def epsilon_at(self, step: int | None = None) -> float:
        """Return the ε of this step's state, or of the last. A steady run with ``-adapt`` starts with a wider one."""
        if self._adaptation is None:
            return self.options["epsilon"]
        if step is None or not len(self.history["step"]):
            return self._adaptation["epsilon"]
        return self.history["epsilon"][max(step - 1, 0)]

    def _is_marked_failed(self) -> bool:
        """Return whether run.json says "failed", as it does when the run could not write another checkpoint."""
        try:
            return json.loads((self.folder / "run.json").read_bytes())["status"] == "failed"
        except (OSError, ValueError, KeyError):
            return False

    def history_row(self, step: int | None = None) -> dict | None:
        """Return the history's row for this step, or by default for the last. The initial state has None."""
        if step is None:
            step = len(self.history["step"])
        if step == 0:
            return None
        return {name: values[step - 1] for name, values in self.history.items()}

    def read_measures(self, step: int, with_shapes: bool = False) -> SharpMeasures | None:
        """Read a frame's sharp measures, with or without the aspect ratios. Return None if it lacks any of them."""
        with open_for_reading(self.folder / frame_name(step)) as store:
            stored = {name: values[()] for name, values in store.get("survey", {}).items()}
        if not _NEEDED_MEASURES <= stored.keys():
            return None
        measures = SharpMeasures(**stored)
        if not with_shapes:
            return replace(measures, aspect_ratio=None)
        return None if measures.aspect_ratio is None else measures

    def boundary_table(self, last: SharpMeasures, names: list[str] | None = None) -> dict[str, np.ndarray]:
        """Return the columns of boundaries.csv, from the measures of the last state and at its temperature.

        ``names`` replaces the run's own names for the phases.
        """
        schedule = self.annealing.schedule
        kelvin = np.nan
        if schedule is not None:
            row = self.history_row()
            kelvin = np.interp(0.0, *schedule.T) if row is None else row["temperature"]
        return boundary_table(last, names or self.names, self.boundaries, self.interaction, self.options, kelvin)


class StoredRun(Record):
    """All that a run folder holds. The mesh and the last state are read at once, and the frames on request."""

    def _read(self, store: h5py.File) -> None:
        super()._read(store)
        self.coarse_mesh = read_mesh(self.folder / "mesh.h5")  # Without -adapt, it is the only one.
        self.mesh = self.coarse_mesh
        if self._adaptation is not None:
            self.mesh = read_adapted_mesh(self.folder / adapted_mesh_name(self._adaptation["mesh"]))
        self._last_state = read_state(self.folder / "checkpoint.h5", store, "state", self.mesh, len(self.names))
        self.physics = {name: store[name][:] for name in ("lambda", "conserved", "force") if name in store}

    def load_nodal_field(self, name: str) -> np.ndarray:
        """Read one of the checkpoint's nodal fields, with a row for each site."""
        path = self.folder / "checkpoint.h5"
        with open_for_reading(path) as store:
            return read_nodal_field(path, store, f"nodal_{name}")

    def at(self, step: int) -> "StoredRun":
        """Return the run as it was at this step, which must be the last or have a frame.

        A frame has no multipliers, so its λ is NaN. What ``-verify`` found is of the last state alone.
        """
        if step == len(self.history["step"]):
            return self
        if step not in self.frame_steps:
            nearest = sorted(sorted(self.frame_steps, key=lambda other: abs(other - step))[:_MAX_LISTED_STEPS])
            listed = ", ".join(map(str, nearest))
            raise InputError(f"{self.folder} has no frame at step {step}. Its nearest are at the steps {listed}")

        earlier = copy(self)
        for cached in ("_part", "measures"):
            vars(earlier).pop(cached, None)
        earlier.mesh = self.load_mesh(step)
        earlier._last_state = self._load_state(step, earlier.mesh)
        earlier.physics = self.physics | {"lambda": np.full_like(self.physics["lambda"], np.nan)}
        earlier.errors = None
        earlier.history = {name: column[:step] for name, column in self.history.items()}
        earlier.frames = [frame for frame in self.frames if frame[0] <= step]
        earlier.frame_steps = [frame[0] for frame in earlier.frames]
        if self._adaptation is not None:
            earlier._adaptation = {"mesh": earlier.frames[-1][3], "epsilon": self.epsilon_at(step)}
        return earlier

    def load_mesh(self, step: int | None) -> Mesh:
        """Return the mesh of this step's frame, or for None that of the last state."""
        if step is not None and step not in self.frame_steps:
            raise KeyError(f"step {step} has no frame; frame_steps lists those that do")
        if step is None or self._adaptation is None:
            return self.mesh
        _, _, _, number, _, _ = self.frames[self.frame_steps.index(step)]
        if number == self._adaptation["mesh"]:
            return self.mesh
        return read_adapted_mesh(self.folder / adapted_mesh_name(number))

    def _load_state(self, step: int | None, mesh: Mesh) -> Table:
        """Return the state of this step's frame, or for None the last state, by site."""
        if step is None:
            return self._last_state
        path = self.folder / frame_name(step)
        with open_for_reading(path) as store:
            return read_state(path, store, "state", mesh, len(self.names))

    def fractions(self, step: int | None = None) -> sp.csr_matrix:
        """Return the state of this step's frame, or by default the last state, with shape (n_nodes, n_phases)."""
        mesh = self.load_mesh(step)
        return table_to_csr(self._load_state(step, mesh), mesh.site)

    def microstructure(self) -> Microstructure:
        """Return the last state with all that an export of it needs."""
        unit = self.length_unit
        return Microstructure(self.mesh, self._last_state, self.names, self.boundaries, unit, self.options["seed"])

    def view(self, step: int | None = None) -> View:
        """Return a view of the state of this step's frame, or by default of the last state."""
        mesh = self.load_mesh(step)
        table = take_rows(self._load_state(step, mesh), mesh.site)
        part = self._part if mesh is self.mesh else whole_part(mesh)
        return View(mesh.outline, part, table, self.boundaries.fixed, self.epsilon_at(step))

    @cached_property
    def _part(self) -> MeshPart | BoxPart:
        return whole_part(self.mesh)

    @cached_property
    def measures(self) -> SharpMeasures:
        """Return the sharp measures of the last state, with the aspect ratios if the run has ``-metallography``."""
        return compute_sharp_measures(self.view(), self.options.get("metallography", False))


def open_run(folder: Path) -> StoredRun:
    """Read a run folder.

    It makes several attempts, since a run that is going on may replace its checkpoint's parts while they are read.
    """
    for _ in range(_MAX_ATTEMPTS - 1):
        with suppress(InputError):
            return StoredRun(folder)
    return StoredRun(folder)
