"""Whole commands on nodes with one GPU, two, exclusive mode and little memory.

`make test-cupy` runs every command on every node, on the real CuPy. The quick stand-ins run a few.
"""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import gpufc
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.compute.scheduling import execute
from tests import emulator, surfaces
from tests.commands.test_pint import Brain
from tests.studies import Study, cli, read_tsv, run_regional

pytestmark = pytest.mark.cuda

NODES = {
    "one": {},
    "two": {"gpus": 2},
    "exclusive": {"gpus": 2, "exclusive": True},
    "small": {"megabytes": 2},
}
_SVR = "predict {out} {people} --target age --kernel linear --features 20 --folds 3"
# Each command, and the stored array or the table that is held against the CPU's.
COMMANDS = {
    "run": ("run {scans} {out} --atlas {atlas} --aggregate eigen --level voxel", "series"),
    "seed": ("seed {scans} {out} --seed {atlas}:1", "seed_maps"),
    "lag": ("lag {scans} {out} --voxels", "lag"),
    "local": ("local {scans} {out} --denoise linc", "reho"),
    "pint": ("pint {surface} {out} {meshes}", "displacement_mm"),
    "sweep": ("sweep {out} {out} --grid {grid} {people} --fd-column fd", "sweep.tsv"),
    "compare": ("compare {out} {people} --fd-column fd", "compare.tsv"),
    "glm": ("glm {out} {people} --formula age+fd --test age", "glm-age/atlas*.tsv"),
    "permutations": (
        "glm {out} {people} --formula age+fd --test age --permutations 300 --correction nbs",
        "glm-age/atlas*.tsv",
    ),
    "svr": (f"{_SVR} --permutations 6", "predict-age/scores.tsv"),
    "cuml": (f"{_SVR} --permutations 6 --fits {{fits}}", "predict-age/scores.tsv"),
    "krr": (
        "predict {out} {people} --target age --model krr --repeats 1",
        "predict-age/scores.tsv",
    ),
}
ONE_TASK = ("compare", "glm", "krr")
QUICK = [("run", "exclusive"), ("lag", "small"), ("permutations", "two")]
QUICK += [(command, "small") for command in ("sweep", "compare", "svr", "krr", "permutations")]
CASES = (
    [(command, node) for command in COMMANDS for node in NODES] if emulator.HAS_DRIVER else QUICK
)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    study = Study(folder, [f"sub-{n}" for n in range(4)], frames=200)
    (folder / "surface").mkdir()
    brain = Brain(folder / "surface")
    for n in range(4):
        surfaces.save_dtseries(folder / f"surface/sub-{n}.dtseries.nii", brain.simulate(n)[0])
    (folder / "surface/runs.csv").write_text(
        "bold,subject\n" + "".join(f"sub-{n}.dtseries.nii,{n}\n" for n in range(4))
    )
    people = pd.DataFrame(
        {"participant_id": range(24), "age": rng.random(24), "fd": rng.random(24)}
    )
    people.to_csv(folder / "people.csv", index=False)
    series = {}
    for person, age in enumerate(people.age):
        for session in (1, 2):
            x = rng.standard_normal((60, 80))
            x[:, :10] += age * rng.standard_normal((60, 1))
            series[f"{person}_ses-{session}"] = x
    (folder / "grid.toml").write_text('base = ["none"]\nlow_pass = [false, 0.1]\ndetrend = [0, 1]')
    pint = {"template": brain.template, "denoise": "none", **brain.surfaces}
    return {
        "scans": study.root,
        "atlas": study.atlas,
        "surface": folder / "surface/runs.csv",
        "meshes": " ".join(f"--{k.replace('_', '-')} {v}" for k, v in pint.items()),
        "people": f"--participants {folder / 'people.csv'}",
        "grid": folder / "grid.toml",
        "cohort": run_regional(folder / "cohort", series),
    }


def run_command(command, inputs, out, device, *more):
    words, result = COMMANDS[command]
    if result.endswith(".tsv"):
        shutil.copytree(inputs["cohort"], out)
    words = words.format(out=out, fits="cuml" if device == "cuda" else "sklearn", **inputs)
    done = cli(*words.split(), "--device", device, *more)
    assert done.returncode == 0, done.stdout + done.stderr
    if result.endswith(".tsv"):
        [path] = (out / "group").glob(result)
        table = read_tsv(path).drop(columns="seconds", errors="ignore")
        return done.stderr, table.select_dtypes("number").to_numpy(float)
    results = gpufc.open_results(out)
    arrays = [results.array(f"sub-{n}", result) for n in range(4)]
    return done.stderr, np.array(arrays) / np.nanstd(arrays)


@pytest.mark.parametrize(("command", "kind"), CASES)
def test_a_command_gives_the_cpus_numbers(command, kind, inputs, node, tmp_path):
    node.set(**NODES[kind])
    _, expected = run_command(command, inputs, tmp_path / "cpu", "cpu")
    assert not node.contexts()
    has_two = NODES[kind].get("gpus") == 2 and command not in ONE_TASK
    said, found = run_command(command, inputs, tmp_path / "gpu", "cuda", *["--workers=2"] * has_two)
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)
    assert sorted(node.contexts().values()) == ([0, 1] if has_two else [0])
    assert ("Using CUDA: 2 x" in said) == has_two


def test_a_small_job_starts_no_cluster(inputs, node, tmp_path):
    node.set(gpus=2)
    said, _ = run_command("permutations", inputs, tmp_path / "out", "cuda")
    assert "in this process" in said and "2 x" not in said and len(node.contexts()) == 1


def gpu_share(task, share):
    time.sleep(0.05)
    return os.getpid(), share.backend.name, share.backend.free_bytes()


def pool_limit():
    from gpufc.backend import get_backend

    return get_backend("cuda").xp.get_default_memory_pool().get_limit()


@contextmanager
def users_cluster(folder):
    from distributed import LocalCluster

    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(folder),
    }
    with LocalCluster(n_workers=2, threads_per_worker=2, **where) as cluster:
        yield cluster


def test_workers_of_the_users_cluster_share_the_gpu_that_they_really_have(node, tmp_path, caplog):
    caplog.set_level("INFO", "gpufc")
    node.set(gpus=2, megabytes=1000)
    with users_cluster(tmp_path) as cluster:
        compute = ComputeOptions("cuda", scheduler=cluster.scheduler_address)
        with execute(gpu_share, range(20), compute) as results:
            found = {seen for _, seen in results}
        with cluster.get_client() as client:
            assert set(client.run(pool_limit).values()) == {0}  # as before the job
    assert list(node.contexts().values()) == [0, 0]
    assert {seen[1:] for seen in found} == {("cuda", 200 * 2**20)}
    assert "are idle" in caplog.text and "2 x" not in caplog.text


def test_workers_that_find_their_exclusive_gpu_taken_say_so(node, tmp_path, caplog):
    node.set(exclusive=True)
    with users_cluster(tmp_path) as cluster:
        compute = ComputeOptions("cuda", scheduler=cluster.scheduler_address)
        with (
            pytest.raises(gpufc.DeviceError, match=r"worker tcp://127.*exclusive mode") as caught,
            execute(gpu_share, range(20), compute),
        ):
            pass
        assert "Install" not in str(caught.value)
        compute = ComputeOptions("auto", scheduler=cluster.scheduler_address, demand="float32")
        with execute(gpu_share, range(40), compute) as results:
            assert {seen[1] for _, seen in results} == {"cpu", "cuda"}
    assert "Some workers have no GPU. Using the CPU, since another process" in caplog.text


def test_a_gpu_that_is_too_small_is_a_clear_error(inputs, node, tmp_path):
    """Its memory is one MB, of which the pool may take a tenth."""
    node.set(megabytes=1)
    out = shutil.copytree(inputs["cohort"], tmp_path / "out")
    code = (
        "import cupy; from gpufc.cli import main;"
        "cupy.get_default_memory_pool().set_limit(fraction=0.1); main()"
    )
    words = [*_SVR.format(out=out, **inputs).split(), "--device=cuda"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert done.returncode and "too little free memory" in done.stderr, done.stderr
    assert "Traceback" not in done.stderr
