"""Tasks keep to their part of a GPU, try again with less, and upload a cohort once."""

import logging
import threading
import time

import numpy as np
import pandas as pd
import pytest

import gpufc
from gpufc.backend import get_backend, machine
from gpufc.engine.compute import resources, task_memory
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.compute.scheduling import execute
from tests import emulator
from tests.studies import read_tsv, run_regional

PEOPLE, REGIONS = 40, 150
COHORT_BYTES = 4 * PEOPLE * REGIONS * (REGIONS - 1) // 2


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Some people lack a region."""
    folder, rng = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0)
    series = {str(n): rng.standard_normal((50, REGIONS)) for n in range(PEOPLE)}
    for n in range(5):
        series[str(n)][:, 40 * (n % 3)] = 0
    people = pd.DataFrame({"participant_id": range(PEOPLE), "age": rng.random(PEOPLE)})
    people.to_csv(folder / "people.csv", index=False)
    return {"out": run_regional(folder, series), "participants": folder / "people.csv"}


def permuted(cohort, device, permutations):
    model = {"formula": "age", "test": "age", "permutations": permutations}
    return read_tsv(gpufc.glm(**cohort, **model, device=device).file[0])


@pytest.mark.parametrize(("memory_bytes", "fits"), [(2**32, True), (2**21, False)])
def test_permutations_upload_the_cohort_once_if_it_fits(cohort, memory_bytes, fits):
    expected = permuted(cohort, "cpu", 384)
    with emulator.emulated(memory_bytes) as memory:
        emulator.traffic.clear()
        found = permuted(cohort, "cuda", 384)
        assert memory.used == 0  # once the job has ended
    assert (emulator.traffic["up"] < 1.3 * COHORT_BYTES) == fits
    for column in ("p_fwe", "p_perm"):
        np.testing.assert_allclose(found[column], expected[column], atol=1.1 / 385)


def test_the_threads_of_a_sweep_fit_in_the_pools_limit_at_once(cohort, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "gpufc")
    monkeypatch.setattr(machine, "cores", lambda: 4)
    monkeypatch.setattr(resources, "_GPU_BYTES_A_TASK", 2**20)
    grid = {"base": ["none"], "low_pass": [False, 0.1], "detrend": [0, 1]}
    with emulator.emulated(2**32) as memory:
        memory.limit = 2**23
        gpufc.sweep(cohort["out"], cohort["out"], grid=grid, device="cuda")
    assert "4 at a time" in caplog.text and "memory ran out" not in caplog.text


def test_a_task_that_runs_out_of_memory_is_tried_alone_with_half(monkeypatch):
    def work(task, share):
        with lock:
            running.add(task)
        time.sleep(0.02)
        attempts.append((task, share.backend.batch_values, len(running)))
        with lock:
            running.remove(task)
        if task == 0 and share.halvings < 2:
            raise emulator.arrays.OutOfMemoryError

    monkeypatch.setattr(machine, "cores", lambda: 4)
    lock, running, attempts = threading.Lock(), set(), []
    with emulator.emulated(2**30), execute(work, range(12), ComputeOptions("cuda")) as results:
        assert len(list(results)) == 12
    batches, company = np.transpose([attempt[1:] for attempt in attempts if attempt[0] == 0])
    np.testing.assert_allclose(batches, 2**30 / 4 / 128 / np.array([1, 2, 4]), rtol=1e-3)
    assert company[0] > 1 and company[1:].tolist() == [1, 1]


def test_what_never_fits_is_a_device_error_and_nothing_is_kept():
    def work(task, share):
        task_memory.kept(share, lambda: share.backend.xp.zeros(100))
        return share.backend.xp.zeros(2**20)

    with emulator.emulated(2**20) as memory:
        with (
            pytest.raises(gpufc.DeviceError, match=r"too little free memory.*--device cpu"),
            execute(work, [0], ComputeOptions("cuda")) as results,
        ):
            list(results)
        assert memory.used == 0


def test_a_users_limit_on_the_pool_stays():
    with emulator.emulated(2**30) as memory:
        memory.limit = 2**20
        backend = get_backend("cuda")
        assert backend.shared(tasks=4, processes=2).free_bytes() == 2**18
        backend.release()
        assert memory.limit == 2**20
