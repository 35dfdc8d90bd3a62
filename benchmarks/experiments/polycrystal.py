"""Grain growth in the periodic unit box, from the same smooth Voronoi grains in every code and on every grid.

Boundaries move with their curvature. Each experiment gives the seconds spent in its steps, and each grain's
change of volume by the physical time ``until``.
"""

from collections.abc import Callable
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, cKDTree

from benchmarks.probe import Probe
from petsc_pdas import Simulation
from petsc_pdas.flow.flow import LONGEST_STEP

from . import Results
from .known_answers import profile

# Seeds in the periodic unit cube, and their grains' volumes at four times, from the front tracker of Lazar, Mason,
# MacPherson and Srolovitz, "A more accurate three-dimensional grain growth algorithm", Acta Materialia 59 (2011).
TRACKER = Path(__file__).parents[1] / "reference/tracker_200.csv"
_TRACKER_TIMES = (0, 0.005, 0.01, 0.022)
_NEAREST = {2: 6, 3: 8}  # grains that can be present at a point
_LLOYD_ITERATIONS = 8
_SHORT = 4.0  # seconds
_STABLE = 0.95  # of the longest stable explicit step


def _seeds(dim: int, grains: int) -> np.ndarray:
    """In 3D the tracker's. In 2D random points after a few Lloyd iterations, so that no side is short enough to
    vanish in the run."""
    if dim == 3:
        return np.loadtxt(TRACKER, delimiter=",", skiprows=1)[:grains, :3]
    rng = np.random.default_rng(0)
    seeds, probes = rng.random((grains, dim)), rng.random((100_000, dim))
    for _ in range(_LLOYD_ITERATIONS):
        label = cKDTree(seeds, boxsize=1.0).query(probes)[1]
        away = (probes - seeds[label] + 0.5) % 1 - 0.5
        seeds = (seeds + np.array([np.bincount(label, part) for part in away.T]).T / np.bincount(label)[:, None]) % 1
    return seeds


def _images(dim: int, grains: int) -> np.ndarray:
    """The seeds, and then their periodic images."""
    seeds = _seeds(dim, grains)
    return np.concatenate([seeds + shift for shift in product((0, -1, 1), repeat=dim)])


def true_change(dim: int, grains: int, until: float) -> Results:
    """In 2D, von Neumann and Mullins' law: a grain with n sides changes its area at the rate (π/3)(n − 6). In 3D,
    what the tracker found."""
    if dim == 2:
        sides = np.diff(Delaunay(_images(2, grains)).vertex_neighbor_vertices[0])[:grains]
        yield {"change": (np.pi / 3 * (sides - 6) * until).tolist()}
    else:
        volumes = np.loadtxt(TRACKER, delimiter=",", skiprows=1)[:, 3:]
        yield {"change": (volumes[:, _TRACKER_TIMES.index(until)] - volumes[:, 0]).tolist()}


def best_of_a_few(measure: Callable[[], dict]) -> Results:
    """The quickest of up to three runs, as long as they are short."""
    runs = [measure()]
    while len(runs) < 3 and runs[0]["seconds"] < _SHORT:
        runs.append(measure())
    yield min(runs, key=lambda run: run["seconds"])


def fractions(x: np.ndarray, grains: int, width: float) -> sp.csr_matrix:
    """Points × grains: the sine profile of the distance into each grain, scaled to sum to 1."""
    dim = x.shape[1]
    images = _images(dim, grains)
    tree, parts, nearest = cKDTree(images), [], _NEAREST[dim]
    itself = np.eye(nearest)
    for points in np.array_split(x, 1 + len(x) // 100_000):
        distance, near = tree.query(points, nearest)
        squares = distance**2
        apart = np.sqrt(sum((along[:, None, :] - along[:, :, None]) ** 2 for along in images.T[:, near])) + itself
        depth = (squares[:, None, :] - squares[:, :, None]) / (2 * apart)
        u = profile((depth + itself).min(axis=2), width / np.pi)
        arrays = (u / u.sum(axis=1, keepdims=True)).ravel(), near.ravel() % grains, np.arange(len(u) + 1) * nearest
        parts.append(sp.csr_matrix(arrays, shape=(len(points), grains)))
    whole = sp.vstack(parts, format="csr")
    whole.sum_duplicates()
    whole.eliminate_zeros()
    return whole


def _simulation(dim: int, grains: int, cells: int, across: int, **more: object) -> Simulation:
    return Simulation(
        dim=dim, mesh_nodes=cells + 1, periodic=True, interface_cells=across, conserve_mass=False,
        initial=lambda x: fractions(x - x.min(axis=0), grains, across / cells).toarray(), **more,
    )  # fmt: skip


def _epsilon(cells: int, across: int) -> float:
    return 1 / cells / (2 * np.sin(np.pi / (2 * across)))


def law_slope(across: int, size: int, grains: int = 144) -> Results:
    """The slope of dA/dt against the number of sides in 2D, for grains that are all about ``size`` cells across. The
    first third of the run, in which the junctions find their angles, is left out."""
    until, cells = 0.12 / grains, round(size * grains**0.5)
    with _simulation(2, grains, cells, across, dt=_epsilon(cells, across) ** 2, dt_adapt=False) as simulation:
        first, last = (simulation.run(max_physical_time=time).volumes for time in (until / 3, until))
    exact = next(true_change(2, grains, 2 * until / 3))["change"]
    yield {"computed": np.polyfit(exact, last - first, 1)[0] * np.pi / 3, "exact": np.pi / 3}


def implicit(**case: float) -> Results:
    return best_of_a_few(lambda: _implicit(**case))


def explicit(**case: float) -> Results:
    return best_of_a_few(lambda: _explicit(**case))


def _implicit(dim: int, grains: int, until: float, cells: int, across: int, tolerance: float) -> dict:
    """The default method with its longest steps."""
    limits = {"dt": LONGEST_STEP * _epsilon(cells, across) ** 2, "dt_adapt": False, "max_physical_time": until}
    with _simulation(dim, grains, cells, across, pdas_kkt_tol=tolerance, **limits) as simulation:
        before, began = simulation.volumes, perf_counter()
        simulation.run()
        seconds = perf_counter() - began
    change = simulation.volumes - before
    return {"seconds": seconds, "steps": len(simulation.history["step"]), "change": change.tolist()}


def _explicit(dim: int, grains: int, until: float, cells: int, across: int) -> dict:
    """Forward Euler and a projection onto the simplex, on the solver's own band and kernels, on one rank.

    The band is built anew after each ε² of time, as often as for the longest implicit step. The clock is
    corrected as it is there.
    """
    epsilon = _epsilon(cells, across)
    with _simulation(dim, grains, cells, across) as simulation:
        probe, before = Probe(simulation), simulation.volumes
        bands = int(np.ceil(until / probe.lag / epsilon**2))
        length = until / probe.lag / bands
        steps = int(np.ceil(length * (4 * dim * cells**2 - 1 / epsilon**2) / (2 * _STABLE)))
        began = perf_counter()
        for _ in range(bands):
            band = probe.band(inertia=-1.0)  # so that K·u is the energy's gradient
            u, stride = band.linked(band.table.own), length / steps / (epsilon**2 * band.mass)
            new, load, everywhere = u.copy(), np.zeros(band.table.size), band.everywhere
            for _ in range(steps):
                band.hessian.sweep(u, load, stride, everywhere, np.inf, new)
                u, new = new, u
            probe.set_state(band.point(u[: band.table.size], 0.0))
            band.destroy()
        seconds = perf_counter() - began
    return {"seconds": seconds, "steps": bands * steps, "change": (simulation.volumes - before).tolist()}
