"""Device arrays: NumPy does the arithmetic, but the two kinds of array never mix."""

import operator
import os
import weakref
from collections import Counter

import numpy as np

from tests.emulator.node import Process

# The methods on offer, with their keywords. A test holds these against the real CuPy's.
METHODS = {
    **dict.fromkeys(("sum", "mean"), "axis dtype keepdims"),
    **dict.fromkeys(("max", "min", "any", "all", "argmax"), "axis keepdims"),
    **dict.fromkeys(("copy", "ravel", "reshape", "transpose", "fill", "view", "sort"), ""),
    "astype": "copy order",
}
_VIEWS = ("getitem", "transpose", "reshape", "ravel", "diagonal", "view")
_BINARY = "add sub mul truediv floordiv pow matmul and or xor"

# What a real device would be asked: bytes "up" and "down", "waits" of the host for the device, and
# "operations" of CuPy's that make or change an array. Also what costs the host memory: the
# "largest pinned" buffer, and "cuml imports".
traffic = Counter()


class OutOfMemoryError(MemoryError):
    pass


class Memory(Process):
    """Counts the bytes of all the process's live arrays."""

    def __init__(self, total):
        super().__init__()
        self.total, self.used, self.peak, self._owners = total, 0, 0, set()
        self.limit, self.allocator = 0, None

    def claim(self, host):
        self.open_context()
        traffic["bare allocations"] += self.allocator is not None
        while isinstance(host.base, np.ndarray):
            host = host.base
        if id(host) in self._owners:
            return
        if self.used + host.nbytes > (self.limit or self.total):
            raise OutOfMemoryError(f"Out of memory allocating {host.nbytes:,} bytes")
        self._owners.add(id(host))
        self.used += host.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(host, self._free, id(host), host.nbytes)

    def _free(self, key, size):
        self._owners.discard(key)
        self.used -= size


class Device:
    memory = Memory(int(os.environ.get("SIMULATED_GPU_MB", 2**12)) * 2**20)

    def __init__(self, device=0):
        assert device == 0, "each worker sees its own GPU as device 0"
        self.id = device

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


def unwrap(value):
    if isinstance(value, ndarray):
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(value)(map(unwrap, value)) if isinstance(value, list | tuple) else value


def wrap(value):
    if isinstance(value, list | tuple):
        return tuple(map(wrap, value))
    return None if value is None else ndarray(np.asarray(value))


def on_device(function, keywords=""):
    """Return a NumPy function as one of device arrays, which never warns of a NaN."""

    def call(*args, **kwargs):
        if unknown := kwargs.keys() - set(keywords.split()):
            raise TypeError(f"{function} takes no {unknown} here")
        with np.errstate(all="ignore"):
            result = function(*unwrap(args), **{k: unwrap(v) for k, v in kwargs.items()})
        is_view = getattr(result, "base", None) is not None and function.__name__ in _VIEWS
        traffic["operations"] += not is_view
        return wrap(result)

    return call


class ndarray:
    __array_ufunc__ = None
    __hash__ = None
    device = Device()

    def __init__(self, host):
        assert host.dtype.kind in "fiub" and host.dtype.isnative
        Device.memory.claim(host)
        self._host = host

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_function__(self, function, *_):
        raise TypeError(f"numpy.{function.__name__} was given a device array")

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def get(self):
        traffic.update(down=self.nbytes, waits=1)
        return np.array(self._host, order="C")

    def set(self, arr, stream=None):
        assert isinstance(arr, np.ndarray) and self.flags.c_contiguous
        assert (arr.dtype, arr.shape) == (self.dtype, self.shape)
        traffic["up"] += arr.nbytes
        if stream is None:
            self._host[...] = arr
        else:
            stream.queue(self._host, arr)


def _reflected(function):
    return lambda self, other: function(other, self)


def _complete_ndarray():
    for name in ("shape", "dtype", "ndim", "size", "nbytes", "flags"):
        setattr(ndarray, name, property(operator.attrgetter(f"_host.{name}")))
    ndarray.T = property(on_device(np.transpose))
    for name, keywords in METHODS.items():
        setattr(ndarray, name, on_device(getattr(np.ndarray, name), keywords))
    ndarray.__len__ = lambda self: len(self._host)
    for cast in (bool, int, float):
        setattr(ndarray, f"__{cast.__name__}__", lambda self, cast=cast: cast(self.get()))
    in_place = [f"i{name}" for name in _BINARY.split()]
    for name in f"{_BINARY} lt le gt ge eq ne neg abs invert getitem setitem".split() + in_place:
        setattr(ndarray, f"__{name}__", on_device(getattr(operator, f"__{name}__")))
    for name in _BINARY.split():
        setattr(ndarray, f"__r{name}__", on_device(_reflected(getattr(operator, f"__{name}__"))))


_complete_ndarray()
