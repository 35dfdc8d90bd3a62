"""Read a checkpoint, which holds all that a run needs to go on."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...adapt.roots import Roots
from ...kernels.structures import Table
from ...mesh.blockwise import Blockwise
from ...mesh.box import Block, Box
from ...mesh.mesh import Mesh
from ...mesh.nodal_fields import STORED_PREFIX
from ...parallel.collectives import on_every_rank
from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries
from .files import open_for_reading, read_mesh, read_roots
from .logs import read_record
from .states import open_rank_groups, read_block, read_nodal_field, read_state
from .stored_physics import read_physics


@dataclass
class StoredState(Blockwise):
    """A stored state of a box, from which each rank reads its own block."""

    path: Path
    name: str  # the state's group in the file
    n_phases: int

    def table(self, box: Box, block: Block, comm: MPI.Comm) -> Table:
        """Read the state on this rank's block, with x fastest. It is collective."""

        def read() -> Table:
            with open_for_reading(self.path) as store:
                return read_block(self.path, store, self.name, block, self.n_phases)

        return on_every_rank(comm, read)


@dataclass
class Resumption:
    """The part of a checkpoint that says how far the run had come. It is small enough for every rank to hold."""

    record: dict
    history: dict[str, np.ndarray]
    lam: np.ndarray  # the multipliers λ of the volumes
    cuts: np.ndarray  # how the nodes were distributed, as ``Space.partition`` gives it


@dataclass
class Checkpoint:
    """The contents of a checkpoint, as rank 0 reads them."""

    resumption: Resumption
    mesh: Mesh
    roots: Roots | None  # With these, the mesh is the coarse one, and each rank reads its own states and fields.
    state: Table | StoredState | None  # by site, as the solver holds it
    previous_state: Table | StoredState | None  # the state one step earlier
    interaction: np.ndarray | None
    volumes: np.ndarray
    conserved: np.ndarray
    force: np.ndarray | None  # for each phase; None if it is among the nodal fields
    nodal: dict[str, np.ndarray]
    boundaries: Boundaries
    annealing: Annealing


def read_checkpoint(folder: Path) -> Checkpoint:
    """Read the checkpoint of a run folder. The states of a box are left on the disk, for each rank to read its own."""
    path = folder / "checkpoint.h5"
    with open_for_reading(path) as store:
        record, history = read_record(store, folder)
        roots = read_roots(folder / "mesh.h5") if "adaptation" in record else None
        mesh = read_mesh(folder / "mesh.h5") if roots is None else roots.mesh
        state_names = json.loads(store["states"][()]) if "states" in store else list(store)
        n_phases = len(record["names"])

        # Every rank stores the same nodal fields, so rank 0's part names them all.
        field_names = []
        for root in open_rank_groups(path, store, "/", [0]):
            field_names += [name for name in root if name.startswith(STORED_PREFIX) and roots is None]

        def load_state(name: str) -> Table | StoredState | None:
            if roots is not None:
                return None
            if isinstance(mesh, Box):
                return StoredState(path, name, n_phases)
            return read_state(path, store, name, mesh, n_phases)

        return Checkpoint(
            resumption=Resumption(record, history, store["lambda"][:], store["cuts"][:]),
            mesh=mesh,
            roots=roots,
            state=load_state("open_state" if "open_state" in state_names else "state"),
            previous_state=load_state("older_state") if "older_state" in state_names else None,
            interaction=store["interaction"][:] if "interaction" in store else None,
            volumes=store["volumes"][:],
            conserved=store["conserved"][:],
            force=store["force"][:] if "force" in store else None,
            nodal={name.removeprefix(STORED_PREFIX): read_nodal_field(path, store, name) for name in field_names},
            boundaries=read_physics(store, Boundaries),
            annealing=read_physics(store, Annealing),
        )
