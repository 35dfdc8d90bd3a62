"""Stored energy and nuclei, against a front's speed, Avrami's law and the geometry of the sites."""

import re

import numpy as np
import pytest
from launch import run, start
from mpi4py import MPI

from benchmarks.experiments.anneals import CELL, avrami, box, flat_front, recrystallisation, stored_energy
from petsc_pdas import InputError, Simulation, load
from petsc_pdas.io.text.stored_energies import read_stored_energies

any_ranks, ENERGY = pytest.mark.any_ranks, stored_energy(0.12, 4)
SHEET = box(2, 160, 4, problem="voronoi", phases=9, stored_energy=ENERGY, conserve_mass=None)


@any_ranks
@pytest.mark.parametrize("dim, across, force", [(2, 4, 0.03), (2, 4, 0.12), (2, 7, 0.08), (3, 5, 0.15), (1, 5, 0.06)])
@pytest.mark.filterwarnings("error")
def test_a_flat_front_moves_at_the_mobility_times_the_difference(dim, across, force):
    computed, exact = flat_front(dim, across, force)
    assert computed == pytest.approx(exact, rel=0.03, abs=0)


@pytest.mark.parametrize("steady_rate", [False, True])
@pytest.mark.parametrize("dim, cells, grains", [(1, 15_000, 200), (2, 640, 40)])
def test_avramis_exponents(dim, cells, grains, steady_rate):
    computed, exact = avrami(dim, cells, grains, steady_rate)
    assert computed == pytest.approx(exact, abs=0.15 * (dim + steady_rate))  # twice the scatter of so few nuclei


def test_nuclei_form_at_their_rate_in_what_is_still_deformed():
    options = recrystallisation(1, 10_000, 300, True)
    result = run(**options)
    history = result.history
    deformed = np.sum((1 - history["recrystallised_fraction"]) * np.diff(history["physical_time"], prepend=0))
    expected = options["nucleation_rate"] * deformed * 10_000 * CELL
    assert history["recrystallised_fraction"][-1] == pytest.approx(1, abs=1e-3)
    assert np.count_nonzero(result.volumes[2:]) == pytest.approx(expected, abs=4 * np.sqrt(expected))


@any_ranks
@pytest.mark.parametrize("sites", ["bulk", "boundaries", "junctions"])
@pytest.mark.parametrize("more", [{"periodic": True}, {"particle_radius": 3 * CELL, "particle_fraction": 0.01}])
def test_nuclei_are_the_same_on_any_ranks_and_have_orientations_of_their_own(sites, more):
    options = SHEET | more | {"orientations": "random"}
    before, nuclei = start(**options), {"nuclei": 4, "nucleation_sites": sites, "nucleus_radius": 9 * CELL}
    after, alone = (start(**options | nuclei, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert after.names[:13] == [*map(str, range(13))] and after.volumes[9:13].min() > 0
    np.testing.assert_allclose(after.volumes, alone.volumes, atol=1e-14)
    stored = after._runner.problem.boundaries.orientations
    np.testing.assert_array_equal(stored[:9], before._runner.problem.boundaries.orientations[:9])
    assert len(np.unique(stored[:13, 0])) == 13


@pytest.mark.parametrize("sites, grains", [("boundaries", 2), ("junctions", 3)])
@pytest.mark.parametrize("dim, cells", [(2, 200), (3, 40)])
@pytest.mark.filterwarnings("ignore:a nucleus of radius")
def test_a_nucleus_is_a_ball_where_so_many_grains_meet(sites, grains, dim, cells):
    options = SHEET | box(dim, cells, 4, periodic=True)
    old = run(**options, max_steps=0)
    new = run(**options, nuclei=1, nucleation_sites=sites, nucleus_radius=6 * CELL, max_steps=0).grains
    gap = np.abs(old.points - [new[x][new["phase"] == 9][0] for x in "xyz"[:dim]]) / CELL
    assert len({*old.u[np.linalg.norm(np.minimum(gap, cells - gap), axis=1) < 1.6].argmax(axis=1)}) >= grains
    assert new["radius"][new["phase"] == 9] == pytest.approx(6 * CELL, rel=0.03)


@any_ranks
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"petsc_options": "-ksp_max_it 1000", "nucleation_sites": "boundaries"},
        {"orientations": "random", "tensions": "read_shockley", "mobilities": "humphreys"},
        {"particle_radius": 3 * CELL, "particle_fraction": 0.01, "mobilities": "0:*=0.5", "tensions": "1:2=0.95"},
    ],
)
def test_a_restart_and_one_rank_form_the_same_nuclei(more, shared_path):
    options = SHEET | box(2, 96, 4) | more | {"nucleation_rate": 4e10, "max_steps": 14}
    whole = run(**options, comm=MPI.COMM_SELF)
    run(**options | {"max_steps": 7}, output=shared_path, pictures=False)
    again = run(restart=shared_path, max_steps=14, petsc_options=more.get("petsc_options"))
    fraction = whole.history["recrystallised_fraction"]
    assert np.count_nonzero(whole.volumes) > 11 and 0 < fraction[6] < fraction[-1]
    assert ("particle_radius" in more) == (whole.names[-1] == "particles")
    if MPI.COMM_WORLD.size == 1 or not more:  # on a band, the step control depends on the ranks
        np.testing.assert_allclose(again.volumes, whole.volumes, atol=1e-7)


@pytest.mark.parametrize("more", [{}, {"petsc_options": "-ksp_max_it 1000"}])
def test_a_grain_without_stored_energy_does_not_appear_at_distant_junctions(more):
    def stripes(x):
        return np.where(
            x[:, 0] < 8 * CELL, 4, np.where(x[:, 0] < 90 * CELL, 0, 1 + (x[:, 1] * 3 / 16 / CELL).clip(0, 2) // 1)
        )

    options = box(2, 128, 4, initial=stripes, stored_energy=np.array([1, 1, 1, 1, 0]) * stored_energy(0.45, 4))
    result = run(**options | {"box": [128 * CELL, 16 * CELL]}, max_steps=8, **more)
    assert result.u[result.points[:, 0] > 50 * CELL, 4].max() == 0


def test_set_force_keeps_the_stored_energy_and_a_new_run_inherits_it(tmp_path):
    options = SHEET | {"nuclei": 3, "max_steps": 6}
    plain = run(**options, output=tmp_path, pictures=False)
    with pytest.warns(match="stored energy"):
        later = Simulation(initial=tmp_path, interface_cells=4, max_steps=6).run()
    later.set_force(np.zeros(12))
    assert (
        later.run(max_steps=8).volumes[9:].sum() > later.history["recrystallised_fraction"][5] > plain.volumes[9:].sum()
    )
    assert load(tmp_path).history["recrystallised_fraction"][-1] == pytest.approx(plain.volumes[9:].sum())


def test_the_grid_that_is_advised_will_do(recwarn):
    options = SHEET | {"stored_energy": 3 * ENERGY * (np.arange(9) % 2), "steady": True}
    start(**options)
    nodes = int(re.search(r"cannot resolve .* -mesh_nodes (\d+)", str(recwarn.pop().message))[1])
    start(**options | {"mesh_nodes": nodes})
    with pytest.raises(InputError, match="too small for this mesh") as raised:
        start(**SHEET, nuclei=2, nucleus_radius=1.5 * CELL)
    with pytest.warns(match="too small to grow in 9 of the 9"):
        start(**SHEET | {"mesh_nodes": int(str(raised.value).split()[-1])}, nuclei=2, nucleus_radius=1.5 * CELL)
    assert not recwarn.list


@pytest.mark.parametrize("share, grows", [(0.8, False), (1.25, True)])
@pytest.mark.filterwarnings("ignore:a nucleus of radius")
def test_the_critical_radius(share, grows):
    first = start(**(options := SHEET | {"periodic": True, "nuclei": 1, "nucleus_radius": share * 0.5 / ENERGY}))
    assert (run(**options | {"phases": 9}, max_steps=40).volumes[9] > first.volumes[9]) == grows


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"boundary_energy": None}, "needs -boundary_energy"),
        ({"stored_energy": None, "nuclei": 1}, "needs -stored_energy"),
        ({"nucleation_sites": "bulk"}, "needs -nuclei or"),
        ({"stored_energy": "1,2"}, "2 values for 9 grains"),
        ({"stored_energy": -1}, "none may be negative"),
        ({"stored_energy": {3: 1e5}}, "no value for 8 grain"),
        ({"stored_energy": ENERGY * np.arange(9) * 2, "steady": True}, "keep its shape: use -mesh_nodes"),
        ({"stored_energy": ENERGY / 20, "nuclei": 1}, "large enough to grow"),
        ({"stored_energy": 0, "nuclei": 1}, "some stored energy"),
        ({"nuclei": 1, "conserve_mass": True}, "kept volumes"),
        ({"nuclei": 1, "phases": 2, "nucleation_sites": "junctions"}, "only 0 nodes"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_bad_options(change, cause):
    with pytest.raises(InputError, match=cause):
        start(**SHEET | change)


@pytest.mark.parametrize(
    "text",
    [
        "2e6\n0\n5e5",
        "c,5e5\na,2e6\nb,0",
        "Stored energy (MJ/m³);grain\n2;a\n0;b\n0,5;c",
        "# grain energy[kJ/m^3]\na 2000\nb 0\nc 500",
        "Energies in J/cm3\ngrain,energy\na,2\nb,0\nc,0.5",
        "id,size,stored_energy_MPa\na,7,2\nb,7,0\nc,7,0.5",
    ],
)
def test_a_table_of_energies(text, tmp_path):
    (tmp_path / "e.csv").write_text(text)
    found = read_stored_energies(str(tmp_path / "e.csv"), [*"abc"], [*"abc"], np.zeros(3, dtype=bool))
    np.testing.assert_allclose(found, [2e6, 0, 5e5])


@pytest.mark.parametrize(
    "text", ["grain,energy (J/mol)\na,1\nb,1", "a,1\na,2\nb,1", "a,1,2\nb,1,2", "a,1\nz,1", "grain\n1\n2"]
)
def test_a_doubtful_table_of_energies_is_refused(text, tmp_path):
    (tmp_path / "e.csv").write_text(text)
    with pytest.raises(InputError):
        read_stored_energies(str(tmp_path / "e.csv"), [*"ab"], [*"ab"], np.zeros(2, dtype=bool))
