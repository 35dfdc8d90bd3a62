"""Write a running simulation to its run folder: the history, the frames, the checkpoint and the report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

from ..adapt.adapter import Adapter
from ..adapt.space import AdaptedSpace
from ..flow.flow import Progress
from ..flow.history import INTEGER_COLUMNS
from ..flow.state import State
from ..io.run_folder.adapted import write_adapted_mesh
from ..io.run_folder.datasets import Physics, write_checkpoint, write_frame
from ..io.run_folder.files import METALS_FORMAT_VERSION, adapted_mesh_name, choose_format, frame_name
from ..io.run_folder.folder import Folder, collect_versions, frames_have_angles
from ..io.run_folder.lock import FolderLock
from ..io.run_folder.ownership import remove_other_meshes
from ..io.run_folder.stored_physics import needs_metals_format
from ..mesh.mesh import Mesh
from ..options import options_to_record
from ..parallel.collectives import on_root
from ..parallel.messages import broadcast
from ..parallel.petsc_tools import logged
from .grain_watch import GrainWatch
from .inspection import Inspection
from .report import write_report
from .resolution_watch import ResolutionWatch


class Recorder:
    """A recorder writes one run to its folder. Every method is collective.

    A run that is already in the folder is left alone until this one has a step, or its end, to record.
    """

    def __init__(
        self,
        lock: FolderLock | None,
        inspection: Inspection,
        watches: tuple[ResolutionWatch, GrainWatch],
        physics: Physics,
        metadata: dict,
        rows: list,
        frames: list,
        adapter: Adapter | None,
        stored_mesh: int | None,
    ) -> None:
        """Prepare to write, and write the initial state at once if the folder holds no run.

        Only rank 0 has the ``lock``. ``metadata`` has the names, the options and the history's stored columns. ``rows``
        is the history, to which the caller appends. ``frames`` lists the frames from before a restart, and
        ``stored_mesh`` is the number of its adapted mesh.
        """
        flow = inspection.flow
        self.flow = flow
        self.comm = flow.state.space.comm
        self.path = Path(metadata["options"]["output"])
        self.physics = physics
        self.rows = rows
        self.frames = list(frames)
        self._inspection = inspection
        self._resolution, self._grains = watches
        self._adapter = adapter
        self.errors: dict | None = None  # what -verify has found for the current state

        # These are the number and the trees of the last adapted mesh that is in the folder.
        self._mesh_number = -1 if stored_mesh is None else stored_mesh
        self._stored_trees = None if adapter is None or stored_mesh is None else adapter.space.leaves.trees
        self._lock = cast(FolderLock, lock)  # Only rank 0 uses it.
        is_metals_format = needs_metals_format(*physics[1:], metadata["options"])
        self.metadata = {
            "format_version": METALS_FORMAT_VERSION if is_metals_format else choose_format(adapter is not None),
            "versions": collect_versions(),
            "ranks": self.comm.size,
            **metadata,
            "lag": flow.model.speed_factor,
            "junction_drag": flow.model.pairs.junction_drag,
            "whole_columns": sorted(INTEGER_COLUMNS & set(metadata["columns"])),
        }

        # A folder's fields never change.
        has_angles = physics[1].orientations is not None
        if has_angles and frames:
            earlier = Path(metadata["options"]["restart"])
            has_angles = broadcast(self.comm, on_root(self.comm, lambda: frames_have_angles(earlier, frames)))
        self._folder = Folder(self.path, flow.state.space.outline, has_angles)

        # The first write may come after the first step, and must still store the state from which the run started.
        self._unwritten_start: tuple[State, Progress] | None = self._take_snapshot()
        if not self._folder_held_a_run():
            self.save_rows()

    @property
    def has_written(self) -> bool:
        """Return whether this run has taken the folder over."""
        return self._unwritten_start is None

    def _take_snapshot(self) -> tuple[State, Progress]:
        return self.flow.state.without_caches(), replace(self.flow.progress)

    def _folder_held_a_run(self) -> bool:
        """Return, on every rank, whether the folder had a run before this one."""
        return broadcast(self.comm, self.comm.rank == 0 and self._lock.holds_a_run)

    def _build_record(self, status: str) -> dict:
        """Return the description of the run as it is now, for run.json and the checkpoint."""
        record: dict = self.metadata | {
            "options": options_to_record(self.metadata["options"]),
            "status": status,
            "frame_count": len(self.frames),
            "progress": asdict(self.flow.progress),
            "coarsest_mesh_size": self._resolution.coarsest_size,
            "grain_watch": self._grains.to_stored(),
        }
        if self.flow.model.clock.is_uniform:
            del record["progress"]["last_step_start"]  # Only a temperature field needs it, and that has format 5.
        if self._adapter is not None:
            epsilon = self.flow.model.epsilon
            record["adaptation"] = {
                "mesh": self._mesh_number,
                "epsilon": epsilon,
                "peak_nodes": self._adapter.peak_nodes,
            }
        if self.errors is not None:
            record["errors"] = self.errors
        return record

    def _on_root(self, work: Callable[[], object]) -> None:
        on_root(self.comm, work)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Hold the lock for a write, and mark the run as failed if the write fails. The first takes the folder over."""
        self._on_root(lambda: self._lock.acquire())
        try:
            if self._unwritten_start is not None:
                self._take_over_folder(*self._unwritten_start)
            yield
        except OSError:
            if self.comm.rank == 0:
                self._folder.mark_failed()
            raise

    def _take_over_folder(self, state: State, progress: Progress) -> None:
        """Make the folder hold this run, which started from ``state`` and ``progress``.

        A new run empties the folder and writes its initial state. A restart drops what was written after its
        checkpoint.
        """
        restart = self.metadata["options"]["restart"]
        record = self._build_record("running")
        restarts_in_place = restart is not None and Path(restart).resolve() == self.path.resolve()
        if not restarts_in_place:
            mesh = self._adapter.roots if self._adapter else cast(Mesh, self._inspection.gather_mesh(keep=False))
            self._on_root(lambda: self._folder.start(record, mesh, restart and Path(restart)))

        if restart is None:
            self.frames = []
            self._stored_trees = None
        self._on_root(lambda: self._folder.rewind(record, self.rows, self.frames))
        if restart is None:
            self._save_frame(state, progress)
        self._save_checkpoint("running")
        self._unwritten_start = None

    def save_rows(self) -> None:
        """Append the rows that history.csv does not have yet."""
        with self._writing():
            self._on_root(lambda: self._folder.history_csv.append_new(self.rows))

    def save_frame(self) -> None:
        """Write the current state as a frame, unless this step has one."""
        with self._writing():
            self._save_frame(self.flow.state, self.flow.progress)

    @logged("PDASOutput")
    def _save_frame(self, state: State, progress: Progress) -> None:
        if self.frames and self.frames[-1][0] == progress.steps:
            return

        view = self._inspection.make_view(state)
        options = self.metadata["options"]
        measures = self._inspection.measure(state, view, options["metallography"]) if options["pictures"] else None
        orientations = self.physics[1].orientations if self._folder.has_angles else None
        frame = [progress.steps, progress.time, progress.physical_time]
        mesh_name = ""
        if isinstance(state.space, AdaptedSpace):
            mesh_name = self._save_mesh(state.space)
            frame += [self._mesh_number, state.space.outline.nodes, state.space.outline.cells]
        write_frame(self.path / frame_name(progress.steps), state, view, measures, orientations, mesh_name)
        self.frames.append(frame)

    def _save_mesh(self, space: AdaptedSpace) -> str:
        """Write an adapted mesh unless it is the last that was written, and return its path within the folder."""
        if space.leaves.trees is not self._stored_trees:
            path = self.path / adapted_mesh_name(self._mesh_number + 1)
            write_adapted_mesh(path, space, self._inspection.threads.count)
            self._mesh_number += 1
            self._stored_trees = space.leaves.trees
        return adapted_mesh_name(self._mesh_number)

    def save_checkpoint(self, status: str) -> None:
        """Write all that a restart needs, and give the run this status."""
        with self._writing():
            self._save_checkpoint(status)

    @logged("PDASOutput")
    def _save_checkpoint(self, status: str) -> None:
        if self._adapter is not None:
            self._save_mesh(self._adapter.space)
        record = self._build_record(status)
        self._on_root(lambda: self._folder.update_logs(self.rows, self.frames))
        write_checkpoint(self.path / "checkpoint.h5", self.flow, self.physics, record, self._inspection.threads.count)
        self._on_root(lambda: self._folder.write_description(record))
        if self._adapter is not None:
            in_use = {self._mesh_number, *(number for _, _, _, number, _, _ in self.frames)}
            self._on_root(lambda: remove_other_meshes(self.path, in_use))

    @logged("PDASOutput")
    def save_report(self, animate: bool, stl: bool) -> None:
        """Write the pictures, tables and surfaces. The checkpoint must be of the current state."""
        self.flow.free_memory()
        n_grains = self._inspection.count_grains()
        options = self.metadata["options"] | {"animate": animate, "stl": stl}
        write_report(
            self.path, self._inspection.make_view(), self.metadata["names"], self.physics[1], n_grains, options
        )

    def release_folder(self) -> None:
        """Let other runs have the folder until this one writes again."""
        self._on_root(lambda: self._lock.release())

    def discard_output(self) -> None:
        """Remove what this run has written, if the folder held no run before it."""
        if self.has_written and not self._folder_held_a_run():
            self._on_root(self._folder.clear)
            self._unwritten_start = self._take_snapshot()
