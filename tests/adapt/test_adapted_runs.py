"""A run with -adapt is the run on the uniformly refined mesh, and its folder serves like any other."""

import json
import re
import shutil
import xml.etree.ElementTree as ET

import h5py
import meshio
import numpy as np
import pytest
from launch import ROOT, cli, run, start
from mpi4py import MPI
from scipy.spatial import cKDTree

from petsc_pdas import InputError, Simulation, SolveError, load

pytestmark = pytest.mark.filterwarnings("ignore::petsc_pdas.errors.Notice")


def disc(centre, radius):
    return lambda x: (np.linalg.norm(x - centre, axis=1) < radius).astype(int)


def three_grains(x):
    x = x - x.min(axis=0).round()  # A 3D box is centred on the origin.
    return np.where(disc(0.31, 0.17)(x[:, :2]), 1 + (x[:, 0] > 0.33), 0)


def slabs(x):
    return np.where(x[:, 1] < 0.2 + 0.1 * x[:, 0] + 1e-3, 2, disc([0.5, 0.25], 0.21)(x))


def epsilon_for(nodes, cells=4):
    return 1 / (nodes - 1) / (2 * np.sin(np.pi / (2 * cells)))


FREE = {"conserve_mass": False}
CASES = {
    "free": {"initial": disc(0.45, 0.2), "max_steps": 250, **FREE},
    "kept": {"initial": three_grains, "max_steps": 40},
    "far volumes": {"initial": disc(0.5, 0.13), "volumes": [0.9, 0.1], "max_steps": 12},
    "periodic": {"initial": disc(0.14, 0.13), "periodic": True, "force": [0, 0.3], "max_steps": 50, **FREE},
    "walls": {"initial": disc([0.5, 0], 0.2), "wall_tensions": "bottom:0=0.8,left:1=0.3", "max_steps": 150},
    "fixed": {"initial": slabs, "fixed": "2", "tensions": "0:2=1.5", "max_steps": 100},
    "tensions": {"initial": three_grains, "tensions": "1:2=0.6", "mobilities": "0:1=0.5", "max_steps": 60, **FREE},
    "linear force": {"initial": disc(0.5, 0.13), "force": lambda x: x * [0, 0.5], "max_steps": 50, **FREE},
    "paper": {"initial": three_grains, "pdas_method": "paper", "max_steps": 6, "dt_adapt": False},
    "1D": {"dim": 1, "initial": disc(0.5, 0.03), "force": [0, 0.3], "max_steps": 120, **FREE},
    "3D": {"dim": 3, "initial": disc(-0.5, 0.2), "force": [0, 0.45], "max_steps": 30, **FREE},
}


@pytest.mark.any_ranks
@pytest.mark.parametrize("case", CASES)
def test_the_steps_are_those_of_the_fine_grid(case):
    options = CASES[case] | {"interface_cells": 4, "dt": 1}
    nodes = 33 if case == "3D" else 129
    uniform = run(mesh_nodes=nodes, **options)
    adapted = run(mesh_nodes=5, adapt=True, epsilon=epsilon_for(nodes), **options)

    distances, twins = cKDTree(uniform.points).query(adapted.points)
    assert distances.max() < 1e-12 and adapted.u == pytest.approx(uniform.u[twins], abs=1e-6)
    history = adapted.history
    for name in ("energy", "physical_time"):
        assert history[name] == pytest.approx(uniform.history[name], rel=1e-6)
    assert history["kkt_residual"].max() <= 1e-9 and history["mass_error"].max() < 1e-13
    assert dict(adapted.interfaces) == pytest.approx(dict(uniform.interfaces), rel=1e-5)
    for name, tolerance in (("volume", 1e-6), ("on_wall", 0), ("x", 0.01)):
        # The first grain may wrap around the box, and then has no centroid.
        assert adapted.grains[name][1:] == pytest.approx(uniform.grains[name][1:], abs=tolerance)
    assert history["nodes"].min() < 0.6 * len(uniform.points)
    assert case in ("kept", "far volumes", "paper", "tensions", "fixed") or len(set(history["nodes"])) > 1


def test_the_mesh_coarsens_behind_a_disc_that_shrinks_at_its_true_rate(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeExtendFromBoundary = 0;\n'
    (tmp_path / "graded.geo").write_text(
        script + 'Field[1] = MathEval; Field[1].F = "0.03 + 0.1*y"; Background Field = 1;'
    )
    options = {"mesh": tmp_path / "graded.geo", "initial": disc(0.5, 0.3), "epsilon": 0.015, **FREE}
    with Simulation(adapt=True, max_physical_time=0.05, **options) as simulation:
        times, areas = np.transpose([(row["physical_time"], simulation.volumes[1]) for row in simulation])
        used = (times > 0.005) & (times < 0.035)
        # With eight cells across it, a front lags by 1 − sin(π/8)/(π/8), which is 2.6%.
        assert np.polyfit(times[used], areas[used], 1)[0] == pytest.approx(-2 * np.pi, rel=0.026)
        assert areas[-1] == 0 and len(simulation.points) < 0.1 * simulation.history["nodes"].max()


@pytest.mark.any_ranks
def test_sums_and_volumes_are_exact_after_each_change_of_a_curved_mesh():
    cap = lambda x: (x[:, 0] > 0.7).astype(int)  # noqa: E731
    options = {"domain": "disc", "initial": cap, "force": lambda x: x * [0, 0.4], "epsilon": 0.015, "dt": 1}
    with Simulation(adapt=True, interface_cells=4, max_steps=90, **options) as simulation:
        flow, volumes, errors = simulation._runner.flow, simulation.volumes, []
        follow = flow.follow

        def checked_follow(trial):
            has_moved = follow(trial)
            if has_moved:
                errors.append([*np.abs(simulation.volumes - volumes), np.abs(simulation.u.sum(axis=1) - 1).max()])
            return has_moved

        flow.follow = checked_follow
        simulation.run()
        assert len(errors) >= 2 and np.max(errors) < 1e-11


@pytest.mark.any_ranks
def test_a_steady_run_narrows_its_interfaces_down_to_the_known_partition():
    options = {"domain": "disc", "problem": "voronoi", "phases": 3, "volumes": "equal", "lloyd": 20}
    simulation = run(adapt=True, steady=True, steady_tol=1e-4, epsilon=0.01, **options)
    assert simulation.converged and simulation.epsilon == 0.01
    assert list(dict.fromkeys(simulation.history["epsilon"])) == [0.08, 0.04, 0.02, 0.01]
    assert sum(simulation.interfaces.values()) == pytest.approx(3, rel=5e-4)
    assert simulation.history["mass_error"].max() < 1e-13


@pytest.mark.any_ranks
def test_the_ranks_keep_even_shares_while_a_front_crosses_the_domain():
    options = {"initial": disc(0, 0.1), "force": [0, 0.4], "epsilon": 0.008, "interface_cells": 4, "dt": 1, **FREE}
    with Simulation(adapt=True, max_steps=200, pdas_kkt_tol=1e-4, **options) as simulation:
        for _ in simulation:
            cells = MPI.COMM_WORLD.allgather(len(simulation._runner.adapter.space.leaves.cells))
            assert max(cells) < 1.25 * np.mean(cells)
        assert simulation.volumes[1] > 0.3


@pytest.mark.any_ranks
def test_a_step_that_fails_after_a_change_of_mesh_is_undone(shared_path):
    options = {"adapt": True, "epsilon": 0.012, "interface_cells": 4, "dt": 1, "pictures": False} | CASES["periodic"]
    with Simulation(output=shared_path, **options) as simulation:
        flow = simulation._runner.flow
        follow = flow.follow

        def failing_follow(trial):
            if follow(trial):
                raise SolveError("as a test")
            return False

        flow.follow = failing_follow
        with pytest.raises(SolveError, match="as a test"):
            simulation.run()
        assert load(shared_path).status == "failed" and np.array_equal(load(shared_path).u, simulation.u)
        assert len(simulation.points) == simulation.history["nodes"][-1]
        flow.follow = follow
        assert simulation.run().volumes == pytest.approx(run(**options).volumes, abs=1e-8)


def test_a_wide_start_keeps_the_volume_and_the_pressure_of_a_small_drop():
    drops = lambda x: disc(0.3, 0.2)(x) + 2 * disc(0.8, 0.06)(x)  # noqa: E731
    simulation = run(adapt=True, steady=True, steady_tol=1e-4, epsilon=0.004, initial=drops)
    assert simulation.history["epsilon"][0] == 0.008
    assert simulation.volumes[1:] == pytest.approx([np.pi * 0.2**2, np.pi * 0.06**2], rel=0.003)
    assert simulation.pressures[1:] == pytest.approx([1 / 0.2, 1 / 0.06], rel=0.02)


def test_a_run_that_stops_at_a_wide_epsilon_has_not_converged_and_goes_on(tmp_path):
    options = "-problem bubbles -phases 2 -adapt -epsilon 0.01 -steady -steady_tol 1e-3 -pictures false -output"
    cli(options, "whole", cwd=tmp_path)
    whole = load(tmp_path / "whole")
    last_wide = np.flatnonzero(np.diff(whole.history["epsilon"]))[0] + 1
    assert whole.history["stationarity"][last_wide - 1] < 1e-3
    stopped = cli(options, "part", "-max_steps", last_wide, cwd=tmp_path, check=False)
    assert stopped.returncode == 1 and "still" in stopped.stderr and load(tmp_path / "part").status == "failed"
    cli("-restart part -max_steps 10000", cwd=tmp_path)
    assert np.array_equal(load(tmp_path / "part").history["energy"], whole.history["energy"])


def test_the_tries_stay_at_the_wide_epsilon():
    simulation = run(adapt=True, steady=True, steady_tol=1e-3, epsilon=0.01, domain="disc", phases=4, tries=2)
    best = next(row for row in simulation.tries if row["best"])
    epsilons = simulation.history["epsilon"]
    assert best["iterations"] == np.sum(epsilons == epsilons[0]) and epsilons[0] == 0.08 and simulation.converged


def test_an_epsilon_that_cannot_fit_is_refused_with_one_that_can(monkeypatch):
    monkeypatch.setattr("petsc_pdas.parallel.limits.memory_size", lambda: (5e7, "this machine has"))
    options = {"adapt": True, "problem": "bubbles", "max_steps": 0}
    with pytest.raises(InputError, match=r"GB of memory.*-epsilon \S+ would fit") as refusal:
        start(epsilon=1e-6, **options)
    nodes = len(start(epsilon=float(re.search(r"(\S+) would fit", str(refusal.value))[1]), **options).points)
    assert 5e7 / 2000 < nodes < 5e7 / 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs their -epsilon"),
        ({"epsilon": 0.01, "start_epsilon": 0.1}, "needs -adapt and -steady"),
        ({"epsilon": 0.01, "initial": lambda x: 1 / 0 if len(x) < 10**5 else disc(0.5, 0.2)(x)}, "ZeroDivisionError"),
    ],
)
@pytest.mark.any_ranks
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        start(adapt=True, **options)


@pytest.mark.any_ranks
def test_a_force_that_the_coarse_mesh_misses_is_resolved_before_a_front_meets_it():
    def barrier(x):
        return np.column_stack([0 * x[:, 0], 0.3 - 0.9 * np.exp(-(((x[:, 0] - 0.53) / 0.02) ** 2))])

    options = {"dim": 1, "initial": disc(0, 0.1), "interface_cells": 4, "dt": 1, "max_steps": 500, **FREE}
    uniform = run(mesh_nodes=257, force=barrier, **options)
    options |= {"adapt": True, "epsilon": epsilon_for(257), "mesh_nodes": 9}
    assert 0.45 < uniform.volumes[1] < 0.53
    assert run(force=barrier, **options).volumes == pytest.approx(uniform.volumes, abs=2e-4)
    with Simulation(**options) as later:
        later.set_force(barrier)
        assert later.run().volumes == pytest.approx(uniform.volumes, abs=2e-4)


@pytest.mark.any_ranks
def test_nuclei_are_whole_discs_wherever_they_form():
    units = {"box": "1e-4,1e-4", "boundary_energy": 0.5, "boundary_mobility": 1e-12, "stored_energy": 1e5}
    options = {"problem": "voronoi", "phases": 2, "nuclei": 2, "nucleus_radius": 8e-6, "seed": 3, "periodic": True}
    simulation = start(adapt=True, epsilon=5e-7, interface_cells=4, max_steps=0, **units, **options)
    assert simulation.volumes[2:] == pytest.approx(np.pi * 0.08**2, rel=0.005)


@pytest.mark.parametrize(
    "domain", [{"periodic": True}, {"domain": "disc"}, {"mesh": ([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])}]
)
def test_a_seed_gives_the_same_cells_and_particles_at_any_resolution(domain):
    options = {"problem": "voronoi", "phases": 8, "particle_radius": 0.04, "particle_fraction": 0.03, "max_steps": 0}
    wide, thin = (start(adapt=True, epsilon=epsilon, **options, **domain) for epsilon in (0.011, 0.006))
    assert wide.volumes == pytest.approx(thin.volumes, abs=0.002) and wide.volumes.min() > 0


def test_particles_have_their_size_and_share():
    options = {"problem": "bubbles", "particle_radius": 0.02, "particle_fraction": 0.02, "periodic": True}
    simulation = run(adapt=True, epsilon=0.005, interface_cells=4, max_steps=3, **options)
    n_particles = simulation.volumes[-1] / (np.pi * 0.02**2)
    assert n_particles == pytest.approx(16, abs=0.1)


def test_images_groups_and_earlier_runs_are_sampled_on_the_fine_mesh(tmp_path):
    options = {"adapt": True, "epsilon": 0.004, "interface_cells": 4, "max_steps": 0}
    pixels = np.zeros((50, 100), dtype=int)
    pixels[7:12, 31:36] = 4
    image = start(initial=pixels, output=tmp_path / "image", pictures=False, **options)
    assert image.names == ["0", "4"] and image.volumes[1] == pytest.approx(25 / 5000, rel=0.005)
    assert [image.grains[axis][1] for axis in "xy"] == pytest.approx([0.335, 0.405], abs=0.003)
    again = start(initial=tmp_path / "image", **options | {"epsilon": 0.002})
    assert again.volumes == pytest.approx(image.volumes, rel=0.01) and len(again.points) > len(image.points)
    with pytest.raises(InputError, match="has an adapted mesh"):
        start(initial=tmp_path / "image")

    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.3};\n'
    script += "BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }\n"
    script += 'Physical Surface("drop") = {2}; Physical Surface("air") = {3};'
    (tmp_path / "drop.geo").write_text(script)
    drop = start(mesh=tmp_path / "drop.geo", initial="groups", **options)
    assert drop.names == ["drop", "air"] and drop.volumes[0] == pytest.approx(np.pi * 0.09, rel=1e-3)


RESTARTED = {
    "periodic": CASES["periodic"],
    "fixed": CASES["fixed"] | {"force": lambda x: np.c_[x * [0, 0.5], 0 * x[:, 0]], "max_steps": 50, **FREE},
    "curved": {
        "domain": "disc",
        "initial": disc([1, 0], 0.4),
        "force": [0, 0.4],
        "wall_tensions": "0=0.3",
        "max_steps": 50,
        **FREE,
    },
}


@pytest.mark.any_ranks
@pytest.mark.parametrize("case", RESTARTED)
def test_a_restart_takes_the_same_steps_on_any_ranks(case, shared_path):
    options = {"adapt": True, "epsilon": 0.012, "interface_cells": 4, "dt": 1, "pictures": False} | RESTARTED[case]
    whole = run(**options)
    u = whole.u
    run(**options | {"max_steps": 23, "output": shared_path / "shared"})
    assert len(set(whole.history["nodes"][23:])) > 1
    same = run(restart=shared_path / "shared", output=shared_path / "copy", max_steps=50)
    assert np.array_equal(same.cells, whole.cells) and same.u == pytest.approx(u, abs=1e-8)

    if MPI.COMM_WORLD.rank == 0:
        assert run(restart=shared_path / "shared", max_steps=50, comm=MPI.COMM_SELF).u == pytest.approx(u, abs=1e-6)
        run(**options | {"max_steps": 23, "output": shared_path / "alone", "comm": MPI.COMM_SELF})
    MPI.COMM_WORLD.barrier()
    assert run(restart=shared_path / "alone", max_steps=50).u == pytest.approx(u, abs=1e-6)
    for name in ("copy", "shared", "alone"):
        stored = load(shared_path / name)
        assert stored.u == pytest.approx(u, abs=1e-6) and stored.points == pytest.approx(whole.points, abs=1e-14)
        assert dict(stored.interfaces) == pytest.approx(dict(whole.interfaces), rel=1e-5)
        assert stored.frame(10).shape[0] == len(stored.frame_mesh(10)[0]) == whole.history["nodes"][9]


@pytest.mark.any_ranks
def test_paraview_gets_each_frame_with_its_own_mesh(shared_path):
    options = {
        "adapt": True,
        "epsilon": 0.012,
        "interface_cells": 4,
        "dt": 1,
        "checkpoint_every": 3,
        "output_every": 25,
    }
    run(output=shared_path, animate=True, export=shared_path / "last.vtu", **options, **CASES["periodic"])
    stored = load(shared_path)
    grids = ET.parse(shared_path / "fields.xdmf").findall(".//Grid[@Name='mesh']")
    assert len(grids) == 3 and len(list(shared_path.glob("frames/mesh-*.h5"))) == 3
    for grid, step in zip(grids, stored.frame_steps):
        arrays = []
        for item in grid.iter("DataItem"):
            file, dataset = item.text.split(":")
            with h5py.File(shared_path / file) as store:
                arrays.append(store[dataset][:])
            assert " ".join(map(str, arrays[-1].shape)) == item.get("Dimensions")
        cells, points, *_, second_phase = arrays
        assert np.array_equal(cells, stored.frame_mesh(step)[1]) and np.array_equal(
            points[:, :2], stored.frame_mesh(step)[0]
        )
        assert second_phase == pytest.approx(stored.frame(step).toarray()[:, 1], abs=1e-7)
    assert len(meshio.read(shared_path / "last.vtu").points) == len(stored.points)
    assert (shared_path / "animation.gif").exists()

    MPI.COMM_WORLD.barrier()
    run(output=shared_path, overwrite=True, mesh_nodes=9, max_steps=1, pictures=False)
    assert not list(shared_path.glob("frames/mesh*"))


def test_a_run_without_the_new_options_records_none_of_them(tmp_path):
    simulation = run(mesh_nodes=9, max_steps=1, output=tmp_path, pictures=False)
    description = json.loads((tmp_path / "run.json").read_text())
    assert description["format_version"] == 3 and not {"errors", "adaptation", "grain_watch"} & set(description)
    assert not {"adapt", "start_epsilon", "verify", "verify_accuracy"} & set(description["options"])
    assert not {"nodes", "epsilon"} & set(simulation.history) and simulation.errors is None


def test_the_stored_sample_of_format_4_opens_and_goes_on(tmp_path):
    """Two ranks wrote it, with these options and ``adapt=True, mesh_nodes=5, epsilon=epsilon_for(65)``."""
    options = {
        "problem": "bubbles",
        "phases": 2,
        "periodic": "x",
        "interface_cells": 4,
        "dt": 1,
        "force": [-0.3, 0],
        **FREE,
    }
    shutil.copytree(ROOT / "tests/data/format4", tmp_path / "run")
    for adapted, steps in ((load(tmp_path / "run"), 2), (run(restart=tmp_path / "run", max_steps=30), 30)):
        uniform = run(mesh_nodes=65, max_steps=steps, **options)
        assert adapted.u == pytest.approx(uniform.u[cKDTree(uniform.points).query(adapted.points)[1]], abs=1e-7)
