"""The cores and the memory that this process may use: by affinity, control groups and SLURM."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import joblib
import psutil

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def granted_cores() -> int:
    quotas = [_numbers(group / "cpu.max") for group in _groups("cpu")]
    quotas += [
        _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    ]
    limits = [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2]
    return int(min(joblib.cpu_count(), *limits, _slurm_cores() or math.inf))


def granted_bytes() -> float:
    files = (
        g / name for g in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes")
    )
    limits: list[float] = [limit for file in files for limit in _numbers(file)]
    megabytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * (_slurm_cores() or 1)
    limits.append(psutil.virtual_memory().total)
    return min([*limits, megabytes * 2**20 or math.inf])


def _slurm_cores() -> int:
    """The cores that SLURM grants; 0 outside a SLURM job.

    Without ``-c``, each task of a job step has one core, and a batch script has all of the job's
    cores on its node.
    """
    if cores := _slurm("CPUS_PER_TASK"):
        return cores
    if "SLURM_STEP_ID" in os.environ and _slurm("STEP_NUM_TASKS") > 1:
        return 1
    return _slurm("CPUS_ON_NODE") or _slurm("NTASKS")


def _slurm(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def _groups(controller: str) -> Iterator[Path]:
    """This process's control groups and those above them, whose limits all apply."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (_GROUPS / controllers / part for part in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file of the kernel's. No limit is spelt "max" or −1."""
    with suppress(OSError):
        return [int(word) for word in path.read_text().split() if word.isdecimal() and int(word)]
    return []
