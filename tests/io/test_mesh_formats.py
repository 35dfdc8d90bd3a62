"""gmsh scripts, Abaqus and Neper files, solids that are split, and what meshio loses."""

import re
import sys
import warnings

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import start
from mesh_files import made_by_gmsh, msh, read

from petsc_pdas import InputError
from petsc_pdas.io.meshes.read import read_mesh
from petsc_pdas.mesh.clean import CellBlock, clean_mesh

OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.2; Rectangle(1) = {0, 0, 0, 1, 1};'
TWO = """Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 3, 1}; Coherence;
    Physical Surface("a", 5) = {1}; Physical Surface("b", 9) = {2}; Physical Curve("wall") = {1};"""
SQUARE = "*Node\n9, 0, 0\n4, 1., 0\n** a comment\n7, 1, 1\n2, 0, 1\n*Element, type=CPE3\n5, 9, 4, 7\n3, 9,\n7, 2\n"
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])


def areas(mesh):
    return {name: round(mesh.cell_measures[cells].sum(), 9) for name, cells in mesh.groups.items()}


@pytest.mark.filterwarnings("ignore:.*in no physical group")
@pytest.mark.parametrize(
    "more, area",
    [
        ('Rectangle(2) = {2, 0, 0, 1, 1}; Physical Surface("a") = {1};', 1),
        ('Physical Curve("wall") = {1};', 1),
        ("Mesh.ScalingFactor = 0.001;", 1e-6),
        ("Mesh 2;\nExit;", 1),
    ],
)
def test_a_script_gives_what_gmsh_would_save(more, area, tmp_path):
    assert read(tmp_path, f"{OCC}\n{more}\n", "a.geo").lumped_mass.sum() == pytest.approx(area)


def test_a_script_cannot_end_the_program(tmp_path):
    with pytest.raises(InputError, match="Exit"):
        read(tmp_path, f"{OCC}\nExit;\nMesh 2;\n", "a.geo")


@pytest.mark.parametrize("other", ["Disk(2) = {0.5, 0.5, 0, 0.25};", "Rectangle(2) = {1, 0.213, 0, 1, 0.52};"])
def test_parts_that_are_not_merged_are_announced(other, tmp_path):
    with pytest.warns(UserWarning, match="not merged.*BooleanFragments"):
        read(tmp_path, f"{OCC}{other}\n", "a.geo")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read(tmp_path, f"{OCC}{other} Coherence;\n", "a.geo")


def test_so_is_a_seam_that_is_joined_only_at_its_ends(tmp_path):
    nodes = {1: (0, 0), 2: (0, 2), 3: (-1, 1), 4: (1, 1), 5: (0, 1), 6: (0, 1)}
    with pytest.warns(UserWarning, match="not merged"):
        read(tmp_path, msh(nodes, [(2, 1, 1, 5, 3), (2, 1, 5, 2, 3), (2, 2, 1, 6, 4), (2, 2, 6, 2, 4)]))


@pytest.mark.parametrize("suffix", ["msh", "inp", "med", "vtk"])
def test_gmshs_exports_keep_their_groups(suffix, tmp_path):
    """Its VTK files have the groups' numbers, and no names."""
    mesh = read_mesh(made_by_gmsh(tmp_path, TWO, name=f"s.{suffix}"), groups=True)
    assert areas(mesh) == ({"5": 1, "9": 3} if suffix == "vtk" else {"a": 1, "b": 3})


def test_abaqus_nodes_come_by_number_and_sets_are_groups(tmp_path):
    sets = "*Elset, elset=a, generate\n4, 5\n*ELSET, ELSET=c\n3,\n*Elset, elset=b\nc\n*Elset, elset=_s, internal\n5\n"
    (tmp_path / "sets.inp").write_text(sets)
    mesh = read(tmp_path, SQUARE + "*Include, input=sets.inp\n", "a.inp")
    assert mesh.points.tolist() == [[0, 1], [1, 0], [1, 1], [0, 0]]
    assert {name: cells.tolist() for name, cells in mesh.groups.items()} == {"a": [0], "c": [1], "b": [1]}


def test_abaqus_instances_are_placed(tmp_path):
    instances = "*Instance, name=one, part=P\n*End Instance\n*Instance, name=two, part=p\n2, 0, 0\n0,0,0, 0,0,1, 90\n"
    mesh = read(tmp_path, f"*Part, name=P\n{SQUARE}*End Part\n*Assembly\n{instances}*End Instance\n", "a.inp")
    assert areas(mesh) == {"one": 1, "two": 1}
    np.testing.assert_allclose(mesh.points[4:], [[-1, 2], [0, 3], [-1, 3], [0, 2]], atol=1e-12)


def test_nepers_periodicity_and_names_are_kept(tmp_path):
    more = "$Periodicity\n2\n7 10 1 0 0\n300 2 1 0 0\n$EndPeriodicity\n"
    mesh = read(tmp_path, msh() + more + "$PhysicalNames\n2\n2 1 face1\n2 2 face2\n$EndPhysicalNames\n")
    assert list(mesh.groups) == ["face1", "face2"] and mesh.site.tolist() == [0, 1, 1, 0]


@pytest.mark.filterwarnings("ignore:.*split into tetrahedra")
@given(st.integers(0, 10**6))
def test_hexahedra_are_split_conformingly_whatever_their_numbering(seed):
    rng, corners = np.random.default_rng(seed), np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    lattice, tags = np.indices((4, 3, 3)).reshape(3, -1).T, rng.permutation(36)
    steps = np.array([[*corner, z] for z in (0, 1) for corner in corners])
    cells = tags[(np.indices((3, 2, 2)).reshape(3, -1).T[:, None] + steps) @ [9, 3, 1]]
    block = CellBlock("hexahedron", 3, cells, {"first": [0]})
    mesh = clean_mesh("a", tags, lattice.astype(float), [block], np.zeros((0, 2), dtype=int))
    faces = np.sort(mesh.cells[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]], axis=2).reshape(-1, 3)
    assert np.bincount(np.unique(faces, axis=0, return_counts=True)[1]).tolist() == [0, 64, (72 * 4 - 64) // 2]
    assert mesh.lumped_mass.sum() == pytest.approx(12) and areas(mesh) == {"first": 1}


def test_prisms_are_split(tmp_path):
    script = "Rectangle(1) = {0, 0, 0, 1, 1}; Extrude {0, 0, 2} { Surface{1}; Layers{2}; Recombine; }"
    with pytest.warns(UserWarning, match="prism is split"):
        assert read_mesh(made_by_gmsh(tmp_path, script, 3)).lumped_mass.sum() == pytest.approx(2)


def test_an_array_on_the_cells_gives_the_groups(tmp_path):
    data = {"quality": [[0.5, 0.7]], "region": [[4, 8]]}
    meshio.write_points_cells(tmp_path / "a.vtu", POINTS, {"triangle": [[0, 1, 2], [0, 2, 3]]}, cell_data=data)
    simulation = start(mesh=tmp_path / "a.vtu", initial="groups")
    assert simulation.names == ["4", "8"] and simulation.u[[1, 3]].tolist() == [[1, 0], [0, 1]]


def test_obj_with_normals_and_groups(tmp_path):
    text = "".join(f"v {x} {y} {z}\n" for x, y, z in POINTS)
    text += "vn 0 0 1\ng a\nf 1//1 2//1 3//1\ng b\nf 1//1 3//1 4//1\n"
    (tmp_path / "a.obj").write_text(text)
    assert areas(read_mesh(tmp_path / "a.obj", groups=True)) == {"a": 0.5, "b": 0.5}


def test_nastran_nodes_come_by_number(tmp_path):
    cards = "BEGIN BULK\nGRID,9,,0.,0.,0.\nGRID,4,,1.,0.,0.\nGRID,7,,1.,1.,0.\nCTRIA3,1,1,9,4,7\nENDDATA\n"
    assert read(tmp_path, cards, "a.bdf").points.tolist() == [[1, 0], [1, 1], [0, 0]]


def test_files_that_would_lose_a_part_are_refused(tmp_path):
    meshio.write_points_cells(tmp_path / "a.vtu", POINTS, {"triangle": [[0, 1, 2]]})
    pieces = re.sub(r"(?s)<Piece.*</Piece>", r"\g<0>\g<0>", (tmp_path / "a.vtu").read_text())
    for name, text, cause in [
        ("a.vtu", pieces, "lists 2 cells, but only 1"),
        ("a.inp", SQUARE + "*Ngen\n1, 5\n", "ngen"),
        ("a.inp", SQUARE.replace("CPE3", "U1"), "type U1"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf -3 -2 -1\n", "relative"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(tmp_path, text, name)


def test_exodus_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match="pip install netCDF4"):
        read(tmp_path, "CDF", "a.exo")


def test_the_last_statement_of_a_script_counts_without_a_newline(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;\n'
    (tmp_path / "two.geo").write_text(script + 'Physical Surface("a") = {1}; Physical Surface("b") = {2};')
    assert list(read_mesh(tmp_path / "two.geo", groups=True).groups) == ["a", "b"]
