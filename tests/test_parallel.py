"""Everything marked ``any_ranks``, again under MPI."""

import pytest
from launch import ROOT, python


@pytest.mark.parametrize("ranks", [2, 3])
def test_marked_tests_pass_on(ranks, tmp_path):
    runner = (
        "import sys, pytest; from mpi4py import MPI; rank = MPI.COMM_WORLD.rank\n"
        "status = pytest.main(['-qx', '--color=no', '--tb=short', '-m', 'any_ranks', '-p', "
        f"'no:cacheprovider', f'--basetemp={tmp_path}/{{rank}}'])\n"
        "sys.stdout.flush()\n"
        "status and MPI.COMM_WORLD.Abort(1)"
    )
    assert python("-c", runner, ranks=ranks, cwd=ROOT).stdout.count(" passed") == ranks
