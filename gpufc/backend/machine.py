"""The cores and memory that this process may really use."""


def cores() -> int:
    """Count the cores, within the process's affinity and its control group's quota."""
    from dask.system import cpu_count

    return cpu_count()


def memory_bytes() -> int:
    """Return the memory that is free to take."""
    import psutil

    return psutil.virtual_memory().available
