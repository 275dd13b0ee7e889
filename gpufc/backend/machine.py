"""The cores and memory that this process may really use."""

import os
from functools import cache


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
def _memory_limit() -> int:
    from distributed.system import memory_limit  # knows control groups and ulimit

    return memory_limit()


def memory_bytes() -> int:
    """Return the memory that is free to take, within the control group and the SLURM job."""
    import psutil

    limits = [psutil.virtual_memory().available, _memory_limit()]
    if megabytes := _setting("SLURM_MEM_PER_NODE"):
        limits.append(megabytes * 2**20)
    elif megabytes := _setting("SLURM_MEM_PER_CPU"):
        limits.append(megabytes * 2**20 * (_setting("SLURM_CPUS_ON_NODE") or cores()))
    return min(limits)
