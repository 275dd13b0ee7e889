"""Copies from the host to the device."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from gpufc.backend.cuda.memory import keep_pool
from gpufc.backend.interface import Array, Staging
from gpufc.errors import DeviceError

# CuPy's pool never gives pinned memory back, and `asarray` stages the whole array there. So larger
# arrays are copied from where they lie, through the driver's own small buffers.
_LARGEST_STAGED_BYTES = 2**22


def check_gpu(number: int, what: str) -> None:
    """CuPy would read another GPU's memory as a peer, without waiting for the work queued there."""
    if number != 0:
        raise DeviceError(
            f"{what} is on GPU {number}, and gpufc computes on the first visible one. Choose that "
            "with CUDA_VISIBLE_DEVICES, or copy the array to it."
        )


def upload(cupy: Any, x: np.ndarray | Array) -> Array:
    """Return x on the device, C-contiguous."""
    check_gpu(cupy.cuda.runtime.getDevice(), "This thread")
    keep_pool(cupy)
    if not isinstance(x, np.ndarray) or x.nbytes <= _LARGEST_STAGED_BYTES:
        return cupy.asarray(x, order="C")
    out = cupy.empty(x.shape, x.dtype.newbyteorder("="))
    x = np.ascontiguousarray(x, out.dtype)
    out.set(x)  # `set` neither waits nor keeps x alive
    cupy.cuda.get_current_stream().synchronize()
    return out


class _Stage:
    """A pinned buffer, and the last copy that was queued from it."""

    def __init__(self, cupy: Any, copies: Any) -> None:
        self._cupy, self._copies = cupy, copies
        self._buffer: np.ndarray = np.empty(0, np.uint8)
        self._array: Array = None
        self._copied: Any = None

    def buffer(self, size: int) -> np.ndarray:
        """Return pinned bytes, once their last copy is done."""
        if self._copied is not None:
            self._copied.synchronize()
            self._copied = None
        if len(self._buffer) < size:
            self._buffer = _pinned(self._cupy, size)
        return self._buffer[:size]

    def send(self, block: np.ndarray) -> None:
        """Start copying a block. Unless it lies in `buffer`, the caller may then overwrite it."""
        cupy, dtype, staged = self._cupy, block.dtype.newbyteorder("="), block
        in_place = np.may_share_memory(block, self._buffer) and block.flags.c_contiguous
        if not (in_place and block.dtype.isnative):
            if block.nbytes > _LARGEST_STAGED_BYTES:
                self._array = upload(cupy, block)
                return
            staged = self.buffer(block.nbytes).view(dtype).reshape(block.shape)
            staged[...] = block
        # The pool reuses memory at once within the stream that allocated it. So the array
        # belongs to the stream that will read it, and the copy waits for the kernels queued
        # there, which may still be using the same memory under an earlier name.
        self._array = cupy.empty(block.shape, dtype)
        self._copies.wait_event(cupy.cuda.get_current_stream().record())
        if block.size:
            self._array.set(staged, stream=self._copies)
        self._copied = self._copies.record()

    def receive(self) -> Array:
        """Hand over the array, and make later work on the current stream wait for its copy."""
        if self._copied is not None:
            self._cupy.cuda.get_current_stream().wait_event(self._copied)
        array, self._array = self._array, None
        return array


def stream(cupy: Any, read: Callable[[Staging], Iterable[np.ndarray]]) -> Iterator[Array]:
    """Yield each block on the device, with the copy of the next already under way."""
    check_gpu(cupy.cuda.runtime.getDevice(), "This thread")
    copies = cupy.cuda.Stream(non_blocking=True)
    stages, is_pending = [_Stage(cupy, copies), _Stage(cupy, copies)], False
    try:
        for block in read(lambda size: stages[0].buffer(size)):
            stages[0].send(block)
            stages.reverse()
            if is_pending:
                yield stages[0].receive()
            is_pending = True
        if is_pending:
            yield stages[1].receive()
    finally:
        # Neither end of a copy may go back to its pool while the copy runs.
        copies.synchronize()


def _pinned(cupy: Any, size: int) -> np.ndarray:
    try:
        return np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)
    except RuntimeError:
        # A host may refuse to lock pages. Copies from ordinary memory only lose the overlap.
        return np.empty(size, np.uint8)
