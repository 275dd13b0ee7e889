"""The cores and memory that this process may really use."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_GROUPS = "/sys/fs/cgroup"


def _setting(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) or None if value.isdecimal() else None


def cores() -> int:
    """Count the cores, within the affinity, the control group's quota and the SLURM job."""
    from dask.system import cpu_count

    granted = _setting("SLURM_CPUS_PER_TASK") or _setting("SLURM_CPUS_ON_NODE")
    return min(cpu_count(), granted or cpu_count())


def threads_each(workers: int) -> int:
    """Return the threads that each of some workers may use; OMP_NUM_THREADS caps them."""
    share = max(cores() // workers, 1)
    return min(share, _setting("OMP_NUM_THREADS") or share)


@cache
def _group_limits() -> list[int]:
    """Return the memory limits of this process's control groups, and of those above them."""
    limits, groups = [], ["0::/"]
    with suppress(OSError):
        groups = Path("/proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):
                limits.append(int(Path(f"{_GROUPS}/{controllers}/{folder}", name).read_text()))
    return limits


def memory_bytes() -> int:
    """Return the memory that is free to take, within the control group and the SLURM job."""
    import psutil

    limits = [psutil.virtual_memory().available, *_group_limits()]
    if megabytes := _setting("SLURM_MEM_PER_NODE"):
        limits.append(megabytes * 2**20)
    elif megabytes := _setting("SLURM_MEM_PER_CPU"):
        limits.append(megabytes * 2**20 * (_setting("SLURM_CPUS_ON_NODE") or cores()))
    return min(limits)
