"""The kernels against dense arrays, on random graphs and states."""

import os
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components, laplacian

from petsc_pdas.flow.state import State
from petsc_pdas.kernels.pc.reduced import Reduced
from petsc_pdas.kernels.solver.hessian import Hessian
from petsc_pdas.kernels.solver.unknowns import Unknowns
from petsc_pdas.kernels.solver.vectors import project_onto_simplex
from petsc_pdas.kernels.solver.volumes import label_components
from petsc_pdas.kernels.tables import find_entries, sample_table
from petsc_pdas.mesh.mesh_space import MeshSpace
from petsc_pdas.solver.band import grow_table
from petsc_pdas.solver.point import Extrapolated
from petsc_pdas.solver.programme import LocalCoupling, Matrix

seeds, phase_counts = st.integers(0, 10**6), st.integers(2, 9)


def random_state(seed, phases, nodes=25):
    """A state on a ring with some chords; its dense form; and the dense stiffness."""
    rng = np.random.default_rng(seed)
    weights = np.roll(np.diag(rng.uniform(0.5, 2, nodes)), 1, 0) + (rng.random((nodes, nodes)) < rng.choice([0, 0.1]))
    np.fill_diagonal(weights, 0)
    stiffness = laplacian(weights + weights.T)
    u = np.eye(phases)[np.sort(rng.integers(phases, size=nodes))]
    u += rng.random(u.shape) * (rng.random(u.shape) < rng.choice([0, 0.1, 0.7]))
    u /= u.sum(axis=1, keepdims=True)
    share = SimpleNamespace(part=None, grid=None, outline=SimpleNamespace(measure=1.0))
    space = MeshSpace(
        MPI.COMM_SELF, share, np.arange(nodes), rng.dirichlet(np.full(nodes, 5)), sp.csr_matrix(stiffness)
    )
    return State.from_rows(space, sp.csr_matrix(u)), u, stiffness


def pairs(table):
    return table.nodes_and_phases(np.arange(table.size))


def pattern(table):
    found = np.zeros((len(table.row), table.phases), dtype=bool)
    found[pairs(table)] = True
    return found


def at_mixed_nodes(mask):
    return mask & (mask.sum(axis=1, keepdims=True) > 1)


def projection(values):
    threshold = brentq(lambda t: np.maximum(values - t, 0).sum() - 1, values.min() - 2, values.max(), xtol=1e-15)
    return np.maximum(values - threshold, 0)


@given(seeds, phase_counts)
def test_a_state_keeps_its_values_and_volumes(seed, phases):
    (state, u, _), (other, v, _) = random_state(seed, phases), random_state(seed + 1, phases)
    np.testing.assert_allclose(state.rows().toarray(), u, atol=1e-15)
    np.testing.assert_allclose(state.volumes, state.space.mass @ u, atol=1e-15)
    np.testing.assert_allclose(sample_table(other.table, state.table), v[pairs(state.table)], atol=1e-15)
    np.testing.assert_allclose(Extrapolated(state, other, 0.3).rows().toarray(), u + 0.3 * (u - v), atol=1e-15)


@given(seeds, phase_counts)
def test_the_support_is_the_neighbours_phases_with_the_stiffness_product(seed, phases):
    state, u, stiffness = random_state(seed, phases)
    table, product = state.support
    np.testing.assert_array_equal(pattern(table), at_mixed_nodes((stiffness != 0) @ (u > 0)))
    np.testing.assert_allclose(product, (stiffness @ u)[pairs(table)], atol=1e-13)
    np.testing.assert_array_equal(table.owned_values, u[pairs(table)])
    np.testing.assert_array_equal(find_entries(table, *pairs(table)), np.arange(table.size))


@given(seeds, phase_counts, st.integers(0, 4))
def test_a_band_grows_by_layers_through_the_pairs_without_a_value(seed, phases, layers):
    state, u, stiffness = random_state(seed, phases)
    node, phase = seed % len(u), seed % phases
    reached = np.arange(len(u)) == node
    for _ in range(layers):
        reached |= (stiffness != 0) @ reached & (u[:, phase] == 0)
    expected = u > 0
    expected[reached, phase] = True
    table, moved = grow_table(state.space, state.table, np.array([[node], [phase]], dtype=np.int32), np.array([layers]))
    np.testing.assert_array_equal(pattern(table), at_mixed_nodes(expected))
    np.testing.assert_array_equal(table.owned_values, u[pairs(table)])
    np.testing.assert_array_equal(table.owned_values[moved], state.table.owned_values)


@given(seeds, phase_counts, st.booleans())
def test_the_gradient_and_a_sweep(seed, phases, coupled):
    (state, u, stiffness), rng = random_state(seed, phases), np.random.default_rng(seed)
    table, mass = state.support[0], state.space.mass[:, None]
    R, load = coupled * rng.normal(size=(phases, phases)), rng.normal(size=u.shape)
    K = Matrix(shift=2.0, stiffness=0.3, R=LocalCoupling(R, R, 0.0) if coupled else None)
    hessian, band = Hessian(state.space.stencil, table, K), pattern(table)

    def gradient():
        return 0.3 * stiffness @ u + mass * (2 * u + u @ R.T) - load

    np.testing.assert_allclose(hessian.gradient(table.value, load[band]), gradient()[band], atol=1e-13)
    values, stride = table.value.copy(), rng.uniform(0.01, 1, len(table.nodes))
    hessian.sweep(values, load[band], stride, np.arange(len(stride), dtype=np.int32), 0.0)
    for node, length in zip(table.nodes, stride):
        u[node, band[node]] = projection((u - length * gradient())[node, band[node]])
    np.testing.assert_allclose(values[: table.size], u[band], atol=1e-11)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=12))
def test_projection_onto_the_simplex(values):
    u = np.array(values)
    project_onto_simplex(np.array([0, len(u)], dtype=np.int32), u)
    np.testing.assert_allclose(u, projection(np.array(values)), atol=1e-12)


@given(seeds, phase_counts)
def test_the_reduced_matrix_is_k_in_the_null_space_and_its_smoother_is_symmetric(seed, phases):
    state, u, stiffness = random_state(seed, phases)
    table, (node, phase) = state.support[0], pairs(state.support[0])
    free = (table.owned_values > 0) | (np.random.default_rng(seed).random(table.size) < 0.5)
    hessian, unknowns = Hessian(state.space.stencil, table, Matrix(shift=2.0, stiffness=0.3)), Unknowns(table, free)
    diagonal = np.asarray(hessian.diagonal)[unknowns.mixed_ids]
    reduced = Reduced(unknowns.bounds, unknowns.entries, len(table.value), diagonal, 1.4)
    reduced.fill_from_band(hessian, unknowns.mixed_ids, None)

    def matrix(act, rows=reduced.size):
        columns = np.zeros((reduced.size, rows))
        for x, y in zip(np.eye(reduced.size), columns):
            act(x, y)
        return columns.T

    def in_place(act):
        return matrix(lambda x, y: (np.copyto(y, x), act(y)))

    Z, centring = matrix(reduced.add_prolonged, table.size), in_place(reduced.centre)
    K = (0.3 * stiffness + 2 * np.diag(state.space.mass))[np.ix_(node, node)] * (phase[:, None] == phase)
    np.testing.assert_allclose(matrix(reduced.multiply), Z.T @ K @ Z, atol=1e-12)
    np.testing.assert_allclose((np.arange(len(u))[:, None] == node) @ Z @ centring, 0, atol=1e-12)
    assert round(np.trace(centring)) == free.sum() - len(table.nodes)
    forward = in_place(reduced.forward)
    np.testing.assert_allclose(in_place(reduced.backward), forward.T, atol=1e-12)
    lower = np.tril(Z.T @ K @ Z, -1)  # block Gauss-Seidel in the null space
    np.testing.assert_allclose((np.eye(reduced.size) + centring @ lower) @ forward, centring, atol=1e-11)


@given(seeds, st.integers(1, 12))
def test_groups_are_the_connected_components(seed, size):
    joins = 1.0 * (np.random.default_rng(seed).random((size, size)) < 0.1)
    label = connected_components(joins, directed=False)[1]
    np.testing.assert_array_equal(
        label_components(np.argwhere(joins).astype(np.int32, order="C"), size),
        [np.flatnonzero(label == k).max() for k in label],
    )


@pytest.mark.skipif(os.environ.get("PETSC_PDAS_CHECKED") != "1", reason="only for make test-checked")
def test_the_checked_build_checks():
    with pytest.raises(IndexError):
        label_components(np.full((1, 2), 5, dtype=np.int32), 3)
