"""Compiling the driver and translated kernels, once for all processes."""

import fcntl
import hashlib
import os
import platform
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.driver.ptx.module import translate

HERE = Path(__file__).absolute().parent
NATIVE = HERE / "native"

_SHARED_OBJECT = ["-shared", "-fPIC", "-march=native"]
_LIBRARY_OPTIONS = [
    "-std=c++20",
    "-O2",
    "-ftree-vectorize",
    "-frounding-math",
    "-Wall",
    # Under this name, whatever opens the driver gets the copy that is already loaded.
    "-Wl,-soname,libcuda.so.1",
    "-Wl,-Bsymbolic-functions",
]
# PTX says itself what is fused, its integers wrap, and its memory has no types.
_KERNEL_OPTIONS = ["-ffp-contract=off", "-fwrapv", "-fno-strict-aliasing", "-fno-math-errno", "-w"]
# gcc takes minutes to optimise the lag kernels, so longer PTX than this is not optimised.
_LONG_PTX = 100_000


def cache_folder():
    folder = Path(tempfile.gettempdir()) / f"gpufc-driver-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():  # code is loaded from it
        sys.exit(f"{folder} belongs to another user. Set TMPDIR to a folder of your own.")
    return folder


def kernel_folder():
    """Return where translated kernels are kept. They outlast changes to the driver's C++."""
    sources = [*sorted(HERE.glob("ptx/*.py")), NATIVE / "device.h", NATIVE / "instructions.h"]
    return _folder_for("kernels", sources)


def build_library():
    """Return the path of libcuda.so.1, after building it if need be."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        sys.exit("The simulated driver needs x86-64 Linux.")
    nvidia = Path(sysconfig.get_path("purelib")) / "nvidia"
    runtime, nvcc = nvidia / "cuda_runtime/include", nvidia / "cuda_nvcc/include"
    if not (runtime.is_dir() and nvcc.is_dir()):
        sys.exit("This environment lacks CUDA's headers. Use the one that `make test-cupy` makes.")
    sources = sorted(NATIVE.glob("*.cpp"))
    headers = [*sorted(NATIVE.glob("*.h")), runtime / "cuda_runtime_api.h"]
    target = _folder_for("library", sources + headers) / "libcuda.so.1"
    with _lock_for(target):
        if not target.exists():
            # As one unit, so that the standard headers are parsed once.
            code = "".join(f'#include "{source}"\n' for source in sources)
            includes = ["-isystem", runtime, "-isystem", nvcc]
            _compile(["g++", *_LIBRARY_OPTIONS, *includes, "-x", "c++"], code, target)
    return target


def build_kernels(source, target):
    """Make a shared object from a file of PTX, which is then kept beside it."""
    source, target = Path(source), Path(target)
    with _lock_for(target):
        ptx = source.replace(target.with_suffix(".ptx")).read_text()
        if not target.exists():
            effort = ["-O0", "-DLONG_KERNEL"] if len(ptx) > _LONG_PTX else ["-Og"]
            command = ["gcc", *effort, *_KERNEL_OPTIONS, "-I", NATIVE, "-x", "c"]
            _compile(command, translate(ptx), target)


def _folder_for(what, sources):
    digest = hashlib.sha256()
    for path in (HERE / "build.py", *sources):
        digest.update(path.read_bytes())
    folder = cache_folder() / f"{what}-{digest.hexdigest()[:16]}"
    folder.mkdir(exist_ok=True)
    return folder


@contextmanager
def _lock_for(target):
    with open(f"{target}.lock", "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _compile(command, code, target):
    # The target appears whole, since a process that finds it loads it without the lock.
    partial = Path(f"{target}.{os.getpid()}.partial")
    command = [*command, "-", *_SHARED_OBJECT, "-o", partial, "-lm"]
    subprocess.run(command, input=code, text=True, check=True)
    partial.replace(target)
