"""The logs that grow with the steps: the history and the list of frames.

These are appended to files of their own, and a checkpoint only says how many rows of each belong to it. In
format 1, the checkpoint held them.
"""

import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..hdf5 import h5py
from .files import open_atomically, write_error

HISTORY_LOG = "history.bin"
FRAME_LOG = "frames/index.bin"
_LOG_DTYPE = "<f8"
_COLUMNS_SINCE_FORMAT_3 = ("temperature", "recrystallised_fraction")


def pack_row(row: Sequence[float]) -> bytes:
    """Return a row of a log as little-endian doubles."""
    return np.array(row, dtype=_LOG_DTYPE).tobytes()


class GrowingFile:
    """A file that follows a growing list. It holds a head, each item as ``encode`` gives it, and a tail."""

    def __init__(
        self, path: Path, encode: Callable[..., bytes], items: Sequence, head: bytes = b"", tail: bytes = b""
    ) -> None:
        """Write the file anew, atomically, with these items."""
        self.path = path
        self._encode = encode
        self._tail = tail

        content = head + b"".join(map(encode, items))
        with open_atomically(path) as file:
            file.write(content + tail)
        # The number of items and the tail's offset are one value, so that an interrupt cannot change only one of them.
        self._end = len(items), len(content)

    def append_new(self, items: Sequence, sync: bool = False) -> None:
        """Append the items that the file does not have yet, and with ``sync`` flush it to the disk.

        If that fails, the file keeps the items that it had.
        """
        n_written, offset = self._end
        new_content = b"".join(map(self._encode, items[n_written:]))
        try:
            self._replace_from(offset, new_content + self._tail, sync)
        except OSError as error:
            with suppress(OSError):
                self._replace_from(offset, self._tail, sync=False)
            raise write_error(self.path, error) from None
        self._end = len(items), offset + len(new_content)

    def _replace_from(self, offset: int, content: bytes, sync: bool) -> None:
        with open(self.path, "r+b") as file:
            file.seek(offset)
            file.write(content)
            file.truncate()
            if sync:
                os.fsync(file.fileno())


def read_record(store: h5py.File, folder: Path) -> tuple[dict, dict[str, np.ndarray]]:
    """Return the record of the checkpoint in ``store``, and its history by column.

    The record's ``frames`` are rows as ``folder.py`` describes them.
    """
    record = json.loads(store["record"][()])
    version = store.attrs["format_version"]
    if version < 3:
        record["junction_drag"] = 0.0
    if version == 1:
        del record["progress"]["layers"]
        record["lag"] = 1.0
        return record, {name: store[f"history/{name}"][:] for name in record["columns"]}

    frames = _read_rows(folder / FRAME_LOG, record["frame_count"], 6 if "adaptation" in record else 3)
    record["frames"] = [[int(row[0]), *row[1:3], *map(int, row[3:])] for row in frames.tolist()]

    n_steps = record["progress"]["steps"]
    names = record["columns"]
    rows = _read_history_rows(folder / HISTORY_LOG, n_steps, len(names))
    history = {}
    for name, column in zip(names, rows.T):
        history[name] = column.astype(int if name in record["whole_columns"] else float)

    if version >= 3:
        # The run has these columns even if it began in an older format, and so does not store them.
        history |= {name: np.full(n_steps, np.nan) for name in _COLUMNS_SINCE_FORMAT_3 if name not in history}
    return record, history


def _read_history_rows(path: Path, n_steps: int, width: int) -> np.ndarray:
    """Return the first rows of the history, each of which starts with its step.

    A restart by release 1.2.0 widened the rows before its first checkpoint. If it never got that far, they are wider
    than the checkpoint says.
    """
    for stored_width in (width, width + len(_COLUMNS_SINCE_FORMAT_3)):
        rows = _read_rows(path, n_steps, stored_width)
        if np.array_equal(rows[:, 0], np.arange(1, n_steps + 1)):
            return rows[:, :width]
    raise InputError(f"{path} is damaged: its rows are not those of the steps 1 to {n_steps}")


def _read_rows(path: Path, n_rows: int, width: int) -> np.ndarray:
    """Return the first rows of a log, with shape (n_rows, width). Raise if it has fewer."""
    values = np.fromfile(path, _LOG_DTYPE, n_rows * width) if path.exists() else np.zeros(0)
    if len(values) < n_rows * width:
        raise InputError(f"{path} is missing or damaged: the checkpoint needs {n_rows} rows of it")
    return values.reshape(n_rows, width)
