"""Adapted meshes are conforming, keep their angles, and follow the true geometry."""

from collections import Counter
from itertools import combinations
from math import factorial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import start
from mpi4py import MPI
from reference import p1_matrices
from scipy.spatial import Delaunay

from petsc_pdas import InputError, Simulation
from petsc_pdas.adapt.patterns import closure_patterns

pytestmark = pytest.mark.filterwarnings("ignore::petsc_pdas.errors.Notice")


def ball(centre, radius):
    return lambda x: (np.linalg.norm(x - centre, axis=1) < radius).astype(int)


def measures(points, cells):
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / factorial(cells.shape[1] - 1)


def outer_facets(cells):
    """Those that one cell has. None may be in more than two."""
    facets = np.sort(cells[:, list(combinations(range(cells.shape[1]), cells.shape[1] - 1))], axis=2)
    facets, counts = np.unique(facets.reshape(-1, cells.shape[1] - 1), axis=0, return_counts=True)
    assert counts.max() <= 2
    return facets[counts == 1]


def quality(points, cells):
    """The least measure over the longest edge to the power of the dimension."""
    longest = np.max([np.linalg.norm(points[a] - points[b], axis=1) for a, b in combinations(cells.T, 2)], axis=0)
    return (measures(points, cells) / longest ** (cells.shape[1] - 1)).min()


def random_mesh(dim, seed):
    """A Delaunay mesh of the unit square or cube, with a few random points inside."""
    corners = np.array(np.meshgrid(*[[0.0, 1.0]] * dim)).reshape(dim, -1).T
    points = np.vstack([corners, np.random.default_rng(seed).uniform(0.2, 0.8, (4, dim))])
    cells = Delaunay(points).simplices
    return points, cells[measures(points, cells) > 1e-9]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_closure_fills_its_cell_and_cuts_a_face_by_that_face_alone(dim):
    corners = np.vstack([np.zeros(dim), np.eye(dim)])
    names = [(k,) for k in range(dim + 1)] + list(combinations(range(dim + 1), 2))
    points = np.array([corners[list(name)].mean(axis=0) for name in names])
    starts, patterns = closure_patterns(dim)
    cuts = {}
    for hanging in range(len(starts) - 1):
        pieces = patterns[starts[hanging] : starts[hanging + 1], :-1]
        present = {*range(dim + 1), *(dim + 1 + k for k in range(6) if hanging >> k & 1)}
        assert set(pieces.ravel()) == present and measures(points, pieces).sum() == pytest.approx(1 / factorial(dim))
        for face in combinations(range(dim + 1), dim):
            rename = {node: tuple(map(face.index, names[node])) for node in present if set(names[node]) <= set(face)}
            on_face = [facet for facet in outer_facets(pieces) if set(facet) <= set(rename)]
            cut = {frozenset(map(rename.get, facet)) for facet in on_face}
            assert cuts.setdefault(frozenset(rename.values()), cut) == cut


@settings(max_examples=12)
@given(dim=st.sampled_from([2, 3]), seed=st.integers(0, 10**6))
def test_a_refined_mesh_is_conforming_and_has_the_coarse_one_s_domain(dim, seed):
    rng = np.random.default_rng(seed)
    shape = ball(rng.uniform(0, 1, dim), rng.uniform(0.3, 0.5))
    options = {"mesh": random_mesh(dim, seed), "initial": shape, "epsilon": (0.01, 0.04)[dim - 2], "interface_cells": 3}
    simulation = start(adapt=True, max_steps=0, **options)
    points, cells = simulation.points, simulation.cells
    assert np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]).min() > 0
    assert measures(points, cells).sum() == pytest.approx(1, abs=1e-12)
    # A hanging node would leave facets inside that only one cell has.
    assert measures(points, outer_facets(cells)).sum() == pytest.approx(2 * dim, abs=1e-12)
    assert np.array_equal(simulation.u[:, 1], shape(points))


@pytest.mark.parametrize(("dim", "epsilons"), [(2, (0.01, 0.001)), (3, (0.02, 0.008))])
def test_the_angles_do_not_fall_with_the_levels(dim, epsilons):
    mesh = random_mesh(dim, 1)
    for epsilon in epsilons:
        options = {"mesh": mesh, "initial": ball(0, 0.3), "epsilon": epsilon, "interface_cells": 3}
        simulation = start(adapt=True, max_steps=0, **options)
        # A piece of a closure has at least 1/2**dim of its leaf's measure, and the leaf is of the root's lattice.
        assert quality(simulation.points, simulation.cells) >= quality(*mesh) / 2**dim / (1, 2**1.5)[dim - 2]


@pytest.mark.any_ranks
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_matrices_are_those_of_p1_on_the_listed_mesh(dim):
    options = {"dim": dim, "mesh_nodes": 3, "epsilon": (0.002, 0.012, 0.1)[dim - 1], "interface_cells": 3}
    with Simulation(adapt=True, initial=ball(-0.3 * (dim == 3), 0.2), **options) as simulation:
        space = simulation._runner.flow.state.space
        mass, stiffness = p1_matrices(simulation.points, simulation.cells)
        x = np.sin(np.arange(len(mass)))
        assert space.mass == pytest.approx(mass[space.sites], rel=1e-12)
        product = space.stiffness() @ space.halo.append_ghosts(x[space.sites])
        assert product == pytest.approx((stiffness @ x)[space.sites], abs=1e-9)


@pytest.mark.any_ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_a_periodic_mesh_is_closed_and_the_same_on_any_ranks(dim):
    options = {"dim": dim, "mesh_nodes": 5, "periodic": True, "epsilon": (0.004, 0.02)[dim - 2], "interface_cells": 3}
    options |= {"initial": ball(np.array([0.1, 0.3, 0.4])[:dim], 0.15), "adapt": True, "max_steps": 0}
    shared, alone = start(**options), start(comm=MPI.COMM_SELF, **options)
    assert np.array_equal(shared.cells, alone.cells) and np.array_equal(shared.points, alone.points)

    # Each facet on a side has its twin on the opposite one.
    centres = shared.points[outer_facets(shared.cells)].mean(axis=1) - shared.points.min(axis=0)
    assert set(Counter(map(tuple, np.round(centres, 9) % 1)).values()) == {2}


def test_a_period_of_two_cells_is_refused():
    with pytest.raises(InputError, match="three cells between its periodic sides"):
        start(adapt=True, epsilon=0.02, mesh_nodes=3, periodic=True, problem="bubbles")


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("domain", "epsilon", "exact"), [("disc", 0.005, np.pi), ("sphere", 0.02, 4 * np.pi), ("ball", 0.07, 4 * np.pi / 3)]
)
def test_new_nodes_lie_on_the_circle_or_the_sphere(domain, epsilon, exact):
    half = lambda x: (x[:, 0] > 0.3).astype(int)  # noqa: E731
    simulation = start(adapt=True, domain=domain, epsilon=epsilon, interface_cells=4, initial=half, max_steps=0)
    points, cells = simulation.points, simulation.cells
    on_boundary = cells if domain == "sphere" else outer_facets(cells)
    assert np.linalg.norm(points[on_boundary], axis=2) == pytest.approx(1, abs=1e-7)
    assert measures(points, cells).sum() == pytest.approx(exact, rel=10 * epsilon**2)


PLATE = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.5, 0, 0.3};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }
Mesh.MeshSizeMax = 0.2;
"""
BUILT_IN_KERNEL = """
Point(1) = {1, 0.5, 0, 0.1}; Point(2) = {1.3, 0.5, 0, 0.1}; Point(3) = {1, 0.8, 0, 0.1};
Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {3, 1};
Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};
Recombine Surface{1};
"""
CAP = """
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1, 0.5, Pi/2};
Mesh.MeshSizeMax = 0.25;
Mesh.ScalingFactor = 2;
"""


@pytest.mark.parametrize("script", [PLATE, BUILT_IN_KERNEL])
def test_new_nodes_lie_on_the_curves_of_a_script(script, tmp_path):
    (tmp_path / "shape.geo").write_text(script)
    layers = lambda x: (x[:, 1] > 0.6).astype(int)  # noqa: E731
    simulation = start(adapt=True, mesh=tmp_path / "shape.geo", epsilon=0.004, initial=layers, max_steps=0)
    x, y = simulation.points[np.unique(outer_facets(simulation.cells))].T
    is_on_line = np.isin(x.round(12), (0, 2) if script is PLATE else 1) | np.isin(
        y.round(12), (0, 1) if script is PLATE else 0.5
    )
    assert np.sum(~is_on_line) > 40
    assert np.hypot(x - 1, y - 0.5)[~is_on_line] == pytest.approx(0.3, abs=1e-7)


def test_new_nodes_lie_on_a_surface_and_on_the_curve_that_bounds_it(tmp_path):
    (tmp_path / "cap.geo").write_text(CAP)
    half = lambda x: (x[:, 0] > 0).astype(int)  # noqa: E731
    simulation = start(
        adapt=True, mesh=tmp_path / "cap.geo", epsilon=0.06, interface_cells=4, initial=half, max_steps=0
    )
    points = simulation.points[np.unique(outer_facets(simulation.cells))]
    is_on_base = np.abs(points[:, 2] - 2 * np.sin(0.5)) < 1e-7
    is_on_sphere = np.abs(np.linalg.norm(points, axis=1) - 2) < 1e-6
    assert np.all(is_on_base | is_on_sphere) and np.sum(is_on_base & is_on_sphere) > 2 * 2 * np.pi * np.cos(0.5) / 0.25


CLOSED_SPLINE = """
For k In {1:16}
  Point(k) = {Cos(k * Pi / 8), Sin(k * Pi / 8), 0, 0.05};
EndFor
Spline(1) = {1:16, 1}; Curve Loop(1) = {1}; Plane Surface(1) = {1};
"""
PARTITIONED = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.2; Mesh 2; PartitionMesh 2;'


@pytest.mark.parametrize(("script", "tolerance"), [(CLOSED_SPLINE, 1e-3), (PARTITIONED, 1e-7)])
def test_curves_whose_nearest_points_gmsh_does_not_find_are_followed_all_the_same(script, tolerance, tmp_path):
    (tmp_path / "round.geo").write_text(script)
    simulation = start(adapt=True, mesh=tmp_path / "round.geo", epsilon=0.002, initial=ball([1, 0], 0.3), max_steps=0)
    ends = simulation.points[outer_facets(simulation.cells)]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    assert np.linalg.norm(ends, axis=2) == pytest.approx(1, abs=tolerance) and lengths.max() < 0.01
    assert lengths.sum() == pytest.approx(2 * np.pi, rel=1e-3) and lengths.min() > 3e-4
