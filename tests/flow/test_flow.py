"""Whole runs: invariants, step control, the paper's counts and steady states."""

import warnings

import numpy as np
import pytest
from launch import run
from mpi4py import MPI
from reference import dense_step, p1_matrices

from petsc_pdas import InputError, Simulation, SolveError
from petsc_pdas.flow import history
from petsc_pdas.pc.inner import has_package


def test_constraints_hold_and_energy_falls_over_1000_steps():
    with Simulation(mesh_nodes=17, phases=4, epsilon=0.06, max_steps=1000) as simulation:
        mass = p1_matrices(simulation.points, simulation.cells)[0]
        volumes = mass @ simulation.u
        for _ in simulation:
            u = simulation.u
            assert u.min() >= 0
            assert np.abs(u.sum(axis=1) - 1).max() < 1e-12
            assert np.abs(mass @ u - volumes).max() < 1e-10
    assert len(simulation.history["energy"]) == 1000
    assert np.diff(simulation.history["energy"]).max() < 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_energy_falls_for_any_symmetric_matrix(seed):
    matrix = np.random.default_rng(seed).normal(size=(4, 4))
    history = run(mesh_nodes=12, phases=4, epsilon=0.1, interaction=matrix + matrix.T, dt=1e3, max_steps=15).history
    assert np.diff(history["energy"]).max() < 1e-12


def test_step_control_is_the_papers():
    history = run(mesh_nodes=49, epsilon=0.04, phases=4, dt=0.05, max_time=0.3, pdas_method="paper").history
    tau, iterations, rejections = history["dt"], history["pdas_its"], history["rejections"]
    expected = tau[:-1] * np.where(iterations[:-1] < 5, 1.1, 1) / 2.0 ** rejections[1:]
    np.testing.assert_allclose(tau[1:-1], expected[:-1])
    assert rejections.any() and iterations.max() <= 10
    assert history["time"][-1] == pytest.approx(0.3, rel=1e-14)
    np.testing.assert_allclose(history["physical_time"], np.cumsum(tau * 0.04**2 / (tau + 0.04**2)))


def test_tau_has_a_ceiling():
    assert run(dim=1, mesh_nodes=20, phases=2, dt_max=0.01, max_steps=30).history["dt"].max() == 0.01


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["P2", "P3"])
def test_two_phases_take_at_most_three_iterations(name):
    options = f"-pc_type python -pc_python_type petsc_pdas.{name} -pdas_k_pc_type cholesky"
    history = run(
        mesh_nodes=25, phases=2, epsilon=0.05, max_steps=14, pdas_method="paper", petsc_options=options
    ).history
    assert history["ksp_its_max"].max() == 3
    assert history["interface_fraction"][-1] < 0.8


@pytest.mark.parametrize("phases, epsilon, printed", [(4, 0.02, 8), (6, 0.04, 9)])
def test_p3_needs_as_many_iterations_as_in_table_1(phases, epsilon, printed):
    history = run(phases=phases, epsilon=epsilon, pdas_method="paper", petsc_options="-pdas_k_pc_type cholesky").history
    assert abs(history["ksp_its_mean"].mean() - printed) <= 3


@pytest.mark.parametrize("options", [{"max_steps": 200}, {"steady": True}, {"steady": True, "mesh_nodes": 64}])
def test_quadruple_junction_splits_into_two_triple_junctions(options):
    """On the grid, the unsplit junction is a symmetric saddle, which a steady run must not stop at."""
    result = run(problem="junction", epsilon=0.02, **options)
    u, points = result.u[:, :4], result.points
    assert np.sort(u, axis=1)[:, 0].max() == 0
    junctions = {tuple(np.flatnonzero(row)) for row in u[np.sort(u, axis=1)[:, 1] > 0.05]}
    assert junctions in ({(0, 1, 2), (1, 2, 3)}, {(0, 1, 3), (0, 2, 3)})
    first, second = (points[u[:, phases].prod(axis=1).argmax()] for phases in junctions)
    assert np.linalg.norm(first - second) > 2 * 0.02


@pytest.mark.any_ranks
@pytest.mark.parametrize("problem, dim", [("grains", 2), ("grains", 3), ("junction", 3), ("sphere", 3), ("voronoi", 2)])
def test_ranks_change_neither_the_start_nor_the_run(problem, dim):
    options = {
        "problem": problem,
        "dim": dim,
        "mesh_nodes": 24 if dim == 2 else 9,
        "seed": 3,
        "dt_adapt": False,
        "max_steps": 7,
    }
    with Simulation(**options) as shared, Simulation(comm=MPI.COMM_SELF, **options) as alone:
        np.testing.assert_array_equal(shared.u, alone.u)
        np.testing.assert_allclose(shared.run().u, alone.run().u, atol=1e-6)
        np.testing.assert_allclose(shared.history["energy"], alone.history["energy"], rtol=1e-7)


@pytest.mark.any_ranks
def test_ranks_follow_the_interface():
    force = np.random.default_rng(0).normal(0, 0.01, (41**2, 2))
    options = {
        "mesh_nodes": 41,
        "epsilon": 0.08,
        "initial": lambda x: x.sum(axis=1) < 0.4,
        "force": force,
        "dt_adapt": False,
        "max_steps": 8,
    }
    result = run(**options)
    assert result.history["imbalance"][-1] < 1.4  # fixed cuts leave nearly all of it on one rank
    np.testing.assert_allclose(result.u, run(comm=MPI.COMM_SELF, **options).u, atol=1e-7)


@pytest.mark.any_ranks
def test_force_can_change_between_steps():
    with Simulation(dim=1, mesh_nodes=20, phases=3, epsilon=0.1, conserve_mass=False) as simulation:
        for force in (np.array([0.3, 0, 0]), np.random.default_rng(0).normal(size=(20, 3))):
            old = simulation.u
            simulation.set_force(force)
            simulation.step(0.01)
            expected = dense_step(
                simulation.points, simulation.cells, old, 0.1, 0.01, conserved=[False] * 3, force=force
            )
            np.testing.assert_allclose(simulation.u, expected, atol=1e-8)
        with pytest.raises(InputError, match="each of 3 phases"):
            simulation.set_force([1.0, 2.0])


@pytest.mark.any_ranks
def test_periodic_run_commutes_with_a_shift():
    tile = np.random.default_rng(1).dirichlet(np.ones(3), (12, 12))

    def evolved(shift):
        initial = np.pad(np.roll(tile, shift, (0, 1)), ((0, 1), (0, 1), (0, 0)), "wrap").reshape(-1, 3)
        u = run(mesh_nodes=13, periodic=True, initial=initial, epsilon=0.07, dt_adapt=False, max_steps=5).u.reshape(
            13, 13, 3
        )
        np.testing.assert_array_equal(u[0], u[-1])
        return np.roll(u[:-1, :-1], -shift, (0, 1))

    np.testing.assert_allclose(evolved(0), evolved(5), atol=1e-6)


def test_grains_vanish_cleanly_without_constraints():
    result = run(problem="voronoi", phases=60, mesh_nodes=49, epsilon=0.02, conserve_mass=False, dt=1, max_steps=30)
    present = result.history["phases_present"]
    assert present[-1] < 45 and np.diff(present).max() <= 0
    assert len(np.unique(result.sparse_u.indices)) == present[-1]


def test_memory_does_not_grow_with_nodes_times_phases():
    import tracemalloc

    options = {"mesh_nodes": 129, "epsilon": 0.008, "phases": 20_000, "conserve_mass": False, "max_steps": 2}
    tracemalloc.start()
    run(initial=lambda x: (x[:, 0] * 7.9).astype(int) * 2000, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 129**2 * 20_000 / 5  # a fifth of a byte for each pair


@pytest.mark.any_ranks
def test_steady_state_is_a_fixed_point_of_the_step():
    result = run(problem="bubbles", mesh_nodes=9, epsilon=0.07, steady=True, steady_tol=1e-7)
    history = result.history
    assert result.converged and history["stationarity"][-1] <= 1e-7
    assert np.diff(history["energy"]).max() < 1e-13 and history["mass_error"].max() < 1e-10
    assert np.isnan(history["time"]).all()
    np.testing.assert_allclose(dense_step(result.points, result.cells, result.u, 0.07, 100.0), result.u, atol=1e-6)


def test_steady_run_that_has_stalled_is_ended():
    with pytest.raises(SolveError, match="has stalled"):
        run(problem="bubbles", mesh_nodes=9, epsilon=0.08, steady=True, steady_tol=1e-30)


@pytest.mark.parametrize(
    "limits", [{"max_physical_time": 3600}, {"max_time": 3600, "dt_adapt": False}, {"output_interval": 1e-18}]
)
def test_a_limit_that_is_millions_of_steps_away_is_announced(limits):
    options = {"box": [1e-4], "mesh_nodes": 20, "epsilon": 1e-5}
    with pytest.warns(UserWarning, match="steps away"):
        Simulation(**options, **limits).close()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Simulation(**options, **limits, max_steps=100).close()


def test_steady_run_that_is_cut_short_is_an_error():
    with pytest.raises(SolveError, match="no steady state after 3"):
        run(problem="bubbles", mesh_nodes=33, steady=True, max_steps=3)


@pytest.mark.any_ranks
@pytest.mark.skipif(not has_package("mumps"), reason="this PETSc has no MUMPS")
@pytest.mark.parametrize("problem", ["junction", "voronoi"])
def test_mumps_has_room_for_the_pivots_that_it_delays(problem):
    direct = "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps"
    found, expected = (run(problem=problem, max_steps=2, petsc_options=options) for options in (direct, ""))
    np.testing.assert_allclose(found.u, expected.u, atol=1e-7)


def test_a_column_that_a_stored_history_lacks_is_nan():
    stored = {name: np.arange(3) for name in history.COLUMNS if name != "imbalance"}
    columns = history.rows_to_columns(history.columns_to_rows(stored, history.COLUMNS), history.COLUMNS)
    assert np.isnan(columns["imbalance"]).all() and columns["step"].tolist() == [0, 1, 2]
