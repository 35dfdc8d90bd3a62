"""Programmes as a host has them, with their minimisers by a dense method. Nothing here uses the package."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from reference import constrained_minimiser
from scipy.sparse.csgraph import laplacian

KINDS = ("allen-cahn", "consistent mass", "any definite", "diagonal")


@dataclass
class Problem:
    K: sp.csr_matrix
    m: np.ndarray
    b: np.ndarray
    u0: np.ndarray
    volumes: list
    fixed: np.ndarray

    def minimiser(self):
        free, K, u = ~self.fixed, self.K.toarray(), self.u0.copy()
        conserved, measure = np.array([volume is not None for volume in self.volumes]), self.m[free].sum()
        volumes = (np.array([volume or 0.0 for volume in self.volumes]) - self.m[~free] @ u[~free]) / measure
        unit, load = K.diagonal().mean(), self.b[free] - K[np.ix_(free, ~free)] @ u[~free]
        hessian = np.kron(K[np.ix_(free, free)], np.eye(u.shape[1])) / unit
        u[free] = constrained_minimiser(hessian, load / unit, self.m[free] / measure, u[free], volumes, conserved)
        return u


def own_rows(size, uneven=False):
    """This rank's share. If it is uneven, rank 0 has nothing."""
    rank, ranks = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
    if uneven and ranks > 1:
        rank, ranks = rank - 1, ranks - 1
    return slice(max(size * rank // ranks, 0), size * (rank + 1) // ranks)


def fractions(rng, nodes, phases):
    u = np.eye(phases)[np.sort(rng.integers(phases, size=nodes))]
    u += rng.random(u.shape) * (rng.random(u.shape) < rng.choice([0, 0.3]))
    return u / u.sum(axis=1, keepdims=True)


def random_problem(seed, kind=None, nodes=16, fixed_share=0.0):
    """In any units, with any of the volumes given, and from a guess that may be far off."""
    rng = np.random.default_rng(seed)
    kind, phases, m = kind or KINDS[seed % len(KINDS)], int(rng.integers(2, 6)), rng.uniform(0.3, 2, nodes)
    links = np.triu(np.eye(nodes, k=1) + (rng.random((nodes, nodes)) < 0.05), 1) * rng.uniform(0.5, 2, nodes)
    links, old = links + links.T, fractions(rng, nodes, phases)
    if kind == "allen-cahn":
        K, b = np.diag(m) * 0.3 + laplacian(links), 1.3 * m[:, None] * old
    elif kind == "consistent mass":
        mass = np.diag(2 * links.sum(axis=1)) + links
        K, b = mass + 0.3 * laplacian(links), 1.5 * mass @ old
    elif kind == "any definite":
        factor = np.eye(nodes) + np.triu(links) * rng.normal(0, 0.7, nodes)
        K, b = factor @ factor.T, rng.normal(size=old.shape)
    else:
        K, b = np.diag(rng.uniform(0.1, 2, nodes)), rng.normal(size=old.shape) * (rng.random(old.shape) < 0.4)
    fixed = rng.random(nodes) < fixed_share
    near = old if rng.random() < 0.5 else np.where(fixed[:, None], old, fractions(rng, nodes, phases))
    m, unit, share = m * 10 ** rng.uniform(-9, 9), 10 ** rng.uniform(-12, 12), rng.choice([0, 0.5, 1, 1])
    volumes = [volume if rng.random() < share else None for volume in m @ near]
    return Problem(sp.csr_matrix(unit * K), m, unit * b, old, volumes, fixed)


def allen_cahn(side, phases, dim=2, cells=6.0, tau=1.0):
    """A step of τ·ε² on a grid of spacing 1, from Voronoi cells with a profile so many cells wide."""
    line, epsilon = sp.diags([-1.0, 1], [0, 1], (side - 1, side)), cells / np.pi
    stiffness = line.T @ line
    for _ in range(dim - 1):
        stiffness = sp.kronsum(stiffness, line.T @ line)
    points, m = np.indices((side,) * dim).reshape(dim, -1).T, np.ones(side**dim)
    distances = np.linalg.norm(points[:, None] - np.random.default_rng(0).random((phases, dim)) * side, axis=2)
    u = np.maximum(1 - (distances - distances.min(axis=1, keepdims=True)) / cells, 0)
    u /= u.sum(axis=1, keepdims=True)
    K = (sp.diags(m / tau) + epsilon**2 * stiffness).tocsr()
    return Problem(K, m, (1 / tau + 1) * u, u, list(m @ u), np.zeros(len(m), dtype=bool))


def kkt_violation(problem, u, multipliers):
    """The largest, as a change of u."""
    gradient = problem.K @ u - problem.b - np.outer(problem.m, np.maximum(multipliers, -1e200))
    mu = (gradient - np.mean(gradient, axis=1, where=u > 0, keepdims=True)) / problem.K.diagonal()[:, None]
    given = np.array(problem.volumes, dtype=float)
    volumes = np.nan_to_num(problem.m @ u - given) / problem.m.sum()
    return max(np.abs(np.minimum(u, mu))[~problem.fixed].max(), np.abs(u.sum(axis=1) - 1).max(), np.abs(volumes).max())


@dataclass
class Inequality:
    """matrix·x = rhs wherever x is above its lower bound. ``where`` has the place of each node's fractions in x."""

    matrix: sp.csr_matrix
    rhs: np.ndarray
    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    where: np.ndarray


def as_inequality(problem, order="phase", mass_rows="some", scaled=False, upper=np.inf, seed=0):
    """``order`` is by phase, by node, or with the nodes at random. ``mass_rows`` are for some, all, or differences."""
    rng, (nodes, phases) = np.random.default_rng(seed), problem.b.shape
    kept = [volume is not None for volume in problem.volumes]
    rows, volumes = np.eye(phases)[kept], np.array([volume or 0.0 for volume in problem.volumes])
    if all(kept):
        rows = {"some": rows[:-1], "all": rows, "differences": rows[:-1] - rows[-1]}[mass_rows]
    B = sp.vstack([sp.kron(np.ones((1, phases)), sp.diags(problem.m)), sp.kron(rows, problem.m[None])], format="csr")
    left, right = rng.choice([-1, 1], (2, B.shape[0])) * rng.uniform(0.1, 10, (2, B.shape[0])) if scaled else (1, 1)
    left, right = (sp.diags(np.broadcast_to(factors, B.shape[0]).astype(float)) for factors in (left, right))
    matrix = sp.bmat([[sp.kron(sp.eye(phases), problem.K), B.T @ right], [left @ B, None]], format="csr")
    rhs = np.r_[problem.b.T.ravel(), left @ np.r_[problem.m, rows @ volumes]]
    guess, is_fraction = np.r_[problem.u0.T.ravel(), np.zeros(B.shape[0])], np.arange(len(rhs)) < problem.b.size
    sequence = np.arange(len(rhs))
    if order != "phase":
        by_node = sequence[: nodes * (phases + 1)].reshape(-1, nodes).T
        sequence[: by_node.size] = (rng.permutation(by_node) if order == "random" else by_node).ravel()
    where = np.argsort(sequence)[: problem.b.size].reshape(phases, nodes).T
    vectors = rhs, guess, np.where(is_fraction, 0.0, -np.inf), np.where(is_fraction, upper, np.inf)
    matrix.eliminate_zeros()
    return Inequality(matrix[sequence][:, sequence], *(values[sequence] for values in vectors), where)
