"""Two jobs at once, bad options over an old run, interrupts, and errors on one rank."""

import os
import subprocess
import sys
from itertools import islice

import numpy as np
import pytest
from launch import ENVIRONMENT, cli, command, python, run
from mpi4py import MPI

from petsc_pdas import InputError, Simulation, SolveError, load

CASE = {"mesh_nodes": 9, "phases": 3, "epsilon": 0.15, "pictures": False}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_jobs_without_an_output_get_a_folder_each(tmp_path):
    """The slower job has chosen its folder, and is still making its initial state, while the other runs."""
    (tmp_path / "slow.py").write_text("def initial(x):\n    print(flush=True)\n    input()\n    return x[:, 0] > 0.5\n")
    line = "-mesh_nodes 9 -max_steps 1 -pictures false"
    words = command("-m", "petsc_pdas", *line.split(), "-initial", "slow.py")
    with subprocess.Popen(words, cwd=tmp_path, env=ENVIRONMENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as slow:
        slow.stdout.readline()
        cli(line, "-phases", 3, cwd=tmp_path)
        slow.communicate(b"\n")
    assert [len(load(tmp_path / name).names) for name in ("run", "run-2")] == [2, 3]


def test_a_named_folder_is_claimed_before_the_set_up(tmp_path):
    def initial(x):
        with pytest.raises(InputError, match="another run is writing"):
            run(**CASE, max_steps=0, output=tmp_path)
        return (x[:, 0] * 2.9).astype(int)

    assert run(**CASE, initial=initial, max_steps=1, output=tmp_path).finished


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "petsc_options, error",
    [
        ("-pdas_k_pc_type choleski", InputError),
        ("-pc_type lu -pc_factor_mat_solver_type mumsp", InputError),
        ("-pc_type none -ksp_max_it 2", SolveError),
    ],
)
def test_an_old_run_survives_until_the_new_one_has_taken_a_step(petsc_options, error, shared_path):
    run(**CASE, max_steps=2, output=shared_path)
    before = contents(shared_path)
    MPI.COMM_WORLD.barrier()
    for options in (CASE | {"output": shared_path, "overwrite": True}, {"restart": shared_path}):
        with pytest.raises(error):
            run(**options, max_steps=5, petsc_options=petsc_options)
        with Simulation(**options, petsc_options=petsc_options) as simulation, pytest.raises(error):
            simulation.step()
        assert contents(shared_path) == before
        MPI.COMM_WORLD.barrier()
    new = run(**CASE, seed=1, max_steps=1, output=shared_path, overwrite=True)
    assert load(shared_path).frame_steps == [0, 1]
    np.testing.assert_array_equal(load(shared_path).u, new.u)
    np.testing.assert_array_equal(load(shared_path).frame(0).toarray(), run(**CASE, seed=1, max_steps=0).u)


def test_a_notebook_can_run_its_cell_again(tmp_path):
    options = CASE | {"output": tmp_path, "overwrite": True}
    first = Simulation(**options, max_steps=2).run()
    first.step()
    second = Simulation(**options, max_steps=1).run()
    with pytest.raises(InputError, match="another run has replaced this one"):
        first.step()
    third = Simulation(restart=tmp_path, max_steps=4).run()
    second.close(), third.close()
    assert load(tmp_path).history["step"].tolist() == [1, 2, 3, 4]


WATCHED = ("app", "flow/flow", "flow/time_stepping", "io/run_folder")


def interrupted_at(line, work):
    """Raise KeyboardInterrupt before that line of the watched parts of the package. False if there are fewer."""
    left, watched = [line], tuple(os.path.join("petsc_pdas", part) for part in WATCHED)

    def trace(frame, event, _):
        left[0] -= event == "line"
        if not left[0]:
            raise KeyboardInterrupt
        return trace if any(part in frame.f_code.co_filename for part in watched) else None

    sys.settrace(trace)
    try:
        work()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


def test_a_step_is_whole_or_not_taken_wherever_an_interrupt_lands(tmp_path):
    expected = run(**CASE, max_steps=3)
    for line in range(1, 10_000, 2):
        with Simulation(**CASE, max_steps=3, output=tmp_path / str(line)) as simulation:
            simulation.step()
            if not interrupted_at(line, simulation.step):
                break
            simulation.run()
        np.testing.assert_array_equal(simulation.u, expected.u)
        table = np.loadtxt(tmp_path / f"{line}/history.csv", delimiter=",", skiprows=1)
        np.testing.assert_array_equal(table[:, 1], expected.history["time"])
    assert line > 50


ONE_RANK_FAILS = """
import petsc_pdas
from mpi4py import MPI
with petsc_pdas.Simulation(mesh_nodes=9, max_steps=9) as simulation:
    for row in simulation:
        assert MPI.COMM_WORLD.rank == 0, "only the second rank minds"
"""


def test_an_error_in_the_users_loop_on_one_rank_ends_all():
    result = python("-c", ONE_RANK_FAILS, ranks=2, check=False)
    assert result.returncode == 1 and "only the second rank minds" in result.stderr


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="needs Linux's count of written bytes")
def test_bytes_written_do_not_grow_with_the_steps_taken(tmp_path):
    def written():
        with open("/proc/self/io") as file:
            return int(file.read().split()[3])

    options = {"dim": 1, "mesh_nodes": 5, "phases": 2, "epsilon": 0.3, "pictures": False, "checkpoint_every": 10}
    with Simulation(**options, max_steps=400, output=tmp_path) as simulation:
        marks = [written() for row in simulation if row["step"] % 100 == 0]
    assert marks[3] - marks[2] < 1.05 * (marks[1] - marks[0])


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "options, steps, status",
    [({"max_steps": 2}, 2, "finished"), ({"max_steps": 2}, 1, "failed"), ({"steady": True}, None, "local minimum")],
)
def test_the_callers_error_does_not_undo_a_runs_end(options, steps, status, shared_path):
    case = {"problem": "bubbles", "mesh_nodes": 13, "epsilon": 0.1, "pictures": False, "output": shared_path}
    with pytest.raises(ZeroDivisionError), Simulation(**case, **options) as simulation:
        for _ in islice(simulation, steps):
            pass
        raise ZeroDivisionError
    assert load(shared_path).status == status
