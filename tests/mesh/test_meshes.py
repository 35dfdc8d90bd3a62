"""Meshes as people save them."""

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT
from mesh_files import SQUARE, made_by_gmsh, msh, read
from mpi4py import MPI
from reference import p1_matrices

from petsc_pdas import InputError, Simulation
from petsc_pdas.app.problem.meshes import build_grid, build_unstructured_square
from petsc_pdas.io.meshes.read import read_mesh
from petsc_pdas.mesh.assemble import assemble_stiffness_rows
from petsc_pdas.mesh.mesh import Mesh


@given(st.integers(1, 3), st.integers(0, 2), st.integers(0, 10**6), st.integers(-9, 3))
def test_assembly_matches_the_cell_by_cell_formula(dim, extra, seed, exponent):
    rng, box = np.random.default_rng(seed), build_grid(3, [1.0] * dim)
    points = np.pad(box.points, ((0, 0), (0, min(extra, 3 - dim))))
    mesh = Mesh((points + rng.uniform(-0.1, 0.1, points.shape)) * 10.0**exponent, rng.permuted(box.cells, axis=1))
    mass, stiffness = p1_matrices(mesh.points, mesh.cells)
    size = len(mass)
    assembled = assemble_stiffness_rows(mesh.points, mesh.cells, np.arange(size), range(size), size).toarray()
    np.testing.assert_allclose(mesh.lumped_mass, mass, rtol=1e-10)
    np.testing.assert_allclose(assembled, stiffness, atol=1e-10 * stiffness.max())


def test_built_in_meshes_are_those_of_their_scripts():
    for level, printed in ((1, 3765), (2, 14889)):
        built_in = build_unstructured_square(level)
        np.testing.assert_allclose(read_mesh(ROOT / f"meshes/mesh{level}.geo").points, built_in.points)
        assert len(built_in.points) == pytest.approx(printed, rel=0.02)
    cube = read_mesh(ROOT / "meshes/cube.geo")
    np.testing.assert_allclose(
        np.unique(cube.points.round(9), axis=0), np.unique(build_grid(21, [1] * 3).points.round(9), axis=0)
    )


@pytest.mark.parametrize(
    "content",
    [
        msh(),
        msh().replace("\n", "\r\n"),
        msh(before="$Comments\nby hand\n$EndComments\n"),
        msh().encode("utf-8-sig"),
        msh().encode("utf-16"),
        msh(cells=((2, 1, 10, 7, 300), (2, 2, 10, 2, 300), (2, 3, 300, 10, 7), (1, 4, 10, 7))),
    ],
    ids=["gapped tags", "CRLF", "comments", "BOM", "UTF-16", "cells listed twice"],
)
def test_nodes_come_in_the_order_of_their_tags(content, tmp_path):
    mesh = read(tmp_path, content)
    np.testing.assert_array_equal(mesh.points, [(0, 1), (1, 0), (0, 0), (1, 1)])
    np.testing.assert_allclose(mesh.lumped_mass, [1 / 6, 1 / 6, 1 / 3, 1 / 3])


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_formats_keep_groups_and_periodicity(version, binary, tmp_path):
    script = """Rectangle(1) = {0, 0, 0, 2, 1}; Physical Surface("α <phase>") = {1};
        Physical Curve(7) = {2, 4}; Periodic Curve{2} = {4} Translate{2, 0, 0};"""
    mesh = read_mesh(made_by_gmsh(tmp_path, script, MshFileVersion=version, Binary=binary))
    assert mesh.lumped_mass.sum() == pytest.approx(2)
    assert list(mesh.groups) == ["α <phase>"]
    assert len(mesh.points) - len(mesh.site_node) == np.sum(mesh.points[:, 0] == 2) > 2


@pytest.mark.parametrize(
    "script, dim, options, note",
    [
        ("Rectangle(1) = {0, 0, 0, 1, 1};", 2, {"ElementOrder": 3}, "first order"),
        ("Box(1) = {0, 0, 0, 1, 1, 1};", 3, {"ElementOrder": 2}, "first order"),
        ("Rectangle(1) = {0, 0, 0, 1, 1};", 2, {"RecombineAll": 1}, "split into two"),
        (
            "Rectangle(1) = {0, 0, 0, 0.5, 1}; Rectangle(2) = {0.5, 0, 0, 0.5, 1};",
            2,
            {},
            "unmerged duplicates",
        ),
    ],
)
def test_changes_and_doubts_are_noted(script, dim, options, note, tmp_path):
    with pytest.warns(UserWarning, match=note):
        assert read_mesh(made_by_gmsh(tmp_path, script, dim, **options)).lumped_mass.sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*quadrilateral")
@pytest.mark.parametrize("turn", range(4))
def test_a_dart_is_split_through_its_reflex_corner(turn, tmp_path):
    content = msh({1: (0, 0), 2: (2, 0), 3: (0.5, 0.5), 4: (0, 2)}, [(3, 1, *np.roll([1, 2, 3, 4], turn))])
    assert read(tmp_path, content).lumped_mass.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "content, cause",
    [
        (msh()[:-40], "truncated"),
        (msh().split("$Elements")[0], "no cells"),
        (msh(nodes={}), "no nodes"),
        (msh(cells=((2, 1, 10, 7, 300), (2, 1, 10, 300, 55))), "degenerate.*10, 300, 55"),
        (msh(cells=((2, 1, 10, 7, 999),)), "999"),
        (msh().replace("2.2 0 8", "4.1 1 4"), "32-bit"),
        ("", "not a gmsh mesh"),
    ],
)
def test_bad_files_name_the_cause(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_a_msh_file_is_never_run_as_a_script(tmp_path):
    script = f'Printf("ran") > "{tmp_path}/ran";\n'
    for content in (script, msh() + script):
        with pytest.raises(InputError):
            read(tmp_path, content)
    (tmp_path / "a.msh.opt").write_text(script)
    read(tmp_path, msh())
    assert not (tmp_path / "ran").exists()


def test_meshio_formats(tmp_path):
    box = build_grid(4, [1.0, 2.0])
    meshio.write_points_cells(tmp_path / "a.vtu", np.pad(box.points, ((0, 0), (0, 1))), {"triangle": box.cells})
    np.testing.assert_array_equal(read_mesh(tmp_path / "a.vtu").points, box.points)
    with pytest.raises(InputError, match="cannot be read"):
        read(tmp_path, "junk", "b.vtu")


@pytest.mark.any_ranks
def test_any_unit_of_length_gives_the_same_run(shared_path):
    box, results = build_grid(9, [1.0, 1.0]), []
    for unit in (1.0, 1e-9, 1e3):
        if MPI.COMM_WORLD.rank == 0:
            nodes = dict(enumerate((box.points * unit).tolist(), 1))
            (shared_path / "a.msh").write_text(msh(nodes, [(2, 1, *cell) for cell in box.cells + 1]))
        with Simulation(mesh=shared_path / "a.msh", problem="bubbles", max_steps=4) as simulation:
            history = simulation.run().history
            results.append(np.r_[simulation.u.ravel(), history["time"] / unit**2, history["energy"] / unit])
    np.testing.assert_allclose(results[1:], [results[0]] * 2, atol=1e-8)


@pytest.mark.any_ranks
def test_two_cells_and_separate_parts_run(shared_path):
    nodes = SQUARE | {55: (3, 0), 56: (4, 0), 57: (3, 1)}
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "a.msh").write_text(msh(nodes, ((2, 1, 10, 7, 300), (2, 2, 55, 56, 57))))
    with Simulation(mesh=shared_path / "a.msh", initial="groups", epsilon=0.5, max_steps=3) as simulation:
        np.testing.assert_allclose(simulation.run().u, np.eye(2)[[0, 0, 1, 1, 1, 0]], atol=1e-9)


def test_a_disc_that_gmsh_leaves_empty_is_refined_from_a_coarser_one(monkeypatch):
    """That happens from about 1,900 nodes across, which would take minutes."""
    from petsc_pdas.app.problem import meshes

    generate = meshes._generate_mesh
    monkeypatch.setattr(meshes, "_generate_mesh", lambda gmsh, dim, size: generate(gmsh, 1 + (size > 0.07), size))
    disc = meshes.build_round_domain("disc", 101, None)
    assert disc.spacing == pytest.approx(0.02, rel=0.05) and disc.measure == pytest.approx(np.pi, rel=1e-4)
