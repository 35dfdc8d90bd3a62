"""Temperatures and stored energies from arrays, voxels and meshes, against the functions that they were made of."""

import pickle
import warnings
from itertools import product

import h5py
import meshio
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from launch import start

from petsc_pdas import InputError
from petsc_pdas.io.fields import field_on_nodes, is_field, read_field
from petsc_pdas.mesh.box import Box

LOW, SIDES, CELLS = np.array([1.0, -2.0, 3.0]), np.array([2.0, 3.0, 1.0]), np.array([4, 3, 2])
BOUNDS = LOW, SIDES


def linear(x):
    return 900 + x @ [7.0, -11.0, 13.0][: x.shape[1]]


def inside(dim=3, n=200):
    return (LOW + SIDES * np.random.default_rng(0).random((n, 3)))[:, :dim]


def lattice(axes):
    """All points of a lattice, with x fastest."""
    return np.array(list(product(*axes[::-1])))[:, ::-1]


NODES = lattice([np.linspace(a, a + s, n + 1) for a, s, n in zip(LOW, SIDES, CELLS)])
CENTRES = lattice([a + s * (np.arange(n) + 0.5) / n for a, s, n in zip(LOW, SIDES, CELLS)])


def centre_of_voxel(x):
    return LOW + (np.floor((x - LOW) / SIDES * CELLS) + 0.5) * SIDES / CELLS


def text(values):
    return " ".join(map(str, np.ravel(values)))


def write_vti(path, arrays, place="CellData", low=LOW, sides=SIDES):
    extent = text([[0, n] for n in CELLS])
    data = "".join(
        f'<DataArray type="Float64" Name="{name}" NumberOfComponents="{values[0].size}" format="ascii">'
        f"{text(values)}</DataArray>"
        for name, values in arrays.items()
    )
    path.write_text(
        f'<VTKFile type="ImageData"><ImageData WholeExtent="{extent}" Origin="{text(low)}" '
        f'Spacing="{text(sides / CELLS)}"><Piece Extent="{extent}"><{place}>{data}</{place}></Piece></ImageData>'
        "</VTKFile>"
    )
    return str(path)


def bricks(axes):
    """The points and the quadrilaterals or hexahedra between these grid lines."""
    number = np.arange(np.prod([len(axis) for axis in axes])).reshape([len(axis) for axis in axes], order="F")
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = square if len(axes) == 2 else [(*corner, z) for z in (0, 1) for corner in square]
    cells = [number[tuple(slice(1, None) if up else slice(-1) for up in corner)].ravel("F") for corner in corners]
    return lattice(axes), np.transpose(cells)


def graded(dim=3, power=2.0, n=5):
    return bricks([a + s * np.linspace(0, 1, n) ** power for a, s in zip(LOW[:dim], SIDES)])


def temperature(given, bounds=BOUNDS, metres=1.0):
    return read_field(given, "temperature", bounds, metres)


@pytest.mark.parametrize("shape", [(3, 4), (2, 3, 4)])
@pytest.mark.parametrize("kind", ["array", "a.npy", "a.tif"])
def test_an_array_lies_as_the_same_array_of_labels_does(shape, kind, tmp_path):
    labels = np.arange(np.prod(shape)).reshape(shape)
    simulation = start(initial=labels, threshold="none", mesh_nodes=9)
    points, u = simulation.points, simulation.u
    is_pure = u.max(axis=1) == 1
    assert len(set(u[is_pure].argmax(axis=1))) == labels.size

    source = 500.0 + labels
    if kind == "a.npy":
        np.save(tmp_path / kind, source)
    elif kind == "a.tif":
        tifffile.imwrite(tmp_path / kind, source.astype("f4"), photometric="minisblack")
    source = source if kind == "array" else str(tmp_path / kind)
    assert is_field(source)
    field = temperature(source, (points.min(axis=0), np.ptp(points, axis=0)))
    assert field.times is None
    np.testing.assert_allclose(field.sample(0, points[is_pure]), 500 + u[is_pure].argmax(axis=1))


@pytest.mark.parametrize("place, where", [("CellData", CENTRES), ("PointData", NODES)])
def test_a_voxel_file_covers_the_domain_that_its_labels_give(place, where, tmp_path):
    file = write_vti(tmp_path / "a.vti", {"material": 1 * (where[:, 0] > 2.1), "T": linear(where)}, place)
    points = start(initial=file).points
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        field = temperature(file, (points.min(axis=0), np.ptp(points, axis=0)))
    x = inside()
    np.testing.assert_allclose(field.sample(0, x), linear(centre_of_voxel(x) if place == "CellData" else x))

    # The run's nodes are at the voxels' corners, where no voxel is preferred.
    np.testing.assert_allclose(field.sample(0, points), linear(np.clip(points, where.min(0), where.max(0))))


def test_legacy_vtk_and_dream3d_voxels(tmp_path):
    (tmp_path / "a.vtk").write_text(
        f"# vtk DataFile Version 3.0\nx\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS {text(CELLS + 1)}\n"
        f"ORIGIN {text(LOW)}\nSPACING {text(SIDES / CELLS)}\nCELL_DATA 24\nSCALARS heat double\n"
        f"LOOKUP_TABLE default\n{text(linear(CENTRES))}\n"
    )
    with h5py.File(tmp_path / "a.dream3d", "w") as file:
        image = file.create_group("DataStructure/Image")
        image.attrs.update(_DIMENSIONS=CELLS, _ORIGIN=1e3 * LOW, _SPACING=1e3 * SIDES / CELLS, Units=7)  # in mm
        image["CellData/heat"] = linear(CENTRES).reshape(2, 3, 4, 1)
    for source in ("a.vtk", "a.dream3d:heat"):
        values = temperature(f"{tmp_path}/{source}").sample(0, inside())
        np.testing.assert_allclose(values, linear(centre_of_voxel(inside())))
    with pytest.raises(InputError, match="does not say which array.*Image/CellData/heat"):
        temperature(f"{tmp_path}/a.dream3d")


def test_an_uneven_legacy_grid_is_read_as_a_mesh(tmp_path):
    axes = [a + s * np.array([0, 0.1, 1]) for a, s in zip(LOW, SIDES)]
    lines = "".join(f"{name}_COORDINATES 3 double\n{text(axis)}\n" for name, axis in zip("XYZ", axes))
    (tmp_path / "a.vtk").write_text(
        f"# vtk DataFile Version 3.0\nx\nASCII\nDATASET RECTILINEAR_GRID\nDIMENSIONS 3 3 3\n{lines}POINT_DATA 27\n"
        f"SCALARS T double 1\nLOOKUP_TABLE default\n{text(linear(lattice(axes)))}\n"
    )
    np.testing.assert_allclose(temperature(f"{tmp_path}/a.vtk").sample(0, inside()), linear(inside()))


@pytest.mark.parametrize("dim, shape", [(2, "quad"), (3, "hexahedron")])
@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_values_on_a_mesh(dim, shape, suffix, tmp_path):
    points, cells = graded(dim)
    blocks = [(shape, cells[:3]), ("line", cells[:2, :2]), (shape, cells[3:])]
    by_block = [linear(points[block].mean(axis=1)) for _, block in blocks]
    padded = np.pad(points, ((0, 0), (0, 3 - dim)))
    meshio.Mesh(padded, blocks, {"T": linear(points)}, {"e": by_block}).write(tmp_path / f"a.{suffix}")

    bounds = LOW[:dim], SIDES[:dim]
    x = np.r_[inside(dim), points]
    np.testing.assert_allclose(temperature(f"{tmp_path}/a.{suffix}", bounds).sample(0, x), linear(x))
    corners = points[cells]
    x = 0.5 * corners[:, 0] + 0.3 * corners[:, 1] + 0.2 * corners[:, -2]
    values = read_field(f"{tmp_path}/a.{suffix}:e", "stored energy", bounds, 1.0).sample(0, x)
    np.testing.assert_allclose(values, linear(corners.mean(axis=1)))


@given(st.sampled_from([2, 3]), st.floats(1, 4), st.integers(2, 9), st.booleans())
def test_nodal_values_are_exact_for_a_linear_field_on_any_graded_mesh(dim, power, n, is_box):
    mesh = Box([n] * dim, LOW[:dim], SIDES[:dim])
    if not is_box:
        mesh = mesh.to_explicit_mesh()
        mesh.points = LOW[:dim] + SIDES[:dim] * ((mesh.points - LOW[:dim]) / SIDES[:dim]) ** power
    field = pickle.loads(pickle.dumps(field_on_nodes(linear(mesh.points), "temperature", mesh)))
    for x in (inside(dim, 50), inside(dim, 50)[::-1], np.zeros((0, dim))):
        np.testing.assert_allclose(field.sample(0, x), linear(x), rtol=1e-5)  # A thin cell may stand in for the next.


def write_collection(path, entries):
    rows = "".join(f'<DataSet timestep="{time}" part="{part}" file="{name}"/>' for time, part, name in entries)
    path.write_text(f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>')
    return str(path)


def test_a_collection_may_have_pieces_and_change_its_mesh_and_is_read_lazily(tmp_path, monkeypatch):
    for time in (0, 2, 5):
        points, cells = graded(power=1 + time // 3)
        for part, half in enumerate(np.split(cells, 2)):
            mesh = meshio.Mesh(1e3 * points, [("hexahedron", half)], {"u": linear(points) + time})
            mesh.write(tmp_path / f"{time}_{part}.vtu")
    (tmp_path / "2.pvtu").write_text('<VTKFile><Piece Source="2_0.vtu"/><Piece Source="2_1.vtu"/></VTKFile>')
    (tmp_path / "9.vtu").write_text("cut off")
    parts = [(time, part, f"{time}_{part}.vtu") for time in (5, 0) for part in (0, 1)]
    write_collection(tmp_path / "a.pvd", [*parts, (2, 0, "2.pvtu"), (9, 0, "9.vtu")])

    monkeypatch.chdir(tmp_path)
    series = pickle.loads(pickle.dumps(temperature("a.pvd::C,mm,min")))
    monkeypatch.chdir("/")
    assert series.times.tolist() == [0, 120, 300, 540]
    for k, time in [(0, 0), (1, 2), (2, 5), (0, 0)]:
        np.testing.assert_allclose(series.sample(k, inside()), linear(inside()) + time + 273.15)
    with pytest.raises(InputError, match="a.pvd at 540 s is damaged"):
        series.sample(3, inside())


def test_stored_energy_is_the_last_of_a_series_and_a_time_comes_once(tmp_path):
    for name, value in ("a", 1e6), ("b", 2e6):
        write_vti(tmp_path / f"{name}.vti", {"stored_energy": np.full(24, value), "T": np.full(24, 300)})
    file = write_collection(tmp_path / "a.pvd", [(0, 0, "a.vti"), (1, 0, "b.vti")])
    field = read_field(file, "stored energy", BOUNDS, 1.0)
    assert field.times is None and field.sample(0, inside(n=1)) == pytest.approx(2e6)

    with pytest.raises(InputError, match="several files for the time 1"):
        temperature(write_collection(tmp_path / "a.pvd", [(1, 0, "a.vti"), (1, 0, "b.vti")]))
    with pytest.raises(InputError, match="c.vti does not exist"):
        temperature(write_collection(tmp_path / "a.pvd", [(0, 0, "a.vti"), (1, 0, "c.vti")]))


@pytest.mark.parametrize(
    "what, name, naming, expected",
    [
        *[("temperature", name, "", 500) for name in ("T", "f", "f_12", "c", "Temperature [K]", "NT11")],
        *[("temperature", name, "", 773.15) for name in ("T (°C)", "T_C", "temp_degC", "TemperatureCelsius")],
        *[("temperature", name, "", 773.15) for name in ("Temperature / C", "T/C")],
        ("temperature", "phase/mechanical/T / K", ":T", 500),
        ("stored energy", "phase/stored_energy / J/m³", "", 500),
        ("temperature", "T (F)", "", 533.15),
        ("temperature", "T_f", "::K", 500),
        ("temperature", "a:b", ":a:b", 500),
        ("stored energy", "stored energy (MJ/m3)", "", 5e8),
        ("stored energy", "E_kJ/m3", "", 5e5),
        ("stored energy", "w", ":w:MPa", 5e8),
    ],
)
def test_units_in_names(what, name, naming, expected, tmp_path):
    file = write_vti(tmp_path / "a.vti", {name: np.full(24, 500), "material": np.ones(24), "v": CENTRES})
    assert read_field(file + naming, what, BOUNDS, 1.0).sample(0, inside(n=1)) == pytest.approx(expected)


GOOD = np.full(24, 500.0)


@pytest.mark.parametrize(
    "what, arrays, naming, message",
    [
        ("temperature", {"a": GOOD, "b": GOOD}, "", "does not say which array.*It has a, b"),
        ("temperature", {"T": GOOD, "temperature": GOOD}, "", "does not say which array"),
        ("temperature", {"material": GOOD}, "", "does not say which array"),
        ("temperature", {"stored_energy / J/m³": GOOD}, "", "does not say which array"),
        ("temperature", {"T": GOOD}, ":C", "no array 'C'.*NAME:UNIT"),
        ("temperature", {"T": CENTRES, "a": GOOD}, "", "3 components"),
        ("temperature", {"T": np.r_[GOOD[1:], np.nan]}, "", "1 of its 24 values are NaN"),
        ("temperature", {"T": 0 * GOOD}, "", "must be positive"),
        ("temperature", {"T_f": GOOD}, "", "unit in doubt"),
        ("temperature", {"T (eV)": GOOD}, "", "unit in doubt"),
        ("stored energy", {"T": GOOD}, "", "does not say which array"),
        ("stored energy", {"e": -GOOD}, "", "may not be negative"),
        ("stored energy", {"stored J/mol": GOOD}, "", "unit in doubt"),
        ("stored energy", {"rho": 1e12 * GOOD}, "", "does not look like a stored energy"),
        ("stored energy", {"e": GOOD / 100}, "", "does not look like a stored energy"),
    ],
)
def test_doubtful_arrays_are_refused(what, arrays, naming, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_field(write_vti(tmp_path / "a.vti", arrays) + naming, what, BOUNDS, 1.0)


def test_a_file_must_cover_the_domain_in_a_clear_unit(tmp_path):
    file = write_vti(tmp_path / "a.vti", {"T": linear(CENTRES)})
    small = 1e-6 * LOW, 1e-6 * SIDES
    expected = linear(centre_of_voxel(inside()))
    np.testing.assert_allclose(temperature(file, small, 1e-6).sample(0, 1e-6 * inside()), expected)
    np.testing.assert_allclose(temperature(f"{file}::um", small, 1e-3).sample(0, 1e-6 * inside()), expected)
    with pytest.warns(UserWarning, match="moved onto the domain"):
        moved = temperature(file, (-SIDES / 2, SIDES))
    np.testing.assert_allclose(moved.sample(0, inside() - LOW - SIDES / 2), expected)

    speck = CENTRES[5], 1e-6 * SIDES
    assert temperature(f"{file}::m", speck).sample(0, CENTRES[5:6]) == pytest.approx(linear(CENTRES)[5])
    for bounds, message in [
        (speck, "names no unit of length"),
        ((LOW, 1.01 * SIDES), "does not cover"),
        ((LOW - 1, SIDES / 2), "does not cover"),
        ((LOW[:2], SIDES[:2]), "is a 3D field, but the mesh lies in 2D"),
    ]:
        with pytest.raises(InputError, match=message):
            temperature(file, bounds)


def test_a_hole_in_the_mesh_is_an_error(tmp_path):
    points, cells = graded(power=1)
    meshio.Mesh(points, [("hexahedron", cells[1:])], {"T": linear(points)}).write(tmp_path / "a.vtu")
    with pytest.raises(InputError, match=r"does not cover the domain at \(1, -2, 3\)"):
        temperature(f"{tmp_path}/a.vtu").sample(0, points[::-1])


def test_images_of_other_proportions_or_sizes(tmp_path):
    bounds = np.zeros(2), np.array([4e-6, 2e-6])
    with pytest.warns(UserWarning, match="stretched by 4 : 1"):
        temperature(np.ones((8, 4)), bounds)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for shape in (4, 8), (5, 9), (1, 7):
            temperature(np.ones(shape), bounds)

    file = tmp_path / "a.tif"
    tifffile.imwrite(file, np.full((4, 8), 700, "f4"), imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    assert temperature(str(file), bounds).sample(0, bounds[1][None]) == 700
    with pytest.raises(InputError, match="measures 4e-06 × 2e-06 m"):
        temperature(str(file), (bounds[0], bounds[1] / 2))


def test_what_is_a_field(tmp_path):
    np.save(tmp_path / "list.npy", np.ones(5))
    assert all(map(is_field, ["a.vti", "a.VTU:T:C", "a.pvd", [[1, 2, 3], [4, 5, 6]]]))
    others = [None, 900, "900", "0:300,60.5:900", "log.csv:time=1:min", "f.py:T", {0: 300}, [1, 2], [[1], [2, 3]], len]
    assert not any(map(is_field, [*others, f"{tmp_path}/list.npy", "missing.npy"]))
    with pytest.raises(InputError, match="the file missing.vti does not exist"):
        temperature("missing.vti:T")


def test_an_upright_layer_warns_of_its_orientations(tmp_path):
    first = start(problem="voronoi", phases=3, mesh_nodes=21, orientations="random", max_steps=0)
    first.export(tmp_path / "a.vti")
    text = (tmp_path / "a.vti").read_text()
    (tmp_path / "a.vti").write_text(text.replace("0 20 0 20 0 1", "0 20 0 1 0 20"))
    with pytest.warns(UserWarning, match="its z is the run's y"):
        start(initial=tmp_path / "a.vti")
