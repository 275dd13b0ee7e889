"""Putting the driver under CuPy, by changing a few modules just after their import."""

import ctypes
import mmap
import os
import sys
import time
from importlib.machinery import PathFinder

from tests.driver import stand_ins
from tests.driver.library import count, library


def install():
    # Loaded at once, as gpufc looks for libcuda.so.1 before it imports CuPy.
    library()
    sys.meta_path.insert(0, _PatchingFinder())


def _address_of(name):
    """Return the address of one of the driver's functions, or None."""
    function = getattr(library(), name, None)
    return function and ctypes.cast(function, ctypes.c_void_p).value


def _redirect_capsules(module):
    """CuPy 14.3 calls CUDA through the `__pyx_capi__` capsules of cuda.bindings and nvmath."""
    for name, capsule in module.__pyx_capi__.items():
        if address := _address_of(name) or _address_of(f"{name}_v2"):
            ctypes.pythonapi.PyCapsule_SetPointer(
                ctypes.py_object(capsule), ctypes.c_void_p(address)
            )


def _redirect_static_runtime(module):
    """CuPy 14.2 links the runtime statically, so a jump is written over each of its functions."""
    if "cuda.bindings.cyruntime" in sys.modules:
        return
    import subprocess  # here, to keep it out of every process's start

    path = os.path.realpath(module.__file__)
    with open("/proc/self/maps") as maps:
        base = min(int(line.split("-")[0], 16) for line in maps if line.rstrip().endswith(path))
    for line in subprocess.check_output(["nm", path], text=True).splitlines():
        *offset, kind, name = line.split()
        if kind in "tT" and name.startswith("cuda") and (address := _address_of(name)):
            _write_jump(base + int(offset[0], 16), address)


def _write_jump(start, destination):
    page = ctypes.c_void_p(start - start % mmap.PAGESIZE)
    access = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    ctypes.CDLL(None).mprotect(page, ctypes.c_size_t(2 * mmap.PAGESIZE), access)
    move_to_rax, jump_to_rax = b"\x48\xb8", b"\xff\xe0"
    code = move_to_rax + destination.to_bytes(8, "little") + jump_to_rax
    ctypes.memmove(start, code, len(code))


def _keep_ptx(nvrtc):
    """NVRTC still assembles for the real architecture, but CuPy is handed the PTX."""
    compile_program = nvrtc.compileProgram

    def compile_and_count(*arguments):
        start = time.thread_time()
        compile_program(*arguments)
        count("seconds compiling", time.thread_time() - start)
        count("compilations")

    nvrtc.compileProgram = compile_and_count
    nvrtc.getCUBIN = nvrtc.getPTX


_PATCHES = {
    "cuda.bindings.cydriver": _redirect_capsules,
    "cuda.bindings.cyruntime": _redirect_capsules,
    "nvmath.bindings.cycublas": _redirect_capsules,
    "nvmath.bindings.cycusolver": _redirect_capsules,
    "cupy_backends.cuda.api.runtime": _redirect_static_runtime,
    "cupy_backends.cuda.libs.nvrtc": _keep_ptx,
    "cupy.cuda.cub": stand_ins.replace_cub,
    "cupy.cuda.thrust": stand_ins.replace_thrust,
    "cuml.svm.svm_base": stand_ins.replace_svm_solver,
}


class _PatchingFinder:
    def find_spec(self, name, path, target=None):
        spec = PathFinder.find_spec(name, path) if name in _PATCHES else None
        if spec is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_patch(module):
            execute(module)
            _PATCHES[name](module)

        spec.loader.exec_module = execute_and_patch
        return spec
