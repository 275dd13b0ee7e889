"""Shows each Dask worker one of its node's GPUs, before the worker's process starts.

CUDA reads CUDA_VISIBLE_DEVICES once, at a process's first call. Where RMM is installed, a worker
makes that call as it registers, before any task or plugin. So each worker's nanny preloads this.
"""

import os
import re
from typing import Any

VISIBLE = "CUDA_VISIBLE_DEVICES"


def dask_setup(nanny: Any) -> None:
    """Choose by the number in which the worker's name ends. A restarted worker keeps its GPU."""
    visible = os.environ.get(VISIBLE, "").split(",")
    if len(visible) > 1 and (number := re.search(r"\d+$", str(nanny.name))):
        nanny.env[VISIBLE] = visible[int(number[0]) % len(visible)]


def first_gpus(count: int) -> str:
    """Return CUDA_VISIBLE_DEVICES for this process's first GPUs."""
    listed = os.environ.get(VISIBLE)
    return ",".join(listed.split(",")[:count] if listed else map(str, range(count)))
