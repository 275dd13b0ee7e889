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
from benchmarks.harness import Bench, Measure, Result, Timing, agree, command, in_turn, timed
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


def _on_all_cores(
    work: Callable[[Path], object], paths: list[Path], pool: type = ThreadPoolExecutor
) -> Measure:
    def each() -> list[object]:
        with pool(cores()) as workers:
            return list(workers.map(work, paths))

    return timed(each)


def _words(root: Path) -> tuple[object, ...]:
    return "--atlas", root / "400.nii.gz", "--denoise", "hcpminimal"  # nilearn's own filter


def whole_command(bench: Bench) -> Iterator[Result]:
    for dtype in ("float32", "int16")[: 1 if bench.is_quick else 2]:
        root = volume_study(
            bench.data, runs := (8 if dtype == "float32" else 4) * bench.scale, dtype=dtype
        )
        scans = sorted(root.rglob(_VOLUMES))
        masker = _on_all_cores(partial(_nilearn, root / "400.nii.gz"), scans, ProcessPoolExecutor)
        found = bench.result(
            f"`run`: {runs} {dtype} .nii.gz runs of 300 frames at 2 mm, 400 parcels",
            bench.afresh("run", root, *_words(root)),
            ("nilearn's labels masker, a process a core", masker),
            None
            if bench.is_quick
            else ("libdeflate, into fresh memory", _on_all_cores(inflate, scans)),
            "1.15x the limit",
            with_baseline=True,
        )
        if found.peer:
            r = np.tanh(gpufc.open_results(bench.scratch / "out").connectome("sub-00000"))
            agree(np.abs(r + np.eye(400) - found.peer.timing.value[0]).max(), 1e-3)
        yield found


def from_the_store(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, runs := 40 * bench.scale)
    gpufc.ingest(root, store := bench.data / f"scans-{runs}.zarr")
    limit = "reading", _on_all_cores(_read, list(store.rglob("bold/0.0")))
    limit[1]()  # brings the store into the page cache
    work = f"`run`: {runs} such float32 runs from the Zarr store"
    yield bench.result(
        work, bench.afresh("run", store, *_words(root)), limit=limit, with_baseline=True
    )


def second_strategy(bench: Bench) -> Iterator[Result]:
    def later(root: Path, *words: object, **options: Any) -> Measure:
        """Return the measure of a command that adds a strategy to an OUT."""
        words = "run", root, bench.fresh(root.name), "--atlas", root / "400.nii.gz", *words
        bench.gpufc(*words, "--denoise", "9p", **options)
        names = iter(["36p", "32p", "27p"])
        return lambda: bench.gpufc(*words, "--denoise", next(names), **options)

    yield bench.result(
        "A second strategy on 8 .nii.gz runs, later", later(volume_study(bench.data, 8))
    )
    # Means do not depend on the size of a voxel, so coarse scans stand in.
    one_core = {"env": {**os.environ, "OMP_NUM_THREADS": "1"}}
    studies = (volume_study(bench.data, runs, shape=(24, 28, 24)) for runs in (8, 64))
    few, many = in_turn(*(later(root, "--workers", 1, **one_core) for root in studies))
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

    def without_start() -> Timing:
        eight, two = (
            bench.afresh("run", root, "--atlas", atlas, *words)() for words in ((), _TWO_PEOPLE)
        )
        return eight._replace(seconds=(eight.seconds - two.seconds) * 8 / 6)

    name = "`wb_command -cifti-parcellate` alone, a process a core"
    peer = (name, _on_all_cores(parcellate, scans)) if shutil.which("wb_command") else None
    limit, work = (
        ("reading", _on_all_cores(_read, scans)),
        "`run`: 8 dtseries of 1,200 x 91,282, 400 parcels",
    )
    yield bench.result(
        work, bench.afresh("run", root, "--atlas", atlas), peer, limit, with_baseline=True
    )
    yield bench.result(
        "The same, start-up aside", without_start, limit=limit, target="2x the limit"
    )


def streaming(bench: Bench) -> Iterator[Result]:
    for frames in (300, 3000):
        root = volume_study(bench.data, 1, frames)
        ours = bench.afresh("run", root, *_words(root), "--memory", "600MB")
        yield bench.result(
            f"One streamed run of {frames:,} frames, `--memory 600MB`", ours, target="350 MB"
        )


def _read(path: Path) -> None:
    room = bytearray(2**20)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(room):
            pass
