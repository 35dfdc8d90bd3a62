"""The solver inside a C program and inside FEniCSx."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from clients import compiled, needs_clients, run_compiled
from launch import ROOT, python
from petsc4py import PETSc
from programmes import Problem

pytestmark = needs_clients


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_c_program_changes_only_its_options(ranks, tmp_path):
    line = "-python -snes_type python -snes_python_type petsc_pdas.PDAS -snes_view -snes_view_solution binary:x"
    result = run_compiled(compiled(ROOT / "examples/vi_step.c", tmp_path), f"{line} -snes_converged_reason", ranks)
    assert result.returncode == 0 and "PDAS: recognised" in result.stdout, result.stdout + result.stderr
    assert "converged due to CONVERGED_FNORM" in result.stdout
    found = PETSc.Vec().load(PETSc.Viewer().createBinary(str(tmp_path / "x"), "r")).array[:-2].reshape(-1, 4)[:, :3]
    slope, old = sp.diags([-1.0, 1], [0, 1], (59, 60)), np.eye(3)[np.digitize(np.arange(60), [13, 36])]
    step = Problem(sp.eye(60) + 4 * slope.T @ slope, np.ones(60), 2 * old, old, [13, 23, 24], np.zeros(60, dtype=bool))
    np.testing.assert_allclose(found, step.minimiser(), atol=1e-7)


@pytest.mark.parametrize("ranks", [1, 2])
def test_fenicsx_finds_the_double_bubble_on_an_adapted_mesh(ranks, tmp_path):
    output = python(ROOT / "examples/fenicsx_adaptive.py", tmp_path / "a.png", ranks=ranks).stdout
    nodes, *radii = map(float, re.search(r"(\d+) nodes.* radii (\S+) and (\S+)", output).groups())
    assert radii == pytest.approx([0.3 / np.sqrt(2 * np.pi / 3 + np.sqrt(3) / 4)] * 2, rel=0.01)
    assert nodes < 161**2 / 2


@pytest.mark.parametrize("first", ["import dolfinx", "import petsc_pdas; petsc_pdas.Simulation"])
def test_a_simulation_and_fenicsx_both_write_hdf5_whichever_comes_first(first, tmp_path):
    script = f"""{first}
import dolfinx, petsc_pdas
from mpi4py import MPI
petsc_pdas.Simulation(max_steps=2, output="run").run().close()
with dolfinx.io.XDMFFile(MPI.COMM_WORLD, "square.xdmf", "w") as file:
    file.write_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))
print(petsc_pdas.load("run"))
"""
    assert "2 steps, finished" in python("-c", script, cwd=tmp_path).stdout and (tmp_path / "square.h5").exists()
