"""Read a run folder."""

import json
import os
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..limits import require_memory
from .boundaries import read_boundaries
from .files import frame_name, read_mesh, read_state, reading
from .logs import read_record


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


class Run:
    """A run as of its last checkpoint. Arrays are in the mesh's node order."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with reading(folder / "checkpoint.h5") as store:
            self._mesh = read_mesh(folder / "mesh.h5")
            record, history = read_record(store, folder)
            self.names: list[str] = record["names"]
            self.options: dict = record["options"]
            failed = record["status"] == "running" and _marked_failed(folder)
            self.status: str = "failed" if failed else record["status"]
            self._frames: list[list] = record["frames"]
            self.history: dict[str, np.ndarray] = history
            self._interaction = store["interaction"][:] if "interaction" in store else None
            self._boundaries = read_boundaries(store)
            self._shape = len(self._mesh.site_node), len(self.names)
            self.sparse_u: sp.csr_matrix = read_state(store["state"], self._shape)[self._mesh.site]
        self.points, self.cells = self._mesh.points, self._mesh.cells
        self.frame_steps: list[int] = [frame[0] for frame in self._frames]

    @cached_property
    def u(self) -> np.ndarray:
        """The last state, nodes × phases."""
        return dense(self.sparse_u)

    def frame(self, step: int) -> sp.csr_matrix:
        """The state at one of ``frame_steps``, as a sparse array of nodes × phases."""
        if step not in self.frame_steps:
            raise KeyError(f"step {step} has no frame; frame_steps lists those that do")
        with reading(self._folder / frame_name(step)) as store:
            return read_state(store["state"], self._shape)[self._mesh.site]


def load(folder: str | os.PathLike) -> Run:
    """Open a run folder, finished or not."""
    return Run(Path(folder))
