"""Known answers for stored energies far above what the tension holds. A pair is (computed, exact)."""

from math import gamma, pi, sin

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from scipy.special import xlogy

from petsc_pdas import Simulation

from . import Results
from .known_answers import Pair, profile

CELL, TENSION, MOBILITY = 1e-6, 0.5, 1e-13  # m, J/m² and m⁴/(J·s)


def box(sides: list[int], across: int = 4, **more: object) -> dict:
    options = {"box": [side * CELL for side in sides], "mesh_nodes": sides[0] + 1, "interface_cells": across}
    return options | {"boundary_energy": TENSION, "boundary_mobility": MOBILITY} | more


def two_phases(inside: np.ndarray, across: int) -> np.ndarray:
    """The fractions for this signed distance into the first phase."""
    first = profile(inside, CELL / (2 * sin(pi / (2 * across))))
    return np.c_[first, 1 - first]


def flat_front(normal: list[int], across: int, energy: float, **more: object) -> Pair:
    """The speed of periodic slabs with this normal, against M·Δe."""
    direction = np.array(normal)
    length = np.linalg.norm(direction)
    side = round((28 + 4 * across) * length)
    period = side * CELL / length

    def slab(x: np.ndarray) -> np.ndarray:
        return two_phases(across * CELL - np.abs(x @ direction / length % period - period / 2), across)

    speed = MOBILITY * energy
    sides = [side if component else across for component in normal]
    options = box(sides, across, initial=slab, periodic=True, stored_energy=[0, energy], **more)
    with Simulation(**options, max_physical_time=12 * CELL / speed) as run:
        time, volume = np.array([(row["physical_time"], run.volumes[0]) for row in run]).T
    is_late = time > time[-1] / 6
    return np.polyfit(time[is_late], volume[is_late], 1)[0] * period / 2, speed


def ball(dim: int, across: int, energy: float, first: float, last: float, tension: float = 1, **more: object) -> Pair:
    """How far a ball grows or shrinks in the time that M·(Δe − γκ) takes it from one radius to another, in cells."""
    side = int(max(first, last) + 2 * across + 2)

    def speed(radius: float) -> float:
        return MOBILITY * (energy - (dim - 1) * tension * TENSION / (radius * CELL)) / CELL

    duration = solve_ivp(lambda radius, _: [1 / speed(radius)], (first, last), [0], rtol=1e-8).y[0, -1]

    def state(radius: float, x: np.ndarray) -> np.ndarray:
        return two_phases(radius * CELL - np.linalg.norm(x - x.min(axis=0) - side * CELL, axis=1), across)

    options = box([2 * side] * dim, across, initial=lambda x: state(first, x), pdas_kkt_tol=1e-4)
    energies = [max(-energy, 0), max(energy, 0)]
    with Simulation(**options | more, stored_energy=energies, max_physical_time=duration) as run:
        radius = run.run().grains["radius"][run.grains["phase"] == 0].item()
    return radius / CELL - first, last - first


def avrami_gap(dim: int, cells: int, nuclei: int, energy: float, seed: int = 0, **more: object) -> float:
    """The largest gap between the recrystallised fraction, and that of sharp balls from the same nuclei."""
    options = box([cells] * dim, problem="voronoi", phases=12, periodic=True, seed=seed, pdas_kkt_tol=1e-3)
    with Simulation(**options | more, stored_energy=energy, nuclei=nuclei) as run:
        side = cells * CELL
        points = run.points - run.points.min(axis=0)
        is_distinct = (points < side - CELL / 2).all(axis=1)  # The far sides repeat the near ones.
        moments = run.sparse_u[is_distinct][:, 12:].T @ np.exp(2j * pi * points[is_distinct] / side)
        centres = np.angle(moments) / (2 * pi) % 1 % 1 * side
        spacing = side * (gamma(dim / 2 + 1) / nuclei) ** (1 / dim) / np.sqrt(pi)
        history = run.run(max_physical_time=1.6 * spacing / (MOBILITY * energy)).history
        first = pi * run.epsilon

    time = history["physical_time"]
    growth = solve_ivp(
        lambda _, r: MOBILITY * (energy - (dim - 1) * TENSION / r), (0, time[-1]), [first], t_eval=time, atol=1e-14
    )
    probes = np.random.default_rng(0).random((100_000, dim)) * side
    distances = np.sort(cKDTree(centres, boxsize=side).query(probes)[0])
    gaps = history["recrystallised_fraction"] - np.searchsorted(distances, growth.y[0]) / len(distances)
    return float(gaps[np.abs(gaps).argmax()])


def subgrain_steps(as_tables: bool) -> int:
    """The steps that subgrains take through an anneal, under the laws or under tables of the same values."""
    rng = np.random.default_rng(0)
    rotations = Rotation.from_rotvec(np.radians(1.5) * rng.normal(size=(40, 3)))
    x = np.array([(rotation.inv() * rotations).magnitude() for rotation in rotations]) / np.radians(15)
    np.fill_diagonal(x, 0)
    laws = {"tensions": "read_shockley", "mobilities": "humphreys", "orientations": rotations}
    if as_tables:
        laws = {"tensions": x - xlogy(x, x), "mobilities": -np.expm1(-5 * x**4)}
    options = box([128, 128], problem="voronoi", phases=40, conserve_mass=False, pdas_kkt_tol=1e-4)
    with Simulation(**options | laws, max_physical_time=6000) as run:
        return len(run.run().history["step"])


def answer(name: str, arguments: list) -> Results:
    result = globals()[name](*arguments)
    yield {"gap": result} if name == "avrami_gap" else {"computed": float(result[0]), "exact": float(result[1])}
