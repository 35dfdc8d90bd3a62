"""Plain runs. ``given_steps`` and ``command`` use only the public interface, so they also measure earlier releases."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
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


def run_command(line: str, folder: str) -> float:
    """The wall time of a command, from the start of Python to the last picture."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_MCA", "PMIX"))}
    words, began = [sys.executable, "-m", "petsc_pdas", *line.split(), "-output", folder], perf_counter()
    subprocess.run(words, env=environment, check=True, stdout=subprocess.DEVNULL)
    return perf_counter() - began


def command(line: str) -> Results:
    with tempfile.TemporaryDirectory() as folder:
        yield {"seconds": [run_command(line, folder)]}


def _peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def whole_run(options: dict, skip: int = 0, write: bool = False, until_left: int = 0) -> Results:
    """A run as a user would make it. The first ``skip`` steps are left out of the figures per step. With
    ``until_left``, it ends once only so many phases are left."""
    from petsc_pdas.app.cli.heap import map_large_arrays

    map_large_arrays()  # as the command line does
    idle, result = _peak_gigabytes(), {}
    with tempfile.TemporaryDirectory() as folder:
        began = perf_counter()
        with Simulation(**options, output=COMM.bcast(folder) if write else None) as simulation:
            for row in simulation:
                if row["phases_present"] <= until_left:
                    break
        result["wall"], peak = perf_counter() - began, _peak_gigabytes()
        result["megabytes"] = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()) / 1e6
        if until_left and COMM.rank == 0:
            result |= grain_statistics(Path(folder, "grains.csv"))
    history, on_a_grid = simulation.history, "mesh_nodes" in options and "dim" in options
    yield summary({name: values[skip:] for name, values in history.items()}) | result | {
        "outside": result["wall"] - history["seconds"].sum(),
        "gigabytes": COMM.allreduce(peak),
        "above_idle": COMM.allgather(peak - idle),
        "nodes": options["mesh_nodes"] ** options["dim"] if on_a_grid else len(simulation.points),
    }  # fmt: skip


def grain_statistics(path: Path) -> dict:
    """The growth exponent, and the last frame's distributions."""
    from petsc_pdas.post.results import fit_growth_law

    with open(path) as file:
        columns = list(map(file.readline().strip().split(",").index, ("physical_time", "radius", "neighbours")))
        time, radius, sides = np.loadtxt(file, delimiter=",", usecols=columns, unpack=True)
    times, frame, counts = np.unique(time, return_inverse=True, return_counts=True)
    law, last = fit_growth_law(times, np.bincount(frame, radius) / counts, counts), time == times[-1]
    relative = radius[last] / radius[last].mean()
    return {
        "exponent": None if isinstance(law, str) else law.exponent,
        "left": int(counts[-1]),
        "sizes": np.histogram(relative, 30, (0, 3), density=True)[0].round(4).tolist(),
        "spread": float(relative.std()),
        "sides": (np.bincount(sides[last].astype(int)) / counts[-1]).round(5).tolist(),
    }
