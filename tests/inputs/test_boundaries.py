"""The forms that tensions, mobilities, orientations, walls and particles take."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import start
from scipy.spatial.transform import Rotation

from petsc_pdas import InputError, Simulation, load
from petsc_pdas.crystals import misorientations, quaternions, rotations
from petsc_pdas.inputs.orientation_tables import given_orientations
from petsc_pdas.inputs.pairs import pair_table
from petsc_pdas.inputs.voxel_files import held_orientations

NAMES = ["a", "b", "c", "d"]
ANGLES = np.array([[10.0, 20, 30], [200, 45, 5], [3, 90, 300]])


def bunge(degrees):
    """The columns are the crystal's axes: the transpose of Bunge's g."""
    (c1, c, c2), (s1, s, s2) = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    rows = (
        [c1 * c2 - s1 * s2 * c, s1 * c2 + c1 * s2 * c, s2 * s],
        [-c1 * s2 - s1 * c2 * c, c1 * c2 * c - s1 * s2, c2 * s],
    )
    return np.array([*rows, [s1 * s, -c1 * s, c]]).T


def assert_angles(orientations, expected=ANGLES):
    np.testing.assert_allclose(rotations(orientations).as_matrix(), [*map(bunge, expected)], atol=1e-6)


@pytest.mark.parametrize(
    "form",
    [
        "a:b=3,a:*=2",
        "*:a=2,b:a=3,*:*=1",
        {("b", "a"): 3, "a:c": 2, frozenset("ad"): 2},
        lambda one, other: 1 + (one == "a" or other == "a") + ({one, other} == {"a", "b"}),
        [[0, 3, 2, 2], [3, 0, 1, 1], [2, 1, 0, 1], [2, 1, 1, 0]],
    ],
)
def test_forms_of_one_table(form):
    found = pair_table(form, NAMES, "-mobilities")
    assert found.table[np.ix_(found.kind, found.kind)][np.triu_indices(4, 1)].tolist() == [3, 2, 2, 1, 1, 1]


def test_one_file_serves_tensions_and_mobilities(tmp_path):
    (tmp_path / "pairs.csv").write_text("mobility;first;second;tension\n0,01;a;b;1,5\n")
    for option, value in (("-tensions", 1.5), ("-mobilities", 0.01)):
        found = pair_table(str(tmp_path / "pairs.csv"), NAMES, option)
        assert found.table[found.kind[0], found.kind[1]] == value


def test_a_few_exceptions_among_many_phases_need_no_large_table():
    assert pair_table("7:*=10", [str(k) for k in range(50_000)], "-mobilities").table.size == 4


@given(st.integers(0, 10**6), st.sampled_from([("cubic", "O"), ("hexagonal", "D6")]))
def test_misorientation_is_the_least_angle_over_the_symmetries(seed, crystal):
    one, other = Rotation.random(2, random_state=seed)
    least = (one.inv() * other * Rotation.create_group(crystal[1])).magnitude().min()
    pair = quaternions(Rotation.concatenate([one, other]))
    assert misorientations(pair, crystal[0], np.array([1]), np.array([0]))[0] == pytest.approx(np.degrees(least))


def test_hexagonal_crystals_repeat_about_z():
    turns = quaternions(Rotation.from_euler("z", [[0], [60], [25]], degrees=True))
    angles = misorientations(turns, "hexagonal", np.array([0, 0]), np.array([1, 2]))
    np.testing.assert_allclose(angles, [0, 25], atol=1e-5)


def rows(values, before=("",) * 3):
    return "".join(f"{head}{','.join(map(str, row))}\n" for head, row in zip(before, values))


TURNS = Rotation.from_matrix([*map(bunge, ANGLES)])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "text",
    [
        rows(ANGLES),
        rows(np.radians(ANGLES)),
        rows(ANGLES[::-1], ["9,", "5,", "2,"]),
        "grain,φ1 (°),Φ (°),φ2 (°)\n" + rows(ANGLES[[1, 0, 2]], ["5,", "2,", "9,"]),
        "phi2 [rad],Phi [rad],phi1 [rad]\n" + rows(np.radians(ANGLES[:, ::-1])),
        "Feature_ID,Phase,AvgEulerAngles_0,AvgEulerAngles_1,AvgEulerAngles_2\n"
        + rows(ANGLES, ["2,1,", "5,1,", "9,1,"]),
        "qx,qy,qz,qw\n" + rows(TURNS.as_quat()),
        rows(quaternions(TURNS)),
    ],
)
def test_tables_of_orientations(text, tmp_path):
    (tmp_path / "o.csv").write_text(text)
    names = ["2", "5", "9"]
    found = given_orientations(str(tmp_path / "o.csv"))
    assert_angles(found.values[found.rows_of_phases(names, names, np.zeros(3, dtype=bool))])


def test_small_angles_are_degrees_only_if_the_heading_says_so(tmp_path):
    (tmp_path / "o.csv").write_text("phi1_deg,Phi_deg,phi2_deg\n" + rows(ANGLES / 100))
    assert_angles(given_orientations(str(tmp_path / "o.csv")).values, ANGLES / 100)
    with pytest.warns(UserWarning, match="taken as radians"):
        assert_angles(given_orientations(ANGLES / 100).values, np.degrees(ANGLES / 100))


@pytest.mark.parametrize(
    "version, descriptor, values, turn",
    [
        ("2.2", "rodrigues:passive", "0.267949192 0 0", 30),
        ("2.1", "rodrigues:active", "0.267949192 0 0", 30),
        ("2.2", "rodrigues:active", "0.267949192 0 0", -30),
        ("2.2", "euler-bunge", "0 30 0", 30),
        ("2.2", "euler-kocks:passive", "270 30 90", 30),
        ("2.2", "euler-roe:passive", "270 30 90", 30),
        ("2.2", "rotmat:passive", "1 0 0 0 0.866025404 0.5 0 -0.5 0.866025404", 30),
        ("2.2", "axis-angle:passive", "1 0 0 30", 30),
        ("2.2", "quaternion:passive", "0.965925826 0.258819045 0 0", 30),
    ],
)
def test_the_descriptors_of_nepers_manual(version, descriptor, values, turn, tmp_path):
    head = f"***tesr\n **format\n {version}\n **general\n 2\n 2 2\n 1 1\n **cell\n 2\n *id\n 8 4\n"
    body = f" *ori\n {descriptor}\n {values}\n {values}\n *crysym\n hexagonal\n **data\n ascii\n1 2 1 2\n***end\n"
    (tmp_path / "a.tesr").write_text(head + body)
    found = held_orientations(tmp_path / "a.tesr", None, None)
    assert (found.ids, found.crystal) == (["8", "4"], "hexagonal")
    assert_angles(found.values, [[0, turn, 0]] * 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("per_voxel", [False, True])
def test_a_dream3d_file_brings_its_orientations_into_the_run(per_voxel, tmp_path):
    ids = np.array([3, 1, 2] * 4).reshape(1, 4, 3, 1)
    angles = np.radians(np.vstack([np.zeros(3), ANGLES]))
    with h5py.File(tmp_path / "a.dream3d", "w") as file:
        box = file.create_group("DataStructure/Box")
        box.attrs.update(_DIMENSIONS=[3, 4, 1], _SPACING=[1.0, 1, 1], _ORIGIN=[0.0, 0, 0])
        box["Cells/FeatureIds"], box["Cells/Phases"], box["Ensemble/CrystalStructures"] = ids, ids * 0 + 1, [[999], [0]]
        if per_voxel:  # in equivalent settings
            box["Cells/EulerAngles"] = angles[ids[..., 0]] + np.arange(4)[:, None, None] * [0, 0, np.pi / 3]
        else:
            box["Grains/EulerAngles"] = angles
    options = {"tensions": "read_shockley", "names": "x,y,z", "max_steps": 0, "pictures": False}
    start(initial=tmp_path / "a.dream3d", output=tmp_path / "run", **options)
    assert load(tmp_path / "run").options["crystal"] == "hexagonal"
    assert_angles(load(tmp_path / "run")._boundaries.orientations)


def wall_energy(**options):
    """Of a domain that phase 0 fills, in the unit of the tensions."""
    with Simulation(
        initial=lambda x: 0 * x[:, 0], phases=2, epsilon=0.4, boundary_energy=1, steady=True, **options
    ) as run:
        return run.step()["energy"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options, energy",
    [
        ({"box": [2, 3], "wall_tensions": "0=0.1"}, 1.0),
        ({"box": [2, 3], "wall_tensions": "top:0=0.5,0=0.1"}, 1.8),
        ({"box": [2, 3], "wall_tensions": "0=0.1", "periodic": "x"}, 0.4),
        ({"box": [2, 3, 4], "wall_tensions": {"bottom": {0: 0.1}, "ymax": {"0": -0.5}}}, 0.6 - 4),
        ({"box": [2], "wall_tensions": {"right:0": 0.3}}, 0.3),
    ],
)
def test_walls_by_side(options, energy):
    assert wall_energy(mesh_nodes=5, **options) == pytest.approx(energy)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_walls_by_physical_group(tmp_path):
    script = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 3, 2};\nPhysical Curve("Floor") = {1, 2};\n'
    (tmp_path / "a.geo").write_text(script)
    assert wall_energy(mesh=tmp_path / "a.geo", wall_tensions="floor:0=0.1") == pytest.approx(0.5)


@pytest.mark.parametrize("dim, periodic, nodes", [(2, True, 101), (2, False, 101), (3, True, 41)])
def test_particles_have_their_radius_and_fraction(dim, periodic, nodes):
    options = {"problem": "voronoi", "phases": 3, "volumes": "equal", "dim": dim, "mesh_nodes": nodes}
    simulation = start(**options, periodic=periodic, particle_radius=0.06, particle_fraction=0.1)
    one = np.pi * 0.06**dim * (dim + 1) / 3
    assert simulation.names[-1] == "particles" and abs(simulation.volumes[-1] - 0.1) < 0.6 * one
    inside = simulation.points[simulation.u[:, -1] > 0.5]
    near = np.linalg.norm(inside - inside[np.abs(inside - inside.mean(axis=0)).sum(axis=1).argmin()], axis=1)
    assert np.sum(near < 0.12) >= 0.85 * one * (nodes - 1) ** dim


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"mobilities": "0:1=-1"}, "must not be negative"),
        ({"mobilities": 0}, "able to move"),
        ({"tensions": {(0, 0): 1}}, "with itself"),
        ({"tensions": {0: 1}}, "must be pairs"),
        ({"tensions": lambda a, b: 1 / a}, r"failed on \(0, 1\): ZeroDivisionError"),
        ({"tensions": "readshockley"}, "did you mean read_shockley"),
        ({"tensions": "read_shockley"}, "needs the grains' orientations"),
        ({"orientations": ANGLES}, "3 orientations for 6 grains"),
        ({"orientations": np.column_stack([1 + np.arange(6), np.full((6, 3), 50)])}, r"for 1 grain\(s\): 0"),
        ({"wall_tensions": "roof:0=1"}, "no wall 'roof'"),
        ({"wall_tensions": "0=1", "periodic": True}, "no walls"),
        ({"wall_tensions": "left:0=1", "periodic": "x"}, "'left' has no piece of wall"),
        ({"wall_tensions": "0.5"}, "must look like"),
        ({"fixed": "0,1,2,3,4"}, "at least two phases"),
        ({"particle_radius": 0.1}, "need both"),
        ({"particle_radius": 1e-6, "particle_fraction": 0.1}, "Are the units the same"),
        ({"particle_radius": 0.11, "particle_fraction": 0.9}, "too high"),
        ({"mobilities": 2, "interaction": np.eye(6)}, "cannot be used together"),
    ],
)
def test_bad_values_name_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        start(mesh_nodes=21, **options)
