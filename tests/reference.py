"""Independent answers, in dense linear algebra. Nothing here uses the package."""

from itertools import combinations
from math import factorial

import numpy as np


def p1_matrices(points, cells):
    """Lumped mass and stiffness, cell by cell."""
    size, dim = len(points), cells.shape[1] - 1
    mass, stiffness = np.zeros(size), np.zeros((size, size))
    for cell in cells:
        edges = points[cell[1:]] - points[cell[0]]
        measure = np.sqrt(np.linalg.det(edges @ edges.T)) / factorial(dim)
        gradients = np.linalg.pinv(edges).T
        gradients = np.vstack([-gradients.sum(axis=0), gradients])
        mass[cell] += measure / (dim + 1)
        stiffness[np.ix_(cell, cell)] += measure * gradients @ gradients.T
    return mass, stiffness


def bounded_qp(hessian, load, rows, start):
    """argmin ½xᵀHx − loadᵀx with x ≥ 0 and rows·x = rows·start, by the textbook primal active set method.

    It starts strictly inside the bounds and changes one of them at a time.
    """
    x, free = start.copy(), np.ones(len(start), dtype=bool)
    for _ in range(50 * len(x)):
        gradient = hessian @ x - load
        system = np.block([[hessian[np.ix_(free, free)], rows[:, free].T], [rows[:, free], np.zeros((len(rows),) * 2)]])
        solution = np.linalg.solve(system, np.r_[-gradient[free], rows @ (start - x)])
        move = np.zeros_like(x)
        move[free] = solution[: free.sum()]
        falling = (move < -1e-11 * max(1, np.abs(move).max())) & (x + move < 0)
        room = np.where(falling, np.maximum(x, 0) / np.where(falling, -move, 1), 1.0)
        x += room.min() * move
        if falling.any():
            free[room.argmin()], x[room.argmin()] = False, 0.0
            continue
        multipliers = (hessian @ x - load + rows.T @ solution[free.sum() :]) * ~free
        if multipliers.min() > -1e-14:
            return x
        free[multipliers.argmin()] = True
    raise AssertionError("the reference solver did not converge")


def junction_factor(u, drag, tensions=None):
    """On each node's metric, as docs/method.md gives it."""
    factor = np.ones(len(u))
    for trio in combinations(range(u.shape[1]), 3):
        least, middle, most = (
            (1, 1, 1) if tensions is None else sorted(tensions[pair] for pair in combinations(trio, 2))
        )
        factor += 27 * max(drag + min((least + most) / middle - 2, 1), 0) * u[:, trio].prod(axis=1)
    return factor


def dense_step(points, cells, old, epsilon, tau, volumes=None, conserved=None, matrix=None, force=0.0, drag=1.0):
    """The next state. With no ``matrix`` this is the paper's step for A = I, and otherwise backward Euler
    over the physical time ``tau``."""
    mass, stiffness = p1_matrices(points, cells)
    mass, stiffness = mass / mass.sum(), stiffness / mass.sum()
    phases = old.shape[1]
    hessian = np.kron(epsilon**2 * (np.diag(mass) / tau + stiffness), np.eye(phases))
    load = mass[:, None] * (epsilon**2 / tau * old + force + (old if matrix is None else 0))
    slowing = mass * (drag - 1) * (epsilon**2 / tau + (matrix is None))
    hessian, load = hessian + np.kron(np.diag(slowing), np.eye(phases)), load + slowing[:, None] * old
    if matrix is not None:
        hessian -= np.kron(np.diag(mass), matrix)
    return constrained_minimiser(hessian, load, mass, old, volumes, conserved)


def constrained_minimiser(hessian, load, mass, old, volumes=None, conserved=None):
    nodes, phases = old.shape
    conserved = np.ones(phases, dtype=bool) if conserved is None else np.asarray(conserved)
    volumes = mass @ old if volumes is None else np.asarray(volumes)
    # A phase that must have no volume is left out, and so is a redundant constraint.
    present = ~conserved | (volumes > 1e-14)
    rest = 1 - volumes[conserved].sum()
    if rest < 1e-14:
        present &= conserved
    start = np.where(conserved, volumes, rest / max(1, np.sum(~conserved)))[present]
    constrained = np.flatnonzero(conserved[present])[: present.sum() - 1]
    rows = np.vstack(
        [np.kron(np.eye(nodes), np.ones(present.sum())), np.kron(mass, np.eye(present.sum()))[constrained]]
    )
    kept, new = np.tile(present, nodes), np.zeros(old.size)
    new[kept] = bounded_qp(hessian[np.ix_(kept, kept)], load.ravel()[kept], rows, np.tile(start, nodes))
    return new.reshape(old.shape)


def dense_energy(points, cells, u, epsilon):
    mass, stiffness = p1_matrices(points, cells)
    return epsilon / 2 * np.sum(u * (stiffness @ u)) + mass @ (1 - np.sum(u**2, axis=1)) / (2 * epsilon)


def pair_step(points, cells, old, epsilon, length, tensions, mobilities=None, force=0.0, drag=1.0, **constraints):
    """Backward Euler over a physical time, for Steinbach's energy and the metric of docs/method.md."""
    mass, stiffness = p1_matrices(points, cells)
    mass, stiffness = mass / mass.sum(), stiffness / mass.sum()
    speed = np.ones(len(mass))
    if mobilities is not None:
        presence = np.minimum(old + np.abs(stiffness @ old) / stiffness.diagonal()[:, None], 0.02)
        both = presence[:, :, None] * presence[:, None, :] * (tensions > 0)
        weights, speeds = both.max(axis=(1, 2)), tensions * mobilities
        met = weights > 1e-14
        speed[:], speed[met] = speeds.max(), (both * speeds).max(axis=(1, 2))[met] / weights[met]
    metric = np.kron(np.diag(epsilon**2 / length * mass * drag / speed), -tensions)
    hessian = metric + np.kron(epsilon**2 * stiffness - np.diag(mass), -tensions)
    load = (metric @ old.ravel()).reshape(old.shape) + mass[:, None] * force
    return constrained_minimiser(hessian, load, mass, old, **constraints)


def pair_energy(points, cells, u, epsilon, tensions):
    mass, stiffness = p1_matrices(points, cells)
    return np.sum(tensions * (u.T @ (np.diag(mass) / epsilon - epsilon * stiffness) @ u)) / 2


def wall_energy(u, energies):
    """For each row of u, on a wall of unit area, in the unit of the tensions."""
    total, barrier = u @ energies, 5 * np.ptp(energies)
    for i, j in combinations(range(u.shape[1]), 2):
        total = total + (energies[i] - energies[j]) * u[:, i] * u[:, j] * (u[:, i] - u[:, j])
    return total + barrier * sum(u[:, trio].prod(axis=1) for trio in combinations(range(u.shape[1]), 3))
