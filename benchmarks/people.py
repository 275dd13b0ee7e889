"""Measures across people: fingerprinting, `compare` and `predict`."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import gpufc
from benchmarks.harness import Against, Bench, Result, Timing, agree, timed
from benchmarks.inputs import stored_results
from benchmarks.plain import cpm_loop, svr_loop
from gpufc.backend.machine import cores
from gpufc.cohort.permutations import permutation
from gpufc.cohort.prediction import krr


def _arrays(out: Path) -> tuple[np.ndarray, np.ndarray]:
    results = gpufc.open_results(out)
    people = [int(name[4:].partition("_")[0]) for name in results.names()]
    return results.edges().compute().astype(float), np.loadtxt(
        out / "people.tsv", skiprows=1, usecols=1
    )[people]


def fingerprinting(bench: Bench) -> Iterator[Result]:
    from scipy.stats import rankdata

    a, b = x = np.random.default_rng(0).standard_normal((2, 370, 79_800 * bench.scale), np.float32)
    b += a / 4
    ours = timed(lambda: gpufc.fingerprint(a, b, device=bench.device).similarity)

    def scipy() -> np.ndarray:
        with ThreadPoolExecutor(cores()) as pool:
            return np.corrcoef(list(pool.map(rankdata, x.reshape(740, -1))))[:370, 370:]

    work, peer = (
        f"`fingerprint`: 370 people x 2 x {a.shape[1]:,} edges",
        ("`rankdata` on threads, `corrcoef`", timed(scipy)),
    )
    if (found := bench.result(work, ours, peer, target="3x")).peer:
        agree(np.abs(found.ours.value - found.peer.timing.value).max(), 1e-6)
    yield found


def comparison(bench: Bench) -> Iterator[Result]:
    ours = bench.gpufc("compare", stored_results(bench.data, 2000, 400, 2))
    yield Result("`compare`: 2,000 people x 2 sessions x 400 regions", ours, target="2 GB")


def _plain_permutations(out: Path, seed: int) -> list[float]:
    (x, y), people = _arrays(out), np.arange(79)
    targets = (y[permutation(people, seed, index)] for index in range(4))
    with threadpool_limits(1):
        return [timed(svr_loop, x, target, people, "linear", 500)().seconds for target in targets]


def permutations(bench: Bench) -> Iterator[Result]:
    out = stored_results(bench.data, 79, 567)
    words = "--participants", out / "people.tsv", "--target", "age", "--kernel", "linear"
    ours, few = (
        partial(bench.gpufc, "predict", out, *words, "--features", 500, "--permutations", count)
        for count in (1000, 130)  # both start a cluster
    )

    def plain() -> Timing:
        with ProcessPoolExecutor(cores()) as pool:
            seconds = list(pool.map(partial(_plain_permutations, out), range(cores())))
        return Timing(1000 * float(np.mean(seconds)) / cores(), 0)

    peer = "the plain loop, a process a core, from four each", plain
    work = "`predict`: 1,000 permutations, 79 people x 160,461 edges"
    yield bench.result(work, ours, peer, ("130 permutations", few), "80x")


def _plain_cpm(out: Path, seed: int) -> list[float]:
    x, y = _arrays(out)
    targets = (y[permutation(np.arange(len(y)), seed, index)] for index in range(2))
    with threadpool_limits(1):
        return [timed(cpm_loop, x, target, np.arange(len(y)) % 10)().seconds for target in targets]


def cpm_permutations(bench: Bench) -> Iterator[Result]:
    out = stored_results(bench.data, 1035, 200)
    words = "--participants", out / "people.tsv", "--target", "age", "--model", "cpm"
    ours = partial(bench.gpufc, "predict", out, *words, "--folds", 10, "--permutations", 1000)

    def plain() -> Timing:
        with ProcessPoolExecutor(cores()) as pool:
            seconds = list(pool.map(partial(_plain_cpm, out), range(cores())))
        return Timing(1000 * float(np.mean(seconds)) / cores(), 0)

    work = "`predict --model cpm`: 1,000 permutations, 1,035 people x 19,900 edges, 10 folds"
    peer = "the plain loop, a process a core, from two each", plain
    yield bench.result(work, ours, peer, target="100x")


def _pearson(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = (x - x.mean(axis=1, keepdims=True) for x in (a, b))
    return a @ b.T / np.outer(*(np.sqrt(np.einsum("ij,ij->i", x, x)) for x in (a, b)))


def ridge(bench: Bench) -> Iterator[Result]:
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection import GridSearchCV, PredefinedSplit

    class PearsonRidge(KernelRidge):
        def _get_kernel(self, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
            return np.corrcoef(a) if b is None else _pearson(a, b)

    out = stored_results(bench.data, 370, 400)
    words = "--participants", out / "people.tsv", "--target", "age", "--model", "krr"
    ours = partial(bench.gpufc, "predict", out, *words)
    (x, y), plan = _arrays(out), krr.nested_folds(np.arange(370), 5, 5, 0)
    scoring = "neg_mean_squared_error"

    def search(model: KernelRidge, inputs: np.ndarray, fold: krr.Fold) -> None:
        grid = GridSearchCV(
            model, {"alpha": krr.PENALTIES}, scoring=scoring, cv=PredefinedSplit(fold.inner)
        )
        grid.fit(inputs, y[fold.train] - y[fold.train].mean())

    def precomputed() -> None:
        kernel = np.corrcoef(x)
        for fold in plan:
            search(KernelRidge(kernel="precomputed"), kernel[np.ix_(fold.train, fold.train)], fold)

    work = "`predict --model krr`: 370 people x 79,800 edges, 5 x 5 folds"
    each_fit = timed(lambda: search(PearsonRidge(), x[plan[0].train], plan[0]), times=len(plan))
    yield bench.result(work, ours, ("`GridSearchCV`, from 1 fold of 25", each_fit), target="20x")
    yield bench.result("The same", ours, ("with a precomputed kernel", timed(precomputed)))


def large_classification(bench: Bench) -> Iterator[Result]:
    def classify(people: int) -> Timing:
        out = stored_results(bench.data, people, 200)
        words = "--participants", out / "people.tsv", "--target", "dx", "--harmonise", "site"
        return bench.gpufc(
            "predict",
            out,
            *words,
            "--kernel",
            "linear",
            "--features",
            500,
            "--memory",
            "2GB",
            memory="all",
        )

    work = (
        "`predict`: classes of 4,000 people x 19,900 edges, harmonised in 5 folds; `--memory 2GB`"
    )
    yield Result(work, classify(4000), limit=Against("400 people", classify(400)), target="2 GB")


def large_ridge(bench: Bench) -> Iterator[Result]:
    out = stored_results(bench.data, 10_000, 400)
    words = "--participants", out / "people.tsv", "--target", "age", "--model", "krr"
    ours = bench.gpufc("predict", out, *words, "--repeats", 1, memory="all")
    yield Result(
        "`predict --model krr`: 10,000 people x 79,800 edges, 5 folds; all processes",
        ours,
        target="8 GB",
    )
