"""Laws of the misorientation with exceptions, tables and functions, against closed forms and SciPy's rotations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run, start
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from benchmarks.experiments.known_answers import profile, shrinking_ball
from petsc_pdas import InputError, Simulation, load
from petsc_pdas.app.problem.pair_laws import complete_law, read_law
from petsc_pdas.flow.pace import set_pace
from petsc_pdas.io.hdf5 import h5py
from petsc_pdas.physics.boundaries import Boundaries
from petsc_pdas.physics.crystals import to_quaternions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
any_ranks = pytest.mark.any_ranks

CUBIC = Rotation.create_group("O")
TWINS = Rotation.from_rotvec(np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]]) * np.pi / 3 / np.sqrt(3))
METAL = {"tensions": "read_shockley,sigma3=0.05", "mobilities": "humphreys,sigma3=0.01", "conserve_mass": False}


def about_z(degrees):
    return Rotation.from_rotvec(np.outer(np.radians(degrees), [0, 0, 1]))


def read_shockley(x):
    return x * (1 - np.log(x))


# Against the first grain, these are at 6°, twinned, Σ5, Σ17a, and at 6° again.
GRAINS = Rotation.concatenate([about_z([0, 6]), TWINS[:1], about_z([36.87, 29, -6])])


def compile_law(law, rotations=GRAINS, option="-tensions", **more):
    names = [str(k) for k in range(len(rotations))]
    boundaries = Boundaries(orientations=to_quaternions(rotations), **more)
    return boundaries.compile_law(complete_law(read_law(law, names, option), boundaries.crystal, option))


def against_the_first(law, **more):
    return compile_law(law, **more).between(np.zeros(5, dtype=np.int32), np.arange(1, 6, dtype=np.int32))


LOW = read_shockley(0.4)


@pytest.mark.parametrize(
    "law, values",
    [
        ("read_shockley,sigma3=0.05", [LOW, 0.05, 1, 1, LOW]),
        ("Read-Shockley, Sigma5=1.5, 5:0=0.3", [LOW, 1, 1.5, 1, 0.3]),
        ("sigma3=0.05", [1, 0.05, 1, 1, 1]),
        ("0:2=0.3,Σ3=0.05,sigma5=0.7", [1, 0.3, 0.7, 1, 1]),
        ("2,sigma3=0.5,4:*=3", [2, 0.5, 2, 3, 2]),
        (lambda angle: angle / 10, [0.6, 6, 3.687, 2.9, 0.6]),
        ((lambda angle: angle / 10, "sigma3=0.1,0:1=7"), [7, 0.1, 3.687, 2.9, 0.6]),
        (["read_shockley", "sigma3=0.05"], [LOW, 0.05, 1, 1, LOW]),
    ],
)
def test_forms_of_a_law(law, values):
    assert against_the_first(law) == pytest.approx(values)


def test_the_high_angle_scales_both_formulas():
    assert against_the_first("read_shockley", high_angle=10)[0] == pytest.approx(read_shockley(0.6))
    mobility = against_the_first("humphreys", option="-mobilities", high_angle=10)[0]
    assert mobility == pytest.approx(1 - np.exp(-5 * 0.6**4))


@pytest.mark.parametrize(
    "name, text, after",
    [
        ("a.csv", "angle,tension\n2,0.2\n12,1.2\n40,1.2\n", ""),
        ("a.csv", "mobility;Misorientation (deg);tension\n9;2;0,2\n9;12;1,2\n", ""),
        ("a,b.txt", f"theta [rad]\tenergy\n{np.radians(2)}\t0.2\n{np.radians(12)}\t1.2\n", ""),
        ("a.txt", "7 0.2 2\n7 1.2 12\n", ":angle=3:deg,tension=2"),
        ("a.py", "def f(angle):\n    return min(angle / 10, 1.2)\n", ":f"),
    ],
)
def test_a_file_gives_a_curve_and_takes_exceptions(name, text, after, tmp_path):
    (tmp_path / name).write_text(text)
    assert against_the_first(f"{tmp_path / name}{after}") == pytest.approx([0.6, 1.2, 1.2, 1.2, 0.6])
    assert against_the_first(f"{tmp_path / name}{after},sigma3=0.1,0:5=2") == pytest.approx([0.6, 0.1, 1.2, 1.2, 2])


def test_a_table_of_pairs_may_have_a_column_of_misorientations(tmp_path):
    (tmp_path / "a.csv").write_text("name_a,name_b,tension,misorientation\na,b,0.5,20\n")
    table = read_law(str(tmp_path / "a.csv"), ["a", "b", "c"], "-tensions")
    assert table.table[table.kind[0], table.kind[1:]].tolist() == [0.5, 1]


def test_a_function_that_can_take_two_names_gets_them():
    with pytest.warns(UserWarning, match="lambda angle"):
        table = read_law(lambda first, second=0: 1 + first + second, ["0", "1", "2"], "-tensions")
    assert table.table[1, 2] == 4


def test_boundaries_between_materials_get_the_value_of_typical_high_angles():
    def cusp_and_peak(angle):
        return 0.1 if angle > 58 else 9 if 38 < angle < 42 else 2

    materials = np.array([0, 1, 1, 0, 0, 0], dtype=np.int32)
    assert against_the_first((cusp_and_peak, "sigma3=0.05"), materials=materials)[:2].tolist() == [2, 2]


@settings(max_examples=5)
@given(st.integers(0, 2**31), st.sampled_from(["cubic", "hexagonal"]))
def test_a_function_is_met_for_any_pairs_of_many_grains(seed, crystal):
    rotations = Rotation.random(100_000, random_state=seed)
    first, second = np.random.default_rng(seed).permutation(len(rotations))[:50].astype(np.int32).reshape(2, -1)
    group = CUBIC if crystal == "cubic" else Rotation.create_group("D6")
    angles = np.min([(rotations[first].inv() * rotations[second] * turn).magnitude() for turn in group], axis=0)
    law = compile_law(lambda angle: 2 + np.sin(np.radians(4 * angle)), rotations, crystal=crystal)
    assert law.between(first, second) == pytest.approx(2 + np.sin(4 * angles), abs=1e-7)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"tensions": "read_shockley,sigma3=0"}, "positive, but is 0 in 'sigma3=0'"),
        ({"mobilities": "humphreys,0:1=-1"}, "not negative, but is -1 in '0:1=-1'"),
        ({"tensions": "sigma3=nan"}, "nan"),
        ({"tensions": "read_shockley,sigma3=0,05"}, "'05' is no exception"),
        ({"tensions": "read_shockley,sigma4=1"}, "none of the coincidence types"),
        ({"tensions": "sigma13=1,sigma13b=2"}, "sigma13b twice"),
        ({"tensions": "read_shokley,sigma3=1"}, "did you mean read_shockley"),
        ({"tensions": "read_shockley,0:9=1"}, "9"),
        ({"tensions": "sigma3=0.1", "crystal": "hexagonal"}, "type of cubic crystals"),
        ({"tensions": "sigma3=0.1", "orientations": None}, "needs the grains' orientations"),
        ({"tensions": lambda angle: 30.005 - angle}, "is -0.005 at 30.01°"),
        ({"mobilities": lambda angle: np.inf}, "finite"),
        ({"mobilities": lambda angle: 0}, "nothing can move"),
        ({"mobilities": lambda angle: 1 / (20 - angle) ** 2}, "at a misorientation of 20°: ZeroDivisionError"),
    ],
)
def test_a_bad_law_names_the_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        start(**{"mesh_nodes": 9, "orientations": "random"} | options)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("angle,tension\n0,0.1\n1,1\n", "may be radians"),
        ("angle,tension\n20,0.1\n10,1\n", "row 2: the angles must rise"),
        ("angle,tension\n0,1\n10,0\n", "is 0 at 10°"),
        ("angle,mobility\n0,1\n10,1\n", "one relative 'tension'"),
        ("5,0.1\n10,1\n", "may be a law of the misorientation"),
        ("first,second,tension\n0,1,2\n", "only a law of the misorientation takes exceptions"),
    ],
)
def test_a_bad_table_names_the_cause(text, cause, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        compile_law(f"{tmp_path / 'a.csv'},sigma3=0.1")


@any_ranks
@pytest.mark.parametrize("dim, cells, general", [(2, 64, 1), (3, 28, 2)])
def test_a_twin_moves_at_its_mobility_times_its_tension_and_curvature(dim, cells, general):
    options = {"tensions": f"{general},sigma3=0.2", "mobilities": "humphreys,sigma3=0.5", "max_physical_time": 0.3}
    options |= {"orientations": GRAINS[[0, 2]], "mesh_nodes": cells + 1, "interface_cells": 6}
    slope = shrinking_ball(dim, 0.7, 6 / cells / np.pi, **options)[0]
    assert slope == pytest.approx(-2 * (dim - 1) * 0.2 * 0.5, rel=0.03)


@pytest.mark.parametrize("twin", [0.05, 0.6, 1.4])
def test_a_twin_boundary_meets_two_others_at_youngs_angle(twin):
    # The fronts of a grain that eats two twins keep their shape, and its speed is twice their slope at the junction.
    slope, width = np.arcsin(twin / 2), 8 / 64 / np.pi

    def grains(x):
        away = 2 * slope * np.minimum(x[:, 0], 1 - x[:, 0])
        upper = profile((x[:, 1] - 0.5 - np.log(np.cos(away) / np.cos(slope)) / 2 / slope) * np.cos(away), width)
        second = profile(x[:, 0] - 0.5, width)
        return np.column_stack([(1 - upper) * (1 - second), (1 - upper) * second, upper])

    options = {"box": [1, 1], "mesh_nodes": 65, "interface_cells": 8, "initial": grains, "conserve_mass": False}
    options |= {"tensions": f"sigma3={twin}", "mobilities": 1, "orientations": GRAINS[[0, 2, 4]]}
    early, late = (run(**options, max_physical_time=time).volumes[2] for time in (0.05, 0.15))
    assert (late - early) / 0.1 == pytest.approx(2 * slope, rel=0.05)


def twinned_metal(dim, cells, n_parents):
    """Voronoi cells, each with a lamella of one twin and a cap of another, so that Σ3, Σ3 and Σ9 boundaries meet."""
    rng = np.random.default_rng(dim)
    seeds, parents = rng.random((n_parents, dim)), Rotation.random(n_parents, random_state=dim)
    axes = rng.normal(size=(2, n_parents, dim))
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)

    def labels(x):
        parent = np.linalg.norm(x[:, None] - seeds, axis=2).argmin(axis=1)
        across, along = np.sum((x - seeds[parent]) * axes[:, parent], axis=2) * cells
        return parent + n_parents * np.where(np.abs(across) < 4, 1, 2 * ((across > 0) & (along > 0)))

    orientations = Rotation.concatenate([parents, parents * TWINS[0], parents * TWINS[1]])
    options = {"box": [1] * dim, "mesh_nodes": cells + 1, "interface_cells": 4, "phases": 3 * n_parents}
    return options | {"initial": labels, "orientations": orientations}


def twin_share(result):
    table = result.boundaries
    return table["size"] @ table["sigma3"] / table["size"].sum()


@pytest.mark.parametrize("dim, cells, n_parents, steps", [(2, 96, 10, 60), (3, 32, 3, 25)])
def test_twins_keep_their_share_and_their_shape_while_the_energy_falls(dim, cells, n_parents, steps):
    options = twinned_metal(dim, cells, n_parents) | {"max_steps": steps, "pdas_kkt_tol": 1e-4}
    first = start(**options | METAL)
    with pytest.warns(UserWarning, match="wetted"):
        last = run(**options | METAL)
    plain = run(**options | METAL | {"tensions": "read_shockley", "mobilities": "humphreys"})
    assert twin_share(last) > 0.95 * twin_share(first)
    assert twin_share(plain) < 0.75 * twin_share(first)
    assert np.diff(last.history["energy"]).max() < 0

    # A pattern of the mesh's own size would add much boundary.
    table = last.boundaries
    assert table["size"].sum() < first.boundaries["size"].sum()
    assert table["tension"][table["sigma3"] == 1] == pytest.approx(0.05)
    assert table["tension"][table["phase_a"] % n_parents != table["phase_b"] % n_parents].max() == 1


def test_stiffened_fronts_get_the_lowered_tensions():
    options = twinned_metal(2, 64, 4) | METAL | {"boundary_energy": 1, "stored_energy": [200, 100, 150, 0] * 3}
    with Simulation(**options, max_steps=2) as simulation:
        model = simulation._runner.flow.model
        simulation.step()
        # Forget the wetted pairs, as if they met only now, and stiffen the law without them.
        law = model.boundaries.tensions
        first, second = np.array(list(law.wetted), dtype=np.int32).T
        law.wetted.clear()
        model.pairs = replace(model.pairs, tensions=model.boundaries.compile_law(law))
        model.pace = None
        set_pace(simulation._runner.flow, may_lengthen=False)
        before = model.stiffening.pairs.tensions.between(first, second)
        simulation.step()
        assert (model.stiffening.pairs.tensions.between(first, second) < 0.2 * before).any()


def test_exceptions_that_no_pair_meets_change_nothing():
    texture = Rotation.from_rotvec(np.random.default_rng(0).normal(scale=0.05, size=(30, 3)))
    options = {"problem": "voronoi", "phases": 30, "mesh_nodes": 65, "orientations": texture, "max_steps": 5}
    plain = run(**options, tensions="read_shockley", mobilities="humphreys", conserve_mass=False)
    np.testing.assert_array_equal(run(**options, **METAL).volumes, plain.volumes)


@any_ranks
def test_a_law_goes_through_a_restart_and_into_the_next_run_on_any_ranks(shared_path):
    options = twinned_metal(2, 48, 3) | METAL | {"pictures": False, "high_angle": 12, "pdas_kkt_tol": 1e-7}
    options["tensions"] = (lambda angle: min(0.5 + angle / 20, 1.5), "sigma3=0.05,0:1=1.25")
    whole = run(**options, max_steps=6, comm=MPI.COMM_SELF)
    run(**options, max_steps=3, output=shared_path / "run")
    resumed = run(restart=shared_path / "run", max_steps=6)
    np.testing.assert_allclose(resumed.history["energy"], whole.history["energy"], rtol=1e-5)

    stored = load(shared_path / "run").boundaries
    assert stored["tension"] == pytest.approx(whole.boundaries["tension"])
    following = run(initial=shared_path / "run", conserve_mass=False, max_steps=1)
    assert following._runner.problem.boundaries.high_angle == 12
    assert {0.05, 1.25, 1.5} <= set(following.boundaries["tension"].round(9))
    assert 0.01 in following.boundaries["mobility"]


def test_a_plain_formula_is_stored_as_its_name(tmp_path):
    run(mesh_nodes=9, orientations="random", tensions="read_shockley", max_steps=0, output=tmp_path, pictures=False)
    with h5py.File(tmp_path / "checkpoint.h5") as store:
        assert store["boundaries/tensions"][()] == b"read_shockley"
        assert set(store["boundaries"]) == {"tensions", "orientations"}


def test_a_named_fixed_phase_is_a_wall_with_that_tension():
    def layers(x):
        return np.where(x[:, 1] < 0.25, 2, x[:, 0] > 0.5)

    options = {"box": [1, 1], "mesh_nodes": 33, "initial": layers, "fixed": [2], "max_steps": 3}
    law = run(**options, tensions="2,sigma3=0.1,0:2=1.5", orientations=GRAINS[[0, 4]])
    table = run(**options, tensions="*:*=2,0:2=1.5")
    assert law.history["energy"] == pytest.approx(table.history["energy"], rel=1e-6)
