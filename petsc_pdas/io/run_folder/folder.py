"""The files of a run folder that rank 0 keeps by itself: the logs, the XDMF index and the description.

A *record* is the dictionary that a checkpoint stores about its run. A *frame* is listed as its step, its time and its
physical time; and on an adapted mesh also that mesh's number, and its numbers of nodes and cells.
"""

import json
import platform
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import numpy as np

from ... import __version__
from ...adapt.roots import Roots
from ...errors import InputError
from ...flow.history import choose_columns
from ...mesh.mesh import Mesh, Outline
from ...post.results import EULER_ANGLES
from . import xdmf
from .files import (
    adapted_mesh_name,
    add_if_missing,
    frame_name,
    open_for_reading,
    read_mesh,
    store_explicit_mesh,
    write_mesh,
    write_roots,
    write_text,
)
from .logs import FRAME_LOG, HISTORY_LOG, GrowingFile, pack_row
from .ownership import remove_other_frames, remove_run

# run.json leaves these out.
_CHECKPOINT_ONLY_KEYS = (
    "progress",
    "columns",
    "whole_columns",
    "frame_count",
    "adaptation",
    "grain_watch",
    "force_has_changed",
)

# run.json starts with its status. These two have the same length, so one can overwrite the other.
_RUNNING = b'{\n "status": "running"'
_FAILED = b'{\n "status": "failed" '

# These are places in a frame's row.
_STEP = 0
_PHYSICAL_TIME = 2
_MESH = 3


def collect_versions() -> dict[str, str]:
    """Return the versions of this package, of Python and of the libraries that a result depends on."""
    import mpi4py
    import scipy
    from petsc4py import PETSc

    required = {
        "petsc_pdas": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "mpi4py": mpi4py.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }
    optional = {package.name: package.version for package in metadata.distributions(name="gmsh")}
    return required | optional


def _format_csv_line(values: Iterable) -> bytes:
    python_values = (value.item() if isinstance(value, np.generic) else value for value in values)
    return ",".join(map(repr, python_values)).encode() + b"\n"


def _copy_unless_present(source: str, target: str) -> None:
    """Copy a file, but replace none: one that is still there once the earlier run has been removed is the user's."""
    if not Path(target).exists():
        shutil.copy2(source, target)


def frames_have_angles(folder: Path, frames: Sequence) -> bool:
    """Return whether these frames of a folder have the fields of the Euler angles, as those of old releases do not."""
    for frame in frames:
        with suppress(InputError), open_for_reading(folder / frame_name(frame[_STEP])) as store:  # It may be lost.
            return EULER_ANGLES[0] in store["fields"]
    return True


class Folder:
    """A run folder as rank 0 writes it. ``rewind`` opens the logs, so it must come before ``update_logs``."""

    def __init__(self, path: Path, outline: Outline, has_angles: bool) -> None:
        """``has_angles`` tells whether the frames have the fields of the Euler angles."""
        self.path = path
        self.outline = outline
        self.has_angles = has_angles

    def clear(self) -> None:
        """Remove all that a run wrote to the folder."""
        remove_run(self.path)

    def start(self, record: dict, mesh: Mesh | Roots, copy_of: Path | None) -> None:
        """Remove any earlier run, and write the description and the mesh.

        With ``copy_of``, also copy that run folder's frames.
        """
        self.clear()
        self.write_description(record)
        if isinstance(mesh, Roots):
            write_roots(self.path / "mesh.h5", mesh)
        else:
            write_mesh(self.path / "mesh.h5", mesh)
        if copy_of is not None and (copy_of / "frames").is_dir():
            shutil.copytree(
                copy_of / "frames", self.path / "frames", copy_function=_copy_unless_present, dirs_exist_ok=True
            )

    def rewind(self, record: dict, rows: Sequence, frames: Sequence) -> None:
        """Make the logs hold just these rows of the history and these frames, and remove any other frame.

        The checkpoint on the disk may be of an older format, and must stay whole until a new one replaces it. So
        nothing that it relies on changes its format or its version here.
        """
        path = self.path
        self._phase_names = record["names"]
        self._time_column = _STEP if record["options"]["steady"] else _PHYSICAL_TIME
        columns = choose_columns(record["options"])
        stored_columns = [columns.index(name) for name in record["columns"]]

        def pack_history_row(row: Sequence) -> bytes:
            return pack_row([row[column] for column in stored_columns])

        (path / "frames").mkdir(exist_ok=True)
        if xdmf.is_listed_box(self.outline):
            self._add_explicit_box(frames)
        self._write_index(frames)

        self._frame_log = GrowingFile(path / FRAME_LOG, pack_row, frames)
        self._history_log = GrowingFile(path / HISTORY_LOG, pack_history_row, rows)
        header = ",".join(columns).encode() + b"\n"
        self.history_csv = GrowingFile(path / "history.csv", _format_csv_line, rows, header)
        remove_other_frames(path, [frame[_STEP] for frame in frames])

    def _choose_time_unit(self, frames: Sequence) -> float:
        return xdmf.choose_time_unit([frame[self._time_column] for frame in frames])

    def _write_index(self, frames: Sequence) -> None:
        """Write the whole of fields.xdmf anew."""
        unit = self._choose_time_unit(frames)
        self._time_unit = unit

        def format_frame(frame: list) -> bytes:
            entry = (self._phase_names, self.has_angles, frame[_STEP], frame[self._time_column] / unit)
            if len(frame) == _MESH:
                return xdmf.format_frame(self.outline, *entry)
            number, nodes, cells = frame[_MESH:]
            return xdmf.format_frame(replace(self.outline, nodes=nodes, cells=cells), *entry, adapted_mesh_name(number))

        self._index = GrowingFile(self.path / "fields.xdmf", format_frame, frames, xdmf.format_head(unit), xdmf.TAIL)

    def _add_explicit_box(self, frames: Sequence) -> None:
        """Give a folder of format 2 the nodal fields, points and cells that the index of a small box refers to."""
        for frame in frames:
            with suppress(InputError):  # A frame that is lost does not stop a restart.
                add_if_missing(self.path / frame_name(frame[_STEP]), "nodal_fields", xdmf.add_nodal_views)

        mesh_path = self.path / "mesh.h5"
        add_if_missing(mesh_path, "points", lambda store: store_explicit_mesh(store, read_mesh(mesh_path)))

    def update_logs(self, rows: Sequence, frames: Sequence) -> None:
        """Bring the logs and the index up to date, and flush to the disk what the next checkpoint will rely on."""
        self.history_csv.append_new(rows)
        self._history_log.append_new(rows, sync=True)
        self._frame_log.append_new(frames, sync=True)
        if self._time_unit != self._choose_time_unit(frames):
            self._write_index(frames)
        self._index.append_new(frames)

    def write_description(self, record: dict) -> None:
        """Write run.json, with the status first, where ``mark_failed`` looks for it."""
        description = {"status": None}
        description |= {name: value for name, value in record.items() if name not in _CHECKPOINT_ONLY_KEYS}
        write_text(self.path / "run.json", json.dumps(description, indent=1, ensure_ascii=False) + "\n")

    def mark_failed(self) -> None:
        """Change the status in run.json from running to failed. It is done in place, so it works on a full disk."""
        with suppress(OSError), open(self.path / "run.json", "r+b") as file:
            if file.read(len(_RUNNING)) == _RUNNING:
                file.seek(0)
                file.write(_FAILED)
