"""The cores and memory that this process may really use.

Control groups are read here because Dask, distributed and joblib each look at only one group, and
so miss a limit on a group between the process's own and the root, which is where SLURM and systemd
put it. Importing them also costs start-up time: see `python -m benchmarks imports`.
"""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_GROUPS = "/sys/fs/cgroup"
_OWN_GROUPS = "/proc/self/cgroup"


def _environment_count(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() and int(value) > 0 else None


def _tasks_sharing() -> int:
    """Count the SLURM tasks that share this node's grant.

    A batch script is alone with all of it, unless it has said what each task gets.
    """
    if not os.environ.keys() & {"SLURM_STEP_ID", "SLURM_CPUS_PER_TASK"}:
        return 1
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_TASKS_PER_NODE")
    if counts := re.findall(r"(?:^|,)(\d+)", layout or ""):  # such as 4(x2),3
        return max(1, *map(int, counts))
    nodes = _environment_count("SLURM_JOB_NUM_NODES") or _environment_count("SLURM_NNODES") or 1
    return math.ceil((_environment_count("SLURM_NTASKS") or 1) / nodes)


def cores() -> int:
    """Count the cores, within the affinity, the control group's quota and the SLURM task."""
    allowed = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    on_node = _environment_count("SLURM_CPUS_ON_NODE")
    granted = _environment_count("SLURM_CPUS_PER_TASK") or (
        on_node and max(on_node // _tasks_sharing(), 1)
    )
    return min(allowed, granted or allowed, *_core_quotas())


def threads_each(workers: int) -> int:
    """Return the threads that each of some workers may use; OMP_NUM_THREADS caps them."""
    share = max(cores() // workers, 1)
    return min(share, _environment_count("OMP_NUM_THREADS") or share)


def _group_folders() -> Iterator[Path]:
    """Yield this process's control groups, of versions 1 and 2, and those above them."""
    groups = ["0::/"]
    with suppress(OSError):
        groups = Path(_OWN_GROUPS).read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        for folder in (Path(group), *Path(group).parents):
            yield Path(f"{_GROUPS}/{controllers}/{folder}")


def _group_numbers(*names: str) -> Iterator[list[int]]:
    """Yield the numbers in some files, for each group that has them and sets a limit there."""
    for folder in _group_folders():
        with suppress(OSError, ValueError):  # no limit is "max", or -1
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers


@cache
def _core_quotas() -> list[int]:
    version_2 = _group_numbers("cpu.max")
    version_1 = _group_numbers("cpu.cfs_quota_us", "cpu.cfs_period_us")
    return [math.ceil(quota / period) for quota, period in (*version_2, *version_1)]


@cache
def _group_limits() -> list[int]:
    # Above memory.high, the kernel slows a job almost to a halt.
    version_2 = (*_group_numbers("memory.max"), *_group_numbers("memory.high"))
    version_1 = _group_numbers("memory.limit_in_bytes")
    return [limit_bytes for [limit_bytes] in (*version_2, *version_1)]


def memory_bytes() -> int:
    """Return the memory that is free to take, within the control group and the SLURM task."""
    import psutil

    limits = [psutil.virtual_memory().available, *_group_limits()]
    if megabytes := _environment_count("SLURM_MEM_PER_NODE"):
        limits.append(megabytes * 2**20)
    elif megabytes := _environment_count("SLURM_MEM_PER_CPU"):
        on_node = _environment_count("SLURM_CPUS_ON_NODE") or cores() * _tasks_sharing()
        limits.append(megabytes * 2**20 * on_node)
    return min(limits) // _tasks_sharing()
