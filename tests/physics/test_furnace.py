"""The furnace's clock against quadrature and the shrinking circle, and the ways to give a schedule."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import run, start
from mpi4py import MPI
from scipy.integrate import quad

from benchmarks.experiments.anneals import box, circle_in_a_furnace
from petsc_pdas import InputError, load
from petsc_pdas.io.run_folder.record import Record
from petsc_pdas.io.text.furnace_logs import read_temperature_schedule
from petsc_pdas.physics.furnace import Furnace
from petsc_pdas.post.figures import histories

R, Q = 8.314462618, 150e3
GRAINS = box(2, 32, 4, problem="voronoi", phases=8, boundary_mobility=1e-13 * np.exp(Q / R / 900), activation_energy=Q)


@given(st.integers(0, 10**6))
def test_equivalent_time_is_the_integral_and_a_step_inverts_it(seed):
    rng = np.random.default_rng(seed)
    times, kelvin = np.sort(rng.choice(20, 5)) * 10.0, rng.choice([300, 700, 899.9, 900, 1200.0], 5)
    furnace, now, end = Furnace(np.c_[times, kelvin], Q, 1e-30), *np.sort(rng.uniform(0, 250, 2))
    cuts = np.unique(np.r_[now, times.clip(now, end), end])
    exact = sum(
        quad(lambda t: np.exp(Q / R * (1 / kelvin.max() - 1 / np.interp(t, times, kelvin))), *ends, epsabs=0)[0]
        for ends in zip(cuts, cuts[1:])
    )
    assert furnace.equivalent_interval(now, end) == pytest.approx(exact, rel=1e-4, abs=1e-9)
    assert furnace.equivalent_time(furnace.time_after(now, exact)) == pytest.approx(
        furnace.equivalent_time(now) + exact, abs=1e-10
    )


@pytest.mark.any_ranks
@pytest.mark.parametrize("more", [{}, {"petsc_options": "-ksp_max_it 1000"}, {"pdas_kkt_tol": 1e-3, "dt": 1}])
@pytest.mark.filterwarnings("ignore:-dt is on")
def test_a_circle_through_a_ramp_and_a_hold(more):
    computed, exact = circle_in_a_furnace(6, 64, **more)
    assert computed == pytest.approx(exact, rel=0.02, abs=0)


def test_one_temperature_is_the_mobility_at_it():
    hot = run(**GRAINS, temperature=900, max_physical_time=3).history
    plain = run(**GRAINS | {"boundary_mobility": 1e-13, "activation_energy": None}, max_physical_time=3).history
    np.testing.assert_allclose(hot["physical_time"], plain["physical_time"], rtol=1e-9)
    assert set(hot["temperature"]) == {900} and np.isnan(plain["temperature"]).all()


@pytest.mark.parametrize("more", [{}, {"output_interval": 1, "pdas_kkt_tol": 1e-3}])
def test_cold_hours_cost_no_steps_and_the_run_ends_with_the_schedule(more):
    hold = run(**GRAINS, temperature=900, max_physical_time=4, **more)
    schedule = "0:290,3600:290,3600:900,3604:900,3604:290,9000:290"
    whole, cold = (run(**GRAINS, temperature=given, **more) for given in (schedule, "0:290,3600:290"))
    assert len(whole.history["step"]) <= len(hold.history["step"]) + 1 and len(cold.history["step"]) == 1
    assert whole.history["physical_time"][-1] == 9000 and whole.history["temperature"][-1] == 290
    np.testing.assert_allclose(whole.volumes, hold.volumes, atol=1e-4)


@pytest.mark.any_ranks
@pytest.mark.filterwarnings("ignore:taken from")
def test_a_restart_needs_no_log_and_a_new_run_does_not_mistake_the_prefactor(shared_path):
    log, folder = shared_path / "log.csv", shared_path / "run"
    log.write_text("time (min),temperature (°C)\n0,500\n0.1,630\n0.2,20\n")
    MPI.COMM_WORLD.barrier()
    whole = run(**GRAINS, temperature=log)
    run(**GRAINS, temperature=log, max_steps=4, output=folder, pictures=False)
    log.write_text("")
    run(restart=folder, max_physical_time=12)
    for name in ("physical_time", "temperature", "energy"):
        np.testing.assert_allclose(load(folder).history[name], whole.history[name], rtol=1e-9)
    with pytest.raises(InputError, match="-activation_energy needs -temperature"):
        start(initial=folder, conserve_mass=False)


@pytest.mark.parametrize(
    "text",
    [
        "0,293.15\n90,873.15",
        "time (min),temperature (°C)\n0,20\n1.5,600",
        "Temp [°C];Time [h]\n20;0\n600;0,025",
        "Furnace 3, run 7\nTime\tSetpoint\tTemperature\tRate\nmin\t°C\t°C\tK/min\n0\t25\t20\t0\n1.5\t610\t600\t400",
        "# time (min) T (℃)\n0 20\n1.5 600",
        ",time_s,TempF\n0,0,68\n1,90,1112",
        "t / minutes,T / degC\n0,20\n1.5,600",
        "timestamp,T_K\n2030-01-31 23:59:00,293.15\n2030-02-01 00:00:30,873.15",
        "time (hh:mm:ss),celsius\n14:00:00,20\n14:01:30,600",
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_log_is_converted(text, tmp_path):
    (tmp_path / "log.txt").write_text(text)
    np.testing.assert_allclose(read_temperature_schedule(str(tmp_path / "log.txt")), [[0, 293.15], [90, 873.15]])


@pytest.mark.parametrize(
    "text, cause",
    [
        ("time,T1 (°C),T2 (°C)\n0,20,20\n1,30,30", "one time since the start and one temperature"),
        ("duration (min),T (°C)\n0,20\n30,600", "one time since the start"),
        ("time (fortnights),T (K)\n0,300\n1,400", "in doubt"),
        ("All times are in minutes\ntime,T\n0,300\n1,400", "in doubt"),
        ("0,300\n5,400\n4,500", "go back, as the one in row 3"),
        ("time,T\n0,-5\n1,600", "in kelvin"),
        ("time,T\n0:30,300\n1:00,600", "14:05:30"),
        ("time,T", "no row"),
        ("time,T\nn/a,300\n1,400", "row 1: 'n/a'"),
    ],
)
def test_a_doubtful_log_is_refused(text, cause, tmp_path):
    (tmp_path / "log.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_temperature_schedule(str(tmp_path / "log.txt"))


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"temperature": "300,900"}, "0:300,60:900"),
        ({"temperature": "900C"}, "must be kelvin"),
        ({"temperature": "lost.csv"}, "does not exist"),
        ({"temperature": 20}, "nothing moves at 20 K"),
        ({"temperature": 900, "activation_energy": None}, "needs -activation_energy"),
        ({"temperature": 900, "boundary_mobility": None}, "needs -boundary_mobility"),
        ({"temperature": 900, "steady": True}, "no time axis"),
    ],
)
@pytest.mark.filterwarnings("ignore:-boundary_energy is given")
def test_bad_options(change, cause):
    with pytest.raises(InputError, match=cause):
        start(**GRAINS | change)


def test_the_plots_show_no_growth_in_the_cold(tmp_path):
    """The first step concatenate_ranges the cold hour."""
    run(**GRAINS, temperature="0:290,3600:290,3601:900,3605:900", output=tmp_path)
    record = Record(tmp_path)
    figure = histories.plot_statistics(record, [record.read_measures(step) for step in record.frame_steps])
    for axes in (figure.axes[k] for k in (1, 2, 4)):  # the boundaries' length, a volume, and the mean radius
        minutes, values = axes.lines[0].get_data()
        assert np.interp(58, minutes, values) == pytest.approx(values[0], rel=1e-6, abs=0) and values[-1] != values[0]
