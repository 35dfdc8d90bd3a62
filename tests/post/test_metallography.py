"""Grain shapes, ASTM sizes, boundary types and pole densities, on structures for which they are known."""

import csv
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run, start
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from petsc_pdas import load
from petsc_pdas.physics.crystals import from_euler, to_quaternions
from petsc_pdas.post.texture import compute_pole_density

SHAPES = {"metallography": True, "interface_cells": 4}
SI = {"boundary_energy": 1, "boundary_mobility": 1}
STORED = {"max_steps": 0, "pictures": False, "interface_cells": 4}


def ellipsoid(centre, semi_axes, turn):
    """Phase 1 is an ellipsoid in a periodic unit box."""

    def label(x):
        offset = (x - centre + 0.5) % 1 - 0.5
        return (np.linalg.norm(offset @ turn / semi_axes, axis=1) < 1).astype(int)

    return label


def turn_by(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.any_ranks
@settings(max_examples=12)
@given(st.floats(0, 1), st.floats(0, 1), st.floats(1, 3), st.floats(0, np.pi))
def test_an_ellipse_has_its_aspect_ratio_wherever_it_lies(x, y, ratio, angle):
    initial = ellipsoid(np.array([x, y]), [0.4, 0.4 / ratio], turn_by(angle))
    found = start(initial=initial, mesh_nodes=97, periodic=True, **SHAPES).grains["aspect_ratio"]
    assert np.isnan(found[0]) and found[1] == pytest.approx(ratio, rel=0.015)  # the matrix goes round the box


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "mesh", [{"mesh_nodes": 37, "interface_cells": 4}, {"mesh_nodes": 5, "adapt": True, "epsilon": 0.04}]
)
def test_an_ellipsoid_across_a_periodic_corner(mesh):
    initial = ellipsoid(np.array([0.95, 0.1, 0.02]), [0.44, 0.3, 0.2], Rotation.random(random_state=1).as_matrix())
    found = start(initial=initial, dim=3, periodic=True, metallography=True, **mesh).grains
    assert found["aspect_ratio"][1] == pytest.approx(2.2, rel=0.03)


@pytest.mark.any_ranks
@pytest.mark.filterwarnings("ignore:.*not a uniform grid")
def test_a_cap_on_a_sphere_is_round():
    found = start(
        initial=lambda x: (x[:, 2] > x[:, 2].max() * 0.9).astype(int), domain="sphere", mesh_nodes=33, **SHAPES
    )
    assert found.grains["aspect_ratio"][1] == pytest.approx(1, abs=0.05)


@pytest.mark.any_ranks
def test_fragments_across_a_periodic_side_count_with_their_grain():
    labels = np.zeros((32, 32), dtype=int)
    labels[10:14, 0:4] = labels[11, 30] = 1
    y, x = np.nonzero(np.roll(labels, 8, axis=1))
    variances = np.linalg.eigvalsh(np.cov(x, y, bias=True)) + 1 / 12

    def initial(points):
        return labels[tuple(np.rint(32 * points).astype(int).T[::-1] % 32)]

    found = start(initial=initial, mesh_nodes=33, periodic=True, **SHAPES).grains
    assert found["aspect_ratio"][1:] == pytest.approx([np.sqrt(variances[1] / variances[0])])


def blocks(count, side):
    """So many squares or cubes along each axis of a box, with their sides between the nodes."""
    return lambda x: (np.floor(x / side * count + 0.01).astype(int) % count) @ count ** np.arange(x.shape[1])


@pytest.mark.any_ranks
def test_astm_size_8_has_a_mean_area_of_504_square_micrometres(shared_path):
    side = 4 * np.sqrt(504e-12)
    grid = {"box": [side, side], "mesh_nodes": 33, **SI}
    run(initial=blocks(4, side), periodic=True, output=shared_path, **grid, **STORED)
    found = load(shared_path).metallography
    assert found["astm_grain_size"] == pytest.approx(8, abs=0.005) and found["aspect_ratio"] == pytest.approx(1)
    assert found["aspect_ratios"] == pytest.approx(np.ones(16)) and "low_angle" not in found


def test_a_grain_that_a_wall_cuts_off_counts_a_half_and_one_in_a_corner_a_quarter(tmp_path):
    """The window has 16 whole squares and 20 parts of squares, on the area of 25. The file's unit is not the metre."""
    grid = start(mesh_nodes=41, box=[40, 40])
    labels = (grid.points + 4.1) // 8 @ [1, 6]
    run(initial=labels.astype(int), mesh=(grid.points, grid.cells), length_unit="um", output=tmp_path / "run", **STORED)
    expected = 3.321928 * np.log10(25 / 0.04**2) - 2.954
    assert load(tmp_path / "run").metallography["astm_grain_size"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.any_ranks
@pytest.mark.filterwarnings("ignore:.*own image")
def test_astm_size_in_3d_is_that_of_the_mean_intercept(shared_path):
    """Random lines cross plates of thickness d once in 2d, and the size 8 has a mean intercept of 20 µm."""
    grid = {"box": [3e-5] * 3, "mesh_nodes": 13, "periodic": True, **SI}
    run(initial=lambda x: blocks(3, 3e-5)(x[:, :1]), output=shared_path, **grid, **STORED)
    assert load(shared_path).metallography["astm_grain_size"] == pytest.approx(8, abs=1e-3)


def about(axis, degrees):
    return Rotation.from_rotvec(np.radians(degrees) * np.array(axis) / np.linalg.norm(axis))


@pytest.mark.any_ranks
@pytest.mark.parametrize("crystal", ["cubic", "hexagonal"])
def test_boundary_types_count_by_their_length(crystal, shared_path):
    """Rings with radii in the proportion 2:3:4:5 meet at Σ3, 6°, Σ5 and 45°, and a particle surrounds them."""
    crystals = [Rotation.random(random_state=3)]
    for turn in (about([1, 1, 1], 60), about([1, 2, 3], 6), about([1, 0, 0], 36.87), about([1, 0, 0], 45)):
        crystals.append(crystals[-1] * turn)

    def rings(x):
        return np.searchsorted([0.16, 0.24, 0.32, 0.4, 0.48], np.linalg.norm(x - 0.5, axis=1))

    options = {"orientations": Rotation.concatenate(crystals), "crystal": crystal, "fixed": [5], "mesh_nodes": 97}
    with pytest.warns(UserWarning, match="no ASTM grain size") if MPI.COMM_WORLD.rank == 0 else nullcontext():
        run(initial=rings, max_steps=4, output=shared_path, figure_dpi=30, **options, **SHAPES)
    with open(shared_path / "metallography.csv") as file:
        rows = [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]

    expected = {"low_angle": 3 / 14, "high_angle": 11 / 14}
    expected |= {"sigma3": 2 / 14, "sigma5": 4 / 14, "sigma7": 0} if crystal == "cubic" else {}
    for found in (*rows, load(shared_path).metallography):
        assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.01)
        assert np.isnan(found["astm_grain_size"]) and ("sigma3" in found) == (crystal == "cubic")
    assert [row["step"] for row in rows] == [0, 4] and (shared_path / "pole_figures.png").exists()


DIRECTIONS = Rotation.random(3000, random_state=0).apply([0, 0, 1])
FAMILIES = [("cubic", "100", 3), ("cubic", "110", 6), ("cubic", "111", 4)]
FAMILIES += [("hexagonal", "0001", 1), ("hexagonal", "10-10", 3), ("hexagonal", "11-20", 3)]


@pytest.mark.parametrize("crystal, family, _", FAMILIES)
def test_random_crystals_have_the_density_1(crystal, family, _):
    orientations = to_quaternions(Rotation.random(60_000, random_state=1))
    density = compute_pole_density(orientations, np.ones(60_000), crystal, family, DIRECTIONS[:200])
    assert density.mean() == pytest.approx(1, abs=0.01) and np.abs(density - 1).max() < 0.12


@given(st.integers(0, 10**6), st.sampled_from(FAMILIES))
def test_a_crystals_poles_lie_where_bunges_matrix_puts_them(seed, family):
    """The rows of Bunge's matrix g are the crystal's axes in the sample's frame, so a normal n lies at nᵀg."""
    crystal, name, count = family
    angles = np.random.default_rng(seed).uniform(0, [360, 180, 360])
    (c1, c, c2), (s1, s, s2) = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    g = np.array(
        [
            [c1 * c2 - s1 * s2 * c, s1 * c2 + c1 * s2 * c, s2 * s],
            [-c1 * s2 - s1 * c2 * c, -s1 * s2 + c1 * c2 * c, c2 * s],
            [s1 * s, -c1 * s, c],
        ]
    )
    hexagonal_normals = {"0001": [0, 0, 1], "10-10": [0, 1, 0], "11-20": [1, np.sqrt(3), 0]}
    normal = np.array(hexagonal_normals.get(name) or [*map(int, name[::-1])], dtype=float)
    pole = normal / np.linalg.norm(normal) @ g
    aside = about(np.cross(pole, [1, 2, 3]), 7.5).apply(pole)

    orientation = from_euler(angles[None], "bunge")
    peak, opposite, flank = compute_pole_density(orientation, np.ones(1), crystal, name, np.array([pole, -pole, aside]))
    assert peak == pytest.approx(81.02 / count, rel=1e-3) and [opposite, flank] == pytest.approx([peak, peak / 2])


def test_poles_count_by_volume():
    orientations = to_quaternions(Rotation.concatenate([about([1, 0, 0], 0), about([1, 0, 0], 90)]))
    along_y, along_z = compute_pole_density(orientations, np.array([3.0, 1.0]), "hexagonal", "0001", np.eye(3)[1:])
    assert along_z == pytest.approx(3 * along_y)


def test_pole_figures_show_the_first_and_the_last_volumes(tmp_path):
    """A disc of a quarter of the area vanishes, and the c-axes of the matrix then have all of the density."""

    def disc(x):
        return (np.linalg.norm(x - 0.5, axis=1) < np.sqrt(0.25 / np.pi)).astype(int)

    crystals = Rotation.concatenate([about([1, 0, 0], 0), about([1, 0, 0], 60)])
    options = {"mesh_nodes": 33, "conserve_mass": False, "max_steps": 1000, "steady": True, "output_every": 1000}
    run(initial=disc, orientations=crystals, crystal="hexagonal", output=tmp_path, **STORED | options)
    panels = load(tmp_path).plot("pole_figures").axes
    peaks = [float(text.get_text()[4:]) for axes in panels for text in axes.texts if text.get_text().startswith("max")]
    assert peaks[::3] == pytest.approx([0.75 * 81, 81], rel=0.015)
