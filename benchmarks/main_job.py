"""The whole of `gpufc run`, beside nilearn's labels masker."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from isal import igzip
from threadpoolctl import threadpool_limits

import gpufc
from benchmarks.harness import Against, Bench, Result, agree, timed
from benchmarks.inputs import volume_study
from gpufc.backend.machine import cores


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
    room = bytearray(2**20)
    with open(bold, "rb", buffering=0) as file:
        reader = igzip.isal_zlib._GzipReader(file, 2**20)
        while reader.readinto(room):
            pass


def whole_command(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, runs := 8 * bench.scale)
    scans, atlas = sorted(root.rglob("*_bold.nii.gz")), root / "400.nii.gz"
    words = "--atlas", atlas, "--denoise", "hcpminimal"  # nilearn's own filter
    with ProcessPoolExecutor(cores()) as pool:
        masker = partial(timed, lambda: list(pool.map(partial(_nilearn, atlas), scans)), 1)
        peer = bench.peer("nilearn's labels masker, a process a core", masker)
    with ThreadPoolExecutor(cores()) as threads:
        limit = bench.peer(
            "inflating", partial(timed, lambda: list(threads.map(inflate, scans)), 1)
        )
    ours = bench.best("run", root, *words, repeats=2 if bench.scale == 1 else 1)
    if peer.timing:
        r = np.tanh(gpufc.open_results(bench.scratch / "out").connectome("sub-00000"))
        agree(np.abs(r + np.eye(400) - peer.timing.value[0]).max(), 1e-3)
    work = f"`run`: {runs} 2 mm .nii.gz runs of 300 frames, 400 parcels"
    yield Result(work, ours, peer, limit, "5x; 1.5x the limit; 600 MB a worker")

    store = bench.data / f"scans-{runs}.zarr"
    gpufc.ingest(root, store)
    shards = list(store.rglob("bold/0.0"))
    with ThreadPoolExecutor(cores()) as threads:
        limit = Against("reading", timed(lambda: list(threads.map(_read, shards))))
    ours = bench.best("run", store, *words, repeats=3)
    yield Result("The same from the Zarr store", ours, peer, limit, "20x")


def _read(path: Path) -> None:
    room = bytearray(2**22)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(room):
            pass
