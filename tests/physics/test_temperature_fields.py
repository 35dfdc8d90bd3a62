"""A temperature that varies in space: against quadrature, shrinking discs, a tracked curve, and fine runs."""

import re

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run, start
from mpi4py import MPI

from benchmarks.experiments.anneals import CELL, ENERGY, MOBILITY, box, epsilon, stored_energy
from benchmarks.experiments.known_answers import profile
from petsc_pdas import InputError, Simulation, load

R, Q, HOT = 8.314462618, 150e3, 1000.0
HEAT = {"boundary_mobility": MOBILITY * np.exp(Q / R / HOT), "activation_energy": Q}
GRAINS = box(2, 32, 4, problem="voronoi", phases=12, **HEAT)
SIDE = 32 * CELL
SPEED = MOBILITY * ENERGY  # m²/s at HOT, over the curvature
COMM = MPI.COMM_WORLD


def share(kelvin):
    return np.exp(Q / R * (1 / HOT - 1 / kelvin))


def zone(speed, width, first=-20 * CELL, direction=(1, 0)):
    return lambda x, t: 300 + (HOT - 300) * np.exp(-(((x @ direction - first - speed * t) / width) ** 2))


def gradient(x, t=0):
    return HOT - 100 * x[:, 0] / SIDE


def balls(centres, radius, across=6):
    def fractions(x):
        distances = np.linalg.norm(x[:, None] / CELL - centres, axis=2)
        inside = profile((radius - distances) * CELL, epsilon(across))
        return np.c_[inside, 1 - inside.sum(axis=1)]

    return fractions


def squared_radii_lost(dim, options):
    """What each ball has lost of its R² in a run, in m²."""
    with Simulation(**options) as simulation:
        volumes = np.array([simulation.volumes, simulation.run().volumes])[:, :-1] * np.prod(options["box"])
    return -np.diff((volumes / (np.pi if dim == 2 else 4 * np.pi / 3)) ** (2 / dim), axis=0)[0]


@pytest.mark.any_ranks
@pytest.mark.parametrize("more", [{}, {"pdas_kkt_tol": 1e-3}, {"petsc_options": "-ksp_max_it 1000"}])
def test_discs_at_two_temperatures_shrink_at_their_own_rates(more):
    seconds = 0.4 * (25 * CELL) ** 2 / (2 * SPEED)
    options = box(2, 128, 6, initial=balls([[32, 32], [96, 32]], 25), max_physical_time=seconds, **HEAT | more)
    options |= {"box": [128 * CELL, 64 * CELL], "temperature": lambda x, t: np.where(x[:, 0] < 64 * CELL, HOT, 900)}
    exact = 2 * SPEED * seconds * share(np.array([HOT, 900]))
    np.testing.assert_allclose(squared_radii_lost(2, options), exact, rtol=0.03)


def test_balls_in_an_array_of_voxels_shrink_as_each_does_at_its_temperature():
    options = box(3, 56, 6, initial=balls([[-14, 0, 0], [14, 0, 0]], 10), max_physical_time=2, **HEAT)
    options["box"] = [56 * CELL, 28 * CELL, 28 * CELL]
    voxels = np.repeat([HOT, 950], 28) * np.ones((28, 28, 56))
    alone = [squared_radii_lost(3, options | {"temperature": kelvin})[0] for kelvin in (HOT, 950)]
    np.testing.assert_allclose(squared_radii_lost(3, options | {"temperature": voxels}), alone, rtol=0.02)


def tracked_area(temperature, seconds):
    """The area of a polygon, at first a circle, whose corners move with the local mobility times the curvature."""
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    x = CELL * (32 + 25 * np.c_[np.cos(angles), np.sin(angles)])
    for t in (np.arange(4000) + 0.5) * seconds / 4000:
        edges = np.roll(x, -1, axis=0) - x
        lengths = np.linalg.norm(edges, axis=1, keepdims=True)
        curvature = 2 * (edges / lengths - np.roll(edges / lengths, 1, axis=0)) / (lengths + np.roll(lengths, 1))
        x = x + seconds / 4000 * SPEED * share(temperature(x, t))[:, None] * curvature
    return np.sum(x[:, 0] * np.roll(x[:, 1], -1) - x[:, 1] * np.roll(x[:, 0], -1)) / 2


@pytest.mark.any_ranks
@pytest.mark.parametrize("seconds", [150, 5])  # In the shorter time, the zone crosses the disc in one step.
def test_a_disc_under_a_moving_zone_follows_a_tracked_curve(seconds):
    temperature = zone(144 * CELL / seconds, 40 * CELL, -40 * CELL)
    options = box(2, 64, 6, initial=balls([[32, 32]], 25), temperature=temperature, max_physical_time=seconds, **HEAT)
    exact = (tracked_area(temperature, 0) - tracked_area(temperature, seconds)) / np.pi
    assert squared_radii_lost(2, options)[0] == pytest.approx(exact, rel=0.03, abs=0)


@pytest.mark.filterwarnings("ignore:-dt_max is on")
def test_grains_under_a_moving_zone_agree_with_a_run_of_short_steps():
    options = GRAINS | {"temperature": zone(CELL * 2, 16 * CELL), "max_physical_time": 36}
    coarse, fine = run(**options), run(**options, dt_max=epsilon(4) ** 2 / 30)
    before = start(**options).volumes
    assert len(fine.history["step"]) > 15 * len(coarse.history["step"])
    assert np.abs(coarse.volumes - fine.volumes).sum() < 0.03 * np.abs(fine.volumes - before).sum()


@given(st.floats(-1, 3), st.floats(8, 40), st.floats(0, 1.5), st.booleans())
@settings(max_examples=6)
def test_each_node_gains_its_integral_of_the_mobility(log_speed, cells, angle, is_sharp):
    speed = CELL * 10**log_speed
    smooth = zone(speed, cells * CELL, direction=(np.cos(angle), np.sin(angle)))
    temperature = (lambda x, t: np.where(smooth(x, t) > 900, HOT, 300)) if is_sharp else smooth
    end = 80 * CELL / speed
    with Simulation(**GRAINS | {"mesh_nodes": 17, "phases": 2}, temperature=temperature, max_physical_time=end) as sim:
        flow = sim._runner.flow
        gained, now = 0, 0
        while now < end:
            now, length, shares = flow.model.clock.span(flow.state.space, now, 1.0, end)
            gained += length * shares * flow.model.clock.peak_factor * np.exp(Q / R / HOT)
        points = flow.state.space.points_of(np.arange(len(shares)))
    exact = sum(share(temperature(points, t)) for t in (np.arange(2000) + 0.5) * end / 2000) * end / 2000
    negligible = 1e-3 * sim.epsilon**2 / SPEED  # No interval is halved for less than this share of a step.
    np.testing.assert_allclose(gained, exact, atol=(0.04 if is_sharp else 0.005) * exact.max() + negligible)


@pytest.mark.any_ranks
@pytest.mark.parametrize("spells", [[1234.5], [100.2, 107.7, 111.1, 3000]])
def test_no_step_jumps_over_a_hot_second_in_a_cold_hour(spells):
    def temperature(x, t):
        return HOT if any(0 <= t - begin < 1 for begin in spells) else 300

    hold = run(**GRAINS, temperature=HOT, max_physical_time=len(spells))
    pulsed = run(**GRAINS, temperature=temperature, max_physical_time=3600)
    assert len(pulsed.history["step"]) == len(hold.history["step"])
    assert pulsed.history["physical_time"][-1] == 3600 and list(pulsed.history["temperature"][[0, -1]]) == [HOT, 300]
    np.testing.assert_allclose(pulsed.volumes, hold.volumes, atol=1e-4)


@pytest.mark.parametrize("more", [{}, {"tensions": "0:*=0.7", "mobilities": "1:*=3"}, {"conserve_mass": True}])
def test_a_function_of_time_alone_is_the_schedule(more):
    times, kelvin = [0, 50, 52, 60], [300, HOT, HOT, 300]
    furnace = run(**GRAINS | more, temperature=np.c_[times, kelvin])
    function = run(**GRAINS | more, temperature=lambda x, t: np.interp(t, times, kelvin), max_physical_time=60)
    np.testing.assert_allclose(function.history["physical_time"], furnace.history["physical_time"], rtol=2e-3)
    np.testing.assert_allclose(function.u, furnace.u, atol=0.01)


@pytest.mark.any_ranks
@pytest.mark.parametrize("more", [{"pdas_kkt_tol": 1e-3}, {"conserve_mass": True}])
def test_cold_boundaries_stay_where_they_are(more):
    def temperature(x, t):
        return np.where((x[:, 0] < 8 * CELL) | (t < 1), HOT, 300)

    early, late = (run(**GRAINS | more, temperature=temperature, max_physical_time=end) for end in (2, 40))
    is_cold = late.points[:, 0] > 8.5 * CELL
    changes = np.abs(late.u - early.u).max(axis=1)
    assert changes[is_cold].max() < 0.01 * changes[~is_cold].max()


def write_series(folder, fields):
    """Write a .pvd of the temperatures at the corners of the square, by time."""
    corners = SIDE * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    if COMM.rank == 0:
        for time, kelvin in fields.items():
            cells = [("triangle", [[0, 1, 2], [0, 2, 3]])]
            meshio.Mesh(corners, cells, {"temperature": np.array(kelvin, float)}).write(folder / f"{time}.vtu")
        entries = "".join(f'<DataSet timestep="{time}" file="{time}.vtu"/>' for time in fields)
        (folder / "heat.pvd").write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')
    COMM.barrier()


@pytest.mark.any_ranks
def test_a_series_is_linear_in_time_ends_the_run_and_is_found_from_another_folder(shared_path, monkeypatch):
    write_series(shared_path, {0: [HOT, 900, 900, HOT], 6: [900, HOT, HOT, 900], 8: [300] * 4})

    def temperature(x, t):
        left, right = np.interp(t, [0, 6, 8], [HOT, 900, 300]), np.interp(t, [0, 6, 8], [900, HOT, 300])
        return left + (right - left) * x[:, 0] / SIDE

    monkeypatch.chdir(shared_path)
    whole = run(**GRAINS, temperature="heat.pvd")
    np.testing.assert_allclose(whole.u, run(**GRAINS, temperature=temperature, max_physical_time=8).u, atol=0.01)
    hottest = [temperature(whole.points, t).max() for t in whole.history["physical_time"]]
    np.testing.assert_allclose(whole.history["temperature"], hottest)

    run(**GRAINS, temperature="heat.pvd", max_steps=3, output="run", pictures=False)
    monkeypatch.chdir(shared_path / "run")
    np.testing.assert_allclose(run(restart=".", max_physical_time=8).u, whole.u, atol=1e-7)


def test_a_series_with_a_late_fault_is_refused_before_the_run(tmp_path):
    write_series(tmp_path, {0: [HOT] * 4, 6: [HOT] * 4, 8: [HOT, HOT, -5, HOT]})
    with pytest.raises(InputError, match="at 8 s.*positive"):
        start(**GRAINS, temperature=tmp_path / "heat.pvd")


@pytest.mark.any_ranks
@pytest.mark.parametrize("more", [{}, {"particle_radius": 3 * CELL, "particle_fraction": 0.03}])
def test_a_value_for_each_node_is_a_field_that_the_checkpoint_holds(more, shared_path):
    exact = run(**GRAINS | more, temperature=gradient, max_steps=8)
    run(**GRAINS | more, temperature=gradient(exact.points), max_steps=3, output=shared_path, pictures=False)
    np.testing.assert_allclose(run(restart=shared_path, max_steps=8).u, exact.u, atol=1e-6)


@pytest.mark.any_ranks
def test_a_restart_finds_a_script_and_asks_for_a_function(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    if COMM.rank == 0:
        (shared_path / "laser.py").write_text("def heat(x, t):\n    return 1000 - abs(3e7 * x[:, 0] - 10 * t)\n")
    COMM.barrier()

    def heat(x, t):
        return 1000 - abs(3e7 * x[:, 0] - 10 * t)

    whole = run(**GRAINS, temperature=heat, max_physical_time=9)
    for name, temperature in (("script", "laser.py:heat"), ("function", heat)):
        run(**GRAINS, temperature=temperature, max_physical_time=9, max_steps=4, output=name, pictures=False)
    monkeypatch.chdir(shared_path / "script")
    with pytest.raises(InputError, match="give temperature= again"):
        run(restart="../function", max_physical_time=9)
    for more in ({"restart": "."}, {"restart": "../function", "temperature": heat}):
        np.testing.assert_allclose(run(**more, max_physical_time=9).u, whole.u, atol=1e-7)


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "temperature, message",
    [
        (lambda x, t: np.where((x == SIDE).all(axis=1), np.nan, HOT), "at 0 s has nan K at (3.2e-06, 3.2e-06) m"),
        (lambda x, t: 0, "finite and positive"),
        (lambda x, t: np.inf, "finite and positive"),
        (lambda x, t: x, "of the shape"),
        (lambda x, t: None, "one real number"),
        (lambda x: HOT, "raised TypeError"),
        (np.r_[np.full(33**2 - 1, HOT), -1], "positive"),
        (np.full(100, HOT), "1089 nodes"),
    ],
)
def test_a_bad_temperature_is_refused_before_the_run(temperature, message):
    with pytest.raises(InputError, match=re.escape(message)):
        start(**GRAINS, temperature=temperature, max_physical_time=1)


@pytest.mark.any_ranks
def test_a_later_fault_leaves_a_checkpoint_that_a_mended_function_continues(shared_path):
    def faulty(x, t):
        return np.where((t > 3) & (x[:, 1] == SIDE), -1, HOT)

    with pytest.raises(InputError, match="at 3 s has -1 K"):
        run(**GRAINS, temperature=faulty, max_physical_time=5, output=shared_path, pictures=False)
    assert 2.5 < load(shared_path).history["physical_time"][-1] <= 3
    mended = run(restart=shared_path, temperature=lambda x, t: HOT)
    np.testing.assert_allclose(mended.u, run(**GRAINS, temperature=HOT, max_physical_time=5).u, atol=1e-6)
    assert run(**GRAINS, temperature=faulty, max_physical_time=3).history["physical_time"][-1] == 3


@pytest.mark.any_ranks
def test_an_adapted_mesh_and_the_companions_of_verify_have_the_field():
    temperature = zone(144 * CELL / 150, 40 * CELL, -40 * CELL)
    options = box(2, 64, 6, initial=balls([[32, 32]], 25), temperature=temperature, max_physical_time=150, **HEAT)
    exact = (tracked_area(temperature, 0) - tracked_area(temperature, 150)) / np.pi
    adapted = options | {"mesh_nodes": None, "adapt": True, "epsilon": epsilon(6)}
    assert squared_radii_lost(2, adapted)[0] == pytest.approx(exact, rel=0.03, abs=0)

    with Simulation(**options, verify=True) as simulation:
        simulation.run()
        radius = simulation.errors["figures"]["mean_radius"]
    np.testing.assert_allclose(radius["repeated"], radius["value"], rtol=0.02)


@pytest.mark.any_ranks
@pytest.mark.filterwarnings("ignore:.*nucle")
def test_nuclei_form_at_the_rate_of_the_local_mobility():
    """Growth is too slow to matter, so each third of the box gets rate·area·time·share of them."""
    kelvin = np.array([HOT, 940, 300])
    options = box(2, 300, 4, initial=lambda x: (x[:, 1] > 0.5 * x[:, 1].max()).astype(int), **HEAT)
    options |= {"temperature": lambda x, t: kelvin[np.minimum(x[:, 0] / (100 * CELL), 2).astype(int)]}
    options |= {"stored_energy": stored_energy(0.125, 4), "nucleus_radius": 3 * CELL, "pdas_kkt_tol": 1e-3}
    options |= {"nucleation_rate": 90 / (100 * 300 * CELL**2) / 0.01, "max_physical_time": 0.01 + 1e-6}
    grains = run(**options, output_interval=0.01).grains
    counts = np.histogram(grains["x"][grains["phase"] > 1], np.arange(4) * 100.3 * CELL)[0]
    expected = 90 * share(kelvin)
    assert (np.abs(counts - expected) <= 3 * np.sqrt(expected)).all()


def test_a_continued_run_warns_when_it_passes_the_peak_for_which_the_nucleation_rate_holds():
    options = GRAINS | {"temperature": lambda x, t: HOT + 20 * t, "stored_energy": stored_energy(1, 4)}
    with Simulation(**options, nucleation_rate=1e6, max_physical_time=0.2) as simulation:
        simulation.run()
        with pytest.warns(UserWarning, match="has passed 1004 K"):
            simulation.run(max_physical_time=0.6)
