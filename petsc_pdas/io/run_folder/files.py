"""Write files that are either whole or absent, and store meshes in HDF5."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...adapt.roots import Roots
from ...errors import InputError
from ...mesh.box import Box
from ...mesh.curved import CurvedSimplices
from ...mesh.mesh import Mesh, pad_to_3d
from ..hdf5 import h5py
from .compression import write_datasets

FORMAT_VERSION = 3
ADAPTED_FORMAT_VERSION = 4  # Only runs with -adapt need it, so earlier releases still open the others.
METALS_FORMAT_VERSION = 5  # Only some checkpoints need it; see ``stored_physics.needs_metals_format``.
MAX_LISTED_NODES = 300_000  # A box with more nodes is stored without its points and cells, which meshio needs.
CHECKPOINT_PARTS = "checkpoint.parts"


def frame_name(step: int) -> str:
    """Return the path of a step's frame within the run folder."""
    return f"frames/{step:06d}.h5"


def adapted_mesh_name(number: int) -> str:
    """Return the path of an adapted mesh within the run folder."""
    return f"frames/mesh-{number:06d}.h5"


def choose_format(is_adapted: bool) -> int:
    """Return the version of the format that a run writes."""
    return ADAPTED_FORMAT_VERSION if is_adapted else FORMAT_VERSION


class _DeferredErrorFile(io.FileIO):
    """A file that keeps its first failure to write, and raises it only when asked.

    HDF5 does not recover from a failed write, so it must not see one before it has closed the file.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        try:
            while len(remaining) and self.failure is None:
                n_written = super().write(remaining)
                remaining = remaining[n_written:]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            if self.failure is None:
                self.failure = error
            return size or 0

    def raise_any_failure(self) -> None:
        if self.failure:
            raise self.failure


def write_error(path: Path, error: OSError) -> OSError:
    """Return the same error with a message that names the path which could not be written."""
    return OSError(error.errno, f"cannot write {path}: {error.strerror}")


def _sync_folder(folder: Path) -> None:
    """Flush a folder, since a new name is on the disk only once its folder is.

    Some file systems cannot do this, and need not.
    """
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def open_atomically(path: Path) -> Iterator[_DeferredErrorFile]:
    """Open a binary file that replaces ``path`` only once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with _DeferredErrorFile(partial, "w+") as file:
            try:
                yield file
            finally:
                file.raise_any_failure()
            os.fsync(file.fileno())
        os.replace(partial, path)
        _sync_folder(path.parent)
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write a text file atomically, in UTF-8."""
    with open_atomically(path) as file:
        file.write(text.encode())


@contextmanager
def open_for_writing(path: Path, version: int = FORMAT_VERSION) -> Iterator[h5py.File]:
    """Open a new HDF5 file of this format, which atomically replaces ``path`` when it is closed."""
    with open_atomically(path) as file, h5py.File(file, "w") as store:
        store.attrs["format_version"] = version
        yield store


@contextmanager
def open_for_reading(path: Path) -> Iterator[h5py.File]:
    """Open one of a run's HDF5 files. Raise ``InputError`` if it is missing, damaged or of a later format.

    An ``OSError`` or a ``KeyError`` in the body of the ``with`` statement counts as damage too.
    """
    if not path.is_file():
        raise InputError(f"{path.parent} is not a run folder, or not a whole one: it has no {path.name}")
    try:
        with open(path, "rb") as file, h5py.File(file, "r") as store:
            version = int(store.attrs["format_version"])
            if version > METALS_FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this petsc_pdas reads up to {METALS_FORMAT_VERSION}: upgrade it"
                )
            yield store
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def add_if_missing(path: Path, name: str, add: Callable[[h5py.File], None]) -> None:
    """Let ``add`` put ``name`` into an HDF5 file that lacks it. The file keeps its version.

    HDF5 cannot survive a failed write, so it works on a copy in memory.
    """
    with open_for_reading(path) as store:
        if name in store:
            return

    copy = io.BytesIO(path.read_bytes())
    with h5py.File(copy, "r+") as store:
        add(store)
    with open_atomically(path) as file:
        file.write(copy.getbuffer())


def write_mesh(path: Path, mesh: Mesh) -> None:
    """Write a mesh. A box is stored by its shape and bounds, and also by its points and cells if it is small."""
    with open_for_writing(path) as store:
        if isinstance(mesh, Box):
            low, sides = mesh.bounds
            store.create_group("box").update(shape=mesh.shape, low=low, sides=sides, wraps=mesh.wraps)
            if mesh.node_count > MAX_LISTED_NODES:
                return
        store_explicit_mesh(store, mesh)


def write_roots(path: Path, roots: Roots) -> None:
    """Write the coarse mesh of a run with ``-adapt``, with the finest level of each cell and the geometry's shape."""
    with open_for_writing(path, ADAPTED_FORMAT_VERSION) as store:
        store_explicit_mesh(store, roots.mesh)
        store.update(levels=roots.levels, spacing=roots.spacing)
        for number, simplices in enumerate(roots.mesh.curved):
            store.create_group(f"curved/{number}").update(vars(simplices))


def read_roots(path: Path) -> Roots:
    """Read what ``write_roots`` wrote."""
    with open_for_reading(path) as store:
        return Roots(read_mesh(path), store["levels"][:], float(store["spacing"][()]))


def store_explicit_mesh(store: h5py.File, mesh: Mesh) -> None:
    """Store the mesh's points, cells, periodic pairs and walls. Only a box's points and cells are compressed."""
    is_box = isinstance(mesh, Box)
    if isinstance(mesh, Box):
        mesh = mesh.without_caches()  # The caller's box must not be left with these arrays in its cache.

    arrays = {"points": pad_to_3d(mesh.points), "cells": mesh.cells.astype(np.int32, copy=False)}
    write_datasets(store, arrays.items(), compress=lambda _: is_box)
    store["points"].attrs["coordinates"] = mesh.points.shape[1]
    store["periodic_pairs"] = mesh.periodic_pairs
    for number, (name, facets) in enumerate(mesh.facet_groups.items()):
        wall = store.create_dataset(f"walls/{number}", data=facets)
        wall.attrs["name"] = name


def read_mesh(path: Path) -> Mesh:
    """Read the mesh or the box that ``write_mesh`` wrote."""
    with open_for_reading(path) as store:
        if "box" in store:
            return Box(**{name: values[:] for name, values in store["box"].items()})

        points = store["points"]
        n_coordinates = points.attrs["coordinates"]
        mesh = Mesh(points[:, :n_coordinates], store["cells"][:], periodic_pairs=store["periodic_pairs"][:])
        mesh.facet_groups = {wall.attrs["name"]: wall[:] for wall in store.get("walls", {}).values()}
        curved = store.get("curved", {}).values()
        mesh.curved = tuple(CurvedSimplices(group["corners"][:], group["shifts"][:]) for group in curved)
        return mesh
