"""Known answers for the energy by inclination. Lengths are in cells. Each returns (computed, exact)."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import fsolve, least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from petsc_pdas import Simulation

from . import Results
from .known_answers import _GMSH_ROOM, Pair, _gmsh_box, epsilon_for, profile, settled, volume_history

Tension = Callable[[np.ndarray], np.ndarray]  # of unit normals, with shape (n, 3)
JUNCTION_ANGLES = [[10, 0, 0], [25, 20, 0], [70, 10, 15]]  # Bunge's angles of the three grains, in degrees


def cubic(delta: float) -> Tension:
    return lambda n: 1 - 3 * delta + 4 * delta * np.sum(n**4, axis=1)


def hexagonal(delta: float) -> Tension:
    return lambda n: 1 + delta * np.hypot(n[:, 0], n[:, 1]) ** 6 * np.cos(6 * np.arctan2(n[:, 1], n[:, 0]))


def in_plane(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


def _domain(sides: list[int], gmsh: bool) -> tuple[dict, float, float]:
    """The options for a box of so many cells, the cells' size, and the box's measure."""
    if not gmsh:
        return {"box": sides, "mesh_nodes": max(sides) + 1}, 1.0, np.prod(sides)
    mesh = _gmsh_box(np.array(sides) * (_GMSH_ROOM if len(sides) == 3 else 1), 0)
    return {"mesh": (mesh.points, mesh.cells)}, mesh.spacing, mesh.measure


def distance_from_wulff(points: np.ndarray, tension: Tension, size: float) -> np.ndarray:
    """The signed distance from the Wulff shape of this size, which is the largest x·n − size·γ(n) over all normals."""
    dim = points.shape[1]
    x = np.pad(points, ((0, 0), (0, 3 - dim))) + np.array([1e-9, 0, 0])
    best = x / np.linalg.norm(x, axis=1, keepdims=True)
    moves = np.vstack([np.zeros(3), np.eye(3)[:dim], -np.eye(3)[:dim]])
    for reach in 0.2 * 0.7 ** np.arange(12):
        normals = best[:, None] + reach * moves
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        gaps = np.sum(normals * x[:, None], axis=2) - size * tension(normals.reshape(-1, 3)).reshape(len(x), -1)
        best = normals[np.arange(len(x)), gaps.argmax(axis=1)]
    return gaps.max(axis=1)


def misfit_from_wulff(points: np.ndarray, inside: np.ndarray, epsilon: float, tension: Tension) -> float:
    """The largest distance of an interface from the best-fitting Wulff shape about the origin, over its size."""
    near = np.abs(inside - 0.5) < 0.3
    outside = epsilon * np.arcsin(1 - 2 * inside[near])
    size = np.linalg.norm(points[near], axis=1).mean()
    for _ in range(3):
        misfit = distance_from_wulff(points[near], tension, size) - outside
        size += misfit.mean()
    return np.abs(misfit).max() / size


def wulff_shape(delta: float, dim: int, across: int, radius: int, gmsh: bool = False, **options: object) -> Pair:
    """How far a ball that keeps its volume ends from the Wulff shape. It is centred on a corner of mirrors."""
    domain, h, _ = _domain([round(1.1 * radius) + across] * dim, gmsh)
    epsilon = epsilon_for(across, h)

    def ball(x: np.ndarray) -> np.ndarray:
        inside = profile(radius * h - np.linalg.norm(x - x.min(axis=0), axis=1), epsilon)
        return np.column_stack([inside, 1 - inside])

    result = settled(initial=ball, interface_cells=across, **{"anisotropy": delta} | domain | options)
    tension = hexagonal(delta) if options.get("crystal") == "hexagonal" else cubic(delta)
    return misfit_from_wulff(result.points - result.points.min(axis=0), result.u[:, 0], epsilon, tension), 0.0


def _shrinking_wulff(delta: float, dim: int, across: int, radius: int, gmsh: bool) -> tuple[dict, float, float]:
    """The options that shrink a Wulff shape until its R² has lost a quarter, its size, and the box's measure."""
    domain, h, measure = _domain([round(1.07 * radius) + across] * dim, gmsh)
    size = radius * h

    def shape(x: np.ndarray) -> np.ndarray:
        x = x - x.min(axis=0)
        distance = np.linalg.norm(x, axis=1) - size
        near = np.abs(distance) < 0.1 * size + across * h
        distance[near] = distance_from_wulff(x[near], cubic(delta), size)
        inside = profile(-distance, epsilon_for(across, h))
        return np.column_stack([inside, 1 - inside])

    options = {"initial": shape, "interface_cells": across, "max_physical_time": size**2 / (8 * (dim - 1))}
    return options | domain | {"anisotropy": delta}, size, measure


def shrinking_rate(delta: float, dim: int, across: int, radius: int, gmsh: bool = False, **more: object) -> Pair:
    """The rate at which a Wulff shape loses its area or volume, at the speed (γ + γ″)·κ.

    In 2D that is −∮ γ dθ for any shape. In 3D it is −∫ h·(2γ + Δγ) over the normals, for the support function h. At
    first all faces have the same speed, and h is taken to stay size·γ less a constant.
    """
    options, size, measure = _shrinking_wulff(delta, dim, across, radius, gmsh)
    times, volumes = volume_history(0, **options | more)
    rate = np.polyfit(times, volumes, 1)[0] * measure * 2**dim
    if dim == 2:
        return rate, -2 * np.pi
    mean = 1 - 0.6 * delta
    variance = (4 * delta) ** 2 * 16 / 525  # of γ, all of which is in harmonics with Δ = −20
    mean_support = np.sqrt((size * mean) ** 2 - 4 * mean * times.mean())
    return rate, -4 * np.pi * (2 * mean * mean_support - 18 * size * variance)


def side_and_corner(delta: float, across: int, radius: int, gmsh: bool = False) -> Pair:
    """How far a shrinking Wulff shape in 2D retreats along an axis, over how far it does along the diagonal.

    The area's rate says nothing of how the speed varies with the inclination, and this does. The reference follows the
    support function h, with ∂h/∂t = −(γ + γ″)/(h + h″).
    """
    options, size, _ = _shrinking_wulff(delta, 2, across, radius, gmsh)
    with Simulation(conserve_mass=False, dt_adapt=False, **options) as simulation:
        simulation.run()
    x, inside = simulation.points - simulation.points.min(axis=0), simulation.u[:, 0]
    near = np.abs(inside - 0.5) < 0.3
    radii = np.hypot(*x[near].T) - epsilon_for(across, size / radius) * np.arcsin(1 - 2 * inside[near])
    harmonics = np.cos(4 * np.outer(np.arctan2(x[near, 1], x[near, 0]), np.arange(6)))
    series = np.linalg.lstsq(harmonics, radii, rcond=None)[0]
    computed = np.array([series.sum(), series @ (-1) ** np.arange(6)])

    angles = np.arange(16) * np.pi / 32
    support = size * (1 + delta * np.cos(4 * angles))
    start, n_steps = support[[0, 8]], 4000
    for _ in range(n_steps):
        curvature_radius = np.fft.irfft(np.fft.rfft(support) * (1 - (4 * np.arange(9)) ** 2))
        support -= options["max_physical_time"] / n_steps * (1 - 15 * delta * np.cos(4 * angles)) / curvature_radius
    return np.divide(*(start - computed)), np.divide(*(start - support[[0, 8]]))


def herring_angles(
    delta: float, dim: int, across: int, cells: int, gmsh: bool = False, weak: float = 1.0, **options: object
) -> Pair:
    """Of the three angles at a junction of crystals that keep their volumes, the one furthest off, in degrees.

    Each boundary is an arc on which (γ + γ″)·κ is constant. Such arcs are fitted from a common point. Given the
    direction of the first, Herring's balance of γ·t + γ′·n gives the other two. The first has the tension ``weak``.
    """
    domain, h, _ = _domain([cells, cells, across][:dim], gmsh)
    crystals = Rotation.from_euler("ZXZ", JUNCTION_ANGLES, degrees=True)

    def grains(x: np.ndarray) -> np.ndarray:
        x = (x - x.min(axis=0)) / np.ptp(x, axis=0)
        return np.where(x[:, 1] > 0.5 + 0.3 * np.abs(x[:, 0] - 0.5), 2, x[:, 0] > 0.5)

    if dim == 3 and not gmsh:
        options["periodic"] = "z"
    elif dim == 3:  # Its walls are mirrors only for crystals that are turned about z.
        crystals = Rotation.from_euler("z", np.array(JUNCTION_ANGLES)[:, :1], degrees=True)
    options |= {"orientations": crystals, "anisotropy": delta, "tensions": None if weak == 1 else f"0:1={weak}"}
    result = settled(initial=grains, interface_cells=across, **domain, **options)
    x, u, epsilon = result.points[:, :2], result.u, epsilon_for(across, h)
    pairs = [(0, 1), (1, 2), (2, 0)]

    def tension(k: int, direction: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The tension of the boundary k where its tangent has this angle, or a derivative by that angle."""
        if derivative:
            return (tension(k, direction + 1e-3, derivative - 1) - tension(k, direction - 1e-3, derivative - 1)) / 2e-3
        normals = in_plane(np.atleast_1d(direction) + np.pi / 2)
        factors = [cubic(delta)(crystals[grain].inv().apply(normals)) for grain in pairs[k]]
        return np.mean(factors, axis=0) * (1.0 if k else weak)

    # The arcs are fitted where only two phases meet, away from the walls.
    centre = x[u.prod(axis=1).argmax()]
    reach = np.hypot(*(x - centre).T)
    in_range = (reach > across * h) & (reach < 0.35 * cells * h)
    on_arc = [in_range & (np.abs(u[:, i] - 0.5) < 0.3) & (u[:, i] + u[:, j] > 1 - 1e-9) for i, j in pairs]
    lengths = np.linspace(0, 0.5 * cells * h, 200)
    turns = np.linspace(-1.5, 1.5, 301)

    def misfit(arcs: np.ndarray) -> np.ndarray:
        parts = []
        for k, (direction, pressure) in enumerate(arcs[2:].reshape(2, 3).T):
            stiffness = tension(k, direction + turns) + tension(k, direction + turns, 2)
            integral = (np.cumsum(stiffness) - stiffness / 2) * (turns[1] - turns[0])
            angles = direction + np.interp(pressure * lengths / lengths[-1], integral - integral[150], turns)
            tangents = in_plane(angles)[:, :2]
            curve = arcs[:2] + (np.cumsum(tangents, axis=0) - (tangents + tangents[0]) / 2) * lengths[1]
            closest = KDTree(curve).query(x[on_arc[k]])[1]
            to_left = np.sum((x[on_arc[k]] - curve[closest]) * in_plane(angles[closest] + np.pi / 2)[:, :2], axis=1)
            parts.append(to_left - epsilon * np.arcsin(1 - 2 * u[on_arc[k], pairs[k][0]]))
        return np.concatenate(parts)

    found = least_squares(misfit, [*centre, *np.radians([-90, 30, 150]), 0, 0, 0]).x[2:5]

    def force(others: np.ndarray) -> list[float]:
        pulls = [np.exp(1j * a) * (tension(k, a) + 1j * tension(k, a, 1)) for k, a in enumerate([found[0], *others])]
        return [np.sum(pulls).real, np.sum(pulls).imag]

    balanced = [found[0], *fsolve(force, found[1:])]
    computed, exact = np.degrees(np.diff([found, balanced], append=found[0] + 2 * np.pi))
    worst = np.abs(computed - exact).argmax()
    return computed[worst], exact[worst]


def inclination_answer(name: str, arguments: list, options: dict | None = None) -> Results:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        computed, exact = globals()[name](*arguments, **options or {})
    yield {"computed": float(computed), "exact": float(exact)}
