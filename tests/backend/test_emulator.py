"""The checks that stand in for a GPU can fail, and they offer nothing that CuPy lacks."""

import json
import subprocess
import sys

import numpy as np
import pytest

from gpufc.backend import get_backend
from gpufc.backend.cuda import table
from gpufc.backend.selftest import self_test
from tests import emulator
from tests.emulator import LaunchError, arrays
from tests.emulator import cupy as stand_in

REVERSE = """__global__ void k(float* x, int n) {
    __shared__ float held[64];
    held[threadIdx.x] = x[threadIdx.x];
    __syncthreads();
    x[threadIdx.x] = held[n - 1 - threadIdx.x];
}"""


@pytest.fixture
def cupy():
    with emulator.emulated():
        yield sys.modules["cupy"]


def launch(cupy, code, x, n=np.int32(64), grid=(1,)):  # noqa: B008
    module = cupy.RawModule(code=code, options=table.OPTIONS, name_expressions=["k"])
    module.get_function("k")(grid, (64,), (x, n))
    return x.get()


def test_a_sound_kernel_runs(cupy):
    assert launch(cupy, REVERSE, cupy.arange(64, dtype="f4")).tolist() == list(range(63, -1, -1))


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("__syncthreads();", "", "race"),
        ("__syncthreads();", "if (threadIdx.x < 40) __syncthreads();", "divergent"),
        ("__syncthreads();", "if (threadIdx.x < 40) __syncwarp();", "divergent"),
        ("= x[threadIdx.x]", "= x[threadIdx.x + 1]", "overrun"),
        ("x[threadIdx.x] =", "x[(int)threadIdx.x - 1] =", "overrun"),
    ],
)
def test_faults_in_a_kernel_are_caught(cupy, old, new, fault):
    with pytest.raises(LaunchError, match=fault):
        launch(cupy, REVERSE.replace(old, new), cupy.arange(64, dtype="f4"))


def test_faults_in_a_launch_are_caught(cupy):
    x = cupy.arange(64, dtype="f4")
    for fault, arguments in {
        "int32, not int64": (x, 64),
        "NumPy array": (x.get(),),
        "float32, not float64": (x.astype("f8"),),
        "contiguous": (cupy.arange(128, dtype="f4")[::2],),
        "grid": (x, np.int32(64), (1, 65_536)),
    }.items():
        with pytest.raises(LaunchError, match=fault):
            launch(cupy, REVERSE, *arguments)


def test_shuffles_ballots_and_atomics(cupy):
    code = """__global__ void k(float* x, int n) {
        float sum = threadIdx.x;
        for (int flip = 1; flip < 32; flip *= 2) sum += __shfl_xor_sync(0xffffffffu, sum, flip);
        const int few = __popc(__ballot_sync(0xffffffffu, threadIdx.x < 5));
        atomicAdd(x + threadIdx.x / 32, sum + few);
    }"""
    assert launch(cupy, code, cupy.zeros(2, dtype="f4")).tolist() == [32 * (496 + 5), 32 * 1520]


def test_arrays_are_strict(cupy):
    x, host = cupy.ones(3), np.ones(3)
    for mix in (lambda: x + host, lambda: host * x, lambda: np.asarray(x), lambda: np.sum(x)):
        with pytest.raises(TypeError):
            mix()
    assert np.isnan(cupy.empty(3).get()).all()


def test_a_copy_arrives_only_when_it_is_waited_for(cupy):
    x, host, stream = cupy.empty(3), np.ones(3), cupy.cuda.Stream(non_blocking=True)
    x.set(host, stream=stream)
    assert np.isnan(x.get()).all()
    cupy.cuda.get_current_stream().wait_event(stream.record())
    assert x.get().tolist() == [1, 1, 1]
    host[0] = 2
    with pytest.raises(LaunchError, match="changed before"):
        stream.synchronize()


def test_the_real_cupy_has_every_name_and_keyword():
    def public(thing, path):
        for name, member in vars(thing).items():
            if name[0] != "_" and name not in ("memory", "queue"):
                yield f"{path}.{name}"
                if isinstance(member, type | type(sys)):
                    yield from public(member, f"{path}.{name}")

    wanted = {n: "" for path, m in stand_in.modules().items() for n in public(m, path)}
    wanted |= {f"cupy.{name}": words for name, words in stand_in.FUNCTIONS.items()}
    wanted |= {f"cupy.ndarray.{name}": words for name, words in arrays.METHODS.items()}
    code = """import cupy, cupyx, inspect, json, sys
for name, keywords in json.load(sys.stdin).items():
    real = eval(name)
    if keywords and not isinstance(real, cupy.ufunc):
        try: stated = str(inspect.signature(real))
        except ValueError: stated = real.__doc__.splitlines()[0]
        assert all(word in stated for word in keywords.split()), (name, stated)"""
    done = subprocess.run(
        [sys.executable, "-c", code], input=json.dumps(wanted), text=True, capture_output=True
    )
    assert len(wanted) > 60 and done.returncode == 0, done.stderr


def test_the_self_test_launches_every_instantiation(cupy):
    emulator.launches.clear()
    assert all(check.passed for check in self_test(get_backend("cuda")))
    compiled = {name for kernel in table.KERNELS.values() for name in kernel.instantiations}
    assert set(emulator.launches) == compiled


WRONG_SIGNS = {
    "checksum.cu": ("? ~*before", "? -*before"),
    "concordance.cu": ("squares += (double)", "squares -= (double)"),
    "despike.cu": ("value -= residual", "value += residual"),
    "connectome.cu": ("value = atanh(value)", "value = -atanh(value)"),
    "eigenvariates.cu": (">= 0 ? 1 : -1", ">= 0 ? -1 : 1"),
    "fill_gaps.cu": ("series] - origin)", "series] + origin)"),
    "filter.cu": ("- a2 * y", "+ a2 * y"),
    "lags.cu": ("(found.lag + shift)", "(found.lag - shift)"),
    "partial.cu": ("left -= along", "left += along"),
    "range.cu": ("value : -infinity()", "value : infinity()"),
    "ranks.cu": ("up_to - n)", "up_to + n)"),
    "regress.cu": ("residuals[f] -= basis", "residuals[f] += basis"),
    "shuffled.cu": ("[place * rank + c] - basis", "[place * rank + c] + basis"),
    "track.cu": ("value - before", "value + before"),
    "weighted_sums.cu": ("sums[f] += weight", "sums[f] -= weight"),
}


@pytest.mark.parametrize("file", sorted(path.name for path in table.folder().glob("*.cu")))
def test_a_wrong_sign_in_any_file_fails_the_self_test(cupy, monkeypatch, file):
    (right, wrong), source = WRONG_SIGNS[file], table.source
    assert source(file).count(right) == 1
    monkeypatch.setattr(table, "source", lambda name: source(name).replace(right, wrong))
    assert sum(not check.passed for check in self_test(get_backend("cuda"))) == 1
