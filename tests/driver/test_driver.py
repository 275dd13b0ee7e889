"""The simulated driver can fail, and a node of it behaves as a real one does."""

import ast
import os
import subprocess
import sys

import numpy as np
import pytest

from tests import driver

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif("SIMULATED_GPU_DRIVER" not in os.environ, reason="needs `make test-cupy`"),
]

MB, GB = 2**20, 2**30

_SETTINGS = {"CUDA_VISIBLE_DEVICES", "SIMULATED_GPUS"} | {
    f"SIMULATED_GPU_{name}" for name in ("MB", "EXCLUSIVE", "EAGER", "BACKWARDS")
}
_SERVER = """
import os, sys
import cupy, numpy
from cupy.cuda import runtime
from tests import driver

for line in sys.stdin:
    try:
        result = eval(line)
    except Exception as error:
        result = str(error)
    print(repr(result), flush=True)
"""
_FILL = 'extern "C" __global__ void fill(int* x) { x[threadIdx.x] = 1; }'
_RACE = 'extern "C" __global__ void race(int* x) { *(volatile int*)x = threadIdx.x; }'


class Process:
    """Another Python with CuPy. Calling it gives an expression's value, or its error's text."""

    def __init__(self, folder, variables):
        inherited = {name: value for name, value in os.environ.items() if name not in _SETTINGS}
        self.child = subprocess.Popen(
            [sys.executable, "-c", _SERVER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=inherited | {name: str(value) for name, value in variables.items()},
        )

    def __call__(self, expression):
        print(expression, file=self.child.stdin, flush=True)
        return ast.literal_eval(self.child.stdout.readline())

    def kill(self):
        if self.child.returncode is None:
            self.child.kill()
            self.child.communicate()


@pytest.fixture
def start(tmp_path):
    """Start a process on a node whose folder is `tmp_path`."""
    started = []

    def start(**variables):
        started.append(Process(tmp_path, {"SIMULATED_GPU_NODE": tmp_path} | variables))
        return started[-1]

    yield start
    for process in started:
        process.kill()


@pytest.fixture
def cupy():
    """CuPy with an empty pool of its own."""
    import cupy

    with cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        yield cupy


def test_an_overrun_is_a_fault_that_stays(start):
    process = start()
    process("cupy.cuda.set_allocator(None)")
    fill = f"cupy.RawKernel({_FILL!r}, 'fill')((1,), (8,), (x,)) or x.get().tolist()"
    assert process("(x := cupy.empty(8, 'int32')).get().tolist()") == [-1] * 8
    assert process(fill) == [1] * 8
    process("(x := cupy.empty(7, 'int32')).size")
    assert "cudaErrorIllegalAddress" in process(fill)
    assert "cudaErrorIllegalAddress" in process("runtime.malloc(8)")


@pytest.mark.parametrize(("eager", "unwaited"), [(0, -1), (1, 0)])
def test_a_missing_wait_gives_wrong_numbers(start, eager, unwaited):
    process = start(SIMULATED_GPU_EAGER=eager)
    process("(x := cupy.empty(1, 'int32')).size")
    process("x.data.memset_async(0, 4, other := cupy.cuda.Stream(non_blocking=True))")
    assert process("x.item()") == unwaited
    process("cupy.cuda.get_current_stream().wait_event(other.record())")
    assert process("x.item()") == 0


@pytest.mark.parametrize(("backwards", "last"), [(0, 7), (1, 0)])
def test_threads_run_in_either_order(start, backwards, last):
    process = start(SIMULATED_GPU_BACKWARDS=backwards)
    process(f"cupy.RawKernel({_RACE!r}, 'race')((1,), (8,), (x := cupy.empty(1, 'int32'),))")
    assert process("x.item()") == last


def test_an_unknown_instruction_is_an_error(cupy):
    code = 'extern "C" __global__ void odd() { asm volatile("pmevent 1;"); }'
    with pytest.raises(RuntimeError, match="InvalidKernelImage"):
        cupy.RawKernel(code, "odd").compile()


def test_the_visible_gpus_are_read_once(start, tmp_path):
    process = start(SIMULATED_GPUS=4, CUDA_VISIBLE_DEVICES="0")
    process("os.environ.update(CUDA_VISIBLE_DEVICES='2,1,7,0')")  # importing CuPy is no call
    assert process("runtime.getDeviceCount()") == 2
    process("os.environ.update(CUDA_VISIBLE_DEVICES='3')")
    assert process("runtime.getDeviceCount()") == 2
    assert not (tmp_path / "contexts.tsv").exists()
    process("runtime.free(0)")
    assert (tmp_path / "contexts.tsv").read_text() == f"{process.child.pid}\t2\n"


def test_a_gpu_has_the_same_identity_in_every_process(start):
    def identity(process, device):
        properties = process(f"runtime.getDeviceProperties({device})")
        return properties["uuid"], properties["pciBusID"]

    both = start(SIMULATED_GPUS=2)
    by_number = start(SIMULATED_GPUS=2, CUDA_VISIBLE_DEVICES="1")
    (first_uuid, first_bus), (uuid, bus) = identity(both, 0), identity(both, 1)
    assert len(uuid) == 16 and all(uuid) and uuid != first_uuid and bus != first_bus
    by_uuid = start(SIMULATED_GPUS=2, CUDA_VISIBLE_DEVICES=f"GPU-{uuid[:4].hex()}")
    assert identity(by_number, 0) == identity(by_uuid, 0) == (uuid, bus)


def test_an_exclusive_gpu_refuses_a_second_process(start):
    first, second, elsewhere = (
        start(SIMULATED_GPUS=2, SIMULATED_GPU_EXCLUSIVE=1, CUDA_VISIBLE_DEVICES=gpu)
        for gpu in (0, 0, 1)
    )
    assert first("runtime.free(0)") is None
    assert "cudaErrorDevicesUnavailable" in second("runtime.free(0)")
    assert elsewhere("runtime.free(0)") is None
    first.kill()
    assert second("runtime.free(0)") is None


def test_processes_on_a_gpu_share_its_memory(start):
    first, second, elsewhere = (
        start(SIMULATED_GPUS=2, SIMULATED_GPU_MB=16, CUDA_VISIBLE_DEVICES=gpu) for gpu in (0, 0, 1)
    )
    first(f"runtime.malloc({10 * MB}), runtime.free(runtime.malloc({MB}))")
    assert second("runtime.memGetInfo()") == (6 * MB, 16 * MB)
    assert elsewhere("runtime.memGetInfo()") == (16 * MB, 16 * MB)
    assert "cudaErrorMemoryAllocation" in second(f"runtime.malloc({7 * MB})")
    first.kill()
    assert second(f"runtime.malloc({16 * MB}) > 0") is True


def test_an_idle_device_holds_much_and_touches_nothing(start):
    process = start(SIMULATED_GPU_MB=48 * 1024)
    process("(kept := cupy.arange(3)).size")
    process("(idling := driver.idle()).__enter__()")
    lap = f"sum(not runtime.free(runtime.malloc({40 * GB})) for _ in range(100))"
    assert process(lap) == 100
    process(f"(x := cupy.ones((2**16, {10 * GB // 2**18}), 'float32')).size")
    assert process("(x @ x[:2].T).shape") == (2**16, 2)
    assert process("x.sum().item(), x.sum(axis=1).shape") == (0, (2**16,))
    assert process("x.ravel().sort()") is None
    assert process("driver.counters()['peak bytes']") >= 40 * GB
    status = process("open('/proc/self/status').read()")
    assert int(status.split("VmHWM:")[1].split()[0]) * 1024 < 2 * GB
    process("idling.__exit__(None, None, None)")
    assert process("(kept + 1).tolist()") == [1, 2, 3]


def test_memory_from_an_idle_time_can_be_used_later(cupy):
    with driver.idle():
        x = cupy.ones(1000)
    x[...] = 2
    assert x.sum().item() == 2000


def test_the_counters(start):
    process = start()
    process("(held := runtime.malloc(512)), runtime.free(runtime.malloc(4096))")
    assert process("driver.counters()['peak bytes']") == 4608
    process("driver.reset_counters()")
    process("(x := cupy.empty(256, 'int32')).set(numpy.zeros(256, 'int32'))")
    process(f"cupy.RawKernel({_FILL!r}, 'fill')((1,), (8,), (x,)) or x[:8].get().size")
    process("runtime.freeHost(runtime.hostAlloc(8192, 0))")
    expected = {
        "launches": 1,
        "bytes up": 1024,
        "bytes down": 32,
        "peak bytes": 512 + 1024,
        "peak pinned bytes": 8192,
    }
    assert process("driver.counters()").items() >= expected.items()
    process("driver.reset_counters()")
    process("x.fill(0), runtime.deviceSynchronize(), runtime.deviceSynchronize()")
    expected = {"waits": 1, "bytes up": 0, "peak bytes": 512 + 1024, "peak pinned bytes": 0}
    assert process("driver.counters()").items() >= expected.items()


def test_the_stand_ins_agree_with_numpy(cupy):
    x = np.random.default_rng(0).normal(size=(6, 6))
    for compute in (
        lambda xp, x: xp.sort(x),
        lambda xp, x: xp.argsort(x),
        lambda xp, x: x.sum(axis=1, keepdims=True),
        lambda xp, x: x.argmax(),
        lambda xp, x: x.cumsum(),
        lambda xp, x: x.T @ x,
        lambda xp, x: xp.linalg.solve(x, x[0]),
    ):
        found, expected = compute(cupy, cupy.asarray(x)).get(), compute(np, x)
        np.testing.assert_allclose(found, expected, strict=True)
