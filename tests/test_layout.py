"""Imports run one way, and each package knows only what its job needs."""

import ast
import re
import sys

import pytest
from launch import ROOT
from mpi4py import MPI

PACKAGE = ROOT / "petsc_pdas"
# From the bottom up. Each may import only those before it.
LAYERS = "errors kernels parallel pc solver host mesh physics flow adapt post options io app".split()


def imported_by(layer):
    """The layers and the outside libraries that it imports."""
    found = set()
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level in (0, depth) and node.module:
                found |= {node.module.split(".")[0]} - (set() if node.level else sys.stdlib_module_names)
            elif isinstance(node, ast.Import):
                found |= {alias.name.split(".")[0] for alias in node.names} - sys.stdlib_module_names
    return found - {layer}


def test_the_top_has_only_the_public_names_the_errors_and_the_options():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "errors", "options"}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS} - {"errors", "options"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    assert not imported_by(layer) & set(LAYERS[LAYERS.index(layer) :])


def test_the_plug_ins_and_the_solver_know_no_mesh_physics_or_file():
    for layer in ("kernels", "parallel", "pc", "solver", "host"):
        assert not imported_by(layer) & {"h5py", "gmsh", "meshio", "matplotlib", "PIL", "tifffile"}
    assert LAYERS.index("host") < min(map(LAYERS.index, ("mesh", "physics", "flow", "io")))


def test_only_one_package_calls_mpi():
    calls = {
        f"{path.relative_to(PACKAGE)}: {node.func.attr}"
        for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("parallel/*.py"))
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
        if ast.unparse(node.func.value).lower().endswith("comm") and hasattr(MPI.Intracomm, node.func.attr)
    }
    assert not calls


def test_only_the_command_line_tunes_its_process():
    tuning = re.compile(r"mallopt|os\.environ(\[.*\] =|\.setdefault|\.update)|signal\.signal|setrlimit")
    tuned = {path.parent for path in PACKAGE.rglob("*.py") if tuning.search(path.read_text())}
    assert tuned == {PACKAGE / "app/cli"}
