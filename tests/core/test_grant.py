import os
import threading

import pytest

from hqrf.core import grant, parallel


@pytest.fixture(autouse=True)
def large_host(tmp_path, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setattr(grant, "_GROUPS", tmp_path)
    monkeypatch.setattr(grant, "_MEMBERSHIPS", tmp_path / "own")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    "files",
    [
        {
            "own": "0::/jobs/7/task",
            "jobs/7/task/cpu.max": "max 100000",
            "jobs/cpu.max": "250000 100000",
            "jobs/7/memory.max": "1000000000",
            "jobs/memory.max": "max",
        },
        {
            "own": "3:cpu,cpuacct:/job/7\n2:memory:/job/7",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "memory/job/memory.limit_in_bytes": "1000000000",
        },
    ],
)
def test_the_limits_of_nested_groups_apply(tmp_path, files):
    assert grant.granted_cores() == 64
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (grant.granted_cores(), grant.granted_bytes()) == (3, 1e9)


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({"CPUS_PER_TASK": 2, "CPUS_ON_NODE": 8}, 2),
        ({"NTASKS": 4, "CPUS_ON_NODE": 4}, 4),
        ({"NTASKS": 4, "CPUS_ON_NODE": 4, "STEP_ID": 0, "STEP_NUM_TASKS": 4}, 1),
    ],
)
def test_slurm_limits_the_cores(monkeypatch, variables, cores):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert grant.granted_cores() == cores


def test_memory_bounds_the_tasks_that_run_at_once(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2500")
    barrier = threading.Barrier(2, timeout=30)
    with parallel.workers():
        threads = parallel.each(
            lambda _: (barrier.wait(), threading.get_ident())[1], range(8), None, 1e9
        )
        assert len(set(threads)) == 2


def test_the_memory_is_known_without_sysconf(monkeypatch):
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    monkeypatch.delattr(os, "sysconf")
    assert grant.granted_bytes() == pytest.approx(installed, rel=0.01)
