"""The Python interface as a notebook uses it, and the search over starts."""

import csv
import inspect

import numpy as np
import pytest
from launch import cli, run, start
from matplotlib.figure import Figure

from petsc_pdas import InputError, Simulation, load
from petsc_pdas.options import OPTIONS

CASE = {"mesh_nodes": 17, "problem": "bubbles", "epsilon": 0.07}
SEARCH = {"problem": "voronoi", "phases": 5, "mesh_nodes": 25, "epsilon": 0.05, "steady": True, "volumes": "equal"}


def test_every_option_is_a_keyword():
    assert set(inspect.signature(Simulation).parameters) == {*OPTIONS, "comm", "petsc_options", "others"}
    with pytest.raises(InputError, match="did you mean -epsilon"):
        Simulation(epsilom=1)


@pytest.mark.any_ranks
def test_a_new_limit_replaces_the_old_ones(shared_path):
    with Simulation(**CASE, max_steps=2, pictures=False, output=shared_path) as simulation:
        assert "3 phases on 289 nodes in 2D" in repr(simulation) and "step 2" in repr(simulation.run())
        assert simulation.run(max_physical_time=0.02).history["physical_time"][-1] == pytest.approx(0.02)
        stored = load(shared_path)
        assert (stored.options["max_steps"], stored.status) == (None, "finished") and "finished" in repr(stored)


def test_a_bar_comes_only_on_request(capsys):
    with Simulation(**CASE, max_steps=2) as simulation:
        simulation.run()
        assert capsys.readouterr() == ("", "")
        simulation.run(max_steps=4, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.any_ranks
def test_a_plot_has_each_phase_in_its_place():
    figure = start(mesh_nodes=9, initial=lambda x: np.column_stack([x[:, 1], 1 - x[:, 1]])).plot()
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    image, legend = figure.axes[0].images[0].get_array() / 255, figure.axes[1].get_legend().get_patches()
    for rows, patch in zip((np.s_[305:], np.s_[:295]), legend):
        assert np.abs(image[rows] - patch.get_facecolor()[:3]).max() < 0.02


def test_a_force_may_be_a_function():
    field = np.random.default_rng(0).normal(0, 0.1, (2, 3))
    expected = run(**CASE, force=start(**CASE).points @ field, max_steps=2).u
    np.testing.assert_array_equal(run(**CASE, force=lambda x: x @ field, max_steps=2).u, expected)


@pytest.mark.any_ranks
@pytest.mark.long
def test_tries_keep_the_best_start(shared_path):
    measures = [sum(run(**SEARCH, seed=seed).interfaces.values()) for seed in (4, 5, 6)]
    result = run(**SEARCH, seed=4, tries=3, lloyd=0, output=shared_path)
    assert np.ptp(measures) > 1e-3 and [row["measure"] for row in result.tries] == pytest.approx(measures)
    assert sum(load(shared_path).interfaces.values()) == pytest.approx(min(measures))
    with open(shared_path / "tries.csv") as file:
        assert [row["best"] == "True" for row in csv.DictReader(file)] == [size == min(measures) for size in measures]


def test_the_summary_lists_the_tries_and_the_sharp_measure(tmp_path):
    line = "-domain disc -mesh_nodes 41 -problem voronoi -phases 3 -steady -tries 2 -pictures false -output"
    text = cli(line, tmp_path).stdout
    assert "try 0:" in text and "try 1:" in text
    assert float(text.split("sharp interface length ")[1].split()[0]) == pytest.approx(3, rel=2e-3)


@pytest.mark.parametrize("domain, dim, radii", [("disc", 2, (0, 1)), ("ball", 3, (0, 1)), ("sphere", 2, (1, 1))])
def test_round_domains(domain, dim, radii):
    simulation = start(domain=domain, mesh_nodes=11)
    distance = np.linalg.norm(simulation.points, axis=1)
    assert simulation.cells.shape[1] == dim + 1 and distance.max() == pytest.approx(radii[1])
    assert distance.min() == pytest.approx(radii[0], abs=0.25 * (radii[0] == 0) + 1e-9)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"tries": 2}, "needs -steady"),
        ({"tries": 2, "steady": True, "problem": "bubbles"}, "starts that differ"),
        ({"stl": True, "mesh_nodes": 5}, "needs a 3D run"),
        ({"mesh": (np.eye(3)[:, :2], [[1, 2, 3]])}, "uses node 3, which is missing"),
        ({"mesh": (np.eye(4)[:, :2], [[0, 1, 2, 3]])}, "segment, triangle or tetrahedron"),
    ],
)
def test_bad_values_name_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        start(**options)
