"""The modules `cupy` and `cupyx`, with only the names and keywords that are listed here."""

import contextlib
import threading
from importlib.machinery import ModuleSpec
from types import ModuleType

import numpy as np

from tests.emulator import streams
from tests.emulator.arrays import Device, ndarray, on_device, unwrap
from tests.emulator.kernels import RawModule

UFUNCS = "abs arctanh exp isfinite isnan maximum minimum multiply sqrt square subtract"
FUNCTIONS = {
    **dict.fromkeys(UFUNCS.split(), "out"),
    **dict.fromkeys(("zeros", "ones", "eye", "full", "arange"), "dtype"),
    **dict.fromkeys(("ascontiguousarray", "diagonal", "fill_diagonal", "where", "clip"), ""),
    **dict.fromkeys(("concatenate", "stack", "sort", "argsort", "take_along_axis"), "axis"),
    "take": "axis out",
    "argpartition": "axis",
    "flatnonzero": "",
}
_errors = threading.local()


def module(name, **members):
    made = ModuleType(name)
    vars(made).update(members, __spec__=ModuleSpec(name, None))
    return made


def empty(shape, dtype=float):
    host = np.empty(shape, dtype)
    host.reshape(-1).view(np.uint8).fill(0xFF if host.dtype.kind == "f" else 0x7F)
    return ndarray(host)


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return ndarray(np.asarray(unwrap(a), dtype, order))
    a = np.asarray(a, dtype)
    return ndarray(np.array(a, a.dtype.newbyteorder("="), order=order or "K"))


@contextlib.contextmanager
def errstate(*, linalg):
    _errors.raising = linalg == "raise"
    try:
        yield
    finally:
        _errors.raising = False


def inv(a):
    assert getattr(_errors, "raising", False), "cuSOLVER fails silently outside cupyx.errstate"
    return on_device(np.linalg.inv)(a)


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return Device.memory.used

    def get_limit(self):
        return 0


class CUDARuntimeError(RuntimeError):
    pass


def modules():
    runtime = module(
        "cupy.cuda.runtime",
        CUDARuntimeError=CUDARuntimeError,
        getDevice=lambda: 0,
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda device: {
            "name": b"emulated GPU",
            "totalGlobalMem": Device.memory.total,
        },
        memGetInfo=lambda: (Device.memory.total - Device.memory.used, Device.memory.total),
    )
    cuda = module(
        "cupy.cuda",
        runtime=runtime,
        Device=Device,
        MemoryPool=MemoryPool,
        Stream=streams.Stream,
        get_current_stream=streams.get_current_stream,
        alloc_pinned_memory=lambda size: bytearray(size + 512),  # the pool rounds sizes up
    )
    cupy = module(
        "cupy",
        cuda=cuda,
        linalg=module("cupy.linalg", inv=inv),
        ndarray=ndarray,
        RawModule=RawModule,
        empty=empty,
        empty_like=lambda a: empty(a.shape, unwrap(a).dtype),
        asarray=asarray,
        asnumpy=lambda a: a.get(),
        get_default_memory_pool=lambda: MemoryPool(),
        **{name: on_device(getattr(np, name), keywords) for name, keywords in FUNCTIONS.items()},
    )
    return {"cupy": cupy, "cupyx": module("cupyx", errstate=errstate)}
