"""Imports run one way, and each package knows only what its job needs."""

import ast

from launch import ROOT

PACKAGE = ROOT / "petsc_pdas"
# From the bottom up. Each may import only those before it.
LAYERS = "errors kernels parallel pc solver mesh physics flow post options io app".split()


def imported_by(layer):
    """The layers and the outside libraries that it imports."""
    found = set()
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level in (0, depth) and node.module:
                found.add(node.module.split(".")[0])
            elif isinstance(node, ast.Import):
                found.update(alias.name.split(".")[0] for alias in node.names)
    return found - {layer}


def test_the_top_has_only_the_public_names_the_errors_and_the_options():
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__", "errors", "options"}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS} - {"errors", "options"}
