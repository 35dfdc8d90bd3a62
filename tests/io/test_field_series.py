"""The results of DAMASK, FEniCSx, meshio and MOOSE, written here in their layouts from known functions."""

import pickle

import h5py
import meshio
import numpy as np
import pytest
import yaml
from scipy.io import netcdf_file
from scipy.spatial.transform import Rotation
from test_fields import BOUNDS, CELLS, CENTRES, LOW, NODES, SIDES, graded, inside, linear, temperature, text, write_vti

from petsc_pdas import InputError
from petsc_pdas.io.fields import read_field
from petsc_pdas.io.voxels.damask_result import read_result_grains, read_result_orientations

TIMES = [0.0, 1.5, 4.0]


def assert_is_the_series(source, bounds=BOUNDS):
    series = pickle.loads(pickle.dumps(temperature(str(source), bounds)))
    assert series.times.tolist() == TIMES
    x = inside(len(bounds[0]))
    for k, time in enumerate(TIMES):
        np.testing.assert_allclose(series.sample(k, x), linear(x) + time)


@pytest.mark.parametrize("data_format, is_mixed", [("HDF", False), ("XML", True)])
def test_a_series_of_meshio(data_format, is_mixed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, quads = graded(2)
    halves = np.r_[quads[5:, :3], quads[5:, [0, 2, 3]]]
    with meshio.xdmf.TimeSeriesWriter("a.xdmf", data_format) as writer:
        writer.write_points_cells(points, [("quad", quads[:5]), ("triangle", halves)] if is_mixed else {"quad": quads})
        for time in TIMES:
            writer.write_data(time, point_data={"u": linear(points) + time, "flux": points})
    assert_is_the_series("a.xdmf", (LOW[:2], SIDES[:2]))


def test_a_series_of_fenicsx_has_a_collection_for_each_function(tmp_path):
    points, cells = graded()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"x": points, "cells": cells} | {f"T{time}": linear(points)[:, None] + time for time in TIMES})
        file.update({f"q{time}": np.ones((len(points), 1)) for time in TIMES})

    def item(name, columns):
        return f'<DataItem Dimensions="{len(points)} {columns}" Format="HDF">a.h5:/{name}</DataItem>'

    pointer = "xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry])"
    collections = "".join(
        f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">'
        + "".join(
            f'<Grid Name="{name}" GridType="Uniform"><xi:include xpointer="{pointer}"/><Time Value="{time}"/>'
            f'<Attribute Name="{name}" Center="Node">{item(f"{name}{time}", 1)}</Attribute></Grid>'
            for time in TIMES
        )
        + "</Grid>"
        for name in "qT"
    )
    (tmp_path / "a.xdmf").write_text(
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain><Grid Name="mesh" GridType="Uniform">'
        f'<Topology TopologyType="Hexahedron">{item("cells", 8)}</Topology><Geometry GeometryType="XYZ">'
        f"{item('x', 3)}</Geometry></Grid>{collections}</Domain></Xdmf>"
    )
    assert_is_the_series(tmp_path / "a.xdmf")
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match="keeps its data in a.h5, which does not exist"):
        temperature(f"{tmp_path}/a.xdmf")


def test_a_single_xdmf_with_values_on_its_cells(tmp_path):
    points, cells = graded()
    centres = points[cells].mean(axis=1)
    meshio.Mesh(points, {"hexahedron": cells}, cell_data={"T": [linear(centres)]}).write(tmp_path / "a.xdmf")
    field = temperature(f"{tmp_path}/a.xdmf")
    assert field.times is None
    np.testing.assert_allclose(field.sample(0, centres), linear(centres))


def write_exodus(path, times, power, is_hdf5):
    points, cells = graded(power=power)
    times = np.array(times)
    arrays = {f"coord{axis}": x for axis, x in zip("xyz", points.T)} | {
        "time_whole": times,
        "name_nod_var": np.array([b"flux", b"temp"], "S33").view("S1").reshape(2, -1),
        "name_elem_var": np.array([b"stored_energy"], "S33").view("S1").reshape(1, -1),
        "vals_nod_var1": np.zeros((len(times), len(points))),
        "vals_nod_var2": linear(points) + times[:, None],
    }
    for number, block in enumerate(np.split(cells, 16), 1):
        arrays[f"connect{number}"] = block.astype("i4") + 1
        arrays[f"vals_elem_var1eb{number}"] = linear(points[block].mean(axis=1)) * times[:, None]

    with h5py.File(path, "w") if is_hdf5 else netcdf_file(path, "w", version=2) as file:
        for name, array in sorted(arrays.items()):
            if is_hdf5:
                file.create_dataset(name, data=array).attrs["elem_type"] = np.bytes_("HEX8")
                continue
            for size in array.shape:
                if f"n{size}" not in file.dimensions:
                    file.createDimension(f"n{size}", size)
            variable = file.createVariable(name, array.dtype, [f"n{size}" for size in array.shape])
            variable[:] = array
            variable.elem_type = "HEX8"
    return points[cells].mean(axis=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_hdf5", [False, True])
def test_exodus_goes_on_in_another_file_when_the_mesh_changes(is_hdf5, tmp_path):
    write_exodus(tmp_path / "a.e", TIMES[:2], 1, is_hdf5)
    centres = write_exodus(tmp_path / "a.e-s002", TIMES[2:], 2, is_hdf5)
    assert_is_the_series(tmp_path / "a.e")
    np.testing.assert_allclose(stored_energy(tmp_path / "a.e").sample(0, centres), 4 * linear(centres))


def stored_energy(source):
    return read_field(str(source), "stored energy", BOUNDS, 1.0)


# Grains 0 and 1 are of the phase A, and grain 3 of B. Both are elastically isotropic unless a test says otherwise.
GRAIN = np.random.default_rng(1).choice([0, 1, 3], len(CENTRES))
IN_B = GRAIN == 3
DENSITY = 1e14 * np.random.default_rng(2).random((len(CENTRES), 5))
TURNS = np.radians([10, 20, 0, 40])  # about z


def about_z(angles):
    return np.cos(angles / 2)[:, None] * [1, 0, 0, 0] + np.sin(angles / 2)[:, None] * [0, 0, 0, 1]


def write_damask(path, elastic=None, stretch=1.0, **plastic_in_b):
    def phase(elastic, plastic):
        law = {"type": "dislotwin", "N_sl": [2, 3], "b_sl": [2e-10, 3e-10]}
        return {"lattice": "cF", "mechanical": {"elastic": elastic, "plastic": law | plastic}}

    isotropic = {"C_11": "200.0e9", "C_12": "100.0e9", "C_44": "50.0e9"}
    material = {
        "phase": {"A": phase(isotropic, {}), "B": phase(elastic or isotropic, plastic_in_b)},
        "material": [{"constituents": [{"phase": name, "O": [1, 0, 0, 0]}]} for name in "AAAB"],
    }
    write_vti(path, {"material": GRAIN})
    inputs = {"material configuration": yaml.dump(material), "geometry definition (grid solver)": path.read_text()}

    with h5py.File(path, "w") as file:
        file.attrs.update(DADF5_version_major=1, DADF5_version_minor=0)
        file.create_group("geometry").attrs.update(cells=CELLS, size=SIDES, origin=LOW)
        for k, (description, content) in enumerate(inputs.items()):
            file.create_dataset(f"setup/{k}", data=np.array([content.encode()])).attrs["description"] = description

        # The rows of a phase are in the reverse order of its voxels.
        voxels = {"A": np.flatnonzero(~IN_B)[::-1], "B": np.flatnonzero(IN_B)[::-1]}
        cell_to = np.zeros(len(GRAIN), [("label", "S2"), ("entry", "i8")])
        for name, rows in voxels.items():
            cell_to[rows] = [(name, entry) for entry in range(len(rows))]
        file["cell_to/phase"] = cell_to[:, None]
        file["cell_to/homogenization"] = np.array([("SX", entry) for entry in range(len(GRAIN))], cell_to.dtype)

        for number, time in zip((0, 9, 10), TIMES):
            increment = file.create_group(f"increment_{number}")
            increment.attrs["t/s"] = time
            increment["geometry/u_n"] = NODES * [0, stretch - 1, 0]
            increment["homogenization/SX/thermal/T"] = linear(CENTRES) + time
            for name, rows in voxels.items():
                increment[f"phase/{name}/thermal/T"] = linear(CENTRES)[rows] + time
                mechanical = increment.create_group(f"phase/{name}/mechanical")
                mechanical.update(rho_mob=DENSITY[rows] * time / 16, rho_dip=DENSITY[rows] * time * 3 / 16)
                mechanical["O"] = about_z(TURNS[GRAIN[rows]] * time / 4 + np.pi / 2 * (rows % 2))
                mechanical.create_dataset("w", data=linear(CENTRES)[rows] * time).attrs["unit"] = "kJ/m³"
    return path


def test_damask_temperatures_and_named_datasets(tmp_path):
    file = write_damask(tmp_path / "a.hdf5")
    for source in (f"{file}", f"{file}:phase/thermal/T"):
        series = pickle.loads(pickle.dumps(temperature(source)))
        assert series.times.tolist() == TIMES
        np.testing.assert_allclose(series.sample(1, CENTRES), linear(CENTRES) + 1.5)
    np.testing.assert_allclose(stored_energy(f"{file}:w").sample(0, CENTRES), 4e3 * linear(CENTRES))

    with pytest.raises(InputError, match="is in kJ/m³, which is no unit of temperature"):
        temperature(f"{file}:w")
    with h5py.File(file, "a") as result:
        del result["increment_10/phase/B/mechanical/w"]
    with pytest.raises(InputError, match="has no mechanical/w for the phase B"):
        stored_energy(f"{file}:w")


def average_shear_modulus(constants, bound):
    """The average of C₁₂₁₂ or of S₁₂₁₂ over the rotations of an icosahedron, which is exact for a tensor of rank 4."""
    c11, c12, c44 = (constants[f"C_{key}"] for key in (11, 12, 44))
    c13, c33, c66 = (constants["C_13"], constants["C_33"], (c11 - c12) / 2) if "C_33" in constants else (c12, c11, c44)
    mandel = np.diag([0, 0, 0, 2 * c44, 2 * c44, 2 * c66])
    mandel[:3, :3] = [[c11, c12, c13], [c12, c11, c13], [c13, c13, c33]]

    turns = Rotation.create_group("I").as_matrix()
    shears = turns @ np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) @ turns.transpose(0, 2, 1) / 2**0.5
    shears = shears[:, [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * np.sqrt([1, 1, 1, 2, 2, 2])
    power = 1 if bound == "isostrain" else -1
    return np.mean(np.sum(shears @ np.linalg.matrix_power(mandel, power) * shears, axis=1)) ** power / 2


NICKEL = {"C_11": 246e9, "C_12": 147e9, "C_44": 125e9}
TITANIUM = {"C_11": 162e9, "C_12": 92e9, "C_13": 69e9, "C_33": 181e9, "C_44": 47e9}


@pytest.mark.parametrize("constants", [NICKEL, TITANIUM])
@pytest.mark.parametrize("bound", ["isostrain", "isostress"])
def test_the_energy_of_dislocations(constants, bound, tmp_path):
    field = stored_energy(write_damask(tmp_path / "a.hdf5", constants, isotropic_bound=bound))
    modulus = np.where(IN_B, average_shear_modulus(constants, bound), 50e9)
    expected = modulus / 2 * (4e-20 * DENSITY[:, :2].sum(axis=1) + 9e-20 * DENSITY[:, 2:].sum(axis=1))
    np.testing.assert_allclose(field.sample(0, CENTRES), expected)


def test_one_burgers_vector_serves_all_families(tmp_path):
    field = stored_energy(write_damask(tmp_path / "a.hdf5", b_sl=2e-10))
    np.testing.assert_allclose(field.sample(0, CENTRES)[IN_B], 25e9 * 4e-20 * DENSITY[IN_B].sum(axis=1))


def test_phases_without_dislocations(tmp_path):
    with pytest.warns(UserWarning, match="phase B .* is elastic"):
        field = stored_energy(write_damask(tmp_path / "a.hdf5", type="none"))
    np.testing.assert_array_equal(field.sample(0, CENTRES) == 0, IN_B)
    for law, cause in ("phenopowerlaw", "follows phenopowerlaw"), ("nonlocal", "lacks the output rho_u_ed_pos"):
        with pytest.raises(InputError, match=f"phase B {cause}.*add_calculation"):
            stored_energy(write_damask(tmp_path / "a.hdf5", type=law))


def test_the_grains_of_a_result_have_their_last_orientations(tmp_path):
    file = write_damask(tmp_path / "a.hdf5", stretch=0.7)
    with pytest.warns(UserWarning, match="strained by 30%"):
        voxels = read_result_grains(file, None)
    assert text(voxels.labels.ravel("F").astype(int)) == text(GRAIN) and np.allclose(voxels.origin, LOW)

    orientations = read_result_orientations(file, None, None)
    assert orientations.crystal == "cubic" and orientations.ids == list("0123")
    angles = 2 * np.arctan2(orientations.values[:, 3], orientations.values[:, 0])
    np.testing.assert_allclose(np.exp(4j * angles), np.exp(4j * TURNS), atol=1e-12)


def test_other_hdf5_files_are_refused(tmp_path):
    file = write_damask(tmp_path / "a.hdf5")
    with h5py.File(file, "a") as result:
        del result["geometry"].attrs["cells"]
    with pytest.raises(InputError, match="not from DAMASK's grid solver"):
        stored_energy(file)
    file.write_bytes(file.read_bytes()[:3000])
    with pytest.raises(InputError, match="a.hdf5 is damaged"):
        stored_energy(file)
    h5py.File(file, "w").close()
    with pytest.raises(InputError, match="no result of DAMASK"):
        stored_energy(file)
