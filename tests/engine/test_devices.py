"""With GPUs every core works, and a fault of the device costs no result."""

import os
import sys

import numpy as np
import pytest

import gpufc
from gpufc.backend import Gpu, get_backend, machine, speedtest
from gpufc.backend.cuda import transfer
from gpufc.cli import app
from gpufc.engine.compute import devices
from gpufc.engine.compute.resources import ComputeOptions, plan_layout
from gpufc.engine.compute.scheduling import execute
from gpufc.scan.data.workspace import Workspace
from gpufc.store.scratch import FrameAllocator
from gpufc.store.zarr import shards
from gpufc.store.zarr.location import Location
from tests import emulator, oracles
from tests.emulator import kernels
from tests.studies import Study, read_tsv, runs_table

A100, T4 = Gpu("A100", 40 * 2**30, 108), Gpu("T4", 15 * 2**30, 40, 32)


@pytest.fixture
def memory():
    with emulator.emulated() as memory:
        yield memory


@pytest.mark.parametrize("tasks", [3, 50, 10_000])
@pytest.mark.parametrize("gpu", [A100, T4, A100._replace(is_exclusive=True)])
@pytest.mark.parametrize("gpus", [0, 1, 4])
@pytest.mark.parametrize("cores", [4, 16, 64])
def test_no_layout_leaves_cores_idle(cores, gpus, gpu, tasks, monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: cores)
    monkeypatch.setattr("gpufc.engine.compute.resources.has_opened_cuda", lambda: False)
    layout = plan_layout(ComputeOptions(memory_bytes=cores * 2**31), [gpu] * gpus, tasks)
    at_once, wanted = max(layout.processes, 1) * layout.slots, min(cores, tasks)
    assert wanted * 7 / 8 <= at_once < wanted + max(layout.processes, 1)
    assert at_once * layout.share.memory_bytes <= cores * 2**31
    if gpus:
        assert max(layout.processes, 1) >= min(gpus, wanted)
        assert layout.share.processes_a_gpu <= (1 if gpu.is_exclusive else gpu.memory_bytes / 2**32)
    if gpus and gpu == A100:
        assert layout.slots <= 8  # threads in one interpreter


@pytest.mark.parametrize(
    ("demand", "gpu", "cores", "device", "why"),
    [
        ("reading", A100, 4, "cpu", "reading and writing limit"),
        ("clustering", A100, 4, "cpu", "finding clusters limits"),
        ("float64", A100, 64, "cuda", "arithmetic limits"),
        ("float64", T4, 64, "cpu", "64 cores do more float64"),
        ("float32", T4, 64, "cuda", "T4"),
        ("float64", T4, 4, "cuda", "T4"),
    ],
)
def test_auto_goes_by_the_job_and_the_node(demand, gpu, cores, device, why, monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: cores)
    monkeypatch.setattr(devices, "find_gpus", lambda: [gpu])
    choice = devices.choose_for_job("auto", demand)
    assert choice.device == device and why in choice.why
    assert devices.choose_for_job("cuda", demand).device == "cuda"


def test_auto_takes_the_cpu_for_a_cohort_that_the_gpu_cannot_hold(monkeypatch):
    monkeypatch.setattr(devices, "find_gpus", lambda: [T4])
    monkeypatch.setattr(machine, "cores", lambda: 4)
    assert devices.choose_for_job("auto", "float64", kept_bytes=2**30).device == "cuda"
    choice = devices.choose_for_job("auto", "float64", kept_bytes=12 * 2**30)
    assert choice.device == "cpu" and "takes 12 GiB" in choice.why


@pytest.mark.parametrize(
    ("gpus", "job", "tasks", "processes", "slots"),
    [
        (2, {"gpu_flop": 1e12, "needs_cores": False}, 40, 0, 4),  # a second's permutations
        (2, {"gpu_flop": 1e12, "needs_cores": False}, 400, 0, 4),
        (2, {"gpu_flop": 1e15, "needs_cores": False}, 40, 2, 4),
        (1, {"gpu_flop": 1e15, "needs_cores": False}, 400, 0, 4),
        (2, {"gpu_flop": 1e12, "needs_cores": False, "workers": 2}, 40, 2, 4),
        (2, {"gpu_flop": 1e12}, 40, 0, 32),  # a few SVR permutations, which the cores fit
        (2, {"gpu_flop": 1e12}, 100, 8, 4),
        (1, {"kept_bytes": 8 * 2**30}, 100, 2, 16),
    ],
)
def test_the_layout_follows_what_a_job_asks_of_gpus(
    gpus, job, tasks, processes, slots, monkeypatch
):
    monkeypatch.setattr(machine, "cores", lambda: 32)
    monkeypatch.setattr("gpufc.engine.compute.resources.has_opened_cuda", lambda: False)
    compute = ComputeOptions(memory_bytes=2**37, demand="float32", **job)
    layout = plan_layout(compute, [A100] * gpus, tasks)
    assert (layout.processes, layout.slots) == (processes, slots)
    assert layout.share.tasks_a_process == slots


@pytest.mark.parametrize(("uses_cuml", "measured"), [(False, 430e6), (True, 710e6)])
def test_the_plan_counts_what_the_gpus_libraries_take(uses_cuml, measured, monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 32)
    monkeypatch.setattr("gpufc.engine.compute.resources.has_opened_cuda", lambda: False)
    layout = plan_layout(ComputeOptions(memory_bytes=8 * 10**9, uses_cuml=uses_cuml), [A100], 999)
    assert layout.processes > 1
    assert layout.processes * (measured + layout.slots * layout.share.memory_bytes) <= 8e9


def test_commands_say_what_they_need(memory, study):
    study.run(device="auto")
    assert not memory.has_context
    study.run(device="auto", aggregate="eigen")
    assert memory.has_context


def test_commands_that_permute_leave_the_gpu_to_their_workers(copy_of_demo, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", emulator.environment()["PYTHONPATH"])
    people = copy_of_demo / "sourcedata/simulated/participants.tsv"
    given = {"out": copy_of_demo, "participants": people, "variant": "36p", "workers": 2}
    svr = {"target": "age", "kernel": "linear", "features": 100, "folds": 4, "permutations": 4}
    glm = {"formula": "age", "test": "age", "permutations": 200}
    with emulator.emulated(2**33) as memory:
        assert gpufc.predict(device="cuda", **given, **svr).p[0] == 0.2
        found = read_tsv(gpufc.glm(device="cuda", **given, **glm).file[0])
    assert not memory.has_context
    expected = read_tsv(gpufc.glm(device="cpu", **given | {"workers": 1}, **glm).file[0])
    np.testing.assert_allclose(found.p_fwe, expected.p_fwe, atol=0.006)


def test_a_gpu_that_this_process_holds_exclusively_gets_no_other(memory, monkeypatch):
    monkeypatch.setenv("SIMULATED_GPU_EXCLUSIVE", "1")
    get_backend("cuda")
    with execute(lambda *_: os.getpid(), range(99), ComputeOptions("cuda")) as results:
        assert {pid for _, pid in results} == {os.getpid()}


@pytest.mark.parametrize("where", ["a launch", "a copy"])
def test_a_fault_stops_the_job_and_fails_no_run(where, memory, tmp_path, monkeypatch):
    def fail(*_, **__):
        kind = RuntimeError if where == "a launch" else cupy.cuda.runtime.CUDARuntimeError
        raise kind("cudaErrorECCUncorrectable: uncorrectable ECC error encountered")

    study, cupy = Study(tmp_path, ["sub-0", "sub-1"]), sys.modules["cupy"]
    study.run(device="cuda")
    before = {path: path.read_bytes() for path in study.out.glob("sub-*/func/*")}
    monkeypatch.setattr(
        *(kernels._Kernel, "__call__") if where == "a launch" else (cupy, "asarray"), fail
    )
    with pytest.raises(gpufc.DeviceError, match="ECC"):
        study.run(device="cuda", kind="partial")
    assert before == {path: path.read_bytes() for path in study.out.glob("sub-*/func/*")}
    assert runs_table(study.out).status.tolist() == ["ok", "ok"]


@pytest.mark.parametrize("failing", range(0, 60, 7))
def test_a_failed_allocation_anywhere_shrinks_the_tile(failing, memory, study, monkeypatch):
    options = {"seed": f"{study.atlas}:1", "workers": 1}
    gpufc.seed(study.root, study.folder / "cpu", device="cpu", **options)
    cupy, count = get_backend("cuda").xp, iter(range(10**6))

    def empty(*arguments, allocate=cupy.empty):
        if next(count) == failing // 3:
            raise cupy.cuda.runtime.CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
        return allocate(*arguments)

    monkeypatch.setattr(cupy, "empty", empty)
    assert gpufc.seed(study.root, study.out, device="cuda", **options).ok
    maps = [
        gpufc.open_results(o).array("sub-01", "seed_maps")
        for o in (study.out, study.folder / "cpu")
    ]
    np.testing.assert_allclose(*maps, atol=1e-4)


def test_a_store_goes_straight_into_pinned_buffers(memory, study, monkeypatch):
    def send(stage, block, send=transfer._Stage.send):
        in_place.append(np.shares_memory(block, stage._buffer))
        send(stage, block)

    in_place = []
    monkeypatch.setattr(shards, "CHUNK_BYTES", 2**15)
    gpufc.ingest(study.root, store := study.folder / "scans.zarr", workers=1)
    monkeypatch.setattr(transfer._Stage, "send", send)
    monkeypatch.setattr("gpufc.backend.reducing.track_frames", None)
    checked, crc32c = [], shards.crc32c
    monkeypatch.setattr(shards, "crc32c", lambda x: checked.append(len(x)) or crc32c(x))
    assert study.run(input=store, device="cuda").ok and in_place and all(in_place)
    assert checked and 29 * 280 * 4 not in checked  # which is a chunk of values
    assert shards.StoredArray(Location.of(next(store.rglob("bold"))))._rows == 29
    oracles.assert_within_sd(study.results.series("sub-01"), study.runs[0].expected())


@pytest.mark.parametrize("place", [0, 100_001, -200])  # the last is in the last chunk's padding
def test_the_device_finds_a_flipped_bit_in_a_store(place, memory, study, monkeypatch):
    monkeypatch.setattr(shards, "CHUNK_BYTES", 2**15)
    gpufc.ingest(study.root, store := study.folder / "scans.zarr", workers=1)
    content = bytearray((shard := next(store.rglob("bold/0.0"))).read_bytes())
    content[place] ^= 1
    shard.write_bytes(content)
    assert "fails its checksum" in study.run(input=store, device="cuda").problems[0][2]


def test_a_bit_that_flips_on_its_way_is_the_devices_fault(memory, study, monkeypatch):
    def receive(stage, receive=transfer._Stage.receive):
        (array := receive(stage))[0, 0] += 1
        return array

    gpufc.ingest(study.root, store := study.folder / "scans.zarr", workers=1)
    monkeypatch.setattr(transfer._Stage, "receive", receive)
    with pytest.raises(gpufc.DeviceError, match="whole in the store"):
        study.run(input=store, device="cuda")


def test_tiles_fill_the_multiprocessors():
    with emulator.emulated(A100.memory_bytes):
        workspace = Workspace(get_backend("cuda"), FrameAllocator(0), 2**20)
        assert workspace.tile_bytes // (2 * 4 * 1200 * 1300) >= 2 * A100.multiprocessors


def test_the_pool_outlives_importing_cuml(memory):
    backend = get_backend("cuda")
    emulator.traffic.clear()
    backend.fit_svr(backend.xp.eye(3), np.arange(3.0), 1, 0.1)
    sys.modules["cuml.svm"].SVR  # noqa: B018  (as the user's own import does)
    assert memory.allocator is not None
    backend.upload(np.ones(3)) + 1
    assert not emulator.traffic["bare allocations"]


@pytest.mark.parametrize("lost", ["cuml", "cuml.svm"])  # absent, or broken
def test_predict_needs_cuml_only_if_it_is_asked_for(lost, memory, copy_of_demo, monkeypatch):
    people = copy_of_demo / "sourcedata/simulated/participants.tsv"
    options = {"participants": people, "target": "age", "variant": "36p", "device": "cuda"}
    options |= {"kernel": "linear", "features": 20, "permutations": 2, "workers": 1}
    monkeypatch.setattr("gpufc.cohort.prediction.svr._LARGE_FROM", 10)
    emulator.traffic.clear()
    assert len(gpufc.predict(copy_of_demo, **options)) and not emulator.traffic["cuml imports"]
    monkeypatch.setitem(sys.modules, lost, None)
    with pytest.raises(gpufc.DeviceError, match="--fits sklearn"):
        gpufc.predict(copy_of_demo, fits="cuml", **options)


@pytest.mark.parametrize("asked", ["cpu", "cuda"])
def test_the_doctor_times_each_operation(asked, memory, monkeypatch, capsys):
    for name, value in {"FRAMES": 48, "SERIES": 640, "_MOST_REPEATS": 1}.items():
        monkeypatch.setattr(speedtest, name, value)
    app(["doctor", "--speed", "--device", asked], standalone_mode=False)
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if "| " in line]
    assert len(rows) == 19 and {len(row) for row in rows} == {2 if asked == "cpu" else 4}
    assert all(float(row[1]) >= 0 for row in rows[2:])
