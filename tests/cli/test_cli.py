"""The command line."""

import os
import pty
import re
import subprocess

import numpy as np
import pytest
from launch import ENVIRONMENT, ROOT, cli, command

from petsc_pdas import load
from petsc_pdas.settings import OPTIONS


def test_the_main_job_on_two_ranks(tmp_path):
    (tmp_path / "options").write_bytes(
        "# the paper's\r\n-pc_type python\r\n-pc_python_type petsc_pdas.P3\r\n-phases 4".encode("utf-8-sig")
    )
    line = "-problem grains -epsilon 0.04 -mesh_level 1 -max_time 0.02 "
    line += "-ksp_rtol 1e-10 -pdas_amg_cycles 2 -options_file options"
    result = cli(line, "-ksp_view", "-ksp_monitor", "-log_view", ranks=2, cwd=tmp_path)
    for expected in (
        "petsc_pdas.P3",
        "(pdas_k_)",
        "KSP Residual norm",
        "PDASCertify",
        "step 1, time",
        "Finished",
    ):
        assert expected in result.stdout
    assert "\r" not in result.stdout and "petsc-pdas:" not in result.stderr
    stored = load(tmp_path / "run")
    assert stored.u.shape == (len(stored.points), 4) and stored.history["time"][-1] == pytest.approx(0.02)
    np.testing.assert_allclose(stored.u.sum(axis=1), 1)
    assert all((tmp_path / "run" / name).exists() for name in ("phases.png", "iterations.png", "fields.xdmf"))


def test_help_and_the_docs_list_every_option():
    text, page = cli("--help").stdout, (ROOT / "docs/options.md").read_text()
    for name in OPTIONS:
        assert re.search(rf"-{name} ", text) and f"`-{name}" in page
    assert cli("-help").stdout == text


@pytest.mark.parametrize(
    "line, cause, ranks",
    [
        ("-epsilon -1", "-epsilon must be a positive number", 2),
        ("-mesh nowhere.msh", "nowhere.msh does not exist", 2),
        ("-epsilom 0.1", "did you mean -epsilon?", 1),
        ("-ksp_rtoll 1e-3", "did you mean -ksp_rtol?", 2),
        ("-phases", "needs a value", 1),
        ("-pc_type nonsense", "nonsense", 1),
        ("-pc_python_type petsc_pdas.P4", "P4", 1),
        ("-pdas_amg_cycles 0", "positive integer", 1),
        ("-restart nowhere", "not a run folder", 1),
        ("-pc_type none -ksp_max_it 2 -output failed", "did not converge", 2),
    ],
)
def test_errors_are_one_message(line, cause, ranks, tmp_path):
    result = cli(line, ranks=ranks, check=False, cwd=tmp_path)
    assert result.returncode != 0 and "Traceback" not in result.stderr and "PETSC ERROR" not in result.stderr
    assert result.stderr.count("petsc-pdas: error") == 1 and cause in result.stderr
    assert [load(path).status for path in tmp_path.iterdir()] == ["failed"] * ("failed" in line)


def test_warnings_and_the_steady_summary(tmp_path):
    result = cli(
        "-problem bubbles -mesh_nodes 12 -epsilon 0.05 -steady -pictures false -mg_levels_banana 3",
        cwd=tmp_path,
    )
    assert (
        "cannot resolve the interface" in result.stderr
        and "nothing has read the option -mg_levels_banana" in result.stderr
    )
    assert "local minimum" in result.stdout and "no time axis" in result.stdout
    cli("-plot run", cwd=tmp_path)
    assert (tmp_path / "run/phases.png").exists()


def test_a_valid_option_near_a_common_one_is_not_refused(tmp_path):
    line = "-mesh_nodes 9 -max_steps 1 -pictures false -pdas_k_ksp_type cg -pdas_k_ksp_cg_type symmetric"
    assert "Finished" in cli(line, cwd=tmp_path).stdout


def test_a_terminal_gets_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    words = "-m petsc_pdas -mesh_nodes 9 -max_steps 3 -pictures false".split()
    subprocess.run(command(*words), stdout=theirs, env=ENVIRONMENT, cwd=tmp_path, check=True)
    text = os.read(ours, 100_000).decode()
    assert "100%|" in text and "Finished 3 steps" in text
