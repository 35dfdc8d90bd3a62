"""The energy by inclination, against closed forms: flat boundaries, Wulff's shape and Herring's angles."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import cli, run, start
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from benchmarks.experiments import inclination as answers
from benchmarks.experiments.known_answers import epsilon_for, profile
from petsc_pdas import InputError, Simulation, load
from petsc_pdas.flow.state import State
from petsc_pdas.parallel.collectives import allreduce_sum
from petsc_pdas.physics.anisotropy import CONVEX_LIMIT_DIVISOR, build_polynomial, spread_normals, stiffness_range
from petsc_pdas.solver.vector import processor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRAINS = {"problem": "voronoi", "phases": 7, "mesh_nodes": 41, "interface_cells": 5, "orientations": "random"}
GRAINS |= {"anisotropy": 0.06}


def ellipse(n):
    return np.sqrt(n**2 @ [1.5, 1.0, 0.9])


def scattered_mesh(dim, count):
    """Delaunay's cells of a lattice whose inner points are moved at random."""
    points = np.indices([count] * dim).reshape(dim, -1).T / (count - 1)
    is_inner = (points > 0) & (points < 1)
    points += is_inner * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / count
    return points, Delaunay(points).simplices


def energy(**options):
    with Simulation(**options) as simulation:
        flow = simulation._runner.flow
        return flow.measure(flow.state).energy


@pytest.mark.any_ranks
@settings(max_examples=12)
@given(
    st.integers(0, 1000),
    st.sampled_from([2, 3]),
    st.sampled_from(["cubic", "hexagonal", "function"]),
    st.sampled_from([(1, 0), (1, 1), (1, 2)]),
)
def test_a_flat_boundary_has_the_mean_tension_of_its_two_crystals(seed, dim, form, slope):
    crystals = Rotation.random(2, random_state=seed)
    tension = {"cubic": answers.cubic(0.06), "hexagonal": answers.hexagonal(-0.028), "function": ellipse}[form]
    options = {"cubic": {"anisotropy": 0.06}, "hexagonal": {"anisotropy": -0.028, "crystal": "hexagonal"}}
    normal = np.array([[*slope, 0]]) / np.hypot(*slope)

    def stripes(x):
        inside = profile((0.25 - np.abs(x[:, :2] @ slope % 1 - 0.5)) / np.hypot(*slope), epsilon_for(12, 1 / 64))
        return np.column_stack([inside, 1 - inside])

    plain = {"box": [1, 1, 3 / 64][:dim], "mesh_nodes": 65, "periodic": True, "interface_cells": 12, "initial": stripes}
    factor = energy(orientations=crystals, **options.get(form, {"anisotropy": ellipse}), **plain) / energy(**plain)
    assert factor == pytest.approx(np.mean([tension(crystal.inv().apply(normal)) for crystal in crystals]), abs=2e-3)


@pytest.mark.any_ranks
@pytest.mark.parametrize("instructions", processor.instruction_sets())
@pytest.mark.parametrize(
    "options",
    [
        {"box": [1, 0.83], "mesh_nodes": 22, "periodic": "x", "tensions": "0:1=0.3,2:*=0.8"},
        {"box": [1, 0.9, 0.77], "mesh_nodes": 12, "periodic": "z", "crystal": "hexagonal", "anisotropy": 0.02},
        {"mesh": scattered_mesh(2, 16), "mesh_nodes": None, "anisotropy": ellipse},
        {"mesh": scattered_mesh(3, 8), "mesh_nodes": None, "tensions": "0:1=0.3,2:*=0.8"},
        {"mesh_nodes": 26, "periodic": True, "particle_fraction": 0.1, "particle_radius": 0.12},
    ],
)
def test_the_gradient_is_the_derivative_of_the_energy(options, instructions, monkeypatch):
    monkeypatch.setenv("PETSC_PDAS_VECTORS", instructions)
    with Simulation(**GRAINS | {"phases": 5, "interface_cells": 4} | options) as simulation:
        simulation.step()
        flow = simulation._runner.flow
        space, term, u = flow.state.space, flow.model.terms[-1], flow.state.rows().toarray()

        def evaluate(values):
            state = State.from_rows(space, sp.csr_matrix(values))
            term.prepare(state, flow.solver.vector, flow.model.constraints)
            return allreduce_sum(space.comm, term.energy(state))[0], term.gradient(state)

        # The change moves every phase that is at or next to a node, and takes from the largest.
        largest = u.argmax(axis=1)
        support = flow.state.support[0]
        nodes, phases = support.nodes_and_phases(np.arange(support.size))
        change = np.zeros(u.shape)
        change[nodes, phases] = np.random.default_rng(space.comm.rank).random(len(nodes))
        change[np.arange(len(u)), largest] -= change.sum(axis=1)

        base, gradient = evaluate(u)
        w = gradient.gradient_at(nodes, phases, u[nodes, phases])
        expected = allreduce_sum(space.comm, space.mass[nodes] * w @ change[nodes, phases])[0]
        near, far = (evaluate(u + size * change)[0] - base for size in (1e-6, 2e-6))
        assert abs(expected) > 1e-6
        assert (4 * near - far) / 2e-6 == pytest.approx(expected, rel=1e-5)
        assert np.all([gradient.gradient_lower_bound(node) for node in nodes] <= w)


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((0.066, 2, 6, 30), {}),
        ((-0.05, 2, 6, 30), {"pdas_engine": "band"}),
        ((0.028, 2, 8, 40), {"crystal": "hexagonal"}),
        ((0.05, 2, 6, 30), {"anisotropy": lambda n: 1 + 0.05 * np.cos(4 * np.arctan2(n[:, 1], n[:, 0]))}),
        ((0.05, 3, 6, 16), {}),
    ],
)
def test_a_ball_becomes_the_wulff_shape(arguments, options):
    assert answers.wulff_shape(*arguments, **options)[0] < 0.01


@pytest.mark.parametrize(("dim", "radius"), [(2, 24), (3, 20)])
def test_the_wulff_shape_on_a_mesh_of_gmsh(dim, radius):
    assert answers.wulff_shape(0.05, dim, 6, radius, gmsh=True)[0] < 0.01


@pytest.mark.any_ranks
def test_the_wulff_shape_on_an_adapted_mesh():
    def disc(x):
        return np.hypot(*x.T) > 0.6

    result = run(
        initial=disc, mesh_nodes=9, adapt=True, epsilon=0.03, interface_cells=None, steady=True, anisotropy=0.05
    )
    points = result.points - result.points.min(axis=0)
    assert answers.misfit_from_wulff(points, result.u[:, 0], 0.03, answers.cubic(0.05)) < 0.01


@pytest.mark.any_ranks
@pytest.mark.parametrize(("dim", "radius", "tolerance"), [(2, 40, None), (2, 40, 1e-3), (3, 24, 1e-3)])
def test_the_wulff_shape_shrinks_at_its_rate(dim, radius, tolerance):
    computed, exact = answers.shrinking_rate(0.06, dim, 6, radius, pdas_kkt_tol=tolerance)
    assert computed == pytest.approx(exact, rel=0.03)


def test_the_mobility_is_the_same_at_every_inclination():
    """A mobility in proportion to the tension would make this ratio a tenth larger."""
    computed, exact = answers.side_and_corner(0.05, 8, 40)
    assert computed == pytest.approx(exact, rel=0.03)


@pytest.mark.any_ranks
@pytest.mark.parametrize("weak", [1.0, 0.5])
def test_a_junction_has_the_angles_of_herring(weak):
    computed, exact = answers.herring_angles(0.05, 2, 10, 150, weak=weak)
    assert computed == pytest.approx(exact, abs=2)
    assert abs(exact - 120) > 5


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "options", [{}, {"dim": 3, "mesh_nodes": 18, "tensions": "read_shockley"}, {"wall_tensions": "bottom:0=0.5"}]
)
def test_the_energy_falls_and_kept_volumes_are_exact_on_both_engines(options):
    options = GRAINS | {"max_steps": 12, "dt": 1e3} | options
    before = start(**options).volumes
    vector, band = (run(pdas_engine=engine, **options) for engine in ("vector", "band"))
    assert np.all(np.diff(vector.history["energy"]) < 0)
    assert not vector.history["rejections"].any()
    assert np.abs(vector.volumes - before).max() < 1e-12
    assert np.abs(vector.u - band.u).max() < 1e-6


def test_no_third_phase_enters_a_boundary():
    def shares_of_junctions(**options):
        result = run(**GRAINS | {"mesh_nodes": 65, "max_steps": 30, "dt": 1e3, "tensions": "0:1=0.2,2:3=0.2"} | options)
        return np.mean(np.count_nonzero(result.u, axis=1) > 2)

    assert shares_of_junctions() < 1.2 * shares_of_junctions(anisotropy=None)


@pytest.mark.any_ranks
@pytest.mark.parametrize("options", [{"anisotropy": ellipse}, {"orientations": None, "crystal": "hexagonal"}])
def test_a_restart_takes_the_same_steps(options, shared_path):
    options = GRAINS | {"anisotropy": 0.02, "conserve_mass": False, "pdas_kkt_tol": 1e-3} | options
    whole = run(max_steps=8, **options)
    run(max_steps=4, output=shared_path / "run", **options)
    assert np.array_equal(run(restart=shared_path / "run", max_steps=8).u, whole.u)


def test_an_orientation_that_is_set_during_a_run_counts():
    crystals = Rotation.random(7, random_state=1)
    with Simulation(**GRAINS | {"orientations": Rotation.random(7, random_state=2)}) as simulation:
        flow = simulation._runner.flow
        flow.measure(flow.state)
        flow.model.boundaries.orientations[:] = np.roll(crystals.as_quat(), 1, axis=1)
        changed = flow.measure(flow.state.as_table()).energy
    assert changed == pytest.approx(energy(**GRAINS | {"orientations": crystals}), rel=1e-12)


@pytest.mark.parametrize("crystal", ["cubic", "hexagonal"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_stiffness_first_vanishes_at_the_stated_limit(crystal, dim, sign):
    polynomial = build_polynomial(sign / CONVEX_LIMIT_DIVISOR[crystal], crystal)
    assert stiffness_range(polynomial, spread_normals(4000, dim), dim) == pytest.approx((0, 2), abs=0.01)


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anisotropy": 0.07}, "non-convex.*±1/15"),
        ({"anisotropy": "-0.03", "crystal": "hexagonal"}, "non-convex.*±1/35"),
        ({"anisotropy": answers.cubic(0.1)}, "non-convex.* 0.66. times"),
        ({"anisotropy": "strong"}, "must be a number"),
        ({"anisotropy": np.nan}, "must be a number"),
        ({"anisotropy": lambda n: 1 + 0.1 * n[:, 0]}, "n and -n"),
        ({"anisotropy": lambda n: n[:, 0] ** 2 - 0.5}, "must be positive"),
        ({"anisotropy": lambda n: np.abs(n).sum(axis=1)}, "not smooth enough"),
        ({"anisotropy": lambda n: 3 + 0 * n[:, 0]}, "Divide it by 1.5"),
        ({"anisotropy": lambda n: n}, "a factor for each"),
        ({"anisotropy": lambda n: n[:, 3]}, "raised IndexError"),
        ({"anisotropy": 0.01, "dim": 1}, "a plane or a solid"),
        ({"anisotropy": 0.01, "phases": 2, "interaction": np.eye(2)}, "-interaction"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        start(mesh_nodes=9, **options)


def test_a_function_without_the_symmetry_of_the_crystals_is_reported():
    with pytest.warns(UserWarning, match="lacks the symmetry of cubic"):
        start(**GRAINS | {"anisotropy": ellipse})


def test_the_command_line_takes_a_function_from_a_file(tmp_path):
    (tmp_path / "law.py").write_text("def cubic(n):\n    return 0.82 + 0.24 * (n**4).sum(axis=1)\n")
    line = "-problem voronoi -phases 7 -mesh_nodes 41 -interface_cells 5 -orientations random -max_steps 3"
    cli(f"{line} -pictures false -anisotropy law.py:cubic -output run", cwd=tmp_path)
    expected = run(max_steps=3, **GRAINS).history["energy"]
    assert load(tmp_path / "run").history["energy"][-1] == pytest.approx(expected[-1], rel=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", [{"anisotropy": 0.02, "crystal": "hexagonal"}, {"anisotropy": answers.cubic(0.04)}])
def test_a_new_run_inherits_the_anisotropy(form, tmp_path):
    common = {"problem": "voronoi", "phases": 3, "mesh_nodes": 49, "interface_cells": 5}
    first = run(**common, **form, max_steps=2, output=tmp_path, pictures=False)
    further = {"initial": tmp_path, "interface_cells": 5, "max_steps": 3}
    inherited, stated, isotropic = (run(**further | more) for more in ({}, form, {"anisotropy": 0}))
    np.testing.assert_allclose(inherited.u, stated.u, atol=1e-7)
    assert np.abs(inherited.u - isotropic.u).max() > 1e-3 and first.finished


def test_tries_are_ranked_by_the_energy_with_its_inclinations():
    """A wall-to-wall boundary along an axis has the length 1, and the tension 1 + δ."""
    tries = run(phases=2, mesh_nodes=65, interface_cells=8, steady=True, tries=2, anisotropy=-0.05).tries
    assert min(row["cost"] for row in tries) == pytest.approx(0.95, rel=0.015)
