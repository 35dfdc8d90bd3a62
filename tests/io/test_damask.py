"""DAMASK's own package opens an export."""

import json
import os
import subprocess

import numpy as np
import pytest
from clients import needs_clients
from launch import run
from scipy.spatial.transform import Rotation

SCRIPT = """
import json, damask
grid, materials = damask.GeomGrid.load("out.vti"), damask.ConfigMaterial.load("material.yaml")
turns = damask.Rotation.from_quaternion([entry["constituents"][0]["O"] for entry in materials["material"]])
checks = [bool(materials.is_valid), bool(materials.is_complete)]
print(json.dumps([checks, grid.size.tolist(), grid.material.tolist(), turns.as_Euler_angles(degrees=True).tolist()]))
"""


@needs_clients
@pytest.mark.parametrize("shape", [(12, 10, 8), (12, 10, 1)])
def test_the_grid_and_the_orientations(shape, tmp_path):
    angles, sides = [[10, 20, 30], [200, 100, 350], [90, 170, 5]], 1e-6 * np.array(shape)
    labels = (np.indices(shape)[0] >= 4) * (1 + (np.indices(shape)[1] >= 6))
    image = np.flip(labels.T, axis=-2).squeeze()
    options = {"box": sides[: image.ndim], "interface_cells": 4, "max_steps": 0, "export": tmp_path / "out.vti"}
    run(initial=image, orientations=Rotation.from_euler("ZXZ", angles, degrees=True), **options)
    printed = subprocess.check_output([os.environ["DAMASK_PYTHON"], "-c", SCRIPT], cwd=tmp_path, text=True)
    checks, size, material, found = json.loads(printed.splitlines()[-1])
    assert checks == [True, True] and size == pytest.approx(sides, rel=1e-9, abs=0)
    assert np.array_equal(material, labels)
    np.testing.assert_allclose(found, angles, atol=1e-8)
