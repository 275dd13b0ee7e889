"""Strict stand-ins for dask-cuda and cuML, after their 26.10 sources."""

from tests.emulator.cupy import module


def LocalCUDACluster(
    *, n_workers, threads_per_worker, memory_limit, device_memory_limit, local_directory, **kwargs
):
    from distributed import LocalCluster

    assert "processes" not in kwargs, "dask-cuda sets this itself"
    assert 1 <= n_workers <= 2, "a worker for each GPU at most"
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=threads_per_worker,
        memory_limit=memory_limit,
        local_directory=local_directory,
        processes=True,
        **kwargs,
    )


def modules():
    return {"dask_cuda": module("dask_cuda", LocalCUDACluster=LocalCUDACluster)}
