"""The whole of `gpufc run`, beside nilearn's labels masker."""

import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from imagecodecs import gzip_decode
from threadpoolctl import threadpool_limits

import gpufc
from benchmarks.harness import Against, Bench, Result, Timing, agree, command, timed
from benchmarks.inputs import surface_study, volume_study
from gpufc.backend.machine import cores

_VOLUMES = "*_bold.nii.gz"
_TWO_PEOPLE = "--participant-label", "00000", "--participant-label", "00001"


def _nilearn(atlas: Path, bold: Path) -> np.ndarray:
    from nilearn.maskers import NiftiLabelsMasker

    signals = np.loadtxt(next(bold.parent.glob("*.tsv")), skiprows=1)
    steps = np.diff(signals, axis=0, prepend=signals[:1])
    masker = NiftiLabelsMasker(
        atlas,
        detrend=True,
        high_pass=0.009,
        low_pass=0.08,
        t_r=2.0,
        standardize=None,
        reports=False,
        clean_args={"butterworth__copy": True},
    )
    with threadpool_limits(1):
        series = masker.fit_transform(
            bold, confounds=np.hstack([signals, steps, signals**2, steps**2])
        )
    return np.corrcoef(series.T)


def inflate(bold: Path) -> None:
    with open(bold, "rb") as file:
        packed = np.fromfile(file, np.uint8)
    gzip_decode(packed, out=np.empty(int.from_bytes(packed[-4:], "little"), np.uint8))


def _on_all_cores(work: Callable[[Path], None], paths: list[Path], repeats: int) -> Timing:
    with ThreadPoolExecutor(cores()) as threads:
        return timed(lambda: list(threads.map(work, paths)), repeats)


def _masker(bench: Bench, root: Path) -> Against:
    work = partial(_nilearn, root / "400.nii.gz")
    with ProcessPoolExecutor(cores()) as pool:
        masker = partial(timed, lambda: list(pool.map(work, sorted(root.rglob(_VOLUMES)))), 1)
        return bench.peer("nilearn's labels masker, a process a core", masker)


def _words(root: Path) -> tuple[object, ...]:
    return "--atlas", root / "400.nii.gz", "--denoise", "hcpminimal"  # nilearn's own filter


def whole_command(bench: Bench) -> Iterator[Result]:
    for dtype in ("float32", "int16"):
        root = volume_study(bench.data, runs := 8 * bench.scale, dtype=dtype)
        peer, scans = _masker(bench, root), list(root.rglob(_VOLUMES))
        limit = Against("libdeflate, into fresh memory", _on_all_cores(inflate, scans, 1))
        run = partial(bench.best, "run", root, *_words(root), repeats=2 if bench.scale == 1 else 1)
        ours = run()
        if peer.timing:
            r = np.tanh(gpufc.open_results(bench.scratch / "out").connectome("sub-00000"))
            agree(np.abs(r + np.eye(400) - peer.timing.value[0]).max(), 1e-3)
        work = f"`run`: {runs} {dtype} .nii.gz runs of 300 frames at 2 mm, 400 parcels"
        yield Result(work, ours, peer, limit, "1.15x the limit")
        yield from bench.beside_baseline(work, run, ours)


def from_the_store(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, runs := 40 * bench.scale)
    gpufc.ingest(root, store := bench.data / f"scans-{runs}.zarr")
    limit = Against("reading", _on_all_cores(_read, list(store.rglob("bold/0.0")), 3))
    run = partial(bench.best, "run", store, *_words(root), repeats=3)
    work = f"`run`: {runs} such float32 runs from the Zarr store"
    yield Result(work, ours := run(), limit=limit)
    yield from bench.beside_baseline(work, run, ours)


def second_strategy(bench: Bench) -> Iterator[Result]:
    def later(root: Path, *words: object, **options: Any) -> Timing:
        """Time a command that adds a strategy to an OUT."""
        words = "run", root, bench.fresh(), "--atlas", root / "400.nii.gz", *words
        bench.gpufc(*words, "--denoise", "9p", **options)
        names = ["36p"] if "cwd" in options else ["36p", "32p", "27p"]
        return min(bench.gpufc(*words, "--denoise", name, **options) for name in names)

    root, work = volume_study(bench.data, 8), "A second strategy on 8 .nii.gz runs, later"
    yield Result(work, ours := later(root))
    yield from bench.beside_baseline(work, partial(later, root), ours)
    # Means do not depend on the size of a voxel, so coarse scans stand in.
    one_core = {"env": {**os.environ, "OMP_NUM_THREADS": "1"}}
    few, many = (
        later(volume_study(bench.data, runs, shape=(24, 28, 24)), "--workers", 1, **one_core)
        for runs in (8, 64)
    )
    each = many._replace(seconds=(many.seconds - few.seconds) / 56)
    yield Result("Each further run on one core, with its tables, until they are on disk", each)
    each = many._replace(seconds=(many.core_seconds - few.core_seconds) / 56)
    yield Result("The same, in time of the core", each, target="0.05 s")


def cifti(bench: Bench) -> Iterator[Result]:
    root = surface_study(bench.data, 8)
    scans, atlas = sorted(root.rglob("*.dtseries.nii")), root / "400.dlabel.nii"

    def parcellate(scan: Path) -> None:
        words = (
            "-cifti-parcellate",
            scan,
            atlas,
            "COLUMN",
            bench.scratch / f"{scan.stem}.ptseries.nii",
        )
        command("wb_command", *words, env={**os.environ, "OMP_NUM_THREADS": "1"})

    run = partial(bench.best, "run", root, "--atlas", atlas, repeats=3)
    work, peer = "`run`: 8 dtseries of 1,200 x 91,282, 400 parcels", None
    if shutil.which("wb_command"):
        name = "`wb_command -cifti-parcellate` alone, a process a core"
        peer = bench.peer(name, partial(_on_all_cores, parcellate, scans, 2))
    limit = Against("reading", _on_all_cores(_read, scans, 3))
    yield Result(work, ours := run(), peer, limit)
    yield from bench.beside_baseline(work, run, ours)
    for name, words in ("", []), (", `--no-tables`", ["--no-tables"]):
        eight, two = run(*words), run(*words, *_TWO_PEOPLE)
        rest = eight._replace(seconds=(eight.seconds - two.seconds) * 8 / 6)
        yield Result(f"The same, start-up aside{name}", rest, peer, limit, "2x the limit")


def streaming(bench: Bench) -> Iterator[Result]:
    for frames in (300, 3000):
        root = volume_study(bench.data, 1, frames)
        ours = bench.best("run", root, *_words(root), "--memory", "600MB", repeats=1)
        yield Result(
            f"One streamed run of {frames:,} frames, `--memory 600MB`", ours, target="350 MB"
        )


def _read(path: Path) -> None:
    room = bytearray(2**20)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(room):
            pass
