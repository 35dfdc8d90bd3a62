"""The estimates of -verify against known answers, and what the summary says without it."""

import json
import logging
import re
import shutil

import numpy as np
import pytest
from launch import ROOT, cli, run, start
from seeds import SEED

from benchmarks.experiments import resolution
from petsc_pdas import InputError, Simulation, load
from petsc_pdas.app.verify.companions import Resolution
from petsc_pdas.app.verify.estimate import estimate_error
from petsc_pdas.app.verify.figures import Figure

pytestmark = pytest.mark.filterwarnings("ignore::petsc_pdas.errors.Notice")
GRID = {"mesh_nodes": 129, "interface_cells": 4}
GROWTH = {"problem": "voronoi", "periodic": True, "interface_cells": 4, **resolution.GROWTH}


@pytest.mark.parametrize(("factor", "other"), [(2, 1.5), (2, 2.7), (0.5, 0.67)])
def test_an_error_that_follows_the_model_is_found_exactly(factor, other):
    def value(epsilon, h):
        return 10 + 0.03 * epsilon**1.5 - 0.02 * (h / epsilon) ** 2

    resolutions = Resolution(factor, factor, None), Resolution(other, factor, None)
    error = estimate_error(Figure(value(1, 1), 10), [value(factor, factor), value(other, factor)], resolutions)
    assert error == pytest.approx((0.03, 0.02))


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("circle", GRID),
        ("circle", {"mesh_nodes": 98, "epsilon": 0.02}),
        ("circle", {"adapt": True, "epsilon": 0.015}),
        ("circle", {"mesh_nodes": 49, "epsilon": 0.03, "verify": "finer"}),
        (
            "circle",
            {"adapt": True, "epsilon": 0.03, "interface_cells": 4, "mesh": resolution.GRADED, "verify": "finer"},
        ),
        ("nucleus", GRID),
        ("disc_in_seven", {"adapt": True, "epsilon": 0.02, "steady_tol": 1e-4}),
    ],
)
def test_the_true_error_is_within_twice_the_estimate_which_is_small(case, options):
    options, truth = getattr(resolution, case)(SEED, options)
    simulation = run(**{"verify": True} | options)
    small = 0.25 if case == "nucleus" else 0.2  # Its coarser companions are stiffened, and so err in another way.
    for name, exact in truth.items():
        figure = simulation.errors["figures"][name]
        assert abs(figure["value"] - exact) < 2 * figure["error"] < small * exact
    assert simulation.errors["figures"]["interface"]["value"] == pytest.approx(sum(simulation.interfaces.values()))


def test_the_scatter_of_pressures_is_within_twice_the_estimate_nine_times_in_ten():
    rows = []
    for seed in range(10 * SEED, 10 * SEED + 10):
        options, truth = resolution.double_bubble(seed, {"mesh_nodes": 97, "interface_cells": 5})
        figures = run(verify=True, **options).errors["figures"]
        rows += [(abs(figures[name]["value"] / x - 1), figures[name]["error"] / x) for name, x in truth.items()]
    errors, estimates = np.transpose(rows)
    assert len(errors) == 20 and np.mean(errors < 2 * estimates) >= 0.9 and np.median(estimates) < 0.03


def test_the_advised_resolution_reaches_the_accuracy():
    options, truth = resolution.circle(SEED, {"mesh_nodes": 65, "epsilon": 0.025})
    errors = run(verify=True, verify_accuracy=0.01, **options).errors
    assert errors["figures"]["interface"]["value"] != pytest.approx(truth["interface"], rel=0.01)
    nodes, epsilon = re.fullmatch(r"-mesh_nodes (\d+) -epsilon (\S+)", errors["advice"]).groups()
    better = run(**options | {"mesh_nodes": nodes, "epsilon": epsilon})
    assert sum(better.interfaces.values()) == pytest.approx(truth["interface"], rel=0.01)


WITH_ALL = {
    "problem": "bubbles",
    "phases": 2,
    "particle_radius": 0.06,
    "particle_fraction": 0.05,
    "wall_tensions": "0=0.2",
    "interface_cells": 4,
    "verify": True,
    "pictures": False,
    **resolution.GROWTH,
}


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "mesh", [{"mesh_nodes": 97}, {"adapt": True, "epsilon": 0.012}, {"adapt": True, "epsilon": 0.03, "verify": "finer"}]
)
def test_a_restart_gives_the_same_errors_and_verifying_changes_no_result(mesh, shared_path):
    whole = run(**WITH_ALL | mesh, max_steps=12)
    plain = run(**WITH_ALL | mesh | {"verify": False}, max_steps=12, output=shared_path)
    assert plain.errors is None and np.array_equal(plain.u, whole.u)
    again = run(restart=shared_path, verify=mesh.get("verify", True))
    assert again.errors == load(shared_path).errors == json.loads((shared_path / "run.json").read_text())["errors"]
    for name, figure in whole.errors["figures"].items():
        assert again.errors["figures"][name]["repeated"] == pytest.approx(figure["repeated"], rel=1e-3)
    assert whole.errors["figures"]["contact"]["error"] < 0.2 * whole.errors["figures"]["contact"]["value"]


@pytest.mark.parametrize("mesh", [{"mesh_nodes": 257}, {"adapt": True, "epsilon": 0.005, "mesh_nodes": 9}])
def test_the_repeats_have_the_same_pressure_from_a_force(mesh):
    options = {"dim": 1, "initial": lambda x: x[:, 0] > 0.2, "interface_cells": 4, "max_physical_time": 0.02}
    errors = run(verify=True, force=lambda x: np.c_[0.05 + 0 * x, 0 * x], **options, **mesh, **resolution.GROWTH).errors
    volume = errors["figures"]["volume 0"]
    assert volume["value"] > 0.4 and volume["repeated"] == pytest.approx([volume["value"]] * 2, rel=0.03)


def test_errors_belong_to_the_last_state_and_need_a_run_that_can_be_repeated(tmp_path):
    with Simulation(output=tmp_path, pictures=False, problem="bubbles", verify=True, max_steps=3, **GRID) as simulation:
        assert simulation.errors is None and simulation.run().errors["obstacle"] is None
        before = simulation.errors
        simulation.step()
        assert simulation.errors["figures"] != before["figures"]
        simulation.set_force([0.1, 0, 0])
        errors = simulation.run(max_steps=6).errors
        assert "set_force" in errors["obstacle"] and errors["figures"]["interface"]["error"] is None
    assert "set_force" in run(restart=tmp_path, max_steps=7).errors["obstacle"]
    with pytest.raises(InputError, match="needs a grid"):
        start(domain="disc", mesh_nodes=11, verify=True)


def test_a_run_that_its_caller_steps_is_verified_too(tmp_path):
    with Simulation(problem="bubbles", verify=True, max_steps=3, output=tmp_path, pictures=False, **GRID) as simulation:
        while not simulation.finished:
            simulation.step()
    assert load(tmp_path).errors == simulation.errors and simulation.errors["figures"]["interface"]["error"] > 0
    assert "-restart" in cli("-verify -plot", tmp_path, check=False).stderr


def test_the_allowance_for_one_grain_asks_for_no_finer_mesh():
    squares = lambda x: (x[:, 0] * 3.999).astype(int) + 4 * (x[:, 1] * 2.999).astype(int)  # noqa: E731
    errors = run(initial=squares, verify=True, verify_accuracy=0.05, max_steps=20, **GRID, **resolution.GROWTH).errors
    assert errors["figures"]["grains"]["error"] == 1 and errors["advice"] == ""


def test_a_run_whose_fronts_may_stick_gets_no_estimate():
    assert (
        "fewer than 3 cells"
        in run(problem="bubbles", mesh_nodes=33, epsilon=0.01, max_steps=3, verify=True).errors["obstacle"]
    )


def test_the_summary_says_when_the_runs_are_too_far_apart(tmp_path):
    line = "-problem voronoi -phases 250 -mesh_nodes 65 -interface_cells 4 -conserve_mass false -max_steps 6 -verify"
    printed = cli(line, "-pictures", "false", cwd=tmp_path).stdout
    assert "no estimate, since the runs are too far apart" in printed and "±" not in printed
    assert load(tmp_path / "run").errors["advice"] is None


@pytest.mark.parametrize("values", [[10.1, 14], [6, 10], [10, np.nan]])
def test_a_figure_has_no_estimate_if_a_repeat_is_far_from_it(values):
    assert estimate_error(Figure(10, 10), values, (Resolution(2, 2, None), Resolution(1.5, 2, None))) is None


def test_the_summary_counts_the_first_small_grains_also_after_a_restart(tmp_path):
    pixels = np.arange(9).reshape(3, 3).repeat(32, axis=0).repeat(32, axis=1)
    pixels[:32, :32] = 9 + np.arange(64).reshape(8, 8).repeat(4, axis=0).repeat(4, axis=1)
    pixels[50, 50] = 100
    np.save(tmp_path / "scan.npy", pixels)
    options = "-initial scan.npy -interface_cells 4 -conserve_mass false -pictures false -threshold none -max_steps"
    cli(options, 3, cwd=tmp_path)
    lost = 73 - load(tmp_path / "run").history["phases_present"][-1]
    printed = cli("-restart run -max_steps 40", cwd=tmp_path).stdout
    assert f"of the 73 grains at the start, 65 (89%) were less than 2 interfaces wide, and {lost} (" in printed and lost
    assert f"but only {96 / 73**0.5:.3g} earlier" in printed

    # The small grains are four pixels wide, and need eight cells.
    nodes = int(re.search(r"warning: .* spoil the result.* -mesh_nodes (\d+)", printed)[1])
    assert 193 <= nodes < 210 and "warning" not in cli(options, 1, "-mesh_nodes", nodes, cwd=tmp_path).stdout


@pytest.mark.parametrize(("nodes", "warns"), [(65, True), (257, False)])
def test_python_logs_that_warning_once(nodes, warns, caplog):
    with (
        caplog.at_level(logging.WARNING, "petsc_pdas"),
        Simulation(phases=100, mesh_nodes=nodes, **GROWTH) as simulation,
    ):
        simulation.run(max_steps=2).run(max_steps=4)
    assert caplog.text.count("spoil the result") == warns


def test_the_restart_of_an_older_folder_says_nothing_of_its_first_grains(tmp_path):
    shutil.copytree(ROOT / "tests/data/format3", tmp_path / "run")
    assert "at the start" not in cli("-restart run -max_steps 4 -pictures false", cwd=tmp_path).stdout
