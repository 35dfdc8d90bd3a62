"""The memory guard."""

import pytest
from launch import python

from petsc_pdas.parallel.machine import cpu_quota, memory_size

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


@pytest.mark.parametrize(
    "files, cores",
    [
        ({"cpu.max": "max 100000"}, None),
        ({"cpu.max": "800000 100000", "job/cpu.max": "250000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_the_tightest_cpu_quota_counts(files, cores, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": "0::/job/step"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == cores
