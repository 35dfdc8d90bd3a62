"""Plain runs. These use only the public interface, so they also measure earlier releases."""

import resource
import tempfile
from time import perf_counter

import numpy as np
from mpi4py import MPI

from petsc_pdas import Simulation

from . import Results

COMM = MPI.COMM_WORLD


def summary(history: dict) -> dict:
    return {
        "seconds": history["seconds"].round(5).tolist(),
        "unknowns": int(history["unknowns"].sum()),
        "solves": float(history["linear_solves"].mean()),
        "active_sets": float(history["pdas_its"].mean()),
        "krylov": float(np.average(history["ksp_its_mean"], weights=history["linear_solves"] + 1e-9)),
        "kkt": float(history["kkt_residual"].max()),
        "imbalance": float(history["imbalance"].mean()),
        "energy": float(history["energy"][-1]),
    }


def given_steps(options: dict, taus: list[float]) -> Results:
    with Simulation(**options) as simulation:
        for tau in taus:
            simulation.step(tau)
    yield summary(simulation.history) | {"steps": len(taus)}


def whole_run(options: dict, skip: int = 0, write: bool = False) -> Results:
    """A run as a user would make it. The first ``skip`` steps are left out of the figures per step."""
    with tempfile.TemporaryDirectory() as folder:
        began = perf_counter()
        with Simulation(**options, output=COMM.bcast(folder) if write else None) as simulation:
            history = simulation.run().history
        wall = perf_counter() - began
    memory = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    result = summary({name: values[skip:] for name, values in history.items()})
    yield result | {"wall": wall, "gigabytes": memory, "nodes": len(simulation.points)}
