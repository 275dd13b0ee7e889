"""What importing a library would add to the start of every job."""

import sys
from collections.abc import Iterator
from functools import partial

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
    run = command(sys.executable, "-c", _SCRIPT.format(modules=modules))
    return Timing(float(run.value), run.peak_bytes)


def control_groups(bench: Bench) -> Iterator[Result]:
    ours, theirs = (
        partial(_import_time, m)
        for m in ("gpufc.backend.machine", "dask.system, distributed.system")
    )
    yield bench.result("Importing the reader of control groups (CPU time)", ours, ("Dask", theirs))
