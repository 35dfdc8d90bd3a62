"""Read a checkpoint: all that a run needs to go on."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..boundaries import Boundaries
from ..mesh.mesh import Mesh
from .boundaries import read_boundaries
from .files import read_mesh, read_pieces, read_state, reading
from .logs import read_record


@dataclass
class Resumption:
    """The part of a checkpoint that says how far the run had come. It is small enough for every rank to hold."""

    record: dict
    history: dict[str, np.ndarray]
    lam: np.ndarray
    cuts: np.ndarray


@dataclass
class Checkpoint:
    resumption: Resumption
    mesh: Mesh
    state: sp.csr_matrix  # by site, as the solver holds it
    older_state: sp.csr_matrix | None
    interaction: np.ndarray | None
    volumes: np.ndarray
    conserved: np.ndarray
    force: np.ndarray
    boundaries: Boundaries


def read_checkpoint(folder: Path) -> Checkpoint:
    with reading(folder / "checkpoint.h5") as store:
        mesh, (record, history) = read_mesh(folder / "mesh.h5"), read_record(store, folder)
        shape = len(mesh.site_node), len(record["names"])
        if "force" in store:
            force = store["force"][:]
        else:
            force = read_pieces(store["nodal_force"], "value")[np.argsort(read_pieces(store["nodal_force"], "site"))]
        return Checkpoint(
            Resumption(record, history, store["lambda"][:], store["cuts"][:]),
            mesh,
            read_state(store.get("open_state", store["state"]), shape),
            read_state(store["older_state"], shape) if "older_state" in store else None,
            store["interaction"][:] if "interaction" in store else None,
            store["volumes"][:],
            store["conserved"][:],
            force,
            read_boundaries(store),
        )
