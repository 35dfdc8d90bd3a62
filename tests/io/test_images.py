"""Pictures, TIFF stacks and arrays of pixels."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT, start
from PIL import Image
from scipy.spatial import cKDTree

from petsc_pdas import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*read as an image", "ignore:.*gives its size")
CORNER = np.pad(np.full((4, 4), 200, dtype=np.uint8), ((0, 4), (0, 12)))  # the top left eighth
STACK = np.repeat(np.array([1, 2, 2, 2], dtype=np.uint8), 24).reshape(4, 4, 6)


def assert_is_the_corner(simulation):
    (x, y), u = simulation.points.T, simulation.u[:, 1]
    assert (x.max(), y.max()) == (1, 0.5) and simulation.volumes[1] == pytest.approx(1 / 8, abs=1e-14)
    np.testing.assert_array_equal(u == 1, (x < 0.25) & (y > 0.25))
    np.testing.assert_array_equal(u == 0, (x > 0.25) | (y < 0.25))


WRITERS = {
    "a.png": lambda path: Image.fromarray(CORNER).convert("RGB").save(path),
    "a.tif": lambda path: Image.fromarray(CORNER).convert("RGB").save(path),
    "lzw.tif": lambda path: Image.fromarray(CORNER).save(path, compression="tiff_lzw"),
    "16.tif": lambda path: tifffile.imwrite(path, np.dstack([CORNER // 200] * 3).astype("u2"), photometric="rgb"),
    "a.npy": lambda path: np.save(path, CORNER),
    "real.npy": lambda path: np.save(path, CORNER.astype("f4")),
    "a.csv": lambda path: np.savetxt(path, CORNER, "%d", ","),
}


@pytest.mark.parametrize("name", WRITERS)
def test_images_have_their_top_row_up(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert_is_the_corner(start(initial=tmp_path / name))


@pytest.mark.parametrize("orientation, quarter_turns", [(3, 2), (6, 1), (8, -1)])
def test_a_tiff_is_turned_as_it_says(orientation, quarter_turns, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.rot90(CORNER, quarter_turns), extratags=[(274, "H", 1, orientation)])
    assert_is_the_corner(start(initial=tmp_path / "a.tif"))


@pytest.mark.filterwarnings("ignore:.*only a few pixels")
@given(st.integers(0, 10**6), st.integers(2, 3), st.sampled_from([None, 2, 7]), st.booleans())
def test_every_phase_has_its_share_of_the_pixels_on_any_grid(seed, dim, nodes, periodic):
    rng = np.random.default_rng(seed)
    pixels = rng.integers(2, 6, rng.integers(3, 7, dim))
    simulation = start(initial=pixels, mesh_nodes=nodes and nodes + periodic, periodic=periodic)
    np.testing.assert_allclose(simulation.volumes, np.unique(pixels, return_counts=True)[1] / pixels.size, atol=1e-12)


def test_and_on_a_gmsh_mesh():
    simulation = start(initial=CORNER, mesh=ROOT / "meshes/mesh1.geo")
    x, y = simulation.points.T
    assert simulation.volumes[1] == pytest.approx(1 / 8, abs=1e-10)
    assert simulation.u[(x < 0.2) & (y > 0.55), 1].min() == 1 and not simulation.u[(x > 0.3) | (y < 0.45), 1].any()


@pytest.mark.parametrize("way", ["pages", "one directory", "appended"])
def test_tiff_layers(way, tmp_path):
    if way == "pages":
        first, *rest = map(Image.fromarray, STACK.astype(np.uint16))
        first.save(tmp_path / "a.tif", save_all=True, append_images=rest)
    elif way == "one directory":
        tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    else:
        for layer in STACK:
            tifffile.imwrite(tmp_path / "a.tif", layer, append=True)
    simulation = start(initial=tmp_path / "a.tif")
    z = simulation.points[:, 2]
    np.testing.assert_allclose(simulation.volumes, [0.25, 0.75])
    np.testing.assert_array_equal(simulation.u[:, 0] == 1, z == z.min())


@pytest.mark.parametrize(
    "name, more",
    [
        ("a.tif", {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZYX", "spacing": 2.0, "unit": "um"}}),
        ("a.ome.tif", {"metadata": {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2.0}}),
    ],
)
def test_a_tiff_has_its_own_spacing(name, more, tmp_path):
    tifffile.imwrite(tmp_path / name, STACK, photometric="minisblack", **more)
    np.testing.assert_allclose(np.ptp(start(initial=tmp_path / name).points, axis=0), [3, 2, 8])


def test_one_channel_must_be_chosen(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([0 * STACK, STACK], axis=1), imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(InputError, match="2 channels.*-initial_field"):
        start(initial=tmp_path / "a.tif")
    np.testing.assert_allclose(start(initial=tmp_path / "a.tif", initial_field=2).volumes, [0.25, 0.75])


def test_doubtful_labels_are_noted(tmp_path):
    image = Image.fromarray(np.repeat(np.arange(3, dtype=np.uint8), 16).reshape(6, 8)).convert("P")
    image.putpalette([0, 0, 0, 255, 0, 0, 255, 0, 0])
    image.save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match="2 colours, but its 3 palette indices"):
        start(initial=tmp_path / "a.png")
    with pytest.warns(UserWarning, match="unindexed"):
        assert start(initial=np.where(CORNER, -1, 5)).names == ["-1", "5"]


def test_soft_edges_need_a_threshold(tmp_path):
    radius = np.hypot(*np.indices((60, 60)))
    grey = np.clip(128 + 90 * (radius - 40), 0, 255).astype(np.uint8)
    Image.fromarray(grey).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="soft.*-threshold"):
        start(initial=tmp_path / "a.png")
    assert start(initial=tmp_path / "a.png", threshold=128).volumes[0] == pytest.approx(np.mean(grey < 128))


def test_a_16_bit_micrograph_is_not_taken_for_labels(tmp_path):
    bright = np.indices((40, 40))[1] >= 10
    tifffile.imwrite(
        tmp_path / "a.tif", (900 + 200 * bright + np.random.default_rng(0).normal(0, 15, (40, 40))).astype("u2")
    )
    with pytest.raises(InputError, match="-threshold"):
        start(initial=tmp_path / "a.tif")
    np.testing.assert_allclose(start(initial=tmp_path / "a.tif", threshold=1000).volumes, [0.25, 0.75])


@pytest.mark.filterwarnings("error::UserWarning")
@given(st.integers(0, 10**6), st.integers(2, 300))
def test_16_bit_labels_raise_no_doubt(tmp_path_factory, seed, grains):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("labels") / "a.tif"
    cells = cKDTree(rng.random((grains, 2)) * 96).query(np.indices((96, 96)).T)[1]
    tifffile.imwrite(path, rng.permutation(60_000)[cells].astype("u2"))
    assert len(start(initial=path).names) == len(np.unique(cells))


def test_lines_and_stretching_get_a_warning():
    drawing = np.full((64, 64), 255)
    drawing[::16] = drawing[:, ::16] = 0
    with pytest.warns(UserWarning, match="drawn as lines, around 16 regions"):
        start(initial=drawing)
    with pytest.warns(UserWarning, match="stretched by 2 : 1.*-box 4,2"):
        start(initial=CORNER, box=[4, 1])
