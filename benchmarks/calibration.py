"""How often each p-value is under 0.05 where there is nothing to find.

The data are ABIDE's six sites, with their real gaps and sites' effects, and the labels are
shuffled. `python -m benchmarks.calibration` prints the table; the tests run a quick form.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import gpufc
from benchmarks import abide, dependent_rows
from benchmarks.inference import fitted
from gpufc.backend import machine
from gpufc.commands.glm.measures import Values
from gpufc.report import findings
from gpufc.report.map_figures import Brain
from gpufc.scan.data.geometry import Grid

_REGIONS = slice(None, None, 4)
_ALPHA, _PERMUTATIONS, _PREDICTED_A_SITE = 0.05, 99, 12
_COVARIATES = "age + sex + fd"


@dataclass(frozen=True, eq=False)
class _Cohort:
    series: list[np.ndarray]
    edges: np.ndarray
    table: dict[str, np.ndarray]


@cache
def _cohort(data: Path) -> _Cohort:
    series, people = abide.series_and_people(data)
    people = people.dropna(subset="func_mean_fd")
    names = {"age": "AGE_AT_SCAN", "sex": "SEX", "fd": "func_mean_fd"}
    table = {name: people[column].to_numpy(float) for name, column in names.items()}
    table["site"] = people.SITE_ID.to_numpy(object)
    table["dx"] = np.where(people.DX_GROUP == 1, "autism", "control").astype(object)
    some = [series[name][:, _REGIONS] for name in people.index]
    return _Cohort(some, abide.fisherz(some), table)


def _labels(rng: np.random.Generator, cohort: _Cohort, groups: str) -> np.ndarray:
    """Return shuffled diagnoses; 15 people against the rest; or each site's own mix."""
    people, site = len(cohort.edges), np.unique(cohort.table["site"], return_inverse=True)[1]
    if groups == "shuffled":
        return rng.permutation(cohort.table["dx"])
    is_case = (
        rng.permutation(people) < 15
        if groups == "unequal"
        else rng.random(people) < np.linspace(0.1, 0.9, 6)[site]
    )
    return np.where(is_case, "autism", "control").astype(object)


def _glm(
    values: np.ndarray | Values,
    columns: dict[str, np.ndarray],
    formula: str,
    test: str,
    seed: int,
    **options: Any,
) -> dict[str, float]:
    options |= {"threshold": 2.5} if options.get("correction") == "nbs" else {}
    found = fitted(values, columns, formula, test, _PERMUTATIONS, seed, **options)
    shares = {
        name: np.mean(found.columns[name][np.isfinite(found.test.p)] <= _ALPHA)
        for name in ("p", "p_perm")
    }
    anywhere = {name: np.nanmin(found.columns[name]) <= _ALPHA for name in ("q", "p_fwe")}
    if found.is_skewed:  # so that `glm` warns against p and q
        return {"p_perm": shares["p_perm"], "p_fwe": anywhere["p_fwe"]}
    return shares | anywhere


def _as_values(edges: np.ndarray, correction: str) -> Values:
    ends = np.array(np.triu_indices(nodes := int(np.sqrt(2 * edges.shape[1])) + 1, 1))
    if correction != "tfce":
        return Values(iter(edges), ends=ends)
    images = np.full((len(edges), nodes, nodes), np.nan)  # ABIDE has no maps here
    images[:, *ends] = edges
    return Values(map(np.ravel, images), brain=Brain(Grid((nodes, nodes, 1), np.eye(4)), {}))


def _groups(
    data: Path,
    seed: int,
    groups: str = "shuffled",
    correction: str = "max",
    harmonise: str | None = None,
    of_graphs: bool = False,
) -> dict[str, float]:
    cohort = _cohort(data)
    values = _betweenness(data) if of_graphs else _as_values(cohort.edges, correction)
    columns = cohort.table | {"dx": _labels(np.random.default_rng(seed), cohort, groups)}
    options = {"correction": correction, "harmonise": harmonise}
    return _glm(values, columns, f"dx + {_COVARIATES}", "dx", seed, **options)


def _dependent(
    data: Path,
    seed: int,
    study: dependent_rows.Study,
    formula: str,
    test: str,
    correction: str = "max",
    **options: Any,
) -> dict[str, float]:
    edges, columns = study(np.random.default_rng(seed), _cohort(data).edges)
    values = _as_values(edges, correction)
    return _glm(values, columns, formula, test, seed, correction=correction, **options)


@cache
def _whole_and_half(data: Path) -> np.ndarray:
    series = [
        x
        for x, site in zip(_cohort(data).series, _cohort(data).table["site"], strict=True)
        if site == "NYU"
    ]
    return np.array([abide.fisherz(series), abide.fisherz(x[: len(x) // 2] for x in series)])


def _censored(data: Path, seed: int, robust: bool) -> dict[str, float]:
    whole, half = _whole_and_half(data)
    is_case = np.random.default_rng(seed).permutation(len(whole)) < 35
    edges = np.where(
        is_case[:, None], half - np.nanmean(half, axis=0), whole - np.nanmean(whole, axis=0)
    )
    return _glm(edges, {"dx": 1.0 * is_case}, "dx", "dx", seed, robust=robust)


def power_with_families(data: Path, studies: int) -> dict[str, float]:
    """Return how often an effect in one edge is found among twins, at a family-wise p of 0.05."""
    found = []
    for seed in range(studies):
        edges, columns = dependent_rows.twins(np.random.default_rng(seed), _cohort(data).edges)
        edges[:, seed] += 0.4 * np.nanstd(edges[:, seed]) * columns["trait"]
        test = partial(fitted, edges, columns, "trait", "trait", _PERMUTATIONS, seed)
        found.append(
            [test(family=name).columns["p_fwe"][seed] <= _ALPHA for name in ("family", None)]
        )
    return dict(zip(("with --family", "ignoring them"), np.mean(found, axis=0), strict=True))


@cache
def _betweenness(data: Path) -> np.ndarray:
    matrices = (gpufc.connectome(x, kind="correlation") for x in _cohort(data).series)
    return np.array([gpufc.graph_measures(r, costs=[0.1])["betweenness"][0] for r in matrices])


@cache
def _halves(data: Path) -> np.ndarray:
    halves = [half for x in _cohort(data).series[::6] for half in np.array_split(x, 2)]
    return abide.fisherz(halves).reshape(len(halves) // 2, 2, -1)


def _sessions(data: Path, seed: int, is_paired: bool) -> dict[str, float]:
    """The halves of each scan are two sessions, in a shuffled order."""
    halves, rng = _halves(data), np.random.default_rng(seed)
    rows = np.array([rng.permutation(own) for own in halves])
    if not is_paired:
        return _glm(rows[:, 1] - rows[:, 0], {"person": np.arange(len(rows))}, "1", "1", seed)
    columns = {"time": np.tile([0.0, 1], len(rows)), "dx": _cohort(data).table["dx"][::6].repeat(2)}
    columns["person"] = np.arange(len(rows)).repeat(2)
    return _glm(np.vstack(rows), columns, "time * dx", "time:dx", seed)


def _chosen(cohort: _Cohort) -> np.ndarray:
    """Return some people of each site, those with gaps first."""
    order, site = (
        np.argsort(-np.isnan(cohort.edges).any(axis=1).astype(int), kind="stable"),
        cohort.table["site"],
    )
    return np.concatenate(
        [order[site[order] == name][:_PREDICTED_A_SITE] for name in np.unique(site)]
    )


@cache
def _out(data: Path, scratch: Path) -> Path:
    cohort, folder = _cohort(data), Path(tempfile.mkdtemp(dir=scratch))
    rows = ["bold,subject,tr"]
    for person in _chosen(cohort):
        np.save(folder / f"{person}.npy", cohort.series[person])
        rows.append(f"{person}.npy,{person},2")
    (folder / "runs.csv").write_text("\n".join(rows))
    gpufc.run(
        folder / "runs.csv", folder / "out", denoise="none", tables=False, device="cpu", workers=1
    )
    return folder / "out"


def _predict(data: Path, seed: int, scratch: Path, target: str, **options: Any) -> dict[str, float]:
    """Targets are shuffled within sites where a model has those, and else freely."""
    cohort, rng = _cohort(data), np.random.default_rng(seed)
    table = pd.DataFrame(cohort.table).iloc[people := _chosen(cohort)].assign(participant_id=people)
    table["dx"] = np.where(
        rng.random(len(table)) < np.repeat(np.linspace(0.15, 0.45, 6), _PREDICTED_A_SITE),
        "autism",
        "control",
    )
    has_sites = options.keys() & {"harmonise", "fold_by"}
    for name in (target, "fd"):
        table[name] = table.groupby("site" if has_sites else np.zeros(len(table)))[name].transform(
            rng.permutation
        )
    if "model" not in options:
        options |= {"kernel": ["linear", "rbf"], "features": [20, 100]}
    options |= {"permutations": 19, "seed": seed, "fd_column": "fd", "device": "cpu", "workers": 1}
    undrawn = dict.fromkeys(("prediction", "edges", "haufe_weights"), lambda *_: "")
    with mock.patch.multiple(findings, **undrawn):
        scores = gpufc.predict(_out(data, scratch), participants=table, target=target, **options)
    if "motion_p" in scores:
        return {"p": scores.p[0] <= _ALPHA, "motion": scores.motion_p[0] <= _ALPHA}
    return {"p": scores.p[scores.chosen].item() <= _ALPHA, "motion": scores.p.iloc[-1] <= _ALPHA}


def cases(scratch: Path) -> dict[str, Callable[[Path, int], dict[str, float]]]:
    predict = partial(_predict, scratch=scratch)
    slopes = partial(_dependent, formula="dx * year", test="dx:year")
    siblings = partial(_dependent, study=dependent_rows.siblings, formula="trait", test="trait")
    return {
        "`glm`, with covariates": _groups,
        "15 people against the rest": partial(_groups, groups="unequal"),
        "Betweenness, 15 against the rest": partial(_groups, groups="unequal", of_graphs=True),
        "Harmonised; 10 to 90 % of a site are cases": partial(
            _groups, groups="by site", harmonise="site"
        ),
        "NBS, 15 against the rest": partial(_groups, groups="unequal", correction="nbs"),
        "NBS, harmonised": partial(_groups, groups="by site", correction="nbs", harmonise="site"),
        "TFCE, 15 against the rest": partial(_groups, groups="unequal", correction="tfce"),
        "One sample": partial(_sessions, is_paired=False),
        "Group by time, within people": partial(_sessions, is_paired=True),
        "Group by time, with people's own slopes": partial(slopes, study=dependent_rows.own_slopes),
        "The same, where most patients drop out": partial(slopes, study=dependent_rows.drop_out),
        "Groups whose slopes differ; one person comes twice": partial(
            _dependent, study=dependent_rows.one_second_visit, formula="dx * center(age)", test="dx"
        ),
        "35 of 175 people keep half their frames, `--robust`": partial(_censored, robust=True),
        "A trait of whole families, `--family`": partial(siblings, family="family"),
        "The same with NBS": partial(siblings, family="family", correction="nbs"),
        "The same with TFCE": partial(siblings, family="family", correction="tfce"),
        "The same in a mixed model": partial(siblings, formula="trait + (1|family)"),
        "F of three groups of families": partial(
            siblings, formula="group", test="group", family="family"
        ),
        "SVR, the best of four models": partial(predict, target="age", folds=4),
        "SVR, harmonised, with a covariate": partial(
            predict, target="age", folds=3, harmonise="site", covariate="sex"
        ),
        "Classes of 3 to 7, harmonised": partial(predict, target="dx", folds=3, harmonise="site"),
        "KRR, with a covariate": partial(
            predict, target="age", model="krr", repeats=1, covariate="sex"
        ),
        "KRR of classes, a site held out": partial(
            predict, target="dx", model="krr", fold_by="site", harmonise="site"
        ),
        "CPM, with a covariate": partial(predict, target="age", model="cpm", covariate="sex"),
        "CPM of classes, harmonised": partial(predict, target="dx", model="cpm", harmonise="site"),
    }


def rates(case: Callable[[Path, int], dict[str, float]], data: Path, shuffles: int) -> pd.Series:
    with threadpool_limits(1), mock.patch.object(machine, "cores", lambda: 1):
        return pd.DataFrame([case(data, seed) for seed in range(shuffles)], dtype=float).mean()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--shuffles", type=int, default=200)
    parser.add_argument("--only", default="", help="the cases whose names have this text")
    options, columns = parser.parse_args(), ["p", "q", "p_perm", "p_fwe", "motion"]
    logging.disable(logging.WARNING)
    print("| Test | " + " | ".join(columns) + " |\n" + "|---" * (len(columns) + 1) + "|")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(machine.cores()) as pool:
        chosen = {name: case for name, case in cases(Path(scratch)).items() if options.only in name}
        measure = partial(rates, data=abide.DATA, shuffles=options.shuffles)
        for name, found in zip(chosen, pool.map(measure, chosen.values()), strict=True):
            cells = [
                f"{100 * found[column]:.1f} %" if column in found else "" for column in columns
            ]
            print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
    if options.only in "power":
        print(power_with_families(abide.DATA, options.shuffles))


if __name__ == "__main__":
    main()
