"""The voxel files of Neper, DAMASK, SPPARKS, DREAM.3D and VTK, and files that are not read."""

import base64
import zlib

import h5py
import numpy as np
import pytest
from launch import start

from petsc_pdas import InputError

GRAINS = np.full((4, 3, 2), 7, dtype="<i4")  # by x, y and z
GRAINS[:2, :1, 1:] = 12
IN_FILE = GRAINS.ravel(order="F")
SPACING, ORIGIN = np.array([0.8, 0.8, 1.6]), np.array([1.0, -2.0, 3.0])


def assert_is_the_sample(path, **more):
    simulation = start(initial=path, **more)
    x = ((simulation.points - ORIGIN) / SPACING).round(9)
    assert simulation.names == ["7", "12"] and (x.min(axis=0).tolist(), x.max(axis=0).tolist()) == ([0] * 3, [4, 3, 2])
    np.testing.assert_allclose(simulation.volumes, [22 / 24, 2 / 24], atol=1e-13)
    np.testing.assert_array_equal(simulation.u[:, 1] == 1, (x[:, 0] < 2) & (x[:, 1] < 1) & (x[:, 2] > 1))


@pytest.mark.parametrize("kind, dtype", [("ascii", None), ("binary8", "u1"), ("binary16_big", ">u2"), ("file", "<u4")])
def test_tesr(kind, dtype, tmp_path):
    cells = 1 + (IN_FILE == 12)
    data = " ".join(map(str, cells)).encode() if kind == "ascii" else cells.astype(dtype).tobytes()
    if kind == "file":
        (tmp_path / "a.raw").write_bytes(data)
        kind, data = "binary32", b"  *file a.raw"
    head = "***tesr\n **format\n 2.2\n **general\n 3\n 4 3 2\n 0.8 0.8 1.6\n *origin\n 1 -2 3\n"
    head += " **cell\n 2\n *id\n 7 12\n"
    (tmp_path / "a.tesr").write_bytes(f"{head} **data\n {kind}\n".encode() + data + b"\n***end\n")
    assert_is_the_sample(tmp_path / "a.tesr")


def vti(array, name="material", more="", after=b"", points=False):
    extent, origin = ("0 3 0 2 0 1", ORIGIN + SPACING / 2) if points else ("0 4 0 3 0 2", ORIGIN)
    place, origin = "PointData" if points else "CellData", " ".join(map(str, origin))
    other = f'<DataArray type="Int32" Name="other" format="ascii">{"1 " * 24}</DataArray>'
    text = f"""<?xml version="1.0"?><VTKFile type="ImageData" byte_order="LittleEndian" {more}>
        <ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="0.8 0.8 1.6"><Piece Extent="{extent}"><{place}>
        {other}<DataArray type="Int32" Name="{name}" {array}</DataArray></{place}></Piece></ImageData>"""
    return text.encode() + after + b"</VTKFile>"


def in_base64(*parts):
    return b"".join(base64.b64encode(bytes(part)) for part in parts).decode()


ASCII, RAW = f'format="ascii">{" ".join(map(str, IN_FILE))}', np.array([96], "<u4").tobytes() + IN_FILE.tobytes()
BLOCKS = [zlib.compress(part.tobytes()) for part in np.split(IN_FILE, 2)]
ZIPPED = in_base64(np.array([2, 48, 0, *map(len, BLOCKS)], "<u8").tobytes(), b"".join(BLOCKS))
VTI = {
    "SPPARKS": vti(ASCII, "Spin"),
    "at points": vti(ASCII, points=True),
    "binary": vti(f'format="binary">{in_base64(RAW)}'),
    "DAMASK": vti(f'format="binary">{ZIPPED}', more='header_type="UInt64" compressor="vtkZLibDataCompressor"'),
    "appended": vti('format="appended" offset="2">', after=b'<AppendedData encoding="raw">_<<%s</AppendedData>' % RAW),
}


@pytest.mark.parametrize("kind", VTI)
def test_vti(kind, tmp_path):
    (tmp_path / "a.vti").write_bytes(VTI[kind])
    assert_is_the_sample(tmp_path / "a.vti")


def test_an_array_with_an_unusual_name_must_be_chosen(tmp_path):
    (tmp_path / "a.vti").write_bytes(vti(ASCII, "mine"))
    with pytest.raises(InputError, match="-initial_field: other, mine"):
        start(initial=tmp_path / "a.vti")
    assert_is_the_sample(tmp_path / "a.vti", initial_field="mine")


def legacy(kind, binary):
    def array(values, dtype):
        return np.asarray(values).astype(dtype).tobytes() if binary else " ".join(map(str, values)).encode()

    head = f"# vtk DataFile Version 3.0\ngrains\n{'BINARY' if binary else 'ASCII'}\nDATASET ".encode()
    labels = b"SCALARS GrainID int 1\nLOOKUP_TABLE default\n" + array(IN_FILE, ">i4") + b"\n"
    other = b"SCALARS other int\nLOOKUP_TABLE default\n" + array(0 * IN_FILE, ">i4") + b"\n"
    other += b"FIELD FieldData 1\nEuler%20angles 3 24 float\n" + array(np.ones(72), ">f4")
    other += b"\nMETADATA\nCOMPONENT_NAMES\nphi1\n\n\n"
    other += b"INFORMATION 1\nNAME L2_NORM_RANGE LOCATION vtkDataArray\nDATA 2 0 1\n\n"
    if kind == "rectilinear":
        lines = (x + h * np.arange(n + 1) for x, h, n in zip(ORIGIN, SPACING, GRAINS.shape))
        axes = (b"%c_COORDINATES %d double\n%s\n" % (name, len(x), array(x, ">f8")) for name, x in zip(b"XYZ", lines))
        return head + b"RECTILINEAR_GRID\nDIMENSIONS 5 4 3\n" + b"".join(axes) + b"CELL_DATA 24\n" + labels
    grid = b"5 4 3\nORIGIN 1 -2 3\nCELL" if kind == "cells" else b"4 3 2\nORIGIN 1.4 -1.6 3.8\nPOINT"
    return head + b"STRUCTURED_POINTS\nSPACING 0.8 0.8 1.6\nDIMENSIONS " + grid + b"_DATA 24\n" + other + labels


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", ["cells", "points", "rectilinear"])
def test_legacy_vtk(kind, binary, tmp_path):
    (tmp_path / "a.vtk").write_bytes(legacy(kind, binary))
    assert_is_the_sample(tmp_path / "a.vtk")
    (tmp_path / "a.vtk").write_bytes(legacy(kind, binary)[:-9])
    with pytest.raises(InputError, match="damaged"):
        start(initial=tmp_path / "a.vtk")


@pytest.mark.parametrize("kind, dtype", [("ascii", None), ("binary16", "<u2")])
def test_tesr_of_format_2_0_names_its_encoding_first(kind, dtype, tmp_path):
    data = " ".join(map(str, IN_FILE)).encode() if kind == "ascii" else IN_FILE.astype(dtype).tobytes()
    head = f"***tesr\n **format\n 2.0 {kind}\n **general\n 3\n 4 3 2\n 0.8 0.8 1.6\n *origin\n 1 -2 3\n **data\n"
    (tmp_path / "a.tesr").write_bytes(head.encode() + data + b"\n***end\n")
    assert_is_the_sample(tmp_path / "a.tesr")


def test_an_unknown_compression_is_named(tmp_path):
    (tmp_path / "a.vti").write_bytes(VTI["DAMASK"].replace(b"ZLib", b"LZ4"))
    with pytest.raises(InputError, match=r"^\S+ is compressed by vtkLZ4"):
        start(initial=tmp_path / "a.vti")


@pytest.mark.parametrize("version", [7, 8])
def test_dream3d(version, tmp_path):
    geometry = {"DIMENSIONS": np.array([4, 3, 2]), "SPACING": SPACING.astype("f4"), "ORIGIN": ORIGIN.astype("f4")}
    with h5py.File(tmp_path / "a.dream3d", "w") as file:
        volume = file.create_group("DataContainers/V" if version == 7 else "DataStructure/V")
        volume["CellData/FeatureIds"], volume["CellData/ParentIds"] = GRAINS.T[..., None], 0 * GRAINS.T[..., None]
        for name, values in geometry.items():
            if version == 7:
                volume[f"_SIMPL_GEOMETRY/{name}"] = values
            else:
                volume.attrs[f"_{name}"] = values
    assert_is_the_sample(tmp_path / "a.dream3d")


@pytest.mark.parametrize(
    "option, name, cause",
    [
        ("initial", "a.osc", "raw EBSD scan.*Export it as .ang"),
        ("mesh", "a.CTF", "raw EBSD scan"),
        ("initial", "a.tess", "neper -M"),
        ("mesh", "a.vti", "give it to -initial"),
        ("initial", "a.msh", "-initial groups"),
        *(("initial", f"a.{suffix}", "damaged") for suffix in ("vti", "tesr", "dream3d")),
        ("initial", "a.tif", "cannot be read as an image"),
    ],
)
def test_other_files_are_told_what_they_are(option, name, cause, tmp_path):
    (tmp_path / name).write_text("junk")
    with pytest.raises(InputError, match=cause):
        start(**{option: tmp_path / name})


VTK_HEAD = "# vtk DataFile Version 5.1\nvtk output\n{}\nDATASET STRUCTURED_POINTS\n"
VTK_GRID = "DIMENSIONS 3 3 1\nSPACING 1 1 1\nORIGIN 0 0 0\nCELL_DATA 4\n"


@pytest.mark.parametrize("encoding", ["ASCII", "BINARY"])
def test_legacy_vtk_with_strings(encoding, tmp_path):
    strings, labels = b"made%20by%20hand\n\n" + b"x" * 70 + b"\n", b"0 1 1 1"
    if encoding == "BINARY":  # the first two bits of a length tell whether it has one byte or two
        strings, labels = b"\xc4made\xc0\x80\x46" + b"x" * 70, np.array([0, 1, 1, 1], ">i4").tobytes()
    head = f"{VTK_HEAD.format(encoding)}FIELD FieldData 1\ncomments 1 3 string\n".encode() + strings
    (tmp_path / "a.vtk").write_bytes(
        head + f"\n{VTK_GRID}SCALARS material int\nLOOKUP_TABLE default\n".encode() + labels
    )
    np.testing.assert_allclose(start(initial=tmp_path / "a.vtk").volumes, [0.25, 0.75])


def test_a_second_array_that_could_hold_the_grains_is_named(tmp_path):
    arrays = "SCALARS seeds float\nLOOKUP_TABLE default\n0 1 2 3\nSCALARS kinds int\nLOOKUP_TABLE default\n0 0 1 1\n"
    (tmp_path / "a.vtk").write_text(VTK_HEAD.format("ASCII") + VTK_GRID + arrays)
    with pytest.warns(UserWarning, match="from 'kinds'; -initial_field takes another: seeds"):
        assert len(start(initial=tmp_path / "a.vtk").names) == 2
    assert len(start(initial=tmp_path / "a.vtk", initial_field="seeds").names) == 4


def test_sets_of_grains_and_of_materials(tmp_path):
    nodes = "".join(f"{k + 1}, {k % 4}, {k // 4}\n" for k in range(8))
    cells = "".join(f"{k}, {k}, {k + 1}, {k + 5}, {k + 4}\n" for k in (1, 2, 3))
    sets = {"Grain-1": "1", "Grain-2": "2", "Grain-3": "3", "Steel-0": "1, 2", "Steel-1": "3"}
    text = f"*Node\n{nodes}*Element, type=CPS4\n{cells}" + "".join(f"*Elset, elset={a}\n{b}\n" for a, b in sets.items())
    (tmp_path / "a.inp").write_text(text)
    with pytest.warns(UserWarning, match="only Grain-... are taken, and not Steel-"):
        np.testing.assert_allclose(start(mesh=tmp_path / "a.inp", initial="groups").volumes, [1 / 3] * 3)
    steels = start(mesh=tmp_path / "a.inp", initial="groups", initial_field="Steel")
    np.testing.assert_allclose(steels.volumes, [2 / 3, 1 / 3])


def test_a_text_dump_and_a_folder_of_slices_are_refused_by_name(tmp_path):
    (tmp_path / "potts.dump").write_text("ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: ATOMS id type\n1 1\n")
    (tmp_path / "slice0.tif").touch()
    for path, cause in ((tmp_path / "potts.dump", "SPPARKS"), (tmp_path, "one TIFF stack")):
        with pytest.raises(InputError, match=cause):
            start(initial=path)
