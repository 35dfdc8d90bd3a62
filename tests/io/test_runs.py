"""Run folders, restarts, and surviving signals and full disks."""

import csv
import json
import re
import resource
import shutil
import signal
import subprocess
import time
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from launch import ENVIRONMENT, ROOT, cli, command, run, start
from PIL import Image
from reference import dense_step, junction_factor

from petsc_pdas import InputError, Simulation, load

CASE = {"mesh_nodes": 21, "phases": 3, "epsilon": 0.06, "pictures": False}
LINE = "-mesh_nodes 21 -phases 3 -epsilon 0.06 -pictures false"


def logged_steps(folder):
    with open(folder / "history.csv") as file:
        return [int(row["step"]) for row in csv.DictReader(file)]


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "more", [{}, {"periodic": True, "tensions": "0:1=1.2", "conserve": "2"}, {"pdas_method": "paper"}]
)
def test_restart_matches_an_unbroken_run(more, shared_path):
    options = (
        CASE
        | more
        | {
            "force": np.random.default_rng(0).normal(0, 0.05, (441, 3)),
            "names": "a,b,c" if not more else None,
        }
    )
    whole = run(**options, max_steps=12)
    run(**options, max_steps=7, output=shared_path / "run")
    run(restart=shared_path / "run", max_steps=12)
    stored = load(shared_path / "run")
    np.testing.assert_allclose(stored.u, whole.u, atol=1e-9)
    for name in ("time", "physical_time", "energy", "pdas_its"):
        np.testing.assert_allclose(stored.history[name], whole.history[name], rtol=1e-9)
    assert stored.names == whole.names and logged_steps(shared_path / "run") == list(range(1, 13))


def test_restart_on_other_ranks_keeps_the_solver_options(tmp_path):
    solver = "-pc_type python -pc_python_type petsc_pdas.NullSpace"
    cli(f"{LINE} -dt_adapt false -max_steps 4 {solver} -output", tmp_path, ranks=2)
    cli("-max_steps 8 -restart", tmp_path, ranks=3)
    stored = load(tmp_path)
    np.testing.assert_allclose(stored.u, run(**CASE, dt_adapt=False, max_steps=8).u, atol=1e-6)
    assert stored.history["ksp_its_max"].max() <= 2


def test_nothing_is_overwritten_silently(tmp_path):
    first = run(**CASE, max_steps=2, output=tmp_path / "a").u
    for options, cause in [
        (CASE | {"output": tmp_path / "a"}, "already holds a run"),
        (CASE | {"output": tmp_path / "a", "overwrite": True, "tensions": "x"}, "does not exist"),
        ({"restart": tmp_path / "a", "epsilon": 0.1}, "keeps the run's -epsilon"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(**options)
    run(restart=tmp_path / "a", output=tmp_path / "b", max_steps=3)
    np.testing.assert_array_equal(load(tmp_path / "a").u, first)
    assert load(tmp_path / "b").frame_steps == [0, 2, 3]

    (tmp_path / "a/notes.txt").write_text("mine")
    with (
        Simulation(**CASE, max_steps=0, output=tmp_path / "a", overwrite=True),
        pytest.raises(InputError, match="another run"),
    ):
        run(restart=tmp_path / "a")
    assert (tmp_path / "a/notes.txt").exists() and not len(load(tmp_path / "a").history["time"])


@pytest.mark.any_ranks
@pytest.mark.filterwarnings("ignore:.*own image")
def test_frames_come_at_physical_times_and_open_as_a_time_series(shared_path):
    names, grid = ['<a & "b">', "=1+1", "γ$x"], start(**CASE)
    options = CASE | {"names": names, "pictures": True, "animate": True, "periodic": "x"}
    options |= {"mesh": (grid.points, grid.cells), "mesh_nodes": None}
    result = run(**options, max_physical_time=0.02, output_interval=0.005, output=shared_path)
    fields = [field.get("Name") for field in ElementTree.parse(shared_path / "fields.xdmf").iter("Attribute")]
    assert fields[2:5] == [f"u_{name}" for name in names]
    with meshio.xdmf.TimeSeriesReader(shared_path / "fields.xdmf") as series:
        _, cells = series.read_points_cells()
        frames = [series.read_data(k) for k in range(series.num_steps)]
    np.testing.assert_array_equal(cells[0].data, result.cells)
    np.testing.assert_allclose([frame[0] for frame in frames], np.arange(5) * 0.005)
    np.testing.assert_allclose(frames[-1][1]["u_=1+1"], result.u[:, 1], atol=1e-7)
    with open(shared_path / "phases.csv") as file:
        rows = list(csv.DictReader(file))[-3:]
    assert [row["name"] for row in rows] == [names[0], "'=1+1", names[2]]
    np.testing.assert_allclose([float(row["volume"]) for row in rows], result.volumes)
    assert Image.open(shared_path / "animation.gif").n_frames == 5


@pytest.mark.any_ranks
@pytest.mark.parametrize("sides", [[2], [2, 1], [2, 1, 1.5]])
def test_a_large_box_is_written_as_a_grid(sides, shared_path, monkeypatch):
    for module in ("files", "xdmf"):
        monkeypatch.setattr(f"petsc_pdas.io.run_folder.{module}.MAX_LISTED_NODES", 5)
    result = run(
        **CASE | {"mesh_nodes": 9}, box=sides, periodic="x", conserve_mass=False, max_steps=1, output=shared_path
    )
    grid = [*ElementTree.parse(shared_path / "fields.xdmf").iter("Grid")][-1]
    origin, steps = (np.array(item.text.split(), dtype=float) for item in grid.find("Geometry"))
    shape = np.array(grid.find("Topology").get("Dimensions").split(), dtype=int)
    points = (origin + steps * np.indices(shape).reshape(3, -1).T)[:, ::-1]
    np.testing.assert_allclose(points[:, : len(sides)], result.points)
    with h5py.File(shared_path / "frames/000001.h5") as frame:
        np.testing.assert_allclose(frame["fields/u/2"][:], result.u[:, 2].reshape(shape), atol=1e-7)
        np.testing.assert_array_equal(frame["fields/phase"][:].ravel(), result.u.argmax(axis=1))


def last_fields(folder):
    with meshio.xdmf.TimeSeriesReader(folder / "fields.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        frames = [reader.read_data(k) for k in range(reader.num_steps)]
    return points, cells.data, [frame[0] for frame in frames], frames[-1][1]


@pytest.mark.any_ranks
@pytest.mark.parametrize("sides", [[2], [2, 1], [2, 1, 1.5]])
def test_meshio_reads_a_box(sides, shared_path):
    result = run(**CASE | {"mesh_nodes": 9}, box=sides, periodic="x", max_steps=1, output=shared_path)
    points, cells, times, fields = last_fields(shared_path)
    np.testing.assert_array_equal(points[:, : len(sides)], result.points)
    np.testing.assert_array_equal(cells, result.cells)
    np.testing.assert_allclose(fields["u_2"], result.u[:, 2], atol=1e-7)
    assert times == [0, *result.history["physical_time"]]
    with h5py.File(shared_path / "frames/000001.h5") as frame:
        assert frame["fields/phase"].ndim == 3


def test_meshio_reads_a_box_of_format_2_once_it_has_gone_on(tmp_path):
    shutil.copytree(ROOT / "tests/data/format2-box", tmp_path / "old")
    before = load(tmp_path / "old")
    first = before.frame(0)
    result = run(restart=tmp_path / "old", max_steps=len(before.history["step"]) + 1, pictures=False)
    np.testing.assert_array_equal(last_fields(tmp_path / "old")[3]["phase"], result.u.argmax(axis=1))
    assert (load(tmp_path / "old").frame(0) != first).nnz == 0


def test_times_that_vtk_could_not_tell_apart_get_another_unit(tmp_path):
    result = run(problem="bubbles", mesh_nodes=17, box=[2e-8] * 2, max_steps=3, output_every=1, output=tmp_path)
    times = np.array(last_fields(tmp_path)[2])
    unit = float(re.search(r"units of (\S+)\. ", (tmp_path / "fields.xdmf").read_text())[1])
    assert np.diff(times).min() > 1e-15
    np.testing.assert_allclose(times[1:] * unit, result.history["physical_time"])


def test_a_lost_part_of_a_frame_shows_as_no_phase(tmp_path):
    cli(f"{LINE} -max_steps 1 -output", tmp_path, ranks=2)
    (tmp_path / "frames/000001/1.h5").unlink()
    fields = last_fields(tmp_path)[3]
    assert 0.3 < np.mean(fields["phase"] == -1) == np.mean(np.isnan(fields["mixing"])) < 0.7


def test_grain_count_and_interface_length(tmp_path):
    result = run(
        mesh_nodes=81,
        epsilon=0.025,
        initial=lambda x: (x[:, 0] * 3.99).astype(int) % 2,
        steady=True,
        output=tmp_path,
    )
    with open(tmp_path / "phases.csv") as file:
        rows = list(csv.DictReader(file))[-2:]
    assert [row["grains"] for row in rows] == ["2", "2"]
    assert [float(row["interface"]) for row in rows] == pytest.approx([3, 3], rel=1e-3)
    assert result.history["interface_measure"][-1] == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize(
    "options", [{"dim": 1}, {"dim": 3}, {"problem": "sphere"}, {"mesh": ROOT / "meshes/sphere_surface.geo"}]
)
def test_pictures_are_in_colour(options, tmp_path):
    run(
        **({} if "mesh" in options else {"mesh_nodes": 9}) | {"problem": "voronoi"} | options,
        phases=4,
        max_steps=0,
        output=tmp_path,
    )
    pixels = np.asarray(Image.open(tmp_path / "phases.png").convert("RGB")).astype(int)
    assert np.mean(np.ptp(pixels, axis=2) > 40) > 0.005


def running(folder, ranks=1):
    """A long run, once it has taken some steps."""
    words = f"-m petsc_pdas {LINE} -max_steps 100000 -checkpoint_every 1 -output_every 1 -output {folder}".split()
    shutil.rmtree(folder, ignore_errors=True)
    process = subprocess.Popen(
        command(*words, ranks=ranks),
        env=ENVIRONMENT,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    while not (folder / "frames/000003.h5").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    return process


def check_goes_on(folder):
    steps = len(load(folder).history["step"])
    resumed = run(restart=folder, max_steps=steps + 2)
    assert logged_steps(folder) == list(range(1, steps + 3))
    np.testing.assert_allclose(resumed.u, run(**CASE, max_steps=steps + 2).u, atol=1e-6)


@pytest.mark.parametrize("delay", [0, 0.004, 0.009, 0.015, 0.022, 0.05])
def test_kill_9_leaves_a_checkpoint(delay, tmp_path):
    process = running(tmp_path / "run")
    time.sleep(delay)
    process.kill()
    process.communicate()
    check_goes_on(tmp_path / "run")


@pytest.mark.parametrize("number, ranks", [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGTERM, 2)])
def test_signals_save_the_last_step(number, ranks, tmp_path):
    process = running(tmp_path / "run", ranks)
    process.send_signal(number)
    message = process.communicate(timeout=60)[1]
    assert process.returncode == (128 + number if ranks == 1 else 1)  # mpiexec has its own for a signal
    assert "Traceback" not in message
    stored = load(tmp_path / "run")
    assert stored.status == "interrupted" and logged_steps(tmp_path / "run") == list(stored.history["step"])
    check_goes_on(tmp_path / "run")


@pytest.mark.parametrize("room", [100, 3000, 30_000])
def test_a_full_disk_leaves_the_last_checkpoint(room, tmp_path):
    """A limit on the size of files makes writes fail part of the way, as a full disk does."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with (
        pytest.raises(OSError, match="cannot write"),
        Simulation(**CASE, max_steps=50, checkpoint_every=2, output=tmp_path) as simulation,
    ):
        simulation.step(), simulation.step()
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
            simulation.run()
        except OSError as error:
            failure = error
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert len(load(tmp_path).history["step"]) == 2
        assert load(tmp_path).status == json.loads((tmp_path / "run.json").read_text())["status"] == "failed"
        ElementTree.parse(tmp_path / "fields.xdmf")
        raise failure
    check_goes_on(tmp_path)


def test_folders_record_their_format_and_newer_ones_are_refused(tmp_path):
    run(**CASE, max_steps=0, output=tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["format_version"], record["options"]["epsilon"]) == (3, 0.06) and "petsc" in record["versions"]
    with h5py.File(tmp_path / "checkpoint.h5", "r+") as store:
        store.attrs["format_version"] = 6
    with pytest.raises(InputError, match="format 6"):
        load(tmp_path)


OLD_TENSIONS = {"interaction": -np.square([[0, 1.2, 1], [1.2, 0, 1], [1, 1, 0]])}  # what -tensions meant to these runs


@pytest.mark.parametrize(
    "sample, physics", [("format1", OLD_TENSIONS), ("format2", OLD_TENSIONS), ("format2-box", {"tensions": "0:1=1.2"})]
)
def test_a_stored_folder_opens_and_goes_on(sample, physics, tmp_path):
    shutil.copytree(ROOT / "tests/data" / sample, tmp_path / "run")
    stored = load(tmp_path / "run")
    assert stored.names == ["a", "b", "c"] and stored.frame(0).shape == stored.u.shape == (25, 3)
    options = {"problem": "bubbles", "mesh_nodes": 5, "epsilon": 0.15, "dt_adapt": False, **physics}
    np.testing.assert_allclose(stored.u, run(**options, max_steps=2).u, atol=1e-8)
    np.testing.assert_allclose(run(restart=tmp_path / "run", max_steps=4).u, run(**options, max_steps=4).u, atol=1e-8)
    longer = load(tmp_path / "run")
    assert longer.frame_steps == [0, 2, 4] and logged_steps(tmp_path / "run") == [1, 2, 3, 4]
    for name, column in stored.history.items():
        np.testing.assert_array_equal(longer.history[name][:2], column, strict=True)


@pytest.mark.parametrize("sample, drag", [("format2-cells", 0.0), ("format3", 0.5)])
def test_a_stored_run_goes_on_with_the_junction_drag_that_it_began_with(sample, drag, tmp_path):
    """Both were run with -interface_cells 4. The second restart reads what the first has written."""
    shutil.copytree(ROOT / "tests/data" / sample, tmp_path / "run")
    for _ in range(2):
        with Simulation(restart=tmp_path / "run") as simulation:
            old, geometry = simulation.u, (simulation.points, simulation.cells)
            simulation.step(0.1)
            expected = dense_step(*geometry, old, simulation.epsilon, 0.1, drag=junction_factor(old, drag))
            np.testing.assert_allclose(simulation.u, expected, atol=1e-8)
        assert json.loads((tmp_path / "run/run.json").read_text())["junction_drag"] == drag


def test_the_summary_and_old_frames_leave_particles_out(tmp_path):
    line = "-problem voronoi -phases 12 -mesh_nodes 65 -periodic -particle_radius 0.04 -particle_fraction 0.05"
    text, result = cli(line, "-max_steps", 3, "-output", tmp_path).stdout, load(tmp_path)
    between, contact = (sum(v for k, v in result.interfaces.items() if ("particles" in k) == side) for side in (0, 1))
    assert f"length {between:.7g}" in text and f"fixed phases {contact:.7g}" in text
    table = (tmp_path / "grains.csv").read_text()
    assert "particles" not in table and result.grains["neighbours"].mean() <= 6  # by Euler's formula
    for frame in tmp_path.glob("frames/*.h5"):  # as in format 2, whose surveys count particles
        with h5py.File(frame, "r+") as store:
            del store["survey/fixed"], store["survey/contact"]
            store["survey/neighbours"][...] = 99
    cli("-plot", tmp_path)
    np.testing.assert_allclose(
        *(np.loadtxt(x.splitlines()[1:], delimiter=",") for x in (table, (tmp_path / "grains.csv").read_text()))
    )
