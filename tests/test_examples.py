"""The examples, run as their docstrings say."""

import re
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from launch import ROOT, python

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    "script, name, ranks",
    [
        ("vi_step.py", "P3", 1), ("vi_step.py", "P3", 2), ("vi_step.py", "NullSpace", 2),
        ("skfem_stokes.py", "P3", 2),  # the how-to page runs skfem_multiphase.py
    ],
)  # fmt: skip
def test_clients_agree_with_a_direct_solve(script, name, ranks):
    options = f"-pc_type python -pc_python_type petsc_pdas.{name} -ksp_rtol 1e-12".split()
    output = python(EXAMPLES / script, *options, ranks=ranks).stdout
    assert float(re.search(r"error (\S+)", output)[1]) < 1e-7
    assert script != "vi_step.py" or len(set(re.search(r"\[(.*)\]", output)[1].split(", "))) > 1


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_snes_type_needs_only_its_options(ranks):
    options = "-snes_type python -snes_python_type petsc_pdas.PDAS -snes_view".split()
    output = python(EXAMPLES / "vi_step.py", *options, ranks=ranks).stdout
    assert float(re.search(r"error (\S+)", output)[1]) < 1e-7 and "PDAS: recognised" in output


def example(name, monkeypatch, *arguments):
    """Its variables at the end."""
    monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / name), run_name="__main__"))


def test_segmentation_finds_the_true_classes_in_their_sizes(tmp_path, monkeypatch):
    done = example("segmentation.py", monkeypatch, tmp_path / "a.png")
    by_colour = np.sum((done.picture[:, None] - done.colours) ** 2, axis=2).argmin(axis=1)
    assert np.mean(done.u.argmax(axis=1) == done.truth) > 0.97 and np.mean(by_colour == done.truth) < 0.8
    np.testing.assert_allclose(done.u.sum(axis=0), np.bincount(done.truth), rtol=1e-9)


def test_the_optimised_beam_is_a_local_minimum_by_finite_differences(tmp_path, monkeypatch):
    done = example("topology.py", monkeypatch, tmp_path / "a.png", 12)
    u, m, rng = done.u, done.m, np.random.default_rng(0)

    def cost(v):
        interfaces = done.EPSILON / 2 * np.sum(v * (done.L @ v)) + m @ (1 - np.sum(v**2, axis=1)) / (2 * done.EPSILON)
        return done.response(v)[0] + done.PERIMETER_COST * interfaces

    np.testing.assert_allclose(m @ u / m.sum(), done.SHARES, rtol=1e-9)
    assert cost(u) < cost(np.tile(done.SHARES, (len(m), 1))) / 2
    for i, j in ((0, 1), (0, 2), (1, 2)):  # move material between two places where both phases are present
        nodes = np.flatnonzero((u[:, [i, j]] > 0.05).all(axis=1))
        for pair in (rng.choice(nodes, 2, replace=False) for _ in range(3 * (len(nodes) > 1))):
            there, back = (np.outer(np.arange(len(m)) == k, np.eye(3)[i] - np.eye(3)[j]) / m[k] * 1e-7 for k in pair)
            assert abs(cost(u + there - back) - cost(u - there + back)) < 0.02 * abs(cost(u + there) - cost(u - there))


def test_step_by_step():
    assert "shape (1089, 4)" in python(EXAMPLES / "step_by_step.py").stdout


def test_the_textured_sheet_coarsens(tmp_path):
    printed = python(EXAMPLES / "annealing.py", tmp_path / "sheet").stdout
    count, radius = map(float, re.search(r"(\d+) grains are left, with a mean radius of (\S+)", printed).groups())
    # The mean radius is at most that of equal grains that fill the sheet, and near it unless their sizes differ widely.
    assert count < 500 and 0.75 < radius / np.sqrt(400**2 / count / np.pi) <= 1


def test_the_gallerys_hot_zone_travels_at_its_speed():
    zone = runpy.run_path(str(EXAMPLES / "zone.py"))
    x = np.linspace(0, 1e-4, 1001)[:, None]
    kelvin = zone["temperature"](x, 1000.0)
    assert np.average(x[:, 0], weights=kelvin - 300) == pytest.approx(1000 * zone["SPEED"], rel=1e-3)


def test_every_example_is_run_by_a_test():
    users = [*ROOT.glob("tests/**/test_*.py"), *ROOT.glob("docs/how-to/*.md")]  # test_manual.py runs those pages
    text = "".join(path.read_text() for path in users)
    assert [path.name for path in EXAMPLES.glob("*.*") if path.name not in text] in ([], ["host.py"])  # a shared module
