"""A CUDA driver whose device is the CPU, so that the real CuPy and NVRTC run with no GPU.

``python -m tests.driver COMMAND...`` gives it to a command and all its children, and sets
SIMULATED_GPU_DRIVER=1. It needs x86-64 Linux, gcc and g++, and the environment that
``make test-cupy`` makes. Each process reads these variables at its first CUDA call:

SIMULATED_GPUS                 How many GPUs the node has (1). A process uses its first visible one.
SIMULATED_GPU_MB               Each one's memory in MiB (40960).
SIMULATED_GPU_MULTIPROCESSORS  Each one's multiprocessors (108).
SIMULATED_GPU_ARCHITECTURE     Their compute capability (80).
SIMULATED_GPU_FP64_RATIO       How many times slower they say float64 is (2).
SIMULATED_GPU_NODE             A folder. Processes with the same one share the GPUs and their
                               memory, and each adds its PID and GPU to contexts.tsv there.
SIMULATED_GPU_EXCLUSIVE        1: each GPU of the node takes one context.
SIMULATED_GPU_EAGER            1: work runs when it is queued, and not as late as it may.
SIMULATED_GPU_BACKWARDS        1: a block's threads run in the other order.

`native/` is libcuda.so.1, with the runtime, cuBLAS and cuSOLVER. Its memory starts as 0xFF and
each access is checked. `ptx/` turns NVRTC's output into C. `build` compiles both, `hooks` connects
them to CuPy, and `stand_ins` replaces what comes as machine code.

It cannot show a GPU's speed, races between blocks, or the real cuBLAS, cuSOLVER, Thrust, CUB and
solver of cuML. `tests.emulator` is several times faster, and stays the quick check.
"""

from contextlib import contextmanager

from tests.driver.library import library

__all__ = ["counters", "idle", "reset_counters"]

_ALWAYS_COUNTED = "launches", "waits", "bytes up", "bytes down", "peak bytes", "peak pinned bytes"


@contextmanager
def idle():
    """Make the device do nothing, for all threads, so that a job shows only the host's time.

    Memory is counted and never touched. Downloads of up to 1 MiB give zeros, and larger ones leave
    their destination as it was. Kernels are still compiled at their first use.
    """
    before = library().simulated_is_idle()
    library().simulated_set_idle(True)
    try:
        yield
    finally:
        library().simulated_set_idle(before)


def counters():
    """Return what this process has asked of the device since its start or `reset_counters`.

    "launches" leaves out "products", "sorts" and "reductions". "waits" are those that found work
    pending. As work runs late, the peaks are those of a host that is far ahead of its GPU.
    """
    counts = dict.fromkeys(_ALWAYS_COUNTED, 0)
    for line in library().simulated_counters().decode().splitlines():
        name, value = line.split("\t")
        counts[name] = float(value) if name.startswith("seconds") else int(float(value))
    return counts


def reset_counters():
    """Set the counts to zero, and the peaks to what is held now."""
    library().simulated_reset_counters()
