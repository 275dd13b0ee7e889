"""Measures across people: fingerprinting, `compare` and `predict`."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import gpufc
from benchmarks.harness import Bench, Result, Timing, agree, timed
from benchmarks.plain import svr_loop
from gpufc.backend.machine import cores
from gpufc.cohort.permutations import permutation
from gpufc.cohort.prediction import krr
from gpufc.io.atlases.label_names import make_parcels
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.atomic import atomic_folder
from gpufc.store.derivatives import table_bytes
from gpufc.store.results import packs
from gpufc.store.results.entries import Entry, EntryKey, RunRecord
from gpufc.store.results.result_store import ResultStore


def _results(data: Path, people: int, parcels: int, sessions: int = 1) -> Path:
    """Return an OUT of simulated connectomes, with their ages in people.tsv."""
    if (out := data / f"results-{people}x{parcels}x{sessions}").exists():
        return out
    rng, size = np.random.default_rng(0), parcels * (parcels + 1) // 2
    ages, effect = rng.uniform(8, 30, people), rng.normal(0, 0.002, size).astype("f4")
    shared = {"series": np.zeros((1, parcels)), "centroids_mm": rng.normal(0, 30, (parcels, 3))}
    info = {"Strategy": {"name": "baseline", **Strategy().settings()}}
    with atomic_folder(out) as partial_out:
        packs.create_store(store := ResultStore(partial_out))
        names = packs.add_parcels(store, make_parcels(range(1, parcels + 1), {}))
        for person, session in np.ndindex(people, sessions):
            entities, name = (
                {"sub": str(person), "ses": str(session)},
                f"sub-{person}_ses-{session}",
            )
            row = RunRecord(
                name, entities, frames=300, frames_kept=300, mean_fd=rng.random(), dof=80
            )
            entry = Entry(EntryKey("run", "A", "baseline"), "ok", "", "", [row], info, names)
            edges = 0.2 * rng.standard_normal(size, "f4") + effect * float(ages[person])
            packs.add_pack(store, name, entities, [(entry, {"fisherz": edges, **shared})])
        (partial_out / "people.tsv").write_bytes(table_bytes(("id", "age"), enumerate(ages)))
    return out


def _arrays(out: Path) -> tuple[np.ndarray, np.ndarray]:
    results = gpufc.open_results(out)
    people = [int(name[4:].partition("_")[0]) for name in results.names()]
    return results.edges().compute().astype(float), np.loadtxt(out / "people.tsv", skiprows=1)[
        people, 1
    ]


def fingerprinting(bench: Bench) -> Iterator[Result]:
    from scipy.stats import rankdata

    a, b = x = np.random.default_rng(0).standard_normal((2, 370, 499_500), np.float32)
    b += a / 4
    ours = timed(lambda: gpufc.fingerprint(a, b, device=bench.device).similarity, 2)

    def scipy() -> np.ndarray:
        with ThreadPoolExecutor(cores()) as pool:
            return np.corrcoef(list(pool.map(rankdata, x.reshape(740, -1))))[:370, 370:]

    if (peer := bench.peer("`rankdata` on threads, `corrcoef`", partial(timed, scipy, 1))).timing:
        agree(np.abs(ours.value - peer.timing.value).max(), 1e-6)
    yield Result("`fingerprint`: 370 people x 2 x 499,500 edges", ours, peer, target="3x")


def comparison(bench: Bench) -> Iterator[Result]:
    ours = bench.gpufc("compare", _results(bench.data, 5000, 400, 2))
    yield Result("`compare`: 5,000 people x 2 sessions x 400 regions", ours, target="2 GB")


def _plain_permutation(out: Path, index: int) -> float:
    (x, y), people = _arrays(out), np.arange(79)
    with threadpool_limits(1):
        return timed(
            lambda: svr_loop(x, y[permutation(people, 0, index)], people, "linear", 500), 1
        ).seconds


def permutations(bench: Bench) -> Iterator[Result]:
    out = _results(bench.data, 79, 567)
    words = "--participants", out / "people.tsv", "--target", "age", "--kernel", "linear"
    ours = bench.gpufc("predict", out, *words, "--features", 500, "--permutations", 1000)

    def plain() -> Timing:
        with ProcessPoolExecutor(cores()) as pool:
            seconds = list(pool.map(partial(_plain_permutation, out), range(4 * cores())))
        return Timing(1000 * float(np.mean(seconds)) / cores(), 0)

    peer = bench.peer("the plain loop, a process a core, from 4 each", plain)
    yield Result(
        "`predict`: 1,000 permutations, 79 people x 160,461 edges", ours, peer, target="25x"
    )


def _pearson(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = (x - x.mean(axis=1, keepdims=True) for x in (a, b))
    return a @ b.T / np.outer(*(np.sqrt(np.einsum("ij,ij->i", x, x)) for x in (a, b)))


def ridge(bench: Bench) -> Iterator[Result]:
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection import GridSearchCV, PredefinedSplit

    class PearsonRidge(KernelRidge):
        def _get_kernel(self, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
            return np.corrcoef(a) if b is None else _pearson(a, b)

    out = _results(bench.data, 370, 400)
    words = "--participants", out / "people.tsv", "--target", "age", "--model", "krr"
    ours = min(bench.gpufc("predict", out, *words) for _ in range(2))
    (x, y), plan = _arrays(out), krr.nested_folds(np.arange(370), 5, 5, 0)
    scoring = "neg_mean_squared_error"

    def search(model: KernelRidge, inputs: np.ndarray, fold: krr.Fold) -> None:
        grid = GridSearchCV(
            model, {"alpha": krr.PENALTIES}, scoring=scoring, cv=PredefinedSplit(fold.inner)
        )
        grid.fit(inputs, y[fold.train] - y[fold.train].mean())

    def each_fit() -> Timing:
        one = timed(lambda: search(PearsonRidge(), x[plan[0].train], plan[0]), 1)
        return one._replace(seconds=len(plan) * one.seconds)

    def precomputed() -> None:
        kernel = np.corrcoef(x)
        for fold in plan:
            search(KernelRidge(kernel="precomputed"), kernel[np.ix_(fold.train, fold.train)], fold)

    work = "`predict --model krr`: 370 people x 79,800 edges, 5 x 5 folds"
    yield Result(
        work, ours, bench.peer("`GridSearchCV`, from 1 fold of 25", each_fit), target="20x"
    )
    yield Result(
        "The same", ours, bench.peer("with a precomputed kernel", partial(timed, precomputed, 1))
    )


def large_ridge(bench: Bench) -> Iterator[Result]:
    out = _results(bench.data, 10_000, 400)
    words = "--participants", out / "people.tsv", "--target", "age", "--model", "krr"
    ours = bench.gpufc("predict", out, *words, "--repeats", 1, memory="all")
    yield Result(
        "`predict --model krr`: 10,000 people x 79,800 edges, 5 folds; all processes",
        ours,
        target="8 GB",
    )
