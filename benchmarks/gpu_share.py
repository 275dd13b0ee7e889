"""The share of each job's CPU time that a GPU would take over, which bounds what it can gain.

Run it with `python -m benchmarks.gpu_share DATA`. Each job runs twice on one thread, and the second
is sampled, so start-up and compiling are left out. Time counts for the GPU if it is spent in the
CPU backend, or in a module that is written against a backend's arrays. That is generous.
"""

import logging
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

import gpufc
from benchmarks.inputs import volume_study

_ON_DEVICE = (
    *("backend/cpu/", "scan/data/voxels", "scan/data/workspace", "gpufc/cohort/"),
    *("scan/measures/seeds", "scan/measures/delays", "scan/measures/joining"),
)
_ONE = {"device": "cpu", "workers": 1}


def _is_on_device(frame: FrameType | None) -> bool:
    """Go by the innermost of our own frames. Small fits stay on the host, by LIBSVM or SMO."""
    while frame and "/gpufc/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None and any(part in frame.f_code.co_filename for part in _ON_DEVICE)


def _share(work: Callable[[], object]) -> float:
    seconds, last = [0.0, 0.0], time.process_time()

    def sample(_: int, frame: FrameType | None) -> None:
        # A handler runs only once a compiled call has returned, so it takes all the time since.
        nonlocal last
        seconds[_is_on_device(frame)] -= last - (last := time.process_time())

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.002, 0.002)
    work()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return seconds[True] / sum(seconds)


def _on_scans(data: Path, out: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    root, small = volume_study(data, 1), volume_study(data, 1, shape=(37, 44, 37))
    gpufc.ingest(root, store := data / "scans-1.zarr")

    def fresh(command: Callable[..., object], source: Path, **options: Any) -> object:
        shutil.rmtree(out, ignore_errors=True)
        return command(source, out, **options, **_ONE)

    run = partial(fresh, gpufc.run, atlas=root / "400.nii.gz")
    yield "`run` from .nii.gz", partial(run, root)
    yield "`run` from a store", partial(run, store)
    later = iter([["6p", "9p", "12p"], ["24p", "27p", "32p"]])
    yield "`run` from stored means", lambda: gpufc.run(out, out, denoise=next(later), **_ONE)
    eigen = {"aggregate": "eigen", "level": "voxel"}
    yield "Voxel-level eigenvariates from .nii.gz", partial(run, root, **eigen)
    yield "The same from a store", partial(run, store, **eigen)
    yield "`seed` from a store", partial(fresh, gpufc.seed, store, seed=f"{root}/400.nii.gz:1")
    yield "`seed --dense`, 12,000 voxels", partial(fresh, gpufc.seed, small, dense=True)
    yield "`lag --voxels`, 12,000 voxels", partial(fresh, gpufc.lag, small, voxels=True)


def _on_a_cohort(folder: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    rng, rows, out = np.random.default_rng(0), ["bold,subject,session,tr"], folder / "cohort"
    for person, session in np.ndindex(100, 2):
        np.save(folder / f"{person}-{session}.npy", rng.standard_normal((100, 400), np.float32))
        rows.append(f"{person}-{session}.npy,{person},{session},2")
    (folder / "runs.csv").write_text("\n".join(rows))
    people = ["participant_id,age,fd", *(f"{n},{rng.random()},{rng.random()}" for n in range(100))]
    (table := folder / "people.csv").write_text("\n".join(people))
    gpufc.run(folder / "runs.csv", out, denoise="none", tables=False, **_ONE)
    given: dict[str, Any] = {"participants": table, "device": "cpu"}
    yield "`compare`, 100 people x 2 x 400", partial(gpufc.compare, out, fd_column="fd", **given)
    yield "`glm` on them", partial(gpufc.glm, out, formula="age", test="age", **given)
    permuting = partial(gpufc.glm, out, formula="age + fd", test="age", workers=1, **given)
    yield "`glm` with 5,000 permutations", partial(permuting, permutations=5000)
    predict = partial(gpufc.predict, out, target="age", workers=1, **given)
    yield "`predict` on them, 20 permutations", partial(predict, kernel="linear", permutations=20)
    yield "`predict --model krr` on them", partial(predict, model="krr")


def main() -> None:
    logging.disable(logging.WARNING)
    print("| Job | Share that a GPU takes over | Bound on its gain |\n|---|---|---|")
    with tempfile.TemporaryDirectory(prefix="gpufc-bench-") as scratch:
        for jobs in _on_scans(Path(sys.argv[1]), Path(scratch, "out")), _on_a_cohort(Path(scratch)):
            for name, work in jobs:
                work()
                share = _share(work)
                print(f"| {name} | {100 * share:.0f} % | {1 / (1 - share):.1f}x |", flush=True)


if __name__ == "__main__":
    main()
