"""The modules `cupy` and `cupyx`, with only the names and keywords that are listed here."""

import contextlib
import threading
from importlib.machinery import ModuleSpec
from types import ModuleType

import numpy as np

from tests.emulator import streams
from tests.emulator.arrays import Device, ndarray, on_device, traffic, unwrap
from tests.emulator.kernels import RawModule
from tests.emulator.node import CUDARuntimeError, is_exclusive

UFUNCS = (
    "abs arctanh copysign exp isfinite isnan log maximum minimum multiply sqrt square subtract tanh"
)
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


def _pin(size):
    traffic["largest pinned"] = max(traffic["largest pinned"], size)


def alloc_pinned_memory(size):
    _pin(size)
    return bytearray(size + 512)  # the pool rounds sizes up


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return ndarray(np.asarray(unwrap(a), dtype, order))
    a = np.asarray(a, dtype)
    traffic["up"] += a.nbytes
    _pin(a.nbytes)  # CuPy stages the whole array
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
    def total_bytes(self):
        return Device.memory.used

    def free_all_blocks(self):
        pass

    def used_bytes(self):
        return Device.memory.used

    def get_limit(self):
        return Device.memory.limit

    def set_limit(self, *, fraction):
        Device.memory.limit = int(fraction * Device.memory.total)

    def malloc(self, size):
        raise NotImplementedError


def set_allocator(allocator):
    is_pool = isinstance(getattr(allocator, "__self__", None), MemoryPool)
    Device.memory.allocator = None if is_pool else allocator


def device_count():
    return len(Device.memory.gpus)


def attribute(name, device):
    assert device < device_count()
    return {16: 108, 87: 2, 20: 3 if is_exclusive() else 0}[name]


def properties(device):
    uuid = bytes([1 + Device.memory.gpus[device]] * 16)
    return {"name": b"emulated GPU", "totalGlobalMem": Device.memory.total, "uuid": uuid}


def modules():
    runtime = module(
        "cupy.cuda.runtime",
        CUDARuntimeError=CUDARuntimeError,
        getDevice=lambda: 0,
        getDeviceCount=device_count,
        deviceGetAttribute=attribute,
        cudaDevAttrMultiProcessorCount=16,
        cudaDevAttrComputeMode=20,
        cudaDevAttrSingleToDoublePrecisionPerfRatio=87,
        getDeviceProperties=properties,
        memGetInfo=lambda: (Device.memory.total - Device.memory.used, Device.memory.total),
    )
    cuda = module(
        "cupy.cuda",
        runtime=runtime,
        Device=Device,
        MemoryPool=MemoryPool,
        set_allocator=set_allocator,
        get_allocator=lambda: Device.memory.allocator or MemoryPool().malloc,
        Stream=streams.Stream,
        get_current_stream=streams.get_current_stream,
        alloc_pinned_memory=alloc_pinned_memory,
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
