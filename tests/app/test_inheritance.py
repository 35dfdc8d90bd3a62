"""What ``-initial RUN`` takes over. The yardstick is a run that is told everything, and gets only the fractions."""

import shutil
import warnings

import numpy as np
import pytest
from launch import ROOT, cli, run, start

from petsc_pdas import InputError, load

pytestmark = pytest.mark.filterwarnings("ignore:taken from", "ignore:particles of radius", "ignore:.*wall.*cosine")
FIRST = {"problem": "voronoi", "phases": 4, "mesh_nodes": 21, "max_steps": 1, "pictures": False}
STEPS = {"epsilon": 0.09, "max_steps": 2}
CRYSTALS = [[0, 7, 0], [0, 9, 0], [3, 11, 0], [40, 50, 60]]
PARTICLES = {"particle_radius": 0.1, "particle_fraction": 0.06}
SETTINGS = {
    "box": {"box": [2, 1], "periodic": "x"},
    "tables": {"tensions": "0:1=1.3,2:*=0.9", "mobilities": lambda a, b: 1 + a + b},
    "interaction": {"interaction": np.eye(4) + 0.2 * np.eye(4)[::-1]},
    "crystals": {
        "tensions": "read_shockley",
        "mobilities": "humphreys",
        "orientations": CRYSTALS,
        "crystal": "hexagonal",
    },
    "units": {"boundary_energy": 0.5, "boundary_mobility": 3.0},
    "walls": {"wall_tensions": {"bottom": {"0": 0.3}, "1": 0.2}},
    "fixed": {"fixed": "2", "tensions": "0:2=1.2,1:3=0.8"},
}


def assert_same_run(found, expected, order=slice(None)):
    np.testing.assert_allclose(found.points, expected.points)
    np.testing.assert_allclose(found.u, expected.u[:, order], atol=1e-6)
    for name in ("energy", "physical_time"):
        np.testing.assert_allclose(found.history[name], expected.history[name], rtol=1e-7)


@pytest.mark.any_ranks
@pytest.mark.parametrize("kind", SETTINGS)
def test_settings_pass_through_a_chain_of_runs_to_a_finer_mesh(kind, shared_path):
    run(**FIRST, **SETTINGS[kind], output=shared_path / "a")
    start(initial=shared_path / "a", output=shared_path / "b", pictures=False)
    finer = {"initial": shared_path / "b", "mesh_nodes": 31, **STEPS}
    assert_same_run(run(**finer), run(**finer, **SETTINGS[kind], inherit=False))


@pytest.mark.parametrize("kind", ["tables", "interaction", "crystals", "walls", "fixed"])
def test_settings_follow_their_phases_into_another_order(kind, tmp_path):
    run(**FIRST, **SETTINGS[kind], output=tmp_path)
    assert_same_run(run(initial=tmp_path, names="2,0,3,1", **STEPS), run(initial=tmp_path, **STEPS), [2, 0, 3, 1])


def test_an_option_replaces_its_part(tmp_path):
    run(**FIRST, box=[2, 1], periodic=True, tensions="0:1=1.3", mobilities="0:1=0.5", output=tmp_path)
    given = {"initial": tmp_path, "periodic": "y", "tensions": "1:2=1.1", **STEPS}
    told = {"inherit": False, "box": [2, 1], "mesh_nodes": 21, "mobilities": "0:1=0.5"}
    assert_same_run(run(**given), run(**given, **told))
    smaller = start(initial=tmp_path, box=[2e-3, 1e-3])
    np.testing.assert_allclose(smaller.u, load(tmp_path).u, atol=1e-9)
    with pytest.warns(UserWarning, match="other proportions"):
        start(initial=tmp_path, box=[1, 1])


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "more", [{}, PARTICLES, {"volumes": "equal", "phases": 4}, {"phases": 5}, {"fixed": "particles"}]
)
def test_particles_stay_where_they_are(more, shared_path):
    run(**FIRST, **PARTICLES, output=shared_path)
    later = run(initial=shared_path, seed=5, **STEPS, **more)
    np.testing.assert_allclose(later.u[:, -1], load(shared_path).u[:, -1], atol=1e-12)
    assert later.names[-1] == "particles" and "particles" not in later.grains["name"]


def test_other_particles_replace_them(tmp_path):
    run(**FIRST, **PARTICLES, output=tmp_path)
    later = run(initial=tmp_path, particle_radius=0.1, particle_fraction=0.2, seed=1, **STEPS)
    assert len(later.names) == 5 and later.volumes[-1] == pytest.approx(0.2, abs=0.016)
    np.testing.assert_allclose(later.u.sum(axis=1), 1)


def test_shapes_are_kept_or_asked_for(tmp_path):
    run(**FIRST, domain="disc", output=tmp_path / "disc")
    start(initial=tmp_path / "disc", output=tmp_path / "again", pictures=False)
    finer = start(initial=tmp_path / "again", mesh_nodes=41)
    assert np.linalg.norm(finer.points, axis=1).max() == pytest.approx(1) and len(finer.points) > 1200
    start(mesh=([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]), output=tmp_path / "triangle", pictures=False)
    with pytest.raises(InputError, match="no box.*-mesh"):
        start(initial=tmp_path / "triangle", mesh_nodes=9)


@pytest.mark.any_ranks
def test_named_walls_of_a_mesh_file_are_kept(shared_path, tmp_path):
    (tmp_path / "a.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; MeshSize{:} = 0.08;\n'
        'Physical Surface("all") = {1}; Physical Curve("floor") = {1};\n'
    )
    told = {"mesh": tmp_path / "a.geo", "wall_tensions": "floor:0=0.4,floor:1=0.2"}
    run(**FIRST | {"mesh_nodes": None}, **told, output=shared_path)
    expected = run(initial=shared_path, inherit=False, **told, **STEPS)
    assert_same_run(run(initial=shared_path, **STEPS), expected)
    assert_same_run(run(initial=shared_path, mesh=told["mesh"], **STEPS), expected)


@pytest.mark.parametrize("sample", ["format1", "format2", "format2-box"])
def test_older_folders_hand_their_tensions_on(sample, tmp_path):
    shutil.copytree(ROOT / "tests/data" / sample, tmp_path / "old")
    stored = load(tmp_path / "old")
    step = {"dt": 0.01, "max_steps": len(stored.history["step"]) + 1}
    found = run(initial=tmp_path / "old", epsilon=stored.epsilon, **step | {"max_steps": 1})
    np.testing.assert_allclose(found.u, run(restart=tmp_path / "old", pictures=False, **step).u, atol=1e-7)


def test_it_says_what_it_took_and_what_it_left(tmp_path):
    run(**FIRST, box=[2, 1], periodic=True, tensions="0:1=1.3", output=tmp_path / "a")
    done = cli("-initial a -mesh_nodes 41 -max_steps 0 -conserve_mass false -pictures false", cwd=tmp_path)
    assert "taken from a: box 2,1, periodicity in xy, tensions" in done.stdout and "warning" not in done.stderr
    run(**FIRST, conserve_mass=False, force=[0.1, 0, 0, 0], output=tmp_path / "b")
    with pytest.warns(UserWarning, match="-conserve_mass false and -force"):
        start(initial=tmp_path / "b")
    with warnings.catch_warnings(record=True) as said:
        start(initial=tmp_path / "b", conserve_mass=True, force=[0] * 4)
    assert not said
