"""Earlier frames, orientations in the files, and the figures' formats and units."""

import shutil
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from launch import ROOT, cli, run
from matplotlib.figure import Figure
from mpi4py import MPI
from PIL import Image
from scipy.spatial.transform import Rotation

from petsc_pdas import InputError, Simulation, load
from petsc_pdas.app.cli.arguments import read_command_line
from petsc_pdas.app.report import redraw

ANGLES = np.array([[10.0, 20, 30], [16, 20, 30], [200, 100, 300], [80, 45, 5]])
CRYSTALS = {"problem": "voronoi", "phases": 4, "orientations": Rotation.from_euler("ZXZ", ANGLES, degrees=True)}
CRYSTALS |= {"conserve_mass": False, "output_every": 2, "pictures": False}
GRID = {"mesh_nodes": 21, "interface_cells": 4}
SI = {"box": [4e-5, 4e-5], "boundary_energy": 0.5, "boundary_mobility": 1e-8}
HEAT = {"temperature": "0:900,1000:1000", "activation_energy": 1e5}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "case", [GRID | SI | HEAT, {"mesh_nodes": 5, "adapt": True, "epsilon": 0.025}, GRID | {"dim": 3, "mesh_nodes": 9}]
)
def test_a_frame_is_what_the_simulation_was_at_that_step(case, shared_path, tmp_path):
    seen = {}
    with Simulation(**CRYSTALS | case, max_steps=12, metallography=True, output=shared_path / "run") as simulation:
        for row in simulation:
            if row["step"] == 2:
                members = "u points cells volumes grains boundaries history epsilon".split()
                seen = {name: getattr(simulation, name) for name in members} | {"sizes": dict(simulation.interfaces)}
                simulation.export(shared_path / "then.npy")

    whole = load(shared_path / "run")
    frame = whole.at(0).at(physical_time=1.01 * seen["history"]["physical_time"][-1])
    assert frame.frame_steps == [0, 2] and frame.physical_time == seen["history"]["physical_time"][-1]
    assert dict(frame.interfaces) == pytest.approx(seen.pop("sizes")) and np.isnan(frame.pressures).all()
    assert np.abs(whole.volumes - frame.volumes).max() > 1e-4 and whole.at(0).physical_time == 0
    for name, expected in seen.items():
        found = getattr(frame, name)
        for key, column in expected.items() if isinstance(expected, dict) else [(None, expected)]:
            if key not in ("name", "name_a", "name_b", "seconds"):  # each rank has its own clock
                rtol = 1e-3 if key == "aspect_ratio" else 1e-7  # an adapted mesh's spacing depends on who asks
                np.testing.assert_allclose(found if key is None else found[key], column, rtol, err_msg=f"{name} {key}")

    frame.export(tmp_path / "now.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "now.npy"), np.load(shared_path / "then.npy"))


@pytest.fixture(scope="module")
def anneal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("anneal")
    run(**CRYSTALS | GRID | SI | HEAT | {"pictures": True}, max_physical_time=600, figure_dpi=30, output=folder)
    return folder


@pytest.fixture
def folder(anneal, tmp_path):
    return shutil.copytree(anneal, tmp_path / "run")


def test_a_new_run_starts_from_a_frame(anneal):
    frame = load(anneal).at(2)
    assert run(initial=frame, inherit=False, max_steps=0, box=SI["box"], **GRID).volumes == pytest.approx(frame.volumes)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"step": 1}, "no frame at step 1. Its nearest are at the steps 0, 2"),
        ({"step": 2.0}, "use at.physical_time"),
        ({}, "either"),
        ({"physical_time": 700}, "from 0 to 600"),
        ({"physical_time": np.nan}, "from 0 to 600"),
    ],
)
def test_a_frame_that_is_not_there_is_refused(arguments, message, anneal):
    with pytest.raises(InputError, match=message):
        load(anneal).at(**arguments)


@pytest.mark.parametrize("line", ["-frame 3", "-plot run -frame", "-plot run -frame 1.5", "-plot run -frame -1"])
def test_a_bad_frame_option_is_refused(line):
    with pytest.raises(InputError, match="-frame"):
        read_command_line(line.split())


@pytest.mark.parametrize("sample", sorted(path.name for path in (ROOT / "tests/data").glob("format*")))
def test_frames_of_old_folders(sample):
    whole = load(ROOT / "tests/data" / sample)
    first = whole.at(0)
    assert (first.sparse_u != whole.frame(0)).nnz == 0 and np.array_equal(first.points, whole.frame_mesh(0)[0])
    assert first.volumes.sum() == pytest.approx(1) and len(first.metallography["aspect_ratios"]) == len(
        first.grains["x"]
    )
    assert first.plot().texts[0].get_text() == "initial state"


def test_a_frames_report_leaves_the_rest_alone_and_goes_with_its_run(folder, tmp_path):
    before = contents(folder)
    cli("-frame 2 -metallography -figure_format pdf -plot", folder, "-export", tmp_path / "two.vti")
    report = folder / "step-000002"
    assert {path: content for path, content in contents(folder).items() if path.parent != report} == before
    assert len(list(report.glob("*.pdf"))) == 6 and (tmp_path / "two.vti").exists()

    grains = np.genfromtxt(report / "grains.csv", delimiter=",", names=True)
    assert grains.dtype.names[-5:] == ("on_wall", "phi1", "Phi", "phi2", "aspect_ratio") and {*grains["step"]} == {0, 2}
    assert grains["Phi"] == pytest.approx(ANGLES[grains["phase"].astype(int), 1])
    assert (folder / "grains.csv").read_text().splitlines()[0].endswith(",on_wall")

    (report / "notes.txt").write_text("mine")
    run(mesh_nodes=5, epsilon=0.3, max_steps=1, output=folder, overwrite=True, pictures=False)
    assert [path.name for path in report.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("suffix", ["svg", "pdf"])
def test_a_users_figure_is_kept_and_a_runs_stale_one_is_removed(suffix, folder):
    own = [folder / f"statistics.{suffix}", folder / "pole_figures.png", folder / "metallography.csv"]
    Figure().savefig(own[0])
    Figure().savefig(own[1])
    own[2].write_text("step,time,physical_time,hardness\n")
    before = [path.read_bytes() for path in own]
    with pytest.warns(UserWarning, match="is not a run's file") as warnings:
        redraw(folder, {"figure_format": suffix, "metallography": True})
    assert len(warnings) == 2 and (folder / f"pole_figures.{suffix}").exists() and (folder / "phases.png").exists()

    run(restart=folder, max_physical_time=650)
    assert [path.read_bytes() for path in own] == before and list(folder.glob(f"*.{suffix}")) == own[:1]


def test_figures_have_natural_units_and_the_resolution_asked_for(anneal):
    stored = load(anneal)
    state = stored.plot()
    assert state.texts[0].get_text() == "after 10 min" and [text.get_text() for text in state.axes[0].texts] == [
        "10 µm"
    ]
    radius_axes = next(axes for axes in stored.plot("statistics").axes if "radius of" in axes.get_ylabel())
    assert (radius_axes.get_xlabel(), radius_axes.get_ylabel()) == ("time (min)", "mean radius of the grains (µm)")
    assert radius_axes.lines[0].get_xydata()[-1] == pytest.approx([10, 1e6 * stored.grains["radius"].mean()])
    assert Image.open(anneal / "statistics.png").width == 13 * 30
    with pytest.raises(InputError, match="no figure 'poles'"):
        stored.plot("poles")


@pytest.mark.any_ranks
@pytest.mark.parametrize("mesh", [GRID, {"domain": "disc", "mesh_nodes": 15, "epsilon": 0.15}])
def test_orientations_in_the_files_for_paraview(mesh, shared_path):
    options = CRYSTALS | mesh | {"pictures": True, "figure_dpi": 30}
    grains = run(**options, max_steps=2, output=shared_path, export=shared_path / "grains.vtu").grains
    load(shared_path).export(own := shared_path / f"rank{MPI.COMM_WORLD.rank}.xdmf")
    MPI.COMM_WORLD.barrier()

    def angles_in(columns):
        return np.column_stack([np.ravel(columns[name]) for name in ("phi1", "Phi", "phi2")])

    np.testing.assert_allclose(angles_in(grains), ANGLES[grains["phase"]])
    with meshio.xdmf.TimeSeriesReader(shared_path / "fields.xdmf") as reader:
        reader.read_points_cells()
        _, fields, _ = reader.read_data(1)
    np.testing.assert_allclose(angles_in(fields), ANGLES[fields["phase"]], rtol=1e-6)
    for exported in (meshio.read(shared_path / "grains.vtu").cell_data, meshio.read(own).cell_data):
        np.testing.assert_allclose(angles_in(exported), ANGLES[np.ravel(exported["grain"]) - 1], rtol=1e-6)

    interfaces = {name: values[0] for name, values in meshio.read(shared_path / "interfaces.xdmf").cell_data.items()}
    crystals, group = CRYSTALS["orientations"], Rotation.create_group("O")
    table = np.array([[(a.inv() * b * group).magnitude().min() for a in crystals] for b in crystals])
    expected = np.degrees(table[interfaces["phase_a"], interfaces["phase_b"]])
    np.testing.assert_allclose(interfaces["misorientation"], expected, rtol=1e-5)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_restart_keeps_its_folders_fields(is_old, folder):
    for path in folder.glob("frames/*.h5") if is_old else []:
        with h5py.File(path, "r+") as frame:
            for name in ("phi1", "Phi", "phi2"):
                del frame[f"fields/{name}"], frame[f"nodal_fields/{name}"]
    run(restart=folder, max_physical_time=650, pictures=False)

    index = ElementTree.parse(folder / "fields.xdmf")
    names = [field.get("Name") for field in index.iter("Attribute")]
    assert names.count("Phi") == (0 if is_old else len(load(folder).frame_steps))
    for item in index.iter("DataItem"):
        file_name, dataset = item.text.split(":")
        with h5py.File(folder / file_name) as store:
            assert dataset in store


@pytest.mark.any_ranks
@pytest.mark.filterwarnings("ignore:.*nuclei")
def test_a_later_nucleus_shows_the_orientation_that_it_was_given(shared_path):
    """Without scatter to speak of, each nucleus has the angles of one of the first grains."""
    nuclei = {"stored_energy": 3e5, "nucleation_rate": 2e12, "nucleus_orientations": "parent", "nucleus_scatter": 1e-4}
    options = CRYSTALS | SI | nuclei | {"mesh_nodes": 49, "interface_cells": 4}
    grains = run(**options, max_steps=4, output=shared_path).grains
    assert load(shared_path).at(0).grains["phase"].max() == 3 and grains["phase"].max() > 3
    with h5py.File(shared_path / "frames/000004.h5") as frame:
        tilts = [grains["Phi"], load(shared_path).grains["Phi"], np.unique(frame["fields/Phi"])]
    assert np.abs(np.concatenate(tilts)[:, None] - ANGLES[:, 1]).min(axis=1).max() < 0.01
