"""Write states piece by piece, so that no rank holds a whole one."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..boundaries import Boundaries
from ..mesh.mesh import Mesh
from ..mesh.space import Space
from ..parallel import on_root
from ..rows import dominant
from ..solver.flow import Flow
from ..solver.state import State
from ..storage.boundaries import boundary_datasets
from ..storage.files import writing
from .xdmf import MAX_FIELDS

# Named arrays for rank 0. Making them is collective, and the other ranks see None.
Datasets = Iterator[tuple[str, Any]]
Physics = tuple[np.ndarray | None, Boundaries]  # A, and the boundaries, with their nodal data on rank 0


def write_datasets(comm: MPI.Comm, path: Path, datasets: Datasets) -> None:
    def write() -> None:
        try:
            with writing(path) as store:
                for name, values in datasets:
                    packed = name.startswith("fields/")
                    store.create_dataset(name, data=values, compression=1 if packed else None)
        finally:  # the other ranks are still sending
            list(map(bool, datasets))

    if comm.rank:
        list(map(bool, datasets))
    on_root(comm, write)


def _pieces(space: Space, group: str, **arrays: np.ndarray) -> Datasets:
    for rank in range(space.comm.size):
        received = space.comm.gather(arrays if rank == space.comm.rank else None)
        for name in arrays:
            yield f"{group}/{rank}/{name}", received and received[rank][name]


def _state(group: str, space: Space, rows: sp.csr_matrix) -> Datasets:
    site = np.repeat(space.sites, np.diff(rows.indptr)).astype(np.int32)
    return _pieces(space, group, site=site, phase=rows.indices, value=rows.data)


def frame_datasets(state: State, mesh: Mesh | None) -> Datasets:
    """The exact state, and fields for ParaView, which rank 0 gathers one at a time."""

    def field(name: str, values: np.ndarray, kind: type) -> tuple[str, Any]:
        whole = state.space.gather(values.astype(kind))
        return f"fields/{name}", mesh and whole[mesh.site]

    rows = state.fractions()
    yield from _state("state", state.space, rows)
    phase, value = dominant(rows)
    yield field("phase", phase, np.int32)
    yield field("mixing", 1 - value, np.float32)
    for k in range(state.phases if state.phases <= MAX_FIELDS else 0):
        yield field(f"u/{k}", rows @ (np.arange(state.phases) == k), np.float32)


def checkpoint_datasets(flow: Flow, physics: Physics, record: dict) -> Datasets:
    model, space, (matrix, boundaries) = flow.model, flow.state.space, physics
    yield "record", json.dumps(record)
    yield from {
        "lambda": flow.lam,
        "volumes": model.volumes,
        "conserved": model.conserved,
        "cuts": space.cuts,
    }.items()
    if matrix is not None:
        yield "interaction", matrix
    yield from boundary_datasets(boundaries)
    if model.force.ndim == 1:
        yield "force", model.force
    else:
        yield from _pieces(space, "nodal_force", site=space.sites, value=model.force)
    yield from _state("state", space, flow.state.fractions())
    if space.frozen is not None:
        yield from _state("open_state", space, flow.state.rows())
    if flow.older is not None:
        yield from _state("older_state", space, flow.older.rows())
