"""What a simulation writes, and when. Every method is collective."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..mesh.mesh import Mesh
from ..parallel import on_root
from ..petsc_tools import logged
from ..settings import Settings
from ..solver.flow import COLUMNS, Flow
from ..storage.checkpoint import Resumption
from ..storage.files import FORMAT_VERSION, frame_name
from .datasets import checkpoint_datasets, frame_datasets, write_datasets
from .folder import Folder, versions


class Recorder:
    def __init__(
        self, settings: Settings, flow: Flow, mesh: Mesh | None, names: list[str], matrix: np.ndarray | None,
        petsc_options: dict, history: dict[str, np.ndarray], resumed: Resumption | None,
    ) -> None:  # fmt: skip
        self.settings, self.flow, self.mesh, self.matrix = settings, flow, mesh, matrix
        self.comm, self.path = flow.state.space.comm, Path(settings.output)
        self.frames: list[list] = list(resumed.record["frames"]) if resumed else []
        self._about = {
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "ranks": self.comm.size,
            "names": names,
            # Without the options that are unset and newer than the format, older releases can restart the run.
            "options": {name: value for name, value in vars(settings).items() if value or name != "interface_cells"},
            "lag": flow.model.lag,
            "petsc_options": petsc_options,
            "columns": COLUMNS,
        }
        source = None if settings.restart is None else Path(settings.restart)
        fresh = source is None or source.resolve() != self.path.resolve()
        self.folder: Folder = on_root(self.comm, lambda: Folder(self.path, mesh))  # type: ignore[arg-type]
        if fresh:
            on_root(self.comm, lambda: self.folder.start(self._record("running"), source))
        on_root(self.comm, lambda: self.folder.rewind(history, self._record("running")))
        if not resumed:
            self.frame()
        self.checkpoint(history, "running")

    def _record(self, status: str) -> dict:
        return self._about | {"status": status, "frames": self.frames, "progress": asdict(self.flow.progress)}

    def row(self, row: dict[str, float]) -> None:
        on_root(self.comm, lambda: self.folder.append(row[name] for name in COLUMNS))

    @logged("PDASOutput")
    def frame(self) -> None:
        progress = self.flow.progress
        if self.frames and self.frames[-1][0] == progress.steps:
            return
        write_datasets(self.comm, self.path / frame_name(progress.steps), frame_datasets(self.flow.state, self.mesh))
        self.frames.append([progress.steps, progress.time, progress.physical_time])

    @logged("PDASOutput")
    def checkpoint(self, history: dict[str, np.ndarray], status: str) -> None:
        record = self._record(status)
        write_datasets(
            self.comm,
            self.path / "checkpoint.h5",
            checkpoint_datasets(self.flow, self.matrix, record, history),
        )
        on_root(self.comm, lambda: (self.folder.index(record), self.folder.describe(record)))  # type: ignore[func-returns-value]

    def draw(self) -> None:
        def work() -> None:
            from .report import write_report

            write_report(self.path, self.settings.animate)

        on_root(self.comm, work)

    def close(self) -> None:
        if self.folder is not None:
            self.folder.close()
