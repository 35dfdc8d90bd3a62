"""A folder of any format stays whole whenever its restart fails or is killed, and users' own files are never lost."""

import json
import os
import shutil
from itertools import product
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from launch import ROOT, cli, python, run
from matplotlib.figure import Figure

from petsc_pdas import InputError, load

SAMPLES = sorted(path.name for path in (ROOT / "tests/data").glob("format*"))

# For each change to the folder in turn, a child process restarts a copy, and meets the fault just before that change.
RESTARTS_WITH_A_FAULT = """
import errno, itertools, os, resource, shutil, signal, sys
from petsc_pdas import Simulation

sample, place, fault = sys.argv[1:]

def is_a_change(event, arguments):
    if event == "open":
        return arguments[2] & (os.O_WRONLY | os.O_RDWR) and str(arguments[0]).startswith(place)
    return event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")

def meet_the_fault():
    if fault == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "error":
        raise OSError(errno.EIO, "Input/output error")
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(fault),) * 2)

def restart(folder, changes_before):
    changes = itertools.count()
    sys.addaudithook(lambda *event: is_a_change(*event) and next(changes) == changes_before and meet_the_fault())
    try:
        Simulation(restart=folder, max_steps=3, pictures=False).run()
    except (OSError, ValueError):
        return 1
    return 0 if next(changes) <= changes_before else 1

# The children then need not import what a restart needs.
Simulation(restart=sample, output=f"{place}/copy", max_steps=3, pictures=False).run().close()
shutil.rmtree(f"{place}/copy")
for number in itertools.count():
    folder = shutil.copytree(sample, f"{place}/{number}")
    if not os.fork():
        os._exit(restart(folder, number))
    status = os.waitstatus_to_exitcode(os.wait()[1])
    assert status in (0, -signal.SIGKILL if fault == "kill" else 1), (number, status)
    if not status:
        break
"""


def version(path):
    with h5py.File(path) as store:
        return store.attrs["format_version"]


def check_is_whole(folder, original):
    """It has all that the original has. While its checkpoint is the old one, the old release can still open it."""
    stored, steps = load(folder), len(original.history["step"])
    for name, column in original.history.items():
        np.testing.assert_array_equal(stored.history[name][:steps], column)
    for step in original.frame_steps:
        assert (stored.frame(step) != original.frame(step)).nnz == 0
    assert max(map(version, folder.rglob("*.h5"))) == version(folder / "checkpoint.h5")
    json.loads((folder / "run.json").read_text())
    for item in ElementTree.parse(folder / "fields.xdmf").iterfind(".//DataItem[@Format='HDF']"):
        file, dataset = item.text.split(":")
        with h5py.File(folder / file) as store:
            assert dataset in store


def contents(folder):
    """Folders that agree in this need go on only once."""
    return frozenset((path.relative_to(folder), path.stat().st_size) for path in folder.rglob("[!.]*.*"))


# 200 is a limit on the size of files, in bytes, which fails a write part of the way, as a full disk does.
FAULTS = [*product(SAMPLES, ["kill", "200"]), ("format2-box", "error")]
if not os.environ.get("PETSC_PDAS_ALL_MIGRATIONS"):  # .ci/run sets it. Otherwise one folder of each format is enough
    FAULTS = [*product(["format1", "format2-box", "format3"], ["kill", "200"])]


@pytest.mark.parametrize("sample, fault", FAULTS)
def test_a_restart_leaves_a_whole_folder_whichever_write_fails(sample, fault, tmp_path):
    python("-c", RESTARTS_WITH_A_FAULT, ROOT / "tests/data" / sample, tmp_path, fault)
    *broken, unbroken = sorted(tmp_path.iterdir(), key=lambda path: int(path.name))
    original, expected = load(ROOT / "tests/data" / sample), load(unbroken)
    assert len(broken) > 15
    for folder in broken:
        check_is_whole(folder, original)
    for folder in [*{contents(folder): folder for folder in broken}.values()]:
        run(restart=folder, max_steps=3, pictures=False)
        check_is_whole(folder, original)
        np.testing.assert_allclose(load(folder).u, expected.u, atol=1e-9)
        assert load(folder).history["step"].tolist() == [1, 2, 3] and not [*folder.rglob("*.partial")]


def test_a_full_disk_under_a_box_of_format_2_is_an_ordinary_error(tmp_path):
    shutil.copytree(ROOT / "tests/data/format2-box", tmp_path / "old")
    limited = "import resource, sys; from petsc_pdas.app.cli import main; import mpi4py.MPI; "
    limited += "resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); sys.exit(main())"
    result = python("-c", limited, "-restart", tmp_path / "old", "-max_steps", 3, check=False)
    assert result.returncode == 1 and "cannot write" in result.stderr


def test_a_history_that_release_1_2_widened_too_early_is_read_rightly(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format2", tmp_path / "old")
    original, rows = load(folder), np.fromfile(folder / "history.bin").reshape(2, 20)
    np.pad(rows, ((0, 0), (0, 2)), constant_values=np.nan).tofile(folder / "history.bin")
    check_is_whole(folder, original)
    run(restart=folder, max_steps=3, pictures=False)
    check_is_whole(folder, original)
    assert np.isnan(load(folder).history["temperature"]).all()
    np.r_[1.0, np.zeros(200)].tofile(folder / "history.bin")
    with pytest.raises(InputError, match="not those of the steps"):
        load(folder)


OWN_FILES = """boundaries.csv grains.csv tries.csv interfaces.xdmf animation.gif stl/0.stl stl/part.stl notes/.a.partial
    boundaries.png statistics.png""".split()


def add_own_files(folder, names=OWN_FILES):
    for path in (folder / name for name in names):
        path.parent.mkdir(exist_ok=True)
        if path.suffix == ".png":
            Figure().savefig(path, dpi=120)
        else:
            path.write_text("phase_a,phase_b,my note\n")
    return {name: (folder / name).read_bytes() for name in names}


@pytest.mark.parametrize("sample", SAMPLES)
def test_own_files_survive_a_restart_and_an_overwrite(sample, tmp_path):
    folder = shutil.copytree(ROOT / "tests/data" / sample, tmp_path / "old")
    own = add_own_files(folder, [*OWN_FILES, "frames/mine.h5", "frames/7/notes.txt"])
    with pytest.warns(UserWarning, match="boundaries.csv is not a run's file"):
        run(restart=folder, max_steps=3, pictures=True)
    assert load(folder).frame_steps[-1] == 3 and (folder / "phases.csv").exists()
    run(mesh_nodes=5, epsilon=0.3, max_steps=1, output=folder, overwrite=True, pictures=False)
    assert {name: (folder / name).read_bytes() for name in own} == own
    assert not (folder / "phases.csv").exists() and not (folder / "frames/000003.h5").exists()


def test_a_new_run_keeps_the_files_in_its_folder_and_replaces_its_own(tmp_path):
    own = add_own_files(tmp_path)
    line = "-problem voronoi -dim 3 -phases 3 -mesh_nodes 5 -epsilon 0.3 -orientations random -max_steps 1"
    assert "statistics.png is not a run's file" in cli(f"{line} -stl -animate -output", tmp_path, ranks=2).stderr
    assert {name: (tmp_path / name).read_bytes() for name in own} == own
    for name in own:
        (tmp_path / name).unlink()
    cli("-stl -animate -plot", tmp_path)
    drawn = [path for path in tmp_path.rglob("*") if path.suffix in (".png", ".gif", ".stl", ".csv")]
    for path in drawn:
        os.utime(path, (0, 0))
    assert not cli("-stl -animate -max_steps 2 -restart", tmp_path).stderr.count("not a run's file")
    assert len(drawn) == 12 and all(path.stat().st_mtime for path in drawn)


def test_an_older_releases_pictures_are_refreshed_but_their_likes_in_a_new_run_are_not(tmp_path):
    old, new = shutil.copytree(ROOT / "tests/data/format3", tmp_path / "old"), tmp_path / "new"
    run(mesh_nodes=5, epsilon=0.3, max_steps=1, output=new, pictures=False)
    for folder in (old, new):
        for name, inches in {"phases": (6.3, 6), "iterations": (6.5, 4.5), "statistics": (13, 6.6)}.items():
            Figure(figsize=inches).savefig(folder / f"{name}.png", dpi=120)
            os.utime(folder / f"{name}.png", (0, 0))
        run(restart=folder, max_steps=3, pictures=True)
        assert [path.stat().st_mtime > 0 for path in folder.glob("*.png")] == [folder == old] * 3


def test_a_restart_into_another_folder_keeps_its_own_files(tmp_path):
    for name in ("source", "target"):
        shutil.copytree(ROOT / "tests/data/format3", tmp_path / name)
        (tmp_path / name / "frames/notes.txt").write_text(name)
    run(restart=tmp_path / "source", output=tmp_path / "target", overwrite=True, max_steps=3, pictures=False)
    check_is_whole(tmp_path / "target", load(tmp_path / "source"))
    assert (tmp_path / "target/frames/notes.txt").read_text() == "target"


def test_a_file_in_the_place_of_the_surfaces_folder_is_kept(tmp_path):
    (tmp_path / "stl").write_text("mine")
    with pytest.warns(UserWarning, match="stl is not a run's file"):
        run(problem="bubbles", dim=3, mesh_nodes=5, epsilon=0.3, max_steps=0, stl=True, output=tmp_path)
    assert (tmp_path / "stl").read_text() == "mine" and (tmp_path / "phases.png").exists()


@pytest.mark.parametrize("name", ["history.bin", "frames/index.bin"])
def test_format_1_is_not_migrated_over_a_file_that_has_the_name_of_a_log(name, tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format1", tmp_path / "old")
    own = add_own_files(folder, [name])
    with pytest.raises(InputError, match="move it away"):
        run(restart=folder, max_steps=3)
    assert (folder / name).read_bytes() == own[name]


def test_a_description_of_the_users_own_is_no_run_to_overwrite(tmp_path):
    (tmp_path / "run.json").write_text('{"status": "mine"}')
    with pytest.raises(InputError, match="not a run folder"):
        run(mesh_nodes=5, max_steps=1, output=tmp_path, overwrite=True)


# The sample of format 5 was made from these options, and depends on no random number.
FORMAT_5 = {"box": [24e-6, 16e-6], "mesh_nodes": 25, "interface_cells": 4, "initial": np.array([[0, 1], [2, 2]])}
FORMAT_5 |= {"orientations": [[0, 0, 0], [8, 0, 0], [30, 40, 50]], "high_angle": 12, "anisotropy": 0.03}
FORMAT_5 |= {"tensions": "read_shockley,sigma3=0.1,1:2=0.9", "mobilities": "humphreys", "boundary_energy": 0.5}
FORMAT_5 |= {"boundary_mobility": 1e-8, "activation_energy": 1e5, "temperature": np.tile([900.0, 950, 1000], (2, 1))}
FORMAT_5 |= {"stored_energy": 1e6 * np.array([[0, 0, 0, 2, 3, 4], [1, 2, 3, 4, 3, 2]])}


def test_format_5_opens_and_goes_on_as_a_fresh_run_does(tmp_path):
    shutil.copytree(ROOT / "tests/data/format5", tmp_path / "run")
    stored = load(tmp_path / "run")
    np.testing.assert_allclose(stored.u, run(**FORMAT_5, max_steps=2).u, atol=1e-7)
    assert stored.options["high_angle"] == 12 and stored.frame_steps == [0, 2]

    resumed, fresh = run(restart=tmp_path / "run", max_steps=8), run(**FORMAT_5, max_steps=8)
    np.testing.assert_allclose(resumed.u, fresh.u, atol=1e-6)
    np.testing.assert_allclose(resumed.history["physical_time"], fresh.history["physical_time"], rtol=1e-6)
