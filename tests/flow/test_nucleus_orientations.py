"""Nuclei that take their orientations from a parent or a list, against the labels and SciPy's rotations."""

import numpy as np
import pytest
from launch import run, start
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from benchmarks.experiments.anneals import CELL, box, epsilon, recrystallisation, stored_energy
from petsc_pdas import InputError, load
from petsc_pdas.physics.crystals import to_quaternions, to_rotations

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
any_ranks = pytest.mark.any_ranks

PARENTS = Rotation.from_euler("ZXZ", [[0, 0, 0], [20, 40, 10]], degrees=True)
HALVES = box(2, 96, 4, stored_energy=stored_energy(0.12, 4), orientations=PARENTS, conserve_mass=None) | {
    "initial": lambda x: (x[:, 0] > 48 * CELL).astype(int),
    "nucleus_radius": 12 * CELL,
    "nucleus_orientations": "parent",
}


def crystals(simulation):
    return simulation._runner.problem.boundaries


def degrees_between(first, second):
    return np.degrees((first.inv() * second).magnitude())


@pytest.mark.parametrize("scatter, expected", [(None, 15), (3, 3)])
def test_nuclei_scatter_about_the_grain_in_which_they_form(scatter, expected):
    options = recrystallisation(1, 20_000, 300, False) | {"orientations": PARENTS, "nucleus_scatter": scatter}
    simulation = start(**options | {"initial": lambda x: (x[:, 0] > 8000 * CELL) * 1, "nucleus_orientations": "parent"})
    u = simulation.sparse_u[:, 2:]
    centres = (u.T @ simulation.points[:, 0]) / np.ravel(u.sum(axis=0))
    angles = degrees_between(PARENTS[(centres > 8000 * CELL) * 1], to_rotations(crystals(simulation).orientations[2:]))
    assert np.sqrt(np.mean(angles**2)) == pytest.approx(expected, rel=0.08)


@any_ranks
def test_a_nucleus_has_its_parents_material_in_the_export(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "a.csv").write_text("phi1 (deg),Phi (deg),phi2 (deg),material\n0,0,0,a\n20,40,10,b\n")
    options = HALVES | {"orientations": shared_path / "a.csv", "nuclei": 6, "nucleus_scatter": 1, "max_steps": 0}
    run(**options, output=shared_path / "run", pictures=False)
    stored = load(shared_path / "run")._stored.boundaries
    assert set(stored.materials[2:]) == {0, 1}
    assert degrees_between(PARENTS[stored.materials], to_rotations(stored.orientations)).max() < 3


@any_ranks
@pytest.mark.parametrize("more", [{}, {"adapt": True, "mesh_nodes": 25, "epsilon": epsilon(4)}])
def test_later_nuclei_reach_the_laws_the_checkpoint_and_every_rank(more, shared_path):
    options = HALVES | more | {"nuclei": 1, "mobilities": "humphreys", "nucleus_scatter": 12}
    one_step = run(**options, max_steps=1, comm=MPI.COMM_SELF).history["physical_time"][-1]
    options["nucleation_rate"] = 0.7 / one_step / (96 * CELL) ** 2
    alone = run(**options, max_steps=6, comm=MPI.COMM_SELF)
    run(**options, max_steps=3, output=shared_path / "run", pictures=False)
    resumed = run(restart=shared_path / "run", max_steps=6)

    placed = np.flatnonzero(alone.volumes)[2:]
    assert len(placed) > 2
    np.testing.assert_allclose(resumed.volumes, alone.volumes, atol=1e-4)
    for orientations in (crystals(resumed).orientations, load(shared_path / "run")._stored.boundaries.orientations):
        np.testing.assert_allclose(orientations, crystals(alone).orientations, atol=1e-14)

    nuclei = to_rotations(crystals(resumed).orientations[placed])
    angles = np.array([degrees_between(parent, nuclei) for parent in PARENTS])
    law = resumed._runner.flow.model.pairs.mobilities
    in_use = law.between(angles.argmin(axis=0).astype(np.int32), placed.astype(np.int32))
    assert in_use == pytest.approx(1 - np.exp(-5 * (angles.min(axis=0) / 15) ** 4))
    assert angles.min(axis=0).max() < 30


def test_the_repeats_of_verify_leave_the_runs_own_nuclei_alone():
    options = HALVES | {"nucleation_rate": 1 / (96 * CELL) ** 2, "nuclei": 1, "max_steps": 1}
    options["nucleation_rate"] *= 0.7 / run(**options).history["physical_time"][-1]
    options["max_steps"] = 8
    verified = run(**options, verify=True)
    assert not verified.errors["obstacle"]
    np.testing.assert_array_equal(crystals(verified).orientations, crystals(run(**options)).orientations)


def test_a_law_forgets_what_it_has_cached_for_a_nucleus():
    simulation = start(**HALVES, nuclei=1, tensions="read_shockley")
    law, pair = simulation._runner.flow.model.pairs.tensions, np.array([[0], [2]], dtype=np.int32)
    for degrees in (3, 6):
        turned = to_quaternions(Rotation.from_euler("x", degrees, degrees=True))
        crystals(simulation).set_crystals(pair[1], turned, pair[0])
        assert law.between(*pair) == pytest.approx(degrees / 15 * (1 - np.log(degrees / 15)))


@pytest.mark.parametrize("scatter", [None, 2])
def test_nuclei_are_drawn_from_a_list(scatter, tmp_path):
    (tmp_path / "a.csv").write_text("phi1 (deg),Phi (deg),phi2 (deg)\n35,45,0\n59,37,63\n")
    options = recrystallisation(1, 20_000, 300, False) | {"orientations": "random", "nucleus_scatter": scatter}
    nuclei = to_rotations(crystals(start(**options, nucleus_orientations=tmp_path / "a.csv")).orientations[2:])
    listed = Rotation.from_euler("ZXZ", [[35, 45, 0], [59, 37, 63]], degrees=True)
    angles = np.array([degrees_between(one, nuclei) for one in listed])
    assert angles.argmin(axis=0).mean() == pytest.approx(0.5, abs=0.1)
    assert np.sqrt(np.mean(angles.min(axis=0) ** 2)) == pytest.approx(scatter or 0, rel=0.08, abs=1e-6)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"nuclei": None, "nucleus_radius": None}, "-nucleus_orientations needs -nuclei"),
        ({"orientations": None}, "needs the grains' orientations"),
        ({"nucleus_orientations": "random", "nucleus_scatter": 5}, "needs -nucleus_orientations parent or FILE"),
        ({"nucleus_orientations": "parents"}, "takes random, parent or a list"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        start(**HALVES | {"nuclei": 1} | options)
