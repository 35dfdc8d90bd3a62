"""The solver by itself, on random graphs: no mesh and no physics."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from reference import constrained_minimiser
from scipy.sparse.csgraph import laplacian

from petsc_pdas.kernels.layout import Stencil
from petsc_pdas.kernels.rows import table_of
from petsc_pdas.parallel.graph import Graph
from petsc_pdas.parallel.halo import Halo
from petsc_pdas.solver import phase_graph
from petsc_pdas.solver.certificate import certify
from petsc_pdas.solver.iterate import Controls, Guess, Work
from petsc_pdas.solver.point import Point
from petsc_pdas.solver.programme import Constraints, Load, LocalCoupling, Matrix, Programme
from petsc_pdas.solver.solver import Solver

NODES = 14


def sparse_fractions(rng, phases):
    u = np.eye(phases)[np.sort(rng.integers(phases, size=NODES))]
    u += rng.random(u.shape) * (rng.random(u.shape) < rng.choice([0, 0.3]))
    return u / u.sum(axis=1, keepdims=True)


def random_programme(seed):
    """With its H and b as dense arrays, node by node, and the bound on H's diagonal."""
    rng = np.random.default_rng(seed)
    phases, m = int(rng.integers(2, 6)), rng.dirichlet(np.full(NODES, 5))
    weights = np.triu(np.eye(NODES, k=1) + (rng.random((NODES, NODES)) < 0.05), 1) * rng.uniform(0.5, 2, NODES)
    L, nodes, none = laplacian(weights + weights.T), np.arange(NODES, dtype=np.int32), np.zeros(0, dtype=int)
    rows = sp.csr_matrix(L - np.diag(L.diagonal()))
    offsets = rows.indices - np.repeat(nodes, np.diff(rows.indptr))
    stencil = Stencil(nodes, rows.indptr, offsets, rows.data, L.diagonal().copy(), m, 0)
    graph, v = Graph(MPI.COMM_SELF, stencil, Halo(MPI.COMM_SELF, NODES, none, none)), sparse_fractions(rng, phases)

    extra, R = rng.random(NODES) * rng.integers(2), rng.normal(size=(phases, phases)) * rng.integers(2)
    K = Matrix(
        shift=rng.uniform(0.1, 2), nodal_shift=extra, stiffness=0.05, R=LocalCoupling.of(R @ R.T) if R.any() else None
    )
    by_phase, by_node = rng.normal(size=phases), rng.normal(size=v.shape) * rng.integers(2)
    anchor = Point(graph, table_of(sp.csr_matrix(v)))
    b = Load(anchor=anchor, pull=K.shift + 1, by_phase=by_phase, by_node=by_node if by_node.any() else None)
    constraints = Constraints(volumes=m @ v, conserved=rng.random(phases) < 0.6, fixed=np.zeros(phases, dtype=bool))

    scalar = np.diag(m * (K.shift + extra)) + K.stiffness * L
    H = np.kron(scalar, np.eye(phases)) + np.kron(np.diag(m), R @ R.T)
    load = m[:, None] * ((b.pull + extra[:, None]) * v + by_phase + by_node)
    centring = np.eye(phases) - 1 / phases
    scale = scalar.diagonal() + m * np.linalg.norm(centring @ R, 2) ** 2
    return Programme(graph, K, b, constraints), H, load, scale


@pytest.mark.parametrize("method, dense_up_to", [("fast", 150), ("fast", 0), ("paper", 0)])
@pytest.mark.parametrize("seed", range(12))
def test_the_minimiser_is_the_dense_one(seed, method, dense_up_to, monkeypatch):
    monkeypatch.setattr(phase_graph, "_DENSE_UP_TO", dense_up_to)
    programme, H, load, _ = random_programme(seed)
    anchor, m = programme.b.anchor, programme.graph.mass
    guess, controls = Guess(anchor, np.zeros(anchor.phases)), Controls(1e-10, lambda: None)
    found = Solver(method, "", MPI.COMM_SELF).solve(programme, guess, controls, Work())
    expected = constrained_minimiser(H, load, m, anchor.rows().toarray(), conserved=programme.constraints.conserved)
    np.testing.assert_allclose(found.point.rows().toarray(), expected, atol=1e-8)


@given(st.integers(0, 10**6))
def test_the_certificate_is_the_kkt_residual_of_any_point_over_all_phases(seed):
    (programme, H, load, scale), rng = random_programme(seed), np.random.default_rng(seed + 1)
    m, constraints, phases = programme.graph.mass, programme.constraints, load.shape[1]
    u, lam = sparse_fractions(rng, phases), rng.normal(size=phases) * constraints.conserved
    lam[constraints.conserved & (constraints.volumes == 0)] = -1e3  # as for a phase that must have no volume
    gradient = (H @ u.ravel()).reshape(u.shape) - load - m[:, None] * lam
    mu = (gradient - np.mean(gradient, axis=1, where=u > 0, keepdims=True)) / scale[:, None]
    expected = max(np.abs(np.minimum(u, mu)).max(), np.abs((m @ u - constraints.volumes) * constraints.conserved).max())
    found = certify(programme, Point(programme.graph, table_of(sp.csr_matrix(u))), lam, 1e-9)
    assert found.residual == pytest.approx(expected, rel=1e-10, abs=1e-12)
    assert set(found.violated[0]) == set(np.nonzero((u == 0) & (mu < -1e-9))[0])
