"""The resolution is judged where the interfaces are, and doubts about a run's accuracy are spoken."""

import json
import re
import warnings

import numpy as np
import pytest
from launch import cli, run, start
from mpi4py import MPI

from petsc_pdas import Simulation

FINE, COARSE = 0.01, 0.05
STRIP = {"epsilon": 0.02, "conserve_mass": False, "force": [0, 0.6], "max_steps": 60}


def lattice(x, y, shear=0.0):
    corner = (np.arange(len(x) - 1) + len(x) * np.arange(len(y) - 1)[:, None]).reshape(-1, 1)
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2) @ [[1, 0], [shear, 1]]
    return points, np.r_[corner + [0, 1, len(x) + 1], corner + [0, len(x) + 1, len(x)]]


def graded(front):
    """A strip whose cells are five times as long beyond x = 0.5, and a front that moves towards them."""
    x = np.r_[np.arange(50) * FINE, 0.5 + np.arange(11) * COARSE]
    return STRIP | {"mesh": lattice(x, np.arange(4) * FINE), "initial": lambda points: points[:, 0] < front}


def warnings_of(**options):
    """Those of rank 0, on all ranks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(**options)
    return MPI.COMM_WORLD.bcast(" ".join(str(each.message) for each in caught))


@pytest.mark.any_ranks
def test_an_interface_is_judged_where_it_starts_and_where_it_goes():
    assert "cannot resolve" not in warnings_of(**graded(0.1) | {"max_steps": 10})
    assert "where it starts: the mesh size there is up to 0.05, so it is 1.26 cells" in warnings_of(**graded(0.72))
    assert len(re.findall(r"where it lies at step [1-6]0", warnings_of(**graded(0.4)))) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_summary_has_the_worst_of_the_whole_run(tmp_path):
    """The front passes the coarse part before the restart, and is gone after it."""
    result = run(**graded(0.72) | {"force": [0, 2], "max_steps": 30}, output=tmp_path, pictures=False)
    assert result.volumes[0] == 0
    printed = cli("-max_steps 31 -restart", tmp_path).stdout
    assert f"an interface is {np.pi * 0.02 / COARSE:.3g} cells wide" in printed and "that is too few" in printed
    assert json.loads((tmp_path / "run.json").read_text())["coarsest_mesh_size"] == pytest.approx(COARSE)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("domain", [{"mesh_level": 1}, {"domain": "sphere", "mesh_nodes": 25}])
def test_a_uniform_mesh_gets_no_warning(domain):
    assert run(**domain, problem="voronoi", phases=4, max_steps=10).finished


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_sheared_lattice_is_no_grid():
    lines, case = np.arange(17) / 16, {"problem": "bubbles", "interface_cells": 4}
    assert start(**case, mesh=lattice(lines, lines)).epsilon == pytest.approx(1 / 16 / (2 * np.sin(np.pi / 8)))
    with pytest.warns(UserWarning, match="not a uniform grid"):
        start(**case, mesh=lattice(lines, lines, shear=1.0))


METAL = {"box": [32e-6] * 2, "mesh_nodes": 33, "interface_cells": 4, "boundary_energy": 0.5, "boundary_mobility": 1e-12}
METAL |= {"initial": lambda x: x[:, 0] > 1e-5, "max_steps": 1, "mobilities": 1}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "anneal", [{"temperature": 900, "activation_energy": 1e4}, {"orientations": "random", "tensions": "read_shockley"}]
)
def test_an_anneal_that_keeps_its_volumes_only_by_default_says_so(anneal):
    with pytest.warns(UserWarning, match="-conserve_mass false"):
        simulation = Simulation(**METAL, **anneal)
    with simulation:
        np.testing.assert_allclose(simulation.volumes.copy(), simulation.run().volumes, atol=1e-10)
    for choice in (True, False):
        assert run(**METAL, **anneal, conserve_mass=choice).finished
