"""The run folder as rank 0 keeps it: claiming it, and its text files."""

import errno
import fcntl
import json
import shutil
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path

import numpy as np

from .. import __version__
from ..errors import InputError
from ..mesh.mesh import Mesh
from ..storage.files import frame_name, write_mesh, write_text
from .xdmf import xdmf_index

_PICTURES = ("phases.png", "iterations.png", "statistics.png", "animation.gif", "phases.csv")
_OURS = ("checkpoint.h5", "mesh.h5", "frames", "fields.xdmf", "history.csv", *_PICTURES, "run.json")


def versions() -> dict[str, str]:
    import platform

    import mpi4py
    import scipy
    from petsc4py import PETSc

    found = {"petsc_pdas": __version__, "python": platform.python_version(), "numpy": np.__version__}
    found |= {"scipy": scipy.__version__, "mpi4py": mpi4py.__version__}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    return found | {package.name: package.version for package in metadata.distributions(name="gmsh")}


def unused_name() -> str:
    names = (f"run-{k}" if k > 1 else "run" for k in range(1, 100_000))
    return next(name for name in names if not Path(name).exists())


def check_available(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_dir():
        raise InputError(f"-output {path} exists and is not a folder")
    present = [name for name in _OURS if (path / name).exists()]
    if present and "run.json" not in present:
        raise InputError(f"{path} is not a run folder, but has a {present[0]} that a run would replace: choose another")
    if present and not overwrite:
        raise InputError(
            f"{path} already holds a run: go on with -restart {path}, replace it with -overwrite, or choose another"
        )


def _line(values: Iterable) -> str:
    return ",".join(repr(value.item() if isinstance(value, np.generic) else value) for value in values) + "\n"


class Folder:
    """Held under a lock, so that two runs cannot write to it at once."""

    def __init__(self, path: Path, mesh: Mesh) -> None:
        self.path, self.mesh = path, mesh
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = open(path / ".lock", "w")
        except OSError as error:
            raise InputError(f"cannot write to {path}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # other errors mean a file system without locks
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self._lock.close()
                raise InputError(f"another run is writing to {path}") from None

    def start(self, record: dict, copy_of: Path | None) -> None:
        """Empty the folder of any earlier run. With ``copy_of``, take over that folder's frames."""
        self._remove(_OURS)
        self.describe(record)
        write_mesh(self.path / "mesh.h5", self.mesh)
        if copy_of is not None and (copy_of / "frames").is_dir():
            shutil.copytree(copy_of / "frames", self.path / "frames")

    def rewind(self, history: Mapping[str, np.ndarray], record: dict) -> None:
        """Drop whatever was written after the checkpoint with this history and record."""
        (self.path / "frames").mkdir(exist_ok=True)
        self.index(record)
        kept = {self.path / frame_name(frame[0]) for frame in record["frames"]}
        for path in {*self.path.glob("frames/*.h5"), *self.path.glob("**/.*.partial")} - kept:
            path.unlink()
        write_text(self.path / "history.csv", ",".join(history) + "\n" + "".join(map(_line, zip(*history.values()))))

    def append(self, values: Iterable) -> None:
        try:
            with open(self.path / "history.csv", "a") as file:
                file.write(_line(values))
        except OSError as error:
            raise OSError(error.errno, f"cannot write {self.path / 'history.csv'}: {error.strerror}") from None

    def describe(self, record: dict) -> None:
        shown = {name: value for name, value in record.items() if name not in ("frames", "progress", "columns")}
        write_text(self.path / "run.json", json.dumps(shown, indent=1, ensure_ascii=False) + "\n")

    def index(self, record: dict) -> None:
        steady = record["options"]["steady"]
        frames = [(step, step if steady else physical) for step, _, physical in record["frames"]]
        write_text(self.path / "fields.xdmf", xdmf_index(self.mesh, record["names"], frames))

    def _remove(self, names: Iterable[str]) -> None:
        for path in (self.path / name for name in names):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def close(self) -> None:
        self._lock.close()
