"""What importing a library would add to the start of every job."""

import sys
from collections.abc import Iterator

from benchmarks.harness import Bench, Result, Timing, command

# What a job loads in any case is loaded before the clock starts.
_SCRIPT = """
import time
import numpy, psutil, gpufc.backend
start = time.thread_time()
import {modules}
print(time.thread_time() - start)
"""


def _import_time(modules: str) -> Timing:
    """Return the median CPU time of an import, over five new processes."""
    runs = [command(sys.executable, "-c", _SCRIPT.format(modules=modules)) for _ in range(5)]
    return sorted(Timing(float(run.value), run.peak_bytes) for run in runs)[2]


def control_groups(bench: Bench) -> Iterator[Result]:
    ours = _import_time("gpufc.backend.machine")
    peer = bench.peer("Dask", lambda: _import_time("dask.system, distributed.system"))
    yield Result("Importing the reader of control groups (CPU time)", ours, peer)
