"""The examples, run as their docstrings say."""

import re

import pytest
from launch import ROOT, python

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    "script, name, ranks",
    [
        ("vi_step.py", "P3", 1), ("vi_step.py", "P3", 2), ("vi_step.py", "NullSpace", 2),
        ("skfem_multiphase.py", "P3", 2), ("skfem_multiphase.py", "NullSpace", 1), ("skfem_stokes.py", "P3", 2),
    ],
)  # fmt: skip
def test_clients_agree_with_a_direct_solve(script, name, ranks):
    options = f"-pc_type python -pc_python_type petsc_pdas.{name} -ksp_rtol 1e-12".split()
    output = python(EXAMPLES / script, *options, ranks=ranks).stdout
    assert float(re.search(r"error (\S+)", output)[1]) < 1e-7
    assert script != "vi_step.py" or len(set(re.search(r"\[(.*)\]", output)[1].split(", "))) > 1


def test_segmentation(tmp_path):
    output = python(EXAMPLES / "segmentation.py", tmp_path / "a.png").stdout
    with_interfaces, by_colour = map(float, re.findall(r"\d\.\d+", output))
    assert with_interfaces > 0.97 and by_colour < 0.8


def test_step_by_step():
    assert "shape (1089, 4)" in python(EXAMPLES / "step_by_step.py").stdout
