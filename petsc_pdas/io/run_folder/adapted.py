"""Store the meshes of a run with ``-adapt``, and read them back.

mesh.h5 holds the coarse mesh. Each adapted mesh that a frame or the checkpoint lies on has a numbered file beside the
frames, with its points and cells, and with the flags from which any number of ranks can grow it again.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...adapt.leaves import Leaves, Trees, cut_evenly
from ...adapt.roots import Roots
from ...adapt.space import AdaptedSpace
from ...kernels.rows import labels_to_table, stack_rows
from ...kernels.structures import Table
from ...mesh.mesh import pad_to_3d
from ...mesh.nodal_fields import STORED_PREFIX
from ...parallel.collectives import allgather, on_every_rank
from ..hdf5 import h5py
from .datasets import join_parts, write_files
from .files import open_for_reading
from .states import open_rank_groups


def write_adapted_mesh(path: Path, space: AdaptedSpace, threads: int) -> None:
    """Write an adapted mesh, each rank its own part. It is collective."""
    comm = space.comm
    trees = space.leaves.trees
    points, cells = space.list_mesh()
    arrays = {"points": pad_to_3d(points), "cells": cells}
    starts = {name: np.r_[0, np.cumsum(allgather(comm, len(rows)))] for name, rows in arrays.items()}
    summary = {
        "coordinates": points.shape[1],
        "periodic_pairs": space.periodic_pairs,
        "root_cuts": trees.cuts,
        "tree_sizes": trees.gather_sizes(),
    }

    def add_virtual_datasets(store: h5py.File) -> None:
        if comm.size == 1:
            return
        for name, rows in arrays.items():
            extents = np.zeros((comm.size, 2, 2), dtype=int)
            extents[:, 0, 0] = starts[name][:-1]
            extents[:, 1, 0] = starts[name][1:]
            extents[:, 1, 1] = rows.shape[1]
            join_parts(store, name, tuple(extents[-1, 1]), rows.dtype.str, path.stem, extents)

    own_datasets = [*arrays.items(), ("flags", trees.flags)]
    write_files(space, path, path.stem, own_datasets, summary.items(), threads, add_virtual_datasets)


def read_adapted_run(
    comm: MPI.Comm, mesh_path: Path, path: Path, roots: Roots, n_phases: int
) -> tuple[Leaves, dict[str, Table], dict[str, np.ndarray]]:
    """Return this rank's part of a mesh, and its rows of the states and the nodal fields in a file, by name.

    The file at ``path`` is a checkpoint or a frame. It is collective.
    """
    leaves = Leaves(on_every_rank(comm, lambda: _read_trees(comm, mesh_path, roots)))
    return leaves, *on_every_rank(comm, lambda: _read_rows(path, leaves, n_phases))


def _read_trees(comm: MPI.Comm, path: Path, roots: Roots) -> Trees:
    """Read this rank's trees. As many ranks as wrote them get the same ones, and so take the very same steps."""
    with open_for_reading(path) as store:
        sizes = store["tree_sizes"][:]
        stored_cuts = store["root_cuts"][:]
        cuts = stored_cuts if len(stored_cuts) == comm.size + 1 else cut_evenly(sizes, comm.size)
        starts = np.r_[0, np.cumsum(sizes)]
        own = range(*starts[cuts[comm.rank : comm.rank + 2]])
        flags = [part["flags"][rows] for part, rows in _open_ranges(path, store, starts[stored_cuts], own)]
    flags.append(np.zeros(0, dtype=np.uint8))
    return Trees(comm, roots, cuts, np.concatenate(flags), sizes[cuts[comm.rank] : cuts[comm.rank + 1]])


def _read_rows(path: Path, leaves: Leaves, n_phases: int) -> tuple[dict[str, Table], dict[str, np.ndarray]]:
    """Read the rows of this rank's sites from a checkpoint or a frame."""
    tables: dict[str, list[Table]] = {}
    fields: dict[str, list[np.ndarray]] = {}
    with open_for_reading(path) as store:
        cuts = store["cuts"][:]
        if cuts[-1] != leaves.site_cuts[-1]:
            raise KeyError(f"it has {cuts[-1]:,} sites, and its mesh {leaves.site_cuts[-1]:,}")
        for part in open_rank_groups(path, store, "/", [0]):
            for name in {"state", "open_state", "older_state"} & set(part):
                tables[name] = [labels_to_table(np.zeros(0), n_phases)]
            for name in (name for name in part if name.startswith(STORED_PREFIX)):
                fields[name] = [part[name]["value"][:0]]

        for part, rows in _open_ranges(path, store, cuts, leaves.own_sites):
            for name, pieces in tables.items():
                # A mixed node's label is minus the number of its entries.
                label = part[name]["label"][: rows.stop]
                entries = slice(*(-int(head[head < 0].sum()) for head in (label[: rows.start], label)))
                pieces.append(
                    Table.unpack(n_phases, label[rows], part[name]["phase"][entries], part[name]["value"][entries])
                )
            for name, arrays in fields.items():
                arrays.append(part[name]["value"][rows])
    return (
        {name: stack_rows(pieces) for name, pieces in tables.items()},
        {name.removeprefix(STORED_PREFIX): np.concatenate(arrays) for name, arrays in fields.items()},
    )


def _open_ranges(path: Path, store: h5py.File, cuts: np.ndarray, wanted: range) -> Iterator[tuple[h5py.Group, slice]]:
    """Yield each part that has some of the wanted rows, and where it has them. Part r has those from ``cuts[r]`` on."""
    first = np.maximum(cuts[:-1], wanted.start) - cuts[:-1]
    stop = np.minimum(cuts[1:], wanted.stop) - cuts[:-1]
    ranks = np.flatnonzero(stop > first).tolist()
    for rank, part in zip(ranks, open_rank_groups(path, store, "/", ranks)):
        yield part, slice(int(first[rank]), int(stop[rank]))
