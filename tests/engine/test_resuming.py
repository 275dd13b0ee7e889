"""What is skipped, what is redone, and what happens when resources run out."""

import errno
import os
import resource
import subprocess
import sys

import numpy as np
import pytest

import gpufc
from gpufc.backend import Gpu, machine
from gpufc.engine.compute.resources import ComputeOptions, plan_layout
from gpufc.errors import StorageError
from gpufc.store.results import packs
from tests import emulator, oracles
from tests.conftest import ROOT
from tests.studies import Study, cli, one, runs_table, save


def stamps(out):
    files = (p for p in out.rglob("*") if p.is_file() and p.parent not in (out, out / ".report"))
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def test_finished_work_is_left_alone_and_new_work_is_added(study):
    study.run()
    before = stamps(study.out)
    assert study.run().skipped == 1 and stamps(study.out) == before
    study.add("sub-02_task-rest")
    summary = study.run(denoise=["36p", "baseline"])
    assert (summary.ok, summary.skipped, len(runs_table(study.out))) == (4, 1, 4)
    assert before.items() <= stamps(study.out).items()


def test_what_has_changed_is_redone(study):
    [run] = study.runs
    study.run(denoise=study.strategy())
    run.values += np.random.default_rng(0).normal(0, 30, run.values.shape)
    run.write()
    assert study.run(denoise=study.strategy()).skipped == 0
    study.labels[0] = 0
    save(study.labels.astype(np.int16), study.atlas)
    assert study.run(denoise=study.strategy()).skipped == 0
    assert study.run(denoise=study.strategy(low_pass=0.1)).skipped == 0
    oracles.assert_within_sd(study.results.series("sub-01"), run.expected(low_pass=0.1))
    one(study.out, "*relmat.tsv").unlink()
    assert study.run(denoise=study.strategy(low_pass=0.1)).skipped == 0
    assert len(list(study.out.glob("results.zarr/results/*/0*"))) == 1
    assert study.run(denoise=study.strategy(max_mean_fd=1e-6)).excluded == 1
    assert not list(study.out.rglob("*relmat*"))


def test_a_dry_run_lists_what_is_left(study):
    words = "run", study.root, study.out, "--atlas", study.atlas, "--dry-run"
    assert "1 result(s) from 1 scan(s)" in cli(*words).stdout and not study.out.exists()
    study.run()
    study.add("sub-02_task-rest")
    listed = cli(*words).stdout
    assert "sub-02" in listed and "sub-01" not in listed and "MB" in listed


def test_a_full_disk_stops_the_job_and_loses_nothing(tmp_path, monkeypatch):
    study, commit = Study(tmp_path, [f"sub-{n}" for n in "123"]), packs.add_pack

    def filling(self, name, *rest):
        if name.startswith("sub-2"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        commit(self, name, *rest)

    with monkeypatch.context() as patch, pytest.raises(StorageError, match="Free some space"):
        patch.setattr(packs, "add_pack", filling)
        study.run()
    assert runs_table(study.out).subject.tolist() == ["1"]
    assert study.run().skipped == 1


def test_a_real_limit_on_file_size(study):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    study.run(out=study.folder / "compiled")
    env = {"PYTHONDONTWRITEBYTECODE": "1"}  # the limit would leave bytecode cut short
    done = cli("run", study.root, study.out, "--atlas", study.atlas, env=env, preexec_fn=limit)
    assert done.returncode == 1 and "Cannot write" in done.stderr
    assert not list(study.out.rglob(".partial*")) and not list(study.out.rglob("*relmat*"))
    assert study.run().ok == 1


def test_running_out_of_device_memory_shrinks_the_tile(study, monkeypatch):
    options = {"aggregate": "eigen", "level": "voxel"}
    study.run(out=study.folder / "cpu", **options)
    with emulator.emulated(420_000):
        runtime = sys.modules["cupy"].cuda.runtime
        monkeypatch.setattr(runtime, "memGetInfo", lambda: (2**32, 2**32))  # as if shared
        assert study.run(device="cuda", **options).ok == 1
    expected = gpufc.open_results(study.folder / "cpu").series("sub-01")
    oracles.assert_within_sd(study.results.series("sub-01"), expected)


def test_the_cluster_fits_what_the_job_was_granted(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(machine, "_core_quotas", list)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "16")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
    assert machine.memory_bytes() <= 2000 * 2**20
    assert plan_layout(ComputeOptions(), [], 1000).processes <= 3
    ample = ComputeOptions(memory_bytes=10**11)
    layouts = [
        plan_layout(ample, *job) for job in (([], 1000), ([], 2), ([Gpu("", 2**35, 108)] * 4, 1000))
    ]
    assert [(x.processes, x.slots, x.share.threads) for x in layouts] == [
        (16, 1, 1),
        (0, 2, 8),
        (4, 4, 1),
    ]


def test_the_entry_point_of_the_images(tmp_path):
    (tmp_path / "gpufc").write_text('#!/bin/sh\necho "$NUMBA_CACHE_DIR $CUPY_CACHE_DIR $*"\n')
    (tmp_path / "gpufc").chmod(0o755)
    (tmp_path / "entry").write_bytes((ROOT / "docker/entrypoint.sh").read_bytes())

    def enter(cache, *words):
        env = {"PATH": os.defpath, "HOME": os.devnull, "GPUFC_CACHE": cache}
        return subprocess.run(
            ["sh", "./entry", *words], cwd=tmp_path, env=env, capture_output=True, text=True
        )

    assert enter("c", ".", "out", "participant").stdout == "c/numba c/cupy run . out participant\n"
    assert enter("c", "run", ".", "group").stdout == "c/numba c/cupy run . group\n"
    assert "--tmpfs" in enter(os.devnull, "doctor").stderr


def test_kernels_compile_where_no_cache_is_writable(tmp_path):
    (tmp_path / "__pycache__").touch()
    (tmp_path / "k.py").write_text(
        "from gpufc.backend.cpu.jit import kernel\nprint(kernel(lambda: 7)())"
    )
    env = {"HOME": os.devnull, "TMPDIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, tmp_path / "k.py"], env=env, capture_output=True, text=True
    )
    assert done.stdout == "7\n" and "NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 123456789, "job/cpu.max": "250 100", "job/step/cpu.max": "max 100"},
        ),
        ("0::/job", {"job/memory.high": 123456789, "memory.max": 10**10, "cpu.max": "300 100"}),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {"memory/memory.limit_in_bytes": 123456789}
            | {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100}
            | {"cpu,cpuacct/job/cpu.cfs_quota_us": 250, "cpu,cpuacct/job/cpu.cfs_period_us": 100},
        ),
    ],
)
def test_control_groups_limit_the_job(groups, files, tmp_path, monkeypatch):
    for name, content in {"own": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    for name in ("_group_limits", "_core_quotas"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    assert (machine.memory_bytes(), machine.cores()) == (123_456_789, 3)


def test_a_wrong_atlas_does_not_mark_the_run_for_good(study):
    far = save(
        study.labels.astype(np.int16), study.folder / "far.nii", np.eye(4) + np.eye(4, k=3) * 500
    )
    assert study.run(atlas=[far, study.atlas]).failed and runs_table(study.out).reason[
        0
    ].startswith("Atlas far")
    study.run(atlas=f"Right={study.atlas}")
    [row] = runs_table(study.out).itertuples()
    assert row.status == "ok" and "Atlas far failed earlier" in row.notes
