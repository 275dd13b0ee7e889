"""`RawModule`: g++ compiles the CUDA text, and launches are checked against the C signature."""

import ctypes
import hashlib
import math
import os
import subprocess
import tempfile
import threading
from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np

from tests.emulator.arrays import ndarray

RUNTIME = Path(__file__).with_name("runtime.h")
FLAGS = (
    "-O2 -shared -fPIC -fvisibility=hidden -fno-gnu-unique -fno-strict-aliasing -U_FORTIFY_SOURCE"
)
launches = Counter()  # by name expression
_one_at_a_time = threading.Lock()


class LaunchError(AssertionError):
    """What a real GPU would answer with wrong numbers or a crash."""


def _compiled(code, options, names):
    text = f"{RUNTIME.read_text()}\n{code}\n" + "".join(
        f'extern "C" __attribute__((visibility("default"))) void* expose{index}(char* text) '
        f"{{ return emulator::expose<&{name}>(&{name}, text); }}\n"
        for index, name in enumerate(names)
    )
    folder = Path(tempfile.gettempdir(), f"gpufc-emulator-{os.getuid()}")
    library = folder / f"{hashlib.sha256((FLAGS + text).encode()).hexdigest()[:24]}.so"
    if not library.exists():
        folder.mkdir(mode=0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            command = ["g++", *FLAGS.split(), *options, "-x", "c++", "-", "-o", f"{scratch}/k.so"]
            done = subprocess.run(command, input=text, text=True, capture_output=True)
            assert done.returncode == 0, done.stderr
            os.replace(f"{scratch}/k.so", library)
    return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, *, code, options=(), name_expressions=None):
        self._names = list(name_expressions)
        self._library = _compiled(code, options, self._names)
        self._library.emulate.restype = ctypes.c_char_p

    def get_function(self, name):
        expose = getattr(self._library, f"expose{self._names.index(name)}")
        expose.restype, text = ctypes.c_void_p, ctypes.create_string_buffer(1024)
        address = ctypes.c_void_p(expose(text))
        signature = [word.split(":") for word in text.value.decode().split()]
        return _Kernel(name, self._library, address, signature)


class _Kernel:
    def __init__(self, name, library, address, signature):
        self.name, self._library, self._address, self._signature = name, library, address, signature

    def __call__(self, grid, block, args):
        grid, block = (*grid, 1, 1)[:3], (*block, 1, 1)[:3]
        if min(grid) < 1 or grid[0] >= 2**31 or max(grid[1:]) > 65_535:
            raise LaunchError(f"{self.name}: the grid {grid} is beyond the limits")
        if not 0 < math.prod(block) <= 1024 or block[2] > 64:
            raise LaunchError(f"{self.name}: the block {block} is beyond the limits")
        if len(args) != len(self._signature):
            raise LaunchError(f"{self.name} takes {len(self._signature)} arguments")
        held = [self._checked(index, value) for index, value in enumerate(args)]
        uses = [use for use, _ in self._signature]
        for (a, use_a), (b, use_b) in combinations(zip(held, uses, strict=True), 2):
            if "write" in (use_a, use_b) and np.may_share_memory(a, b):
                raise LaunchError(f"{self.name}: an array that it writes overlaps another")
        count = len(held)
        sizes = [-1 if use == "value" else x.nbytes for x, use in zip(held, uses, strict=True)]
        with _one_at_a_time:
            launches[self.name] += 1
            fault = self._library.emulate(
                self._address,
                (ctypes.c_uint * 6)(*grid, *block),
                count,
                (ctypes.c_void_p * count)(*(x.ctypes.data for x in held)),
                (ctypes.c_long * count)(*sizes),
                (ctypes.c_bool * count)(*(use == "write" for use in uses)),
            )
        if fault:
            raise LaunchError(f"{self.name}: {fault.decode()}")

    def _checked(self, index, value):
        (use, dtype), where = self._signature[index], f"{self.name}, argument {index}"
        if isinstance(value, np.ndarray):
            raise LaunchError(f"{where}: a NumPy array is not on the device")
        if isinstance(value, ndarray) == (use == "value"):
            raise LaunchError(f"{where}: a pointer and a scalar are mixed up")
        # As in CuPy, a Python int goes as long long and a float as double.
        held = np.array(value) if use == "value" else value._host
        if held.dtype != dtype or not held.flags.c_contiguous:
            raise LaunchError(f"{where}: needs contiguous {np.dtype(dtype)}, not {held.dtype}")
        return held
