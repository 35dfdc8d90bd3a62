"""The measurements. Each is a generator of ever more complete results, so a time limit loses little."""

import resource
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from petsc_pdas import Simulation
from petsc_pdas.petsc_tools import Owner, indices
from petsc_pdas.solver import face as face_module
from petsc_pdas.solver import flow as flow_module
from petsc_pdas.solver.face import Face
from petsc_pdas.solver.flow import LONGEST_STEP
from petsc_pdas.solver.saddle import SaddleSystem
from petsc_pdas.solver.state import State
from petsc_pdas.solver.tangent import TangentSolver

from . import known_answers
from .peers import OURS, STOCK, ReducedSpaceNewton, cold_solve, plug_in

Results = Iterator[dict]
COMM = MPI.COMM_WORLD


class _QuickSolves(TangentSolver):
    """Accurate enough to give the paper's active sets, and so its steps τ, in a fraction of the time."""

    def on(self, face: Face, own: Owner):
        solve = super().on(face, own)
        return lambda u, slope, rtol, whole: solve(u, slope, 1e-6 if whole else rtol, whole)


def counts(options: dict, names: list[str], every: int, paper_steps: bool, exact: bool) -> Results:
    """The paper's GMRES counts for the last system of every few steps."""
    simulation = Simulation(**options)
    flow, samples = simulation._flow, {name: [] for name in ("step", *names)}
    if paper_steps:
        flow.method = replace(flow.method, linear=_QuickSolves("", COMM), paper=True)

    inner = "-ksp_gmres_modifiedgramschmidt" + " -pdas_k_pc_type cholesky" * exact

    def watch(face: Face, u: np.ndarray) -> None:
        if flow.progress.steps % every or not face.unknown.any():
            return
        with Owner() as own:
            system = SaddleSystem(face, True, own)
            system.describe("P1" in names)
            rhs = system.whole_rhs(u)[1]
            samples["step"].append(flow.progress.steps)
            for name in names:
                samples[name].append(cold_solve(system.mat, rhs, plug_in(name, inner))[0])

    flow.watch = watch if names else None
    for _ in simulation:
        history = simulation.history
        yield {
            "samples": samples,
            **{name: history[name].tolist() for name in ("time", "dt", "interface_fraction")},
        }


def _difference_from_default(twin: Simulation, before: State, after: State, tau: float) -> float:
    """Take the default method's step from the same state."""
    twin._flow.state, twin._flow.older = before, None
    twin.step(tau)
    return float(twin._flow.state.differences(after).max(initial=0))


def _summary(history: dict) -> dict:
    return {
        "seconds": history["seconds"].tolist(),
        "unknowns": int(history["unknowns"].sum()),
        "solves": float(history["linear_solves"].mean()),
        "active_sets": float(history["pdas_its"].mean()),
        "krylov": float(np.average(history["ksp_its_mean"], weights=history["linear_solves"] + 1e-9)),
        "kkt": float(history["kkt_residual"].max()),
        "imbalance": float(history["imbalance"].mean()),
        "time": float(history["time"][-1]),
    }


def replay(options: dict, taus: list[float], solver: str, compare: bool = False, stop_after: float = np.inf) -> Results:
    """Given steps τ by one solver: default, paper, or the paper's PDAS around a stock linear solver."""
    method = {} if solver == "default" else {"pdas_method": "paper", "petsc_options": STOCK.get(solver)}
    simulation, twin, worst = Simulation(**options, **method), Simulation(**options) if compare else None, 0.0
    for tau in taus:
        before = simulation._flow.state
        simulation.step(tau)
        if twin is not None:
            worst = max(worst, _difference_from_default(twin, before, simulation._flow.state, tau))
        result = _summary(simulation.history) | {"steps": len(taus), "difference": worst if compare else None}
        yield result
        if sum(result["seconds"]) > stop_after:
            return


def replay_newton(options: dict, taus: list[float]) -> Results:
    twin = Simulation(**options)
    state, seconds, worst = twin._flow.state, [], 0.0
    space = state.space
    solver = ReducedSpaceNewton(space.mass, space.stiffness, state.fractions.toarray(), options["epsilon"])
    for tau in taus:
        began = perf_counter()
        u = solver.step(tau)
        seconds.append(perf_counter() - began)
        before, state = state, State(space, sp.csr_matrix(u * (u > 1e-14)))
        worst = max(worst, _difference_from_default(twin, before, state, tau))
        yield {"seconds": seconds, "steps": len(taus), "difference": worst}


def products(options: dict, taus: list[float], export: list[int], folder: str) -> Results:
    """The time of one product with K on the interface, summed over the steps. Also saves some systems."""
    from petsc_pdas.output.export import export_system

    simulation, seconds = Simulation(**options), []

    def watch(face: Face, u: np.ndarray) -> None:
        with Owner() as own:
            chosen = own(PETSc.IS().createGeneral(indices(np.flatnonzero(face.unknown))))
            mat = own(face.band.hessian.mat.createSubMatrix(chosen, chosen))
            x, y = map(own, mat.createVecs())
            x.set(1.0)
            mat.mult(x, y)
            began = perf_counter()
            for _ in range(5):
                mat.mult(x, y)
            seconds.append((perf_counter() - began) / 5)
        if len(seconds) in export:
            export_system(Path(folder, f"{len(seconds)}.petsc"), face, u)

    simulation._flow.watch = watch
    PETSc.Log.begin()
    for tau in taus:
        simulation.step(tau)
    stages = ("PDASSolve", "PDASSweep", "PDASBand", "PDASCertify", "PDASUpdate")
    times = {name: PETSc.Log.Event(name).getPerfInfo()["time"] for name in stages}
    yield {"product_seconds": sum(seconds), "stages": times}


def single_system(path: str, solver: str) -> Results:
    """Set-up and one solve from a bare matrix: the best of up to three."""
    viewer = PETSc.Viewer().createBinary(path, "r")
    mat, rhs, times = PETSc.Mat().load(viewer), PETSc.Vec().load(viewer), []
    while len(times) < 3 and sum(times) < 2:
        began = perf_counter()
        iterations, solution = cold_solve(mat, rhs, (STOCK | OURS)[solver])
        times.append(perf_counter() - began)
        yield {
            "rows": rhs.size,
            "best": min(times),
            "iterations": iterations,
            "residual": (mat * solution - rhs).norm() / rhs.norm(),
        }


def whole_run(options: dict, skip: int = 0, write: bool = False) -> Results:
    """A run as a user would make it. The first ``skip`` steps are left out of the figures per step."""
    with tempfile.TemporaryDirectory() as folder:
        began = perf_counter()
        with Simulation(**options, output=COMM.bcast(folder) if write else None) as simulation:
            history = simulation.run().history
        wall = perf_counter() - began
    memory = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    nodes = int(simulation._flow.state.space.cuts[-1])
    yield _summary({name: values[skip:] for name, values in history.items()}) | {
        "wall": wall,
        "gigabytes": memory,
        "nodes": nodes,
    }


def many_ranks(options: dict) -> Results:
    """What can be counted on oversubscribed ranks: with the cuts following the interface, and fixed."""
    small_sums, total, project = [0, 0], face_module.total, Face.project

    def counted_total(*arguments):
        small_sums[0] += 1
        return total(*arguments)

    def counted_project(*arguments):
        small_sums[1] += 1
        return project(*arguments)

    PETSc.Log.begin()
    face_module.total, Face.project = counted_total, counted_project
    result = _summary(Simulation(**options).run().history)
    dots = sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in ("VecTDot", "VecDot"))
    result["reductions"] = (small_sums[0] + dots) / small_sums[1]
    flow_module._REBALANCE_ABOVE = np.inf
    yield result | {"imbalance_fixed": float(Simulation(**options).run().history["imbalance"].mean())}


def steady(options: dict, tolerance: float = 1e-5) -> Results:
    """``-steady`` against the longest time steps, to the same stationarity residual."""
    direct = Simulation(**options, steady=True, steady_tol=tolerance).run().history
    stepping = Simulation(**options, dt=LONGEST_STEP * options["epsilon"] ** 2, dt_adapt=False, max_steps=10**6)
    flow = stepping._flow
    for row in stepping:
        if row["stationarity"] < 1.5 * tolerance and flow.stationarity(flow.state, flow.lam) <= tolerance:
            break
    yield {
        name: {
            "seconds": float(run["seconds"].sum()),
            "steps": len(run["step"]),
            "energy": float(run["energy"][-1]),
        }
        for name, run in (("steady", direct), ("stepping", stepping.history))
    }


def known_answer(name: str, arguments: list) -> Results:
    computed, exact = getattr(known_answers, name)(*arguments)
    yield {"computed": float(computed), "exact": float(exact)}
