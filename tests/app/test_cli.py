"""The command line."""

import os
import platform
import pty
import re
import subprocess

import numpy as np
import pytest
from launch import ENVIRONMENT, ROOT, cli, command, python

from petsc_pdas import load
from petsc_pdas.options import OPTIONS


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
        "step 1, time 0.0016 of 0.02",
        "volumes: 0 = 0.2",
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
        ("-pdas_k_pc_type choleski", "choleski", 2),
        ("-pc_type lu -pc_factor_mat_solver_type mumsp", "mumsp", 1),
        ("-pc_type none -ksp_max_it 2 -output failed", "did not converge", 2),
    ],
)
def test_errors_are_one_message(line, cause, ranks, tmp_path):
    result = cli(line, ranks=ranks, check=False, cwd=tmp_path)
    assert result.returncode == (1 if "failed" in line else 2)
    assert "Traceback" not in result.stderr and "PETSC ERROR" not in result.stderr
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


def test_progress_is_on_the_clock_of_the_limit(tmp_path):
    line = "-mesh_nodes 9 -epsilon 0.2 -max_physical_time 0.05 -names b,a -volumes 0.25,0.75 -pictures false"
    printed = cli(line, cwd=tmp_path).stdout
    assert "volumes: b = 0.25, a = 0.75" in printed and "step 1, physical time 0.02 of 0.05" in printed


def test_an_error_on_one_rank_ends_all(tmp_path):
    result = cli("-mesh_nodes 9 -ksp_monitor ascii:absent/m.txt", ranks=2, check=False, cwd=tmp_path)
    assert result.returncode == 2 and "absent/m.txt" in result.stderr


def test_an_options_file_keeps_hashes_and_apostrophes_and_tells_of_repeats(tmp_path):
    text = """-mesh_nodes 4 -max_steps 0 # it's a comment\n-names a,a',"b c" -output run#2\n-seed 1\n-seed 2"""
    (tmp_path / "options").write_text(text)
    assert "-seed is given twice: 2 is used" in cli("-options_file options", cwd=tmp_path).stderr
    assert load(tmp_path / "run#2").names == ["a", "a'", "b c"]


def test_a_terminal_gets_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    words = "-m petsc_pdas -mesh_nodes 9 -max_steps 3 -pictures false".split()
    subprocess.run(command(*words), stdout=theirs, env=ENVIRONMENT, cwd=tmp_path, check=True)
    text = os.read(ours, 100_000).decode()
    assert "100%|" in text and "Finished 3 steps" in text


@pytest.mark.parametrize("flag, shown", [("", False), ("-pdas_monitor", True)])
def test_the_summary_has_units_and_files_and_the_solvers_counts_only_on_request(flag, shown, tmp_path):
    np.save(tmp_path / "halves.npy", np.repeat([[0] * 8 + [1] * 8], 8, axis=0))
    line = "-initial halves.npy -box 32e-6,16e-6 -interface_cells 4 -boundary_energy 0.5 -boundary_mobility 1e-12"
    result = cli(f"{line} -max_steps 3 -pictures false -ksp_max_it 100 {flag}", cwd=tmp_path)
    assert float(re.search(r"interface length (\S+) m\n", result.stdout)[1]) == pytest.approx(16e-6, rel=1e-3)
    assert "4 cells wide, and a mean grain 8;" in result.stdout and "tables: history.csv\n" in result.stdout
    assert all((words in result.stdout) == shown for words in ("Krylov", "active sets", "step 3 of 3"))
    assert not result.stderr and load(tmp_path / "run").history["pdas_its"].all()


MAPPED = """
import ctypes, sys, numpy, petsc_pdas
from petsc_pdas.app.cli import main
ctypes.CDLL(None).mallopt(-4, 0)  # no array is mapped by itself, as after loading Debian's PETSc
def is_on_the_heap():
    heap = next(line for line in open("/proc/self/maps") if "[heap]" in line).split("-")[0]
    return 0 < numpy.ones(2**25).ctypes.data - int(heap, 16) < 2**33
petsc_pdas.Simulation(dim=1, phases=2, problem="bubbles", mesh_nodes=600_000, interface_cells=4).close()
print(is_on_the_heap())
sys.argv[1:] = "-mesh_nodes 5 -max_steps 0 -pictures false".split()
main()
print(is_on_the_heap())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc's allocator")
def test_the_command_line_maps_large_arrays_and_the_library_leaves_the_allocator_alone(tmp_path):
    printed = python("-c", MAPPED, cwd=tmp_path).stdout.split()
    assert (printed[0], printed[-1]) == ("True", "False")
