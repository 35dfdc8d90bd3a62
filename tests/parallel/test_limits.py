"""The memory guard."""

import pytest
from launch import python

from petsc_pdas.parallel.machine import memory_size

JOB = "slurm/uid_1/job_7"


@pytest.mark.parametrize(
    "groups, files",
    [
        (f"0::/{JOB}/step_0/task_0", {f"{JOB}/memory.max": "1000000", f"{JOB}/step_0/task_0/memory.max": "max"}),
        (
            f"5:cpu,cpuacct:/\n4:memory:/{JOB}/step_0",
            {f"memory/{JOB}/memory.limit_in_bytes": "1000000", "memory/memory.limit_in_bytes": "9223372036854771712"},
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "1000000"}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_tightest_control_group_counts(groups, files, tmp_path):
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert memory_size(tmp_path)[0] == 1_000_000


LIMITED = """
import resource, petsc_pdas
petsc_pdas.Simulation
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.RLIM_INFINITY))
try:
    petsc_pdas.Simulation(dim=3, mesh_nodes=250, problem='voronoi', phases=1000, interface_cells=4)
except petsc_pdas.InputError as error:
    print(error)
"""


def test_ulimit_counts():
    assert "ulimit -v leaves" in python("-c", LIMITED).stdout
