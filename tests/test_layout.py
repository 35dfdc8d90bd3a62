"""Imports run one way."""

import ast
from graphlib import TopologicalSorter

from launch import ROOT


def test_no_part_of_the_package_imports_one_that_imports_it():
    uses = {}
    for path in (ROOT / "petsc_pdas").rglob("*.py"):
        parts = path.relative_to(ROOT / "petsc_pdas").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                uses.setdefault(parts[0], set()).add(node.module.split(".")[0])
    order = list(TopologicalSorter(uses).static_order())  # this raises on a cycle
    assert order.index("kernels") < order.index("solver") < order.index("driver") < order.index("simulation")
    assert not uses["pc"] & {"solver", "mesh", "driver"} and not uses["storage"] & {"output", "problems", "inputs"}
