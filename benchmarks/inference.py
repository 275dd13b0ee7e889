"""Permutations, NBS and ComBat, beside nilearn, bctpy and neuroCombat."""

import contextlib
import io
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpufc
from benchmarks import in_r
from benchmarks.harness import Against, Bench, Result, Timing, agree, timed
from benchmarks.inputs import families_of, stored_results
from gpufc.backend import get_backend, machine
from gpufc.cohort.inference import familywise
from gpufc.cohort.inference.freedman_lane import Exchange, unit_residuals
from gpufc.cohort.inference.linear import Design, fit_columns
from gpufc.cohort.inference.notation import Formula
from gpufc.cohort.inference.tested_columns import TestedColumns
from gpufc.cohort.rows import ArraySource, CohortMatrix
from gpufc.commands.glm.measures import Values
from gpufc.commands.glm.model import Model, Setup
from gpufc.commands.glm.permuting import Permutations
from gpufc.commands.glm.residual_files import ResidualFile
from gpufc.commands.glm.sample import Sample
from gpufc.commands.glm.testing import Finding, Tester
from gpufc.engine.compute.resources import ComputeOptions, whole_process
from gpufc.io.tables.participants import Occasion
from gpufc.store.scratch import FrameAllocator


def fitted(
    values: np.ndarray | Values,
    columns: Mapping[str, np.ndarray],
    formula: str,
    test: str,
    permutations: int = 0,
    seed: int = 0,
    device: str = "cpu",
    workers: int | None = 1,
    **options: Any,
) -> Finding:
    """Return what `glm` finds in rows x values. An ascending column `person` says whose each is."""
    person = columns.get("person", np.arange(len(next(iter(columns.values())))))
    sessions = np.arange(len(person)) - np.searchsorted(person, person)
    occasions = [Occasion(f"{p:06}", str(s)) for p, s in zip(person, sessions, strict=True)]
    setup = Setup(Model(Formula(formula), test, **options), Sample(occasions, dict(columns)))
    shuffling = Permutations(permutations, seed, ComputeOptions(device, workers))
    with tempfile.TemporaryDirectory() as folder:
        share = whole_process("cpu" if permutations else device)
        tester = Tester(
            share, FrameAllocator(2**30), shuffling if permutations else None, Path(folder)
        )
        return tester.run(values if isinstance(values, Values) else Values(iter(values)), setup)


def permuted(
    x: np.ndarray,
    design: Design,
    count: int,
    correction: familywise.Correction | None = None,
    blocks: np.ndarray | None = None,
    device: str = "cpu",
    workers: int | None = 1,
) -> dict[str, np.ndarray]:
    """Return the permutation p-values of an array's columns, by the steps of `glm`."""
    exchange, correction = (
        Exchange.of(design, blocks, None),
        correction or familywise.LargestStatistic(),
    )
    rows = CohortMatrix.with_gaps(get_backend("cpu"), ArraySource(x))
    columns = TestedColumns.of(fits := fit_columns(rows, exchange.design), exchange)
    with tempfile.TemporaryDirectory() as folder:
        shape = len(x), len(columns.statistics)
        file = ResidualFile.of(Path(folder, "residuals"), unit_residuals(rows, fits), shape, 1)
        permutations = Permutations(count, 0, ComputeOptions(device, workers))
        null = permutations.null(columns, file, exchange, correction)
    p_fwe = familywise.familywise_p(correction.scores(columns.observed), null.largest)
    return {"p_fwe": p_fwe, "p_perm": (1 + null.as_extreme) / (1 + count)}


_PEOPLE, _NODES, _PERMUTATIONS = 400, 400, 5000


def _cohort() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return simulated edges, a group, and three covariates."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((_PEOPLE, _NODES * (_NODES - 1) // 2), np.float32)
    x += rng.normal(0, 0.4, (_PEOPLE, 1)).astype(np.float32)  # as global signals leave
    return x, 1.0 * (np.arange(_PEOPLE) % 2), rng.normal(size=(_PEOPLE, 3))


def _toolbox_permutation(x: np.ndarray, group: np.ndarray) -> Timing:
    """bctpy tests the data once and then each permutation alike, so one stands for two."""
    import bct

    nodes = _NODES // 4  # its time is that of a test for each edge
    matrices, ends = np.zeros((nodes, nodes, len(x))), np.triu_indices(nodes, 1)
    matrices[ends] = matrices[ends[::-1]] = x[:, : len(ends[0])].T
    times = _PERMUTATIONS / 2 * x.shape[1] / len(ends[0]) / machine.cores()
    with contextlib.redirect_stdout(io.StringIO()):
        return timed(
            bct.nbs_bct, matrices[..., group > 0], matrices[..., group == 0], 2.5, 1, times=times
        )()


def permutations(bench: Bench) -> Iterator[Result]:
    from joblib.externals.loky import get_reusable_executor
    from nilearn.mass_univariate import permuted_ols

    x, group, covariates = _cohort()
    design = Design(np.column_stack([np.ones(_PEOPLE), covariates]), group[:, None])
    test = partial(permuted, x, design, _PERMUTATIONS, device=bench.device, workers=None)

    def nilearn() -> Timing:
        """Start its workers, and take off what it does once whatever the permutations."""
        call = partial(permuted_ols, group[:, None], x, covariates, n_jobs=machine.cores())
        _, few, more = (timed(partial(call, n_perm=count))() for count in (4, 4, 204))
        get_reusable_executor().shutdown()  # or this process would wait minutes for its workers
        return more._replace(
            seconds=few.seconds + (more.seconds - few.seconds) * _PERMUTATIONS / 200
        )

    shuffled = np.ones((_PEOPLE, 4 * 500), np.float32)
    products = timed(
        lambda: [(part.T @ shuffled).shape for part in np.split(x, 20, axis=1)],
        times=_PERMUTATIONS / 500,
    )
    work = (
        f"Permutations of a linear model: {_PERMUTATIONS:,} on {_PEOPLE} people x {x.shape[1]:,} "
        "edges, 3 covariates"
    )
    peer = "nilearn's `permuted_ols`, from 200 permutations", nilearn
    if (
        found := bench.result(
            work, timed(test), peer, ("its products alone", products), "3x, or 1.5x the limit"
        )
    ).peer:
        ours = gpufc.linear_test(x, np.hstack([design.nuisance, design.tested]), 4).statistic
        agree(np.abs(found.peer.timing.value["t"][0] - ours).max(), 1e-3)
    yield found
    if bench.is_quick:
        return
    nbs = timed(test, familywise.NetworkBased(np.array(np.triu_indices(_NODES, 1)), 3.1))
    peer = (
        "bctpy without covariates, scaled from one permutation of 4,950 edges to both cores",
        partial(_toolbox_permutation, x, group),
    )
    with_nbs = bench.result("The same with NBS", nbs, peer, target="300x; 1.5x the limit")
    yield replace(with_nbs, limit=Against("the row above", found.ours._replace(rounds=())))


def bootstrap(bench: Bench) -> Iterator[Result]:
    x, group, covariates = _cohort()
    columns = dict(zip("abc", covariates.T, strict=True))
    columns |= {"group": group, "family": np.arange(_PEOPLE) // 2}
    test = partial(fitted, x, columns, "group + a + b + c", "group", 2560, 0, bench.device, None)
    work = f"The wild bootstrap: 2,560 on {_PEOPLE} people in pairs x {x.shape[1]:,} edges"
    ours, plain = timed(partial(test, family="family")), timed(test)
    yield bench.result(work, ours, limit=("as many permutations", plain), target="4x the limit")


def mixed_models(bench: Bench) -> Iterator[Result]:
    out, person = stored_results(bench.data, 5000, _NODES, 2, related=True), np.arange(10_000) // 2
    rows = pd.read_csv(out / "people.tsv", sep="\t").iloc[person]
    rows = rows.assign(
        participant_id=person, session_id=np.arange(10_000) % 2, family=families_of(person)
    )
    rows = rows.assign(age=rows.age + 2 * rows.session_id, site=[f"s{k % 21}" for k in rows.family])
    rows.to_csv(table := bench.scratch / "visits.tsv", sep="\t", index=False)
    formula = "age + dx + sex + fd + site + (1|family) + (1|participant_id)"
    words = "--participants", table, "--formula", formula, "--test", "dx", "--memory", "8GB"

    def lme4() -> Timing:
        results = gpufc.open_results(out)
        order = [results.names().index(f"sub-{p}_ses-{s}") for p, s in np.ndindex(5000, 2)]
        edges = results.edges()[:, :20].compute()[order]
        fits = in_r.mixed(edges, dict(rows.items()), formula, "dx")
        return Timing(fits.seconds.median() * 79_800 / machine.cores(), 0, fits.f**0.5)

    work = "`glm`, a mixed model: 10,000 rows x 79,800 edges, 25 columns, families and people"
    peer = "lme4's fits alone, scaled from 20 edges to both cores", lme4
    ours = partial(bench.gpufc, "glm", out, *words, memory="all")
    if (found := bench.result(work, ours, peer, target="500x, in 8 GB")).peer:
        t = pd.read_csv(out / "group/glm-dx/atlas-A_desc-baseline_fisherz.tsv", sep="\t").t[:20]
        agree(np.abs(t.abs() - found.peer.timing.value).max(), 0.03)
    yield found


def harmonising(bench: Bench) -> Iterator[Result]:
    from neuroCombat import neuroCombat

    (x, _, covariates), site = _cohort(), np.arange(_PEOPLE) % 6
    table = pd.DataFrame(covariates, columns=[*"abc"]).assign(site=site)

    def theirs() -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            return neuroCombat(x.T, table, "site", continuous_cols=[*"abc"])["data"].T

    ours = timed(lambda: gpufc.combat(x, site, covariates=covariates))
    work = f"`combat`: {_PEOPLE} people x {x.shape[1]:,} edges, 6 sites, 3 covariates"
    if (found := bench.result(work, ours, ("neuroCombat", timed(theirs)), target="10x")).peer:
        agree(np.abs(found.ours.value - found.peer.timing.value).max(), 1e-3)
    yield found


def large_cohort(bench: Bench) -> Iterator[Result]:
    def glm(people: int) -> Timing:
        out = stored_results(bench.data, people, _NODES)
        model = "--formula", "dx + age + sex + fd", "--test", "dx", "--harmonise", "site"
        words = "--participants", out / "people.tsv", *model, "--permutations", 1000
        return bench.gpufc("glm", out, *words, memory="all")

    work = "`glm`: 10,000 people x 79,800 edges, harmonised, 1,000 permutations; all processes"
    yield Result(work, glm(10_000), limit=Against(f"{_PEOPLE} people", glm(_PEOPLE)), target="8 GB")
