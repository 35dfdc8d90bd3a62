"""The unit of length on each axis of a file, and its conversion to metres."""

import numpy as np
import pytest
import tifffile
from launch import cli, run, start

from petsc_pdas import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*gives its size", "ignore:taken from")
BLOCK = (np.indices((4, 6, 8)).sum(axis=0) > 6).astype("u1")
SI = {"boundary_energy": 0.5, "boundary_mobility": 1e-13}
SQUARE = np.array([[0.0, 0], [4, 0], [4, 4], [0, 4]]), [[0, 1, 2], [0, 2, 3]]


def sides(**options):
    return np.ptp(start(**options).points, axis=0)


def in_microns(path, unit="micron"):
    tifffile.imwrite(path / "a.tif", BLOCK[2], imagej=True, resolution=(2, 2), metadata={"unit": unit})
    return path / "a.tif"


def test_each_axis_has_its_own_unit(tmp_path):
    ome = {"PhysicalSizeX": 2, "PhysicalSizeY": 2, "PhysicalSizeZ": 0.02, "PhysicalSizeZUnit": "mm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", BLOCK, ome=True, photometric="minisblack", metadata=ome | {"axes": "ZYX"})
    np.testing.assert_allclose(sides(initial=tmp_path / "a.ome.tif", mesh_nodes=9), [16, 12, 80])
    imagej = {"axes": "ZYX", "unit": "nm", "zunit": "um", "spacing": 0.5}
    tifffile.imwrite(tmp_path / "a.tif", BLOCK, imagej=True, resolution=(0.02, 0.02), metadata=imagej)
    np.testing.assert_allclose(sides(initial=tmp_path / "a.tif", mesh_nodes=9, **SI), [400e-9, 300e-9, 2e-6])


@pytest.mark.parametrize(
    "unit, metres", [("micron", 1e-6), (r"\u00B5m", 1e-6), ("nm", 1e-9), ("Millimeters", 1e-3), ("inch", 0.0254)]
)
def test_with_si_options_a_file_runs_as_with_its_size_in_metres(unit, metres, tmp_path):
    case = SI | {"initial": in_microns(tmp_path, unit), "max_steps": 2}
    found, expected = run(**case).history, run(**case, box=[4 * metres, 3 * metres]).history
    for name in ("energy", "physical_time"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9)


def test_the_summary_names_the_unit(tmp_path):
    assert "input: 2 phases; 4 × 3 µm\n" in cli("-max_steps 0 -initial", in_microns(tmp_path), cwd=tmp_path).stdout


def test_a_file_without_a_unit_is_asked_for_one(tmp_path):
    (tmp_path / "a.tesr").write_text("***tesr\n**format\n2.2\n**general\n2\n2 2\n5 5\n**data\nascii\n1 2 1 2\n***end")
    with pytest.warns(UserWarning, match="10 × 10 m.*-length_unit"):
        start(initial=tmp_path / "a.tesr", **SI)
    with pytest.warns(UserWarning, match="1 × 0.75 m.*-box"):
        start(initial=BLOCK[2], **SI)
    np.testing.assert_allclose(sides(initial=tmp_path / "a.tesr", length_unit="um", **SI), [1e-5] * 2)
    np.testing.assert_allclose(sides(initial=in_microns(tmp_path), length_unit="mm", **SI), [4e-3, 3e-3])
    np.testing.assert_allclose(sides(mesh=SQUARE, length_unit="nm", **SI), [4e-9] * 2)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"initial": BLOCK[2], "length_unit": "um"}, "has no lengths"),
        ({"mesh": SQUARE, "length_unit": "feet"}, "one of pm"),
        ({"mesh_nodes": 9, "length_unit": "um"}, "-box"),
    ],
)
def test_a_unit_that_cannot_apply_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        start(**options)


@pytest.mark.parametrize("first", [{}, SI])
@pytest.mark.parametrize("finer", [{}, {"mesh_nodes": 17}])
def test_a_later_run_converts_the_unit_once(first, finer, tmp_path):
    before = start(initial=in_microns(tmp_path), output=tmp_path / "a", pictures=False, **first)
    after = start(initial=tmp_path / "a", **finer, **({} if first else SI))
    np.testing.assert_allclose(np.ptp(after.points, axis=0), [4e-6, 3e-6])
    np.testing.assert_allclose(after.volumes, before.volumes)
    with pytest.raises(InputError, match="and not in mm"):
        start(initial=tmp_path / "a", length_unit="mm")


def test_a_unit_that_is_given_counts_even_if_nothing_is_inherited(tmp_path):
    start(initial=in_microns(tmp_path), output=tmp_path / "a", pictures=False)
    np.testing.assert_allclose(sides(initial=tmp_path / "a", inherit=False, length_unit="um", **SI), [4e-6, 3e-6])
    np.testing.assert_allclose(sides(initial=tmp_path / "a", inherit=False, **SI), [4, 3])
