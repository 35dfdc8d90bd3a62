"""Adapted meshes against uniform ones, and the estimates of ``-verify`` against true errors."""

import tempfile
from collections.abc import Callable
from itertools import combinations, product
from pathlib import Path
from time import perf_counter

import numpy as np
from petsc4py import PETSc
from scipy.integrate import solve_ivp
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from examples import starts
from petsc_pdas import Simulation, load

from . import Results
from .methods import counts
from .stepping import run_command

GRADED = str(Path(__file__).parents[2] / "meshes/graded_square.geo")
GROWTH = {"conserve_mass": False, "pdas_kkt_tol": 1e-3, "dt": 1.0}
Truth = tuple[dict, dict[str, float]]  # a run's options, and the true values of its figures


def partition(line: str) -> Results:
    """A whole command, with the most nodes that it had and the size of its interfaces."""
    with tempfile.TemporaryDirectory() as folder:
        seconds = run_command(line, folder)
        run = load(folder)
        nodes = run.history["nodes"].max() if "nodes" in run.history else len(run.points)
        size = sum(run.interfaces.values())
    yield {
        "seconds": seconds,
        "nodes": int(nodes),
        "size": size,
        "iterations": len(run.history["step"]),
        "stepping": run.history["seconds"].sum(),
    }


def _ball(centre: object, radius: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: (np.linalg.norm(x - centre, axis=1) < radius).astype(int)


def shrinking_disc(epsilon: float) -> Results:
    """The rate of a disc's area on a graded mesh, and the share of the run that goes to adapting."""
    PETSc.Log.begin()
    options = {"mesh": GRADED, "initial": _ball(0.5, 0.4), "conserve_mass": False, "max_physical_time": 0.06}
    began = perf_counter()
    with Simulation(adapt=True, epsilon=epsilon, **options) as simulation:
        set_up = perf_counter() - began
        times, areas = np.transpose([(row["physical_time"], simulation.volumes[1]) for row in simulation])
    adapting = PETSc.Log.Event("PDASAdapt").getPerfInfo()
    seconds = adapting["time"] + PETSc.Log.Event("PDASTiles").getPerfInfo()["time"] + set_up
    yield {
        "rate": np.polyfit(times[20:], areas[20:], 1)[0] / (-2 * np.pi),
        "share": seconds / (perf_counter() - began),
        "changes": adapting["count"],
        "steps": len(times),
        "nodes": int(simulation.history["nodes"].max()),
    }


def _voronoi(dim: int, grains: int, seed: int, periodic: bool = True) -> Callable[[np.ndarray], np.ndarray]:
    """Grains that do not depend on the mesh."""
    tree = cKDTree(np.random.default_rng(seed).random((grains, dim)), boxsize=1.0 if periodic else None)
    return lambda x: tree.query(x)[1]


def adapted_counts(phases: int, options: dict) -> Results:
    """P3's counts for Voronoi cells that keep their areas."""
    options = options | {"initial": _voronoi(2, phases, 1, periodic=False), "max_steps": 60}
    if options.get("mesh") == "graded":
        options["mesh"] = GRADED
    *_, result = counts(options, ["P3"], every=5, paper_steps=False, exact=True)
    with Simulation(**options) as simulation:
        yield {"samples": result["samples"], "nodes": len(simulation.run().points)}


def _figures(simulation: Simulation) -> dict[str, float]:
    radii = simulation.grains["radius"]
    return {"interface": sum(simulation.interfaces.values()), "grains": len(radii), "mean_radius": radii.mean()}


def polycrystal(
    seed: int, dim: int, grains: int, cells: int, until: float, finest: list[int], laws: bool = False
) -> Truth:
    """Grain growth with four cells across an interface. The truth is a run with ``finest`` cells, in all and there."""
    options = {"dim": dim, "initial": _voronoi(dim, grains, seed), "phases": grains, "periodic": True, **GROWTH}
    options["max_physical_time"] = until
    if laws:  # The texture is so sharp that about half the boundaries have a low angle.
        turns = Rotation.from_rotvec(np.random.default_rng(seed).normal(0, np.radians(7), (grains, 3)))
        options |= {
            "tensions": "read_shockley",
            "mobilities": "humphreys",
            "orientations": turns.as_quat()[:, [3, 0, 1, 2]],
        }
    with Simulation(**options, mesh_nodes=finest[0] + 1, interface_cells=finest[1]) as fine:
        return options | {"mesh_nodes": cells + 1, "interface_cells": 4}, _figures(fine.run())


def circle(seed: int, options: dict) -> Truth:
    """A circle that shrinks by its curvature."""
    rng = np.random.default_rng(seed)
    radius = rng.uniform(0.3, 0.4)
    last = radius * rng.uniform(0.6, 0.8)
    shrinking = {"initial": _ball(rng.uniform(0.48, 0.52, 2), radius), "max_physical_time": (radius**2 - last**2) / 2}
    return options | shrinking | GROWTH, {
        "interface": 2 * np.pi * last,
        "mean_radius": (last + np.sqrt(1 / np.pi - last**2)) / 2,
    }


def double_bubble(seed: int, options: dict) -> Truth:
    """Two equal areas, with their length and their pressure."""
    area = np.random.default_rng(seed).uniform(0.09, 0.14)
    length = np.sqrt((8 * np.pi + 3 * np.sqrt(3)) * 4 / 3 * area)
    bubbles = {"problem": "bubbles", "volumes": [area, area, 1 - 2 * area], "steady": True}
    return options | bubbles, {"interface": length, "pressure 0": length / (4 * area)}


def disc_in_seven(seed: int, options: dict) -> Truth:
    """Six equal areas around a seventh."""
    turn = np.random.default_rng(seed).uniform(0, 1)

    def sectors(x: np.ndarray) -> np.ndarray:
        return np.where(np.hypot(*x.T) < 0.38, 6, (np.arctan2(*x.T) / (2 * np.pi) + turn) % 1 * 6).astype(int)

    return options | {"domain": "disc", "initial": sectors, "volumes": "equal", "steady": True}, {"interface": 6.0}


def sphere_in_four(seed: int, options: dict) -> Truth:
    """The six arcs of a tetrahedron on the unit sphere, each by itself."""
    cells = {"domain": "sphere", "problem": "voronoi", "phases": 4, "lloyd": 20, "volumes": "equal", "seed": seed}
    return options | cells | {"steady": True}, {
        f"interface {a}:{b}": np.arccos(-1 / 3) for a, b in combinations(range(4), 2)
    }


def kelvin(seed: int, options: dict) -> Truth:
    """Kelvin's foam, shifted against the grid."""
    shift = np.random.default_rng(seed).random(3)
    foam = {"dim": 3, "periodic": True, "volumes": "equal", "steady": True, "steady_tol": 1e-4}
    n_cells = int(starts.kelvin(np.random.default_rng(0).random((10_000, 3)) - 0.5).max()) + 1
    initial = {"initial": lambda x: starts.kelvin((x + shift) % 1 - 0.5)}
    return options | foam | initial, {"interface": 5.30628 / 2 * n_cells ** (1 / 3)}


def nucleus(seed: int, options: dict) -> Truth:
    """A round grain that grows into deformed metal at the speed M·(Δe − γ/R), in a box of 1 m."""
    rng = np.random.default_rng(seed)
    radius = rng.uniform(0.2, 0.25)
    until = rng.uniform(0.025, 0.035)
    last = solve_ivp(lambda _, r: 8 - 1 / r, (0, until), [radius], rtol=1e-10).y[0, -1]
    metal = {"initial": _ball(0.5, radius), "stored_energy": [8, 0], "boundary_energy": 1, "boundary_mobility": 1}
    return options | metal | {"max_physical_time": until, "pdas_kkt_tol": 1e-3}, {
        "recrystallised_fraction": np.pi * last**2
    }


def verified(name: str, arguments: list, seeds: list[int]) -> Results:
    """The true errors of a run's figures and their estimates, relative to the true values; and what those cost."""
    rows = []
    seconds = np.zeros((2, 2))
    for seed in seeds:
        options, truth = globals()[name](seed, *arguments)
        for writes, verify in product((0, 1), repeat=2):
            began = perf_counter()
            with tempfile.TemporaryDirectory() as folder:
                with Simulation(**options, verify=bool(verify), output=folder if writes else None) as simulation:
                    simulation.run()
            seconds[writes, verify] += perf_counter() - began
        for figure, exact in truth.items():
            found = simulation.errors["figures"][figure]
            estimate = None if found["error"] is None else found["error"] / exact
            rows.append([figure, found["value"] / exact - 1, estimate])
        yield {"rows": rows, "added": (seconds[:, 1] / seconds[:, 0] - 1).tolist()}
