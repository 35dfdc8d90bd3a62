"""Every command and program in the README and the how-to pages, in its page's order and at a small size. Each number
that they end with is checked against an independent one."""

import csv
import os
import re
import runpy
import shlex

import h5py
import meshio
import numpy as np
import pytest
from clients import needs_clients
from launch import ROOT, python

from petsc_pdas import load

AT_MOST = {"mesh_nodes": 33, "phases": 7, "tries": 3, "lloyd": 20, "interface_cells": 5}


def small(text, at_most):
    for name, most in at_most.items():
        text = re.sub(rf"(\b{name}[ =])(\d+)", lambda found, most=most: f"{found[1]}{min(int(found[2]), most)}", text)
    return re.sub(r"-steady\b", "-steady -steady_tol 1e-3", re.sub(r"-steady_tol \S+", "", text))


def printed_by(page, folder, resized=small, with_remarks=False):
    """What each command and program prints. None may give a warning."""
    for name in ("examples", "meshes"):
        os.symlink(ROOT / name, folder / name)
    done = []
    for language, block in re.findall(r"(?s)```(sh|python)\n(.*?)```", (ROOT / page).read_text()):
        if language == "python":
            done.append(python("-c", resized(block, AT_MOST), cwd=folder))
            continue
        for line in block.replace("\\\n", "").splitlines():
            words, ranks = shlex.split(resized(line, AT_MOST), comments=True), 1
            if not words:
                continue
            if words[0] == "mpiexec":
                words, ranks = words[3:], int(words[2])
            if words[0] not in ("make", "pip"):
                program = {"petsc-pdas": ["-m", "petsc_pdas"], "python": []}[words[0]]
                done.append(python(*program, *words[1:], ranks=ranks, cwd=folder))
    for each in done:
        assert not re.search(r"warning: |Notice|Warning", each.stderr), each.stderr
        assert not re.search(r"\bnan\b|DIVERGED|not converged", each.stdout), each.stdout
    printed = [each.stdout for each in done]
    said = [each.stderr + each.stdout for each in done]
    for shown in re.findall(r"(?s)```text\n(.*?)```", (ROOT / page).read_text()):  # at this size, the numbers differ
        for words in re.findall(r"[A-Za-z]+(?: [a-z]+)+", shown):
            assert any(words in text for text in said), f"{page} shows '{words}', which nothing prints"
    return said if with_remarks else printed


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"([-+.\de]+)"), text)[1])


def test_every_how_to_has_a_test():
    assert all(f"test_{page.stem.replace('-', '_')}" in globals() for page in ROOT.glob("docs/how-to/*.md"))


def test_readme(tmp_path):
    def resized(line, at_most):  # periodic cells must be many, or they touch their own images
        return small(line, at_most | ({"phases": 27} if "-dim 3" in line else {"phases": 60, "mesh_nodes": 129}))

    partition, preconditioner, snes, growth, foam, bubbles = printed_by("README.md", tmp_path, resized)
    assert number("and # neighbours", growth) == pytest.approx(6, abs=0.05)  # by Euler's formula
    assert 1 < 2 * number("area #", foam) / 3 / 5.288 < 1.05  # a little more than Weaire and Phelan's
    assert number("interface length #", partition) == pytest.approx(6, rel=1e-3)
    assert max(number("error #", text) for text in (snes, preconditioner)) < 1e-8 and "('0', '1')" in bubbles


def test_the_readmes_iteration_counts_are_those_of_the_full_table():
    def rows(page, pattern):
        return [line.strip("| ").split(" | ") for line in re.findall(pattern, (ROOT / page).read_text())]

    table_1 = {row[0]: row[2:] for row in rows("docs/paper.md", r"(?m)^\| \d \| 0\.02 \| \*.*") if len(row) == 11}
    shown = rows("README.md", r"(?m)^\| \d \| .*")
    assert shown
    for phases, nodes, *counts in shown:
        first = 3 * ["3,773", "14,865", "59,009"].index(nodes)
        assert counts == table_1[phases][first : first + 3]


def test_grain_growth(tmp_path):
    text, result = printed_by("docs/how-to/grain-growth.md", tmp_path)[-1], load(tmp_path / "anneal")
    times = np.r_[0, result.history["physical_time"]][result.frame_steps]
    frames = (h5py.File(tmp_path / f"anneal/frames/{step:06d}.h5") for step in result.frame_steps)
    counts = np.array([len(np.unique(frame["fields/phase"])) for frame in frames])
    assert number("dt = #", text) == pytest.approx(np.polyfit(times[5:], 400e-6**2 / counts[5:], 1)[0], 0.02, 0)
    assert number("with # grains", text) == pytest.approx(counts[-1], rel=0.01)
    # By von Neumann and Mullins, each side adds π/3 times the energy and the mobility to the rate of a grain's area.
    table = np.genfromtxt(tmp_path / "anneal/grains.csv", delimiter=",", names=True, comments=None)
    before, after = (table[table["step"] == step] for step in result.frame_steps[-2:])
    _, one, other = np.intersect1d(before["phase"], after["phase"], return_indices=True)
    before, after = before[one], after[other]
    used = (before["neighbours"] == after["neighbours"]) & np.all([abs(after[x] - 2e-4) < 1.6e-4 for x in "xy"], axis=0)
    slope = np.polyfit(after["neighbours"][used], (after["volume"] - before["volume"])[used] / 30, 1)[0]
    assert slope / (np.pi / 3 * 0.5 * 1e-12) == pytest.approx(1, rel=0.06)


def test_anneal(tmp_path):
    page = "docs/how-to/anneal.md"
    _, command, _, program, _ = printed_by(page, tmp_path, with_remarks=True)
    result, grid = load(tmp_path / "sheet"), meshio.read(tmp_path / "sheet.inp")
    grains = list(csv.DictReader((tmp_path / "sheet.inp.csv").open()))
    pixels = np.array([len(grid.cell_sets[f"grain{row['id']}"][0]) for row in grains])
    is_nucleus = np.array([int(row["run_phase"]) >= len(result.names) - 30 for row in grains])
    assert number("recrystallised fraction #,", command) == pytest.approx(pixels[is_nucleus].sum() / 30_000, abs=0.003)
    assert result.history["temperature"].max() == 673.15 and result.history["physical_time"][-1] == 40 * 60

    # Jeffries' count of the exported grains, of which those on a side count half, and those in a corner a quarter.
    count = len(grains) - result.grains["on_wall"].sum() / 2 - 1
    assert number("number from .* to #", program) == pytest.approx(3.322 * np.log10(count / 0.03) - 2.954, abs=0.2)

    # This page runs at its full size, so it must show what is printed.
    shown = "".join(re.findall(r"(?s)```text\n(.*?)```", (ROOT / page).read_text()))
    figures = ["ang: # grains", "about #% too", "energy: # to", " to # J/m³", "fraction #,", "after # min"]
    for pattern in (*figures, "ratio from #", "ratio from .* to #", "number from #", "number from .* to #"):
        assert number(pattern, command + program) == pytest.approx(number(pattern, shown), rel=0.04), pattern


def test_foam(tmp_path):
    *_, program, finer = printed_by("docs/how-to/foam.md", tmp_path)
    for area in (number("local minimum #", program), number("area #", finer)):
        assert area == pytest.approx(5.288, rel=3e-3)  # by Surface Evolver


def test_partition(tmp_path):
    program = printed_by("docs/how-to/partition.md", tmp_path, lambda x, most: small(x, most | {"mesh_nodes": 121}))[-1]
    lengths = [number("^local minimum #", line) for line in program.splitlines()]
    assert lengths == pytest.approx([6, 6], rel=1e-3)


def test_the_page_on_resolution(tmp_path):
    def resized(line, at_most):
        return small(line.replace("0.004", "0.02"), at_most | {"phases": 70, "mesh_nodes": 129})

    partition, growth = printed_by("docs/resolution.md", tmp_path, resized)
    assert number("interface length #", partition) == pytest.approx(6, rel=1e-3)
    assert number("grains = #", growth) == len(load(tmp_path / "checked").grains["radius"])


def test_preconditioner(tmp_path):
    null_space, p3 = printed_by("docs/how-to/preconditioner.md", tmp_path)
    assert number("# iterations,", null_space) <= 2 and number("# iterations,", p3) <= 10  # the paper's counts for P3
    assert max(number("error #", text) for text in (null_space, p3)) < 1e-7  # from a direct solve


# This follows the program of the FEniCSx page, and uses its names.
FENICSX_CHECKS = """
def report(name, found, expected):
    error = grid.comm.allreduce(np.abs(found.x.array - expected).max(), MPI.MAX)
    PETSc.Sys.Print(f"error of {name} {error}")

# The membrane has the curvature 1 until it meets the floor, a quarter of the way in. That is exact at the nodes.
report("membrane", height, np.maximum(np.abs(S.tabulate_dof_coordinates()[:, 0] - 0.5) - 0.25, 0) ** 2 / 2)

MUMPS = NEWTON | {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MUMPS |= {"mat_mumps_icntl_14": 400, "snes_vi_zero_tolerance": 1e-14}
direct = evolve("linear_", MUMPS).x.array
for name in ("by_pdas", "by_lagged_pdas", "by_qp", "by_null_space"):
    report(name, globals()[name], direct)

# The same steps on quadratic elements have nothing lumped, and the volumes are true integrals.
V = by_quadratic_qp.function_space
S = fem.functionspace(grid, ("Lagrange", 2))
u, old, nodal = fem.Function(V), fem.Function(V), fem.Function(S)
v, q = ufl.TestFunction(V), ufl.TestFunction(S)
reaction = ufl.inner(SHIFT * (u - old) - old, v) + nodal * sum(v) + kept[0] * v[0] + kept[1] * v[1]
F = [
    (EPSILON**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) + reaction) * ufl.dx,
    (sum(u) - 1 + fem.Constant(grid, 0.0) * nodal) * q * ufl.dx,
    ((u[0] - old[0]) * r[0] + (u[1] - old[1]) * r[1]) * ufl.dx,
]
bcs = [
    fem.dirichletbc(old, fem.locate_dofs_geometrical(V, on_sides)),
    fem.dirichletbc(0.0, fem.locate_dofs_geometrical(S, on_sides), S),
]
report("by_quadratic_qp", by_quadratic_qp, evolve("quadratic_", MUMPS).x.array)
"""


@needs_clients
@pytest.mark.parametrize("ranks", [1, 2])
def test_fenicsx(ranks, tmp_path):
    pytest.importorskip("dolfinx", minversion="0.11")
    page = (ROOT / "docs/how-to/fenicsx.md").read_text()
    program = "".join(re.findall(r"(?s)```python\n(.*?)```", page))
    done = python("-c", program + FENICSX_CHECKS, ranks=ranks, cwd=tmp_path)
    assert not re.search(r"Notice|Warning", done.stderr), done.stderr

    shown = re.search(r"```text\n(.*)\n```", page)[1]
    assert done.stdout.count(shown) == 2  # with and without the lag
    assert done.stdout.count("Jacobian is never rebuilt") == 1
    errors = {name: float(error) for name, error in re.findall(r"error of (\w+) (\S+)", done.stdout)}
    assert len(errors) == 6 and all(error < 1e-6 for error in errors.values()), errors


def test_the_files_that_the_developers_page_names_exist():
    page = (ROOT / "docs/development.md").read_text().partition("## The packages")[2]
    assert page
    for name in re.findall(r"`([\w/]+(?:/|\.py|\.pyx|\.hpp))`", page):
        assert any((folder / name).exists() for folder in (ROOT, ROOT / "petsc_pdas", ROOT / "petsc_pdas/kernels")), (
            name
        )


def test_links_lead_somewhere():
    def anchors(path):
        titles = re.findall(r"(?m)^#+ (.*)", path.read_text())
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")):
        for name, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', page.read_text()):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {name}#{anchor}"


def test_the_page_of_options_is_up_to_date():
    script = runpy.run_path(str(ROOT / "scripts/document_options.py"))
    assert script["PAGE"].read_text() == script["current_page"](), "run make docs"
