"""Strong stored energy on coarse cells, against the speeds of sharp fronts; and the step that touching pairs allow."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run, start
from mpi4py import MPI
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from benchmarks.experiments.cold_work import (
    CELL,
    MOBILITY,
    TENSION,
    avrami_gap,
    ball,
    box,
    flat_front,
    subgrain_steps,
    two_phases,
)
from petsc_pdas import InputError, Simulation

any_ranks = pytest.mark.any_ranks
COLD_WORK = 5e6  # J/m³
CELL_TIME = CELL / (MOBILITY * COLD_WORK)  # in which a flat front crosses a cell
SHEET = box([72, 60], problem="voronoi", phases=7, stored_energy=np.linspace(0.6, 1, 7) * COLD_WORK, nuclei=3)


def misoriented(degrees):
    return Rotation.from_euler("z", [[0], [degrees]], degrees=True)


def front_along_x(x):
    return two_phases(6 * CELL - (x[:, 0] - x[:, 0].min()), 4)


@settings(max_examples=12)
@given(st.floats(5.2, 9), st.sampled_from([[1], [1, 0], [1, 1], [3, 1], [0, 1, 0], [1, 0, 1]]), st.integers(4, 7))
@pytest.mark.filterwarnings("error")
def test_a_flat_front_moves_at_its_speed_under_any_stored_energy(exponent, normal, across):
    computed, exact = flat_front(normal, across, 10**exponent)
    assert computed == pytest.approx(exact, rel=0.05, abs=0)


@any_ranks
@pytest.mark.parametrize(
    "dim, across, energy, first, last",
    [(2, 4, 5e6, 4, 18), (2, 5, 1.5e5, 7, 15), (2, 4, -3e5, 18, 7), (3, 4, 5e6, 4, 11), (3, 5, 5e5, 6, 11)],
)
def test_a_ball_feels_only_its_true_tension(dim, across, energy, first, last):
    computed, exact = ball(dim, across, energy, first, last)
    assert computed == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_ball_of_sharp_labels_loses_little_as_its_front_forms(dim):
    def labels(x):
        return np.linalg.norm(x - x.mean(axis=0), axis=1) > 5.5 * CELL

    computed, exact = ball(dim, 4, COLD_WORK, 5.5, 14.5, initial=labels)
    assert computed == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("more", [{}, {"petsc_options": "-ksp_max_it 1000"}, {"pdas_method": "paper"}])
def test_every_engine_takes_a_stiffened_step(more):
    computed, exact = ball(2, 4, COLD_WORK, 5, 11, pdas_kkt_tol=None, **more)
    assert computed == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("degrees", [1, 4])
@pytest.mark.parametrize("energy", [5e4, COLD_WORK])
@pytest.mark.parametrize("mobilities", ["humphreys", None])
@pytest.mark.filterwarnings("ignore:without -mobilities")
def test_a_low_angle_boundary_moves_at_its_own_speed(degrees, energy, mobilities):
    x = degrees / 15
    tension = x * (1 - np.log(x))
    mobility = 1 - np.exp(-5 * x**4) if mobilities else 1 / tension
    laws = {"tensions": "read_shockley", "mobilities": mobilities, "orientations": misoriented(degrees)}
    computed, exact = ball(2, 4, energy, 12, 20, tension, boundary_mobility=MOBILITY / mobility, **laws)
    assert computed == pytest.approx(exact, rel=0.05)


@any_ranks
@pytest.mark.filterwarnings("ignore:-interface_cells has set")
def test_a_ball_on_an_irregular_mesh():
    rng = np.random.default_rng(0)
    points = np.indices((61, 61)).reshape(2, -1).T.astype(float)
    points += 0.2 * rng.uniform(-1, 1, points.shape) * (points % 60 != 0).all(axis=1, keepdims=True)
    mesh = {"mesh": (points * CELL, Delaunay(points).simplices), "box": None, "mesh_nodes": None}
    computed, exact = ball(2, 8, COLD_WORK, 9, 18, **mesh)  # Only on a grid does the clock allow for the lag.
    assert computed == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("dim, cells, nuclei", [(2, 128, 14), (3, 36, 4)])
def test_avramis_curve_is_that_of_sharp_balls(dim, cells, nuclei):
    assert abs(avrami_gap(dim, cells, nuclei, COLD_WORK, seed=5)) < 0.03


def test_a_boundary_without_a_drive_keeps_its_own_tension_beside_a_stiffened_front():
    def disc_and_front(x):
        disc = two_phases(12 * CELL - np.linalg.norm(x - 20 * CELL, axis=1), 4)[:, 0]
        ahead = two_phases(x[:, 0] - 44 * CELL, 4)[:, 0]
        return np.c_[disc, 1 - disc - ahead, ahead]

    # The front is so sluggish that it is still there when the disc has shrunk.
    options = box([80, 40], initial=disc_and_front, stored_energy=[0, 0, COLD_WORK], mobilities="1:2=0.02")
    loss = 200 * CELL**2
    with Simulation(**options, max_physical_time=loss / (2 * np.pi * MOBILITY * TENSION)) as simulation:
        before = simulation.volumes
        change = (simulation.run().volumes - before) * 3200 * CELL**2
    assert -change[0] == pytest.approx(loss, rel=0.05)
    assert -change[2] == pytest.approx(0.02 * 40 * CELL**2 * simulation.history["physical_time"][-1] / CELL_TIME, 0.05)


def test_the_energy_is_the_true_one_and_steps_lengthen_once_all_is_recrystallised():
    history = run(**SHEET, max_steps=150).history
    assert history["recrystallised_fraction"][-1] == pytest.approx(1)
    assert np.all(np.diff(history["energy"]) < 0)
    assert history["energy"][-1] == pytest.approx(TENSION * history["interface_measure"][-1], rel=0.06)
    steps = np.diff(history["physical_time"])
    assert steps[-1] > 20 * steps[20]

    first = run(**box([40, 4]), initial=front_along_x, stored_energy=[0, COLD_WORK], max_steps=3)
    stored = COLD_WORK * first.volumes[1] * 160 * CELL**2
    assert first.history["energy"][-1] - stored == pytest.approx(TENSION * 4 * CELL, rel=0.05)


@any_ranks
@pytest.mark.parametrize(
    "more",
    [
        {"periodic": True, "nucleation_rate": 1e7},
        {"orientations": "random", "tensions": "read_shockley", "mobilities": "humphreys"},
        {"stored_energy": lambda x: COLD_WORK * (1.5 + np.sin(x[:, 0] / 7e-6)), "nucleation_sites": "boundaries"},
        {"particle_radius": 3 * CELL, "particle_fraction": 0.02, "wall_tensions": "0=0.3"},
    ],
)
def test_a_restart_and_one_rank_take_the_same_steps(more, shared_path):
    whole = run(**SHEET | more, max_steps=24, comm=MPI.COMM_SELF)
    run(**SHEET | more, max_steps=11, output=shared_path, pictures=False)
    again = run(restart=shared_path, max_steps=24)
    assert 0.1 < whole.history["recrystallised_fraction"][-1] < 1
    np.testing.assert_allclose(again.history["physical_time"], whole.history["physical_time"], rtol=1e-9)
    np.testing.assert_allclose(again.u, whole.u, atol=1e-5)


def ramp(x):
    return COLD_WORK * (x > 8.5 * CELL) * x / (20 * CELL)


@any_ranks
@pytest.mark.parametrize("form", ["function", "by node", "image"])
@pytest.mark.parametrize("scale", [1, 0.01])
def test_a_front_meets_a_fields_own_value(form, scale):
    """With e in proportion to x, the front's distance from x = 0 grows exponentially."""
    options = box([60, 4], initial=lambda x: two_phases(10 * CELL - x[:, 0], 4))
    fields = {
        "function": lambda x: scale * ramp(x[:, 0]),
        "by node": scale * ramp(start(**options, conserve_mass=False).points[:, 0]),
        "image": scale * np.tile(ramp((np.arange(120) + 0.5) * CELL / 2), (2, 1)),
    }
    result = run(**options, stored_energy=fields[form], max_physical_time=20 * np.log(4) * CELL_TIME / scale)
    assert np.log(60 * result.volumes[0] / 10) == pytest.approx(np.log(4), rel=0.05)
    stored = scale * COLD_WORK * 4 * CELL**2 * (60**2 - (60 * result.volumes[0]) ** 2) / 40
    assert result.history["energy"][-1] == pytest.approx(stored + TENSION * 4 * CELL, rel=0.01)


def test_a_field_that_is_constant_in_each_grain_acts_as_their_list():
    labels = np.kron([[0, 1, 2], [3, 1, 4]], np.ones((20, 20), dtype=int))
    energies = np.array([0, 5, 2, 3, 4]) * 1e6
    by_grain, by_voxel = (
        run(**box([60, 40]), initial=labels, stored_energy=given, max_steps=25)
        for given in (energies, energies[labels])
    )
    np.testing.assert_allclose(by_voxel.volumes, by_grain.volumes, atol=0.003)
    assert by_grain.volumes[0] > 0.25


def test_the_run_says_what_its_large_nuclei_cost():
    with pytest.warns(match=r"needs nuclei of radius 4.1e-06 m, though 1.5e-07 m would grow") as said:
        start(**box([200, 200]), problem="voronoi", stored_energy=COLD_WORK, nuclei=20)
    half_radius = np.sqrt(np.log(2) * 200**2 / (20 * np.pi))
    assert f"about {(4.105 - 0.15) / (half_radius - 0.15):.0%} too soon" in str(said[0].message)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"stored_energy": lambda x: x[:, 0] - 1e-5}, "must not be negative"),
        ({"stored_energy": lambda x: x}, "one value for each point"),
        ({"stored_energy": lambda x: np.full(len(x), np.nan)}, "finite"),
        ({"stored_energy": "scan"}, "needs a raw EBSD scan"),
        ({"stored_energy": np.ones((4, 4)), "adapt": True, "epsilon": CELL}, "cannot be used with -adapt"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_bad_field(change, cause):
    with pytest.raises(InputError, match=cause):
        start(**SHEET | change)


def test_subgrains_take_no_more_steps_under_the_laws_than_under_tables():
    assert subgrain_steps(as_tables=False) <= subgrain_steps(as_tables=True)


@any_ranks
def test_a_subgrain_shrinks_at_its_own_speed_in_steps_that_it_sets_itself():
    x = 3 / 15
    speed = x * (1 - np.log(x)) * (1 - np.exp(-5 * x**4)) * MOBILITY * TENSION
    laws = {"tensions": "read_shockley", "mobilities": "humphreys", "orientations": misoriented(3)}
    options = box([48, 48], initial=lambda x: two_phases(18 * CELL - np.linalg.norm(x - 24 * CELL, axis=1), 4))
    result = run(**options | laws, conserve_mass=False, max_physical_time=(18**2 - 12**2) * CELL**2 / (2 * speed))
    assert 18**2 - (result.grains["radius"].min() / CELL) ** 2 == pytest.approx(18**2 - 12**2, rel=0.03)
    assert len(result.history["step"]) < 1.2 * (18**2 - 12**2) / 2 / (result.epsilon / CELL) ** 2 + 10


def disc_in_a_matrix(refinement=1, shift=0.0):
    y, x = (np.mgrid[: 64 * refinement, : 64 * refinement] + 0.5) / refinement
    return (np.hypot(x - 32 - shift, y - 32) < 16).astype(int)


@any_ranks
def test_a_distant_hot_spot_changes_neither_a_fronts_speed_nor_the_steps():
    labels = disc_in_a_matrix()
    field = np.where(labels, 1e6, 3e6)
    options = box([64, 64], initial=labels, max_physical_time=40)
    plain = run(**options, stored_energy=field)
    field[31:33, 31:33] = 1e7
    spotted = run(**options, stored_energy=field)
    assert spotted.grains["radius"].min() / CELL - 16 == pytest.approx(40 * MOBILITY * 2e6 / CELL, rel=0.06)
    assert len(spotted.history["step"]) <= len(plain.history["step"]) + 2


@pytest.mark.parametrize("field", [disc_in_a_matrix(shift=1), disc_in_a_matrix()[::2, ::2]])
@pytest.mark.parametrize("is_box", [True, False])
def test_a_grain_is_recrystallised_although_the_field_is_a_voxel_off(field, is_box):
    options = box([64, 64], initial=disc_in_a_matrix(), max_physical_time=12 * CELL_TIME)
    if not is_box:
        grid = start(**box([64, 64]))
        options |= {"mesh": (grid.points, grid.cells), "box": None, "mesh_nodes": None}
    fraction = run(**options, stored_energy=COLD_WORK * (1 - field)).history["recrystallised_fraction"][-1]
    assert np.sqrt(fraction * 64**2 / np.pi) - 16 == pytest.approx(12, abs=0.9)


@any_ranks
@pytest.mark.parametrize("nuclei", [{"nuclei": 12}, {"nucleation_rate": 3e8}])
def test_nuclei_form_only_where_a_field_has_energy(nuclei):
    options = box([240, 80], initial=lambda x: x[:, 1] > 40 * CELL, max_steps=12)
    result = run(**options | nuclei, stored_energy=lambda x: COLD_WORK * (x[:, 0] < 120 * CELL))
    x = result.grains["x"][result.grains["phase"] > 1]
    assert len(x) > 8 and x.max() < 123 * CELL


def test_a_new_run_inherits_a_field(tmp_path):
    options = SHEET | {"stored_energy": lambda x: COLD_WORK * (1.1 + np.sin(x[:, 0] / 7e-6))}
    whole = run(**options, max_physical_time=16 * CELL_TIME)
    run(**options, max_physical_time=6 * CELL_TIME, output=tmp_path, pictures=False)
    later = run(initial=tmp_path, interface_cells=4, max_physical_time=10 * CELL_TIME)
    np.testing.assert_allclose(later.volumes, whole.volumes, atol=0.003)


@pytest.mark.parametrize(
    "more, words",
    [
        ({"stored_energy": lambda x: 5 + x[:, 0], "nuclei": None}, "1 MJ/m³ is 1e6"),
        ({"stored_energy": lambda x: COLD_WORK * (x[:, 0] < 4 * CELL)}, "but count as deformed"),
        ({"stored_energy": lambda x: COLD_WORK * (1 + 99 * (np.arange(len(x)) == 1500))}, "cap the field"),
        ({"stored_energy": lambda x: COLD_WORK * np.exp(np.sin(x[:, 1] / CELL))}, "A front averages"),
        ({"orientations": "grains.csv"}, "several materials, but all nuclei"),
    ],
)
def test_doubtful_cold_work_gets_a_warning(more, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"{k},{10 * k},20,30,{k % 2}" for k in range(7))
    (tmp_path / "grains.csv").write_text("\n".join(["grain,phi1 (deg),Phi (deg),phi2 (deg),material", *rows]))
    with pytest.warns(UserWarning, match=words):
        start(**SHEET | more)


@pytest.mark.filterwarnings("ignore")
def test_nuclei_in_a_small_patch_have_the_size_for_its_own_energy():
    field = np.zeros((64, 64))
    field[20:32, 10:22] = COLD_WORK
    grains = start(**box([64, 64]), initial=lambda x: x[:, 0] > 40 * CELL, stored_energy=field, nuclei=1).grains
    assert grains["radius"].min() == pytest.approx(np.pi * CELL / (2 * np.sin(np.pi / 8)), rel=0.05)
