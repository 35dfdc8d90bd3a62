"""Raw EBSD scans: each vendor's axes and marks, the grains that are found, their stored energy, and damaged files."""

import logging
import re
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run, start
from mpi4py import MPI
from scipy import ndimage
from scipy.spatial.transform import Rotation

from petsc_pdas import InputError, load
from petsc_pdas.app.problem.initial import Source
from petsc_pdas.app.problem.lengths import Lengths
from petsc_pdas.errors import Notice
from petsc_pdas.io.voxels.read import read_voxels
from petsc_pdas.options import Settings

# A picture, with the top row first, that no reflection or turn leaves the same.
PICTURE = np.zeros((12, 16), dtype=int)
PICTURE[:5, 6:] = 1
PICTURE[5:, 10:] = 2
ANGLES = np.array([[10.0, 20, 30], [200, 45, 5], [3, 80, 300]])
GROUPS = {"cubic": Rotation.create_group("O"), "hexagonal": Rotation.create_group("D6")}
RIGHT, UP, OUT = np.eye(3)


def bunge(degrees):
    return Rotation.from_euler("ZXZ", degrees, degrees=True)


def as_table(picture, step=0.5):
    """The positions, Euler angles in degrees and phases of a picture or a stack of them, row by row."""
    positions = step * np.indices(picture.shape).reshape(picture.ndim, -1).T[:, ::-1]
    return positions, ANGLES[picture.ravel()], np.ones(picture.size, dtype=int)


def hexagonal_positions(n_odd, n_even, n_rows):
    rows = [[(i + j % 2 / 2, j * 0.75**0.5) for i in range(n_even if j % 2 else n_odd)] for j in range(n_rows)]
    return np.concatenate(rows)


def write_ang(path, positions, degrees, phases, symmetries=(43,), confidence=0.8):
    header = [f"Phase {k}\nMaterialName  \tMetal {k}\nSymmetry   {code}" for k, code in enumerate(symmetries, 1)]
    lengths = np.unique(positions[:, 1], return_counts=True)[1]
    header += [f"GRID: {'HexGrid' if positions[lengths[0], 0] else 'SqrGrid'}", f"XSTEP: {positions[1, 0]}"]
    header += [f"NCOLS_ODD: {lengths[0]}", f"NCOLS_EVEN: {lengths[1]}", f"NROWS: {len(lengths)}"]
    is_indexed = phases > 0
    radians = np.where(is_indexed[:, None], np.radians(degrees), 4 * np.pi)
    phase_column = phases * (len(symmetries) > 1)
    rows = np.c_[
        radians, positions, 99 + 0 * phases, np.where(is_indexed, confidence, -1), phase_column, phases, phases
    ]
    np.savetxt(path, rows, "%.7f %.7f %.7f %.5f %.5f %.1f %.3f %d %d %.3f", header="\n".join(header[::-1]))
    return path


def write_ctf(path, positions, degrees, phases, symmetries=(11,), surface=(0, 0, 0)):
    axes = "XYZ"[: positions.shape[1]]
    header = ["Channel Text File", "Prj\tC:\\Données\\a.cpr", "JobMode\tGrid"]
    header += [f"{axis}Cells\t{len(np.unique(x))}" for axis, x in zip(axes, positions.T)]
    header += [f"{axis}Step\t{np.unique(x)[1]}" for axis, x in zip(axes, positions.T)]
    header += [f"AcqE{k}\t{angle}" for k, angle in enumerate(surface, 1)]
    header += ["Euler angles refer to Sample Coordinate system (CS0)!\tMag\t100", f"Phases\t{len(symmetries)}"]
    header += [f"3.2;3.2;5.2\t90;90;90\tMetal {k}\t{code}\t0" for k, code in enumerate(symmetries, 1)]
    header += ["\t".join(["Phase", *axes, "Bands", "Error", "Euler1", "Euler2", "Euler3", "MAD", "BC", "BS"])]
    rows = np.c_[
        phases, positions, 7 * phases, 3 * (phases == 0), degrees * (phases > 0)[:, None], np.ones_like(degrees)
    ]
    np.savetxt(path, rows, "%.8g", "\t", header="\n".join(header), comments="", encoding="utf-8")
    return path


def write_h5oina(path, positions, degrees, phases, symmetries=(11,), scan_rotation=np.pi, group="1/EBSD"):
    with h5py.File(path, "a") as file:
        scan = file.create_group(group)
        scan["Data/Phase"] = phases.astype(np.uint8)
        scan["Data/Euler"] = np.where(phases[:, None] > 0, np.radians(degrees), np.nan).astype(np.float32)
        for k, code in enumerate(symmetries, 1):
            scan[f"Header/Phases/{k}/Phase Name"] = [f"Metal {k}"]
            scan[f"Header/Phases/{k}/Laue Group"] = [code]
        if group.endswith("EBSD"):
            scan["Header/Scanning Rotation Angle"] = np.float32([scan_rotation])
            for axis, x in zip("XY", positions.T):
                scan[f"Header/{axis} Cells"] = [len(np.unique(x))]
                scan[f"Header/{axis} Step"] = np.float32([np.unique(x)[1]])
    return path


WRITERS = {"ang": write_ang, "ctf": write_ctf, "h5oina": write_h5oina}
CUBIC = {"ang": 43, "ctf": 11, "h5oina": 11}
HEXAGONAL = {"ang": 62, "ctf": 9, "h5oina": 9}


def read(path, **options):
    return Source(Settings(initial=str(path), **options)).scan


def as_picture(values):
    return values.T[::-1]


def assert_same_regions(labels, expected):
    pairs = np.unique(np.c_[labels.ravel(), expected.ravel()], axis=0)
    assert labels.shape == expected.shape
    assert len(pairs) == len(np.unique(labels)) == len(np.unique(expected))


def assert_same_crystals(quaternions, expected, crystal="cubic", degrees=1e-3):
    found = Rotation.from_quat(np.roll(quaternions, -1, axis=-1).reshape(-1, 4))
    angles = np.min([(expected.inv() * found * turn).magnitude() for turn in GROUPS[crystal]], axis=0)
    assert np.degrees(angles).max() < degrees


def assert_is_the_picture(scan, x_axis, y_axis, crystal="cubic", crystals=None):
    """The Euler angles' axes point these ways on the picture, which the run sees with x right and y up."""
    labels = as_picture(scan.voxels.labels)
    assert_same_regions(labels, PICTURE)
    axes = Rotation.from_matrix(np.c_[x_axis, y_axis, np.cross(x_axis, y_axis)])
    expected = axes * (bunge(ANGLES) if crystals is None else crystals)[PICTURE.ravel()]
    assert_same_crystals(scan.orientations.values[labels.ravel() - 1], expected, crystal)


@pytest.mark.parametrize("kind, x_axis, y_axis", [("ang", UP, -RIGHT), ("ctf", -RIGHT, -UP), ("h5oina", -RIGHT, -UP)])
def test_each_vendors_usual_axes_and_unindexed_points(kind, x_axis, y_axis, tmp_path, caplog):
    positions, degrees, phases = as_table(PICTURE, 0.1)
    phases[[0, 17, 18, 191]] = 0
    with caplog.at_level(logging.WARNING), warnings.catch_warnings():
        warnings.simplefilter("error")
        scan = read(WRITERS[kind](tmp_path / f"a.{kind.upper()}", positions, degrees, phases))
    assert_is_the_picture(scan, x_axis, y_axis)
    assert scan.voxels.unit == "µm" and scan.voxels.sides == pytest.approx([1.6, 1.2], rel=1e-12)
    assert "97.9% Metal 1, 2.1% unindexed" in caplog.text and "3 grains" in caplog.text


@pytest.mark.parametrize(
    "frame, x_axis, y_axis",
    [(1, -UP, RIGHT), ("2", UP, -RIGHT), (3, RIGHT, UP), (4, -RIGHT, -UP), ("xy", RIGHT, -UP)],
)
@pytest.mark.parametrize("kind", WRITERS)
def test_the_frames_of_edaxs_dialogue(kind, frame, x_axis, y_axis, tmp_path):
    path = WRITERS[kind](tmp_path / f"a.{kind}", *as_table(PICTURE))
    assert_is_the_picture(read(path, scan_frame=frame), x_axis, y_axis)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_hexagonal_crystal_gets_x_along_a(kind, tmp_path):
    # Oxford's x is perpendicular to b and c, so that b is along y.
    crystals = bunge(ANGLES)
    a_axes = crystals.apply(RIGHT if kind == "ang" else UP)
    c_axes = crystals.apply(OUT)
    expected = Rotation.from_matrix(np.stack([a_axes, np.cross(c_axes, a_axes), c_axes], axis=-1))
    scan = read(WRITERS[kind](tmp_path / f"a.{kind}", *as_table(PICTURE), [HEXAGONAL[kind]]), scan_frame=3)
    assert scan.orientations.crystal == "hexagonal"
    assert_is_the_picture(scan, RIGHT, UP, "hexagonal", expected)


def test_the_axes_that_oxfords_headers_record(tmp_path):
    positions, degrees, phases = as_table(PICTURE)
    assert_is_the_picture(read(write_h5oina(tmp_path / "a.h5oina", positions, degrees, phases, [11], 0)), RIGHT, UP)
    turned = write_h5oina(tmp_path / "b.h5oina", positions, degrees, phases, [11], np.pi / 2)
    with pytest.raises(InputError, match="scanned at 90°.*-scan_frame"):
        read(turned)
    assert_is_the_picture(read(turned, scan_frame=2), UP, -RIGHT)

    in_specimen = (bunge([-90, 30, 0]) * bunge(degrees)).as_euler("ZXZ", degrees=True)
    with pytest.warns(Notice, match="turned back"):
        scan = read(write_ctf(tmp_path / "a.ctf", positions, in_specimen, phases, surface=(-90, 30, 0)))
    assert_is_the_picture(scan, -RIGHT, -UP)


def test_several_maps_in_one_file(tmp_path):
    path = write_h5oina(tmp_path / "a.h5oina", *as_table(PICTURE[::-1]))
    write_h5oina(path, *as_table(PICTURE), group="1/Data Processing")
    assert_is_the_picture(read(path), -RIGHT, -UP)
    assert_same_regions(as_picture(read(path, initial_field="1/EBSD").voxels.labels), PICTURE[::-1])

    write_h5oina(path, *as_table(PICTURE[:, ::-1]), group="2/EBSD")
    with pytest.raises(InputError, match="which map.*1/EBSD, 2/EBSD"):
        read(path)
    assert_same_regions(as_picture(read(path, initial_field="2").voxels.labels), PICTURE[:, ::-1])


def test_a_volume_in_radians_is_not_mirrored(tmp_path):
    stack = np.stack([PICTURE, PICTURE, 0 * PICTURE])  # from the surface down
    positions, degrees, phases = as_table(stack)
    with pytest.warns(Notice, match="taken as radians"):
        scan = read(write_ctf(tmp_path / "a.ctf", positions * [1, 1, 2], np.radians(degrees), phases))
    assert_same_regions(scan.voxels.labels, stack[::-1, ::-1].T)
    assert scan.voxels.spacing.tolist() == [0.5, 0.5, 1]
    assert_same_crystals(scan.orientations.values[scan.voxels.labels[-1, -1, -1] - 1], bunge([380, 45, 5]))


@pytest.mark.parametrize("n_even, n_rows", [(39, 41), (40, 40), (39, 40)])
def test_a_disc_on_a_hexagonal_grid(n_even, n_rows, tmp_path):
    positions = hexagonal_positions(40, n_even, n_rows)
    inside = np.linalg.norm(positions - [14, 12], axis=1) < 9
    voxels = read(write_ang(tmp_path / "a.ang", positions, ANGLES[1 * inside], np.ones(len(inside)))).voxels
    assert voxels.spacing == pytest.approx([0.75**0.5] * 2, rel=1e-6)
    assert voxels.sides.prod() == pytest.approx(len(positions) * 0.75**0.5, rel=0.012)

    disc = np.argwhere(voxels.labels != voxels.labels[0, 0]) + 0.5
    assert len(disc) * 0.75 == pytest.approx(np.pi * 81, rel=0.02)
    from_middle = disc.mean(axis=0) * voxels.spacing - voxels.sides / 2
    assert from_middle == pytest.approx(([14, 12] - positions.max(axis=0) / 2) * [1, -1], abs=0.1)


@pytest.mark.filterwarnings("ignore::petsc_pdas.errors.Notice")
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(list(GROUPS)))
def test_grains_are_the_connected_regions_whatever_the_equivalents_and_the_order(tmp_path_factory, seed, crystal):
    rng = np.random.default_rng(seed)
    picture = rng.integers(3, size=rng.integers(4, 12, 2))
    positions, degrees, phases = as_table(picture)
    group = GROUPS[crystal]
    noise = Rotation.from_rotvec(rng.uniform(-1, 1, degrees.shape), degrees=True)
    degrees = (noise * bunge(degrees) * group[rng.integers(len(group), size=len(phases))]).as_euler("ZXZ", True)
    path = write_ang(tmp_path_factory.mktemp("scan") / "a.ang", positions, degrees, phases)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([*lines[: -len(phases)], *rng.permutation(lines[-len(phases) :])]))

    scan = read(path, min_grain_points=1, crystal=crystal, scan_frame=3)
    labels = as_picture(scan.voxels.labels)
    assert_same_regions(labels, sum(ndimage.label(picture == k)[0] * 1000**k for k in range(3)))
    assert_same_crystals(scan.orientations.values[labels.ravel() - 1], bunge(ANGLES[picture.ravel()]), crystal, 1.8)


def test_the_grain_angle(tmp_path):
    positions, _, phases = as_table(PICTURE)
    path = write_ctf(
        tmp_path / "a.ctf", positions, np.c_[np.choose(PICTURE.ravel(), [0, 9, 20]), [[0, 0]] * 192], phases
    )
    assert_same_regions(as_picture(read(path).voxels.labels), PICTURE == 2)
    assert_same_regions(as_picture(read(path, grain_angle=8).voxels.labels), PICTURE)
    with pytest.raises(InputError, match="single grain"):
        read(path, grain_angle=12)


def test_scratches_specks_and_doubtful_points_leave_no_trace(tmp_path, caplog):
    spoilt = PICTURE.copy()
    spoilt[8, :10] = 1  # This line of wrong points cuts a grain in two, and a scratch crosses both.
    spoilt[1:3, 12:14] = 2
    positions, degrees, phases = as_table(spoilt)
    phases.reshape(PICTURE.shape)[:, 2] = 0
    path = write_ang(
        tmp_path / "a.ang", positions, degrees, phases, confidence=np.where(spoilt == PICTURE, 0.8, 0.05).ravel()
    )
    assert_is_the_picture(read(path), UP, -RIGHT)
    assert "merging 2 of fewer than 10 points" in caplog.text
    assert read(path, min_grain_points=5).voxels.labels.max() == 5
    assert_is_the_picture(read(path, min_grain_points=1, min_confidence=0.1), UP, -RIGHT)


def test_a_wide_hole_gets_a_warning(tmp_path):
    positions, degrees, phases = as_table(PICTURE)
    with pytest.warns(Notice, match="12.50% of .* more than 5 steps from any indexed point"):
        read(write_ctf(tmp_path / "a.ctf", positions, degrees, phases * (positions[:, 0] > 3.2)))


@pytest.mark.parametrize("kind", WRITERS)
def test_materials_and_their_symmetries(kind, tmp_path):
    positions, degrees, _ = as_table(PICTURE)

    def write(name, *symmetries):
        return WRITERS[kind](tmp_path / f"{name}.{kind}", positions, 0 * degrees + 20, PICTURE.ravel() + 1, symmetries)

    scan = read(write("duplex", *[CUBIC[kind]] * 3))
    assert np.array_equal(scan.orientations.materials[as_picture(scan.voxels.labels) - 1], PICTURE + 1)

    with pytest.warns(Notice, match="Metal [23] in .* is not cubic") as caught:
        scan = read(write("mixed", CUBIC[kind], HEXAGONAL[kind], 2))
    assert len(caught) == 2
    assert np.array_equal(np.isnan(scan.orientations.values[as_picture(scan.voxels.labels) - 1, 0]), PICTURE > 0)

    rock = write("rock", 2, CUBIC[kind], CUBIC[kind])
    with pytest.raises(InputError, match="mostly Metal 1.*-crystal"):
        read(rock)
    assert np.isfinite(read(rock, crystal="cubic").orientations.values).all()


def read_shockley(degrees, high_angle=15):
    return degrees / high_angle * (1 - np.log(degrees / high_angle))


@pytest.mark.parametrize("grid", ["square", "hexagonal", "volume"])
def test_the_stored_energy_of_a_uniform_curvature(grid, tmp_path):
    """One grain is bent by 0.8° a micrometre along x. The other is perfect."""
    positions = hexagonal_positions(16, 15, 12)
    expected = 2 / 3 * (read_shockley(0.8) + 2 * read_shockley(0.4))  # A hexagon has a perimeter of 4 for its area.
    if grid != "hexagonal":
        positions = as_table(PICTURE if grid == "square" else np.stack([PICTURE] * 3), 1)[0]
        positions = positions * [2, 0.5, 3][: positions.shape[1]]
        expected = read_shockley(1.6) / 2
    is_bent = positions[:, 1] < 2.9
    degrees = np.where(is_bent[:, None], ANGLES[0] + np.outer(0.8 * positions[:, 0], [1, 0, 0]), ANGLES[1])
    phases = np.ones(len(positions), dtype=int)
    phases[[20, 21, 40]] = 0
    path = write_ang(tmp_path / "a.ang", positions, degrees, phases) if grid == "hexagonal" else None
    options = Settings(
        initial=str(path or write_ctf(tmp_path / "a.ctf", positions, degrees, phases)), boundary_energy=1
    )

    source = Source(options)
    labels = source.voxels.labels
    in_bent_grain = labels == labels[0, -1].flat[0]
    np.testing.assert_allclose(source.scan.subboundary_density(), expected * in_bent_grain, atol=1e-5)
    Lengths.from_settings(options, source).convert(source)
    np.testing.assert_allclose(source.scan.subboundary_density(), 1e6 * expected * in_bent_grain, atol=10)


def test_the_energy_of_one_wall_lies_beside_it(tmp_path):
    positions, degrees, phases = as_table(PICTURE)
    degrees[(PICTURE.ravel() == 0) & (positions[:, 0] < 1.2), 0] += 4
    density = as_picture(read(write_ctf(tmp_path / "a.ctf", positions, degrees, phases)).subboundary_density(20))
    assert density[:, 2:4] == pytest.approx(read_shockley(4, 20) / (2 * 0.5), rel=1e-4)
    assert density[:, [1, 4]].max() < 1e-4 and density[PICTURE > 0].max() < 1e-4


def edit_rows(edit):
    def change(text):
        lines = text.splitlines()
        return "\n".join(lines[:-192] + edit(lines[-192:]))

    return change


def without_counts(text):
    return re.sub(r"(?m)^(# NROWS|[XY]Cells).*\n", "", text)


@pytest.mark.parametrize("kind", ["ang", "ctf"])
@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda text: text[:-12], "line 2\\d\\d .* columns.*cut off"),
        (edit_rows(lambda rows: rows[:-16]), "176 points, but its header announces 192"),
        (edit_rows(lambda rows: []), "no points"),
        (edit_rows(lambda rows: rows[:50] + rows[49:-1]), "missing or repeated"),
        (edit_rows(lambda rows: [" ".join(row.split()[:6]) for row in rows]), "has 6 columns, but needs"),
        (edit_rows(lambda rows: [*rows[:-1], "*** " + rows[-1]]), "line 2\\d\\d .* is not numbers"),
        (lambda text: text + text, "second header"),
        (lambda text: edit_rows(lambda rows: rows[:70] + rows[71:])(without_counts(text)), "191 points .* 192 places"),
        (lambda text: edit_rows(lambda rows: rows[:16] + rows[32:])(without_counts(text)), "gap is from y = 0 to 1"),
        (lambda text: edit_rows(lambda rows: rows[:16])(without_counts(text)), "one line"),
        (lambda text: re.sub("(XSTEP: |XStep\t)0.5", r"\g<1>500", text), "0.5 apart along x, but its header says 500"),
        (lambda text: "junk", "line 1 .* is not numbers|no Channel Text File"),
    ],
)
def test_damaged_text(kind, change, cause, tmp_path):
    path = WRITERS[kind](tmp_path / f"a.{kind}", *as_table(PICTURE))
    path.write_text(change(path.read_text("utf-8")), "utf-8")
    with pytest.raises(InputError, match=cause):
        read(path)


@pytest.mark.parametrize("kind", ["ang", "ctf"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(".", ",").encode(),
        lambda text: text.replace("\n", "\t\r\n").encode("utf-16"),
        lambda text: without_counts(text).encode() + b"\n \n\x1a",
    ],
)
def test_other_spellings(kind, change, tmp_path):
    path = WRITERS[kind](tmp_path / f"a.{kind}", *as_table(PICTURE))
    path.write_bytes(change(path.read_text("utf-8")))
    assert_is_the_picture(read(path, scan_frame=3), RIGHT, UP)


def test_other_writers_of_ang_files(tmp_path):
    positions, degrees, phases = as_table(PICTURE)
    phases[0] = 0
    with pytest.warns(Notice, match="taken as degrees"):
        assert_is_the_picture(read(write_ang(tmp_path / "a.ang", positions, np.degrees(degrees), phases)), UP, -RIGHT)

    path = write_ang(tmp_path / "a.ang", positions, degrees, phases)
    path.write_text("# File created from ACOM RES results\n" + path.read_text().replace("# Phase 1\n", ""))
    assert read(path).voxels.unit == "nm"

    write_ang(path, positions, degrees, PICTURE.ravel() % 2 + 1, [43, 43])
    path.write_text(path.read_text().replace("0.800 1", "0.800 0").replace("0.800 2", "0.800 1"))
    with pytest.raises(InputError, match="phase 0, but its header counts 2 phases from 1"):
        read(path)


@pytest.mark.parametrize("kind", WRITERS)
def test_scans_and_options_that_cannot_be_used(kind, tmp_path):
    positions, degrees, phases = as_table(PICTURE)
    write = WRITERS[kind]
    with pytest.raises(InputError, match="no indexed point"):
        read(write(tmp_path / f"empty.{kind}", positions, degrees, 0 * phases))
    with pytest.raises(InputError, match="phase 3, but its header lists 1, 2"):
        read(write(tmp_path / f"three.{kind}", positions, degrees, PICTURE.ravel() + 1, [CUBIC[kind]] * 2))

    path = write(tmp_path / f"a.{kind}", positions, degrees, phases)
    for options, cause in [
        ({"scan_frame": 5}, "-scan_frame is 5"),
        ({"threshold": "3"}, "-grain_angle divides"),
        ({"min_confidence": 0.9}, "confidence index"),
        ({"min_grain_points": 101}, "the largest has 100"),
        ({"initial_field": "7"}, "-initial_field"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(path, **options)
    with pytest.raises(InputError, match="-grain_angle is for raw EBSD scans"):
        Source(Settings(initial=PICTURE, grain_angle=5))


def test_a_damaged_h5oina(tmp_path):
    path = write_h5oina(tmp_path / "a.h5oina", *as_table(PICTURE))
    with h5py.File(path, "a") as file:
        file["1/EBSD/Header/Y Cells"][0] = 13
    with pytest.raises(InputError, match="192 phases .* 16 × 13 points"):
        read(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.any_ranks
def test_from_a_scan_through_a_restart_to_damask(shared_path):
    picture = PICTURE.repeat(3, axis=0).repeat(3, axis=1)
    path = shared_path / "a.ang"
    if MPI.COMM_WORLD.rank == 0:
        write_ang(path, *as_table(picture))
    MPI.COMM_WORLD.barrier()
    physics = {"mobilities": "humphreys", "boundary_energy": 0.6, "boundary_mobility": 1e-12, "conserve_mass": False}
    run(
        initial=path,
        scan_frame=2,
        interface_cells=4,
        max_steps=0,
        output=shared_path / "run",
        pictures=False,
        **physics,
    )
    assert len(load(shared_path / "run").points) == 49 * 37

    MPI.COMM_WORLD.barrier()
    if MPI.COMM_WORLD.rank == 0:
        path.unlink()
    run(restart=shared_path / "run", max_steps=1, export=shared_path / "out.vti")
    MPI.COMM_WORLD.barrier()
    voxels = read_voxels(shared_path / "out.vti", None)
    assert voxels.sides == pytest.approx([24e-6, 18e-6], rel=1e-9, abs=0)
    materials = yaml.safe_load(Path(shared_path / "material.yaml").read_text())["material"]
    quaternions = np.array([entry["constituents"][0]["O"] for entry in materials])
    corners = as_picture(voxels.labels)[[0, 0, -1], [0, -1, -1]].astype(int)
    assert_same_crystals(quaternions[corners], bunge(ANGLES + np.array([90, 0, 0])))


@pytest.mark.any_ranks
def test_every_rank_hears_of_a_damaged_scan(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "a.ctf").write_text("Channel Text File\n")
    with pytest.raises(InputError, match="no line has the headings"):
        start(initial=shared_path / "a.ctf")


@pytest.mark.parametrize("mark", ["0 0 0 {} {} 0 0 0 0 0", "1 1 1 {} {} 0 0 255 0 0"])
def test_points_outside_the_indexed_region_are_filled(mark, tmp_path):
    path = write_ang(tmp_path / "a.ang", *as_table(PICTURE))
    mask = edit_rows(lambda rows: [mark.format(*row.split()[3:5]) for row in rows[:32]] + rows[32:])
    path.write_text(mask(path.read_text()))
    assert_is_the_picture(read(path), UP, -RIGHT)


def test_a_stray_angle_and_a_wrong_suffix_are_named(tmp_path):
    positions, degrees, phases = as_table(PICTURE)
    with pytest.raises(InputError, match="give it the suffix .ctf"):
        read(write_ctf(tmp_path / "a.ang", positions, degrees, phases))
    degrees[7, 0] = 4000
    with pytest.raises(InputError, match="radians, but data row 8 has"):
        read(write_ang(tmp_path / "a.ang", positions, degrees, phases))


def test_a_step_that_the_header_rounds(tmp_path):
    path = write_ctf(tmp_path / "a.ctf", *as_table(PICTURE, step=0.025))
    path.write_text(re.sub(r"(?m)^([XY]Step\t).*", r"\g<1>0.03", path.read_text("utf-8")), "utf-8")
    assert read(path).voxels.spacing == pytest.approx([0.025, 0.025])
