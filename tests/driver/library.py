"""The built driver, as this process sees it. Every process imports this, so it imports little."""

import ctypes
import os
import sys
from functools import cache

ROOT = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))

# Without `site` and the environment, the translator starts quickly and does not load the driver.
_TRANSLATE = (
    f"import sys; sys.path.insert(0, {ROOT!r}); "
    "from tests.driver.build import build_kernels; build_kernels(*sys.argv[1:])"
)


@cache
def library():
    if "SIMULATED_GPU_LIBRARY" not in os.environ:
        raise RuntimeError("This needs the simulated driver: python -m tests.driver COMMAND...")
    # Global, so that its cuBLAS and cuSOLVER come before NVIDIA's, and kernels can call it.
    loaded = ctypes.CDLL(os.environ["SIMULATED_GPU_LIBRARY"], ctypes.RTLD_GLOBAL)
    loaded.simulated_count.argtypes = ctypes.c_char_p, ctypes.c_double
    loaded.simulated_counters.restype = ctypes.c_char_p
    words = [os.fsencode(word) for word in (sys.executable, "-I", "-S", "-c", _TRANSLATE)]
    command = (ctypes.c_char_p * (len(words) + 1))(*words, None)
    loaded.simulated_set_translator(os.fsencode(os.environ["SIMULATED_GPU_KERNELS"]), command)
    return loaded


def count(counter, amount=1):
    library().simulated_count(counter.encode(), amount)
