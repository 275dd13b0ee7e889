"""What only the CUDA backend has: its launcher, its tiles, and arrays that stay on the device."""

import sys

import numpy as np
import pytest

import gpufc
from gpufc.backend import choose_device, cuda, get_backend
from gpufc.backend.cuda import gpus, memory, transfer
from gpufc.backend.cuda.launcher import Launcher
from gpufc.backend.selftest import random_denoiser
from tests import emulator, oracles
from tests.studies import cli


@pytest.fixture
def cupy():
    with emulator.emulated():
        yield sys.modules["cupy"]


def test_the_launcher_refuses_what_cupy_would_pass_on(cupy):
    x, ends = cupy.ones((2, 4), "f4"), [cupy.ones(4, "f4") for _ in range(2)]
    right = {"grid": 1, "block": 32, "x": x, "series": 4, "rows": cupy.arange(2), "n_rows": 2}
    right |= {"low": ends[0], "high": ends[1]}
    for message, change in {
        "on the GPU, not ndarray": {"x": x.get()},
        "must hold float, not double": {"x": x.astype("f8")},
        "contiguous": {"x": x.T},
        "number of type i64": {"series": 4.0},
        "does not fit": {"series": 2**63},
        "unknown arguments: extra": {"extra": 1},
        "within": {"grid": (1, 65_536)},
        "1 to 1024 threads": {"block": (64, 32)},
    }.items():
        with pytest.raises((TypeError, ValueError, OverflowError), match=message):
            Launcher(cupy).launch("widen_range", **right | change)


def test_cupy_in_gives_cupy_out(cupy):
    x = np.random.default_rng(0).normal(100, 5, (50, 6))
    for device in (None, "cpu"):
        cleaned = gpufc.clean(cupy.asarray(x), tr=2.0, low_pass=0.1, device=device)
        z = gpufc.connectome(gpufc.parcellate(cleaned, cupy.arange(1, 7), device=device))
        assert isinstance(z, cupy.ndarray)
        expected = oracles.fisherz(oracles.clean(x, 2.0, low_pass=0.1))
        np.testing.assert_allclose(z.get(), expected, atol=1e-5)


@pytest.mark.parametrize("reported", [None, 2**32])
def test_tiles_fit_the_memory_even_when_it_is_misreported(reported, monkeypatch):
    rng = np.random.default_rng(0)
    x, denoiser = rng.random((100, 900), "f4"), random_denoiser(rng, 100, sections=2, after=9)

    def work(memory_bytes):
        with emulator.emulated(memory_bytes):
            backend = get_backend("cuda")
            if reported:
                monkeypatch.setattr(backend.xp.cuda.runtime, "memGetInfo", lambda: (reported,) * 2)
            emulator.launches.clear()
            [cleaned] = backend.denoise(backend.upload(x), [denoiser])
            series, _ = backend.eigenvariates(cleaned, np.arange(0, 901, 30))
            return series.get(), emulator.launches.total()

    (whole, few), (tiled, many) = work(2**32), work(1_000_000)
    np.testing.assert_array_equal(whole, tiled)
    assert many > 2 * few
    with pytest.raises(MemoryError):
        work(2 * x.nbytes + 1000)


def test_uploads_without_pinned_memory(cupy, monkeypatch):
    def refuse(size):
        raise cupy.cuda.runtime.CUDARuntimeError

    monkeypatch.setattr(cupy.cuda, "alloc_pinned_memory", refuse)
    monkeypatch.setattr(transfer, "_LARGEST_STAGED_BYTES", 10)
    x, backend = np.arange(12, dtype=">f4").reshape(3, 4), get_backend("cuda")
    assert backend.upload(x.T).get().tolist() == x.T.tolist()
    assert [block.get().tolist() for block in backend.stream([x, -x])] == [
        x.tolist(),
        (-x).tolist(),
    ]


def test_a_gpu_that_cannot_compute_is_named(cupy, monkeypatch):
    def broken(*_):
        raise RuntimeError("libcublas.so.12 is missing")

    monkeypatch.setattr(cupy, "ones", broken)
    assert choose_device("auto") == ("cpu", "Using the CPU, since CuPy cannot compute on the GPU.")
    with pytest.raises(gpufc.DeviceError, match="libcublas"):
        choose_device("cuda")
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", broken)
    with pytest.raises(gpufc.DeviceError, match="no usable GPU"):
        choose_device("cuda")


def test_the_command_on_the_emulator(study):
    done = cli(
        "run",
        study.root,
        study.out,
        "--atlas",
        study.atlas,
        "--device=cuda",
        env=emulator.environment(),
    )
    assert done.returncode == 0 and "Using CUDA: emulated GPU" in done.stderr
    oracles.assert_within_sd(study.results.series("sub-01"), study.runs[0].expected())


def test_missing_libraries_are_named(monkeypatch):
    with emulator.emulated():
        backend = get_backend("cuda")
        monkeypatch.setitem(sys.modules, "cuml.svm", None)
        with pytest.raises(gpufc.DeviceError, match="--fits sklearn"):
            backend.fit_svr(backend.xp.eye(2), np.arange(2.0), 1, 0.1)
        monkeypatch.undo()
    monkeypatch.setitem(sys.modules, "cupy", None)
    for installed, driver, message in (
        (False, "libc.so.6", "not installed"),
        (True, "libabsent.so", "no NVIDIA driver"),
        (True, None, "cannot be imported"),
    ):
        with monkeypatch.context() as patch, pytest.raises(gpufc.DeviceError, match=message):
            patch.setattr(gpus, "find_spec", lambda _, found=installed: found or None)
            patch.setattr(
                gpus.ctypes, "CDLL", lambda _, name=driver, load=gpus.ctypes.CDLL: load(name)
            )
            cuda.open_cuda()


def test_a_template_is_checked(cupy):
    work, plans = cupy.ones(4), cupy.arange(21)
    given = {"grid": 1, "block": 32, "work": work, "width": 4, "plans": plans, "reals": work}
    with pytest.raises(TypeError, match="zero_phase<3> is not among"):
        Launcher(cupy).launch("zero_phase", MOST=3, **given)


def test_another_gpu_and_lower_precision_are_refused(cupy, monkeypatch):
    x, backend = cupy.ones((4, 2)), get_backend("cuda")
    with (
        monkeypatch.context() as patch,
        pytest.raises(gpufc.DeviceError, match="array is on GPU 1"),
    ):
        patch.setattr(x.device, "id", 1)
        gpufc.seed_maps(x, x)
    monkeypatch.setattr(cupy.cuda.runtime, "getDevice", lambda: 1)
    for work in (lambda: gpufc.seed_maps(x, x), lambda: list(backend.stream([x.get()]))):
        with pytest.raises(gpufc.DeviceError, match="thread is on GPU 1"):
            work()
    monkeypatch.setenv("CUPY_TF32", "1")
    with pytest.raises(gpufc.DeviceError, match="CUPY_TF32"):
        cuda.open_cuda()


def test_tiles_halve_down_to_one_item():
    tried = []

    def work(start, stop):
        tried.append(stop - start)
        raise MemoryError

    with pytest.raises(MemoryError):
        memory.in_tiles(np.full(9, 100), 10**6, work)
    assert tried == [9, 4, 1]


def test_large_copies_pin_no_memory(cupy):
    blocks = [np.full((rows, 2**18), rows, np.float32) for rows in (1, 9, 2, 9, 9, 3)]
    backend = get_backend("cuda")
    emulator.traffic.clear()
    for block, sent in zip(blocks, backend.stream(blocks), strict=True):
        np.testing.assert_array_equal(sent.get(), block)
    backend.upload(blocks[1])
    assert emulator.traffic["largest pinned"] == blocks[-1].nbytes
