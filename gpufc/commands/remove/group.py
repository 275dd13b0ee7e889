"""The results of the cohort that go with a removal: group means, analyses and sweeps."""

import csv
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from gpufc.commands import COMMANDS
from gpufc.commands.common.publishing import withdraw_group_mean
from gpufc.commands.remove.choice import Choice, Removal, subject_of
from gpufc.errors import InputError
from gpufc.report import page
from gpufc.store import atomic
from gpufc.store.cohort_records import (
    EDGE_SCORES,
    RECORD,
    merge_table,
    read_record,
    record_paths,
    write_record,
)
from gpufc.store.derivatives import MISSING, Row, file_name
from gpufc.store.models import read_model
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.sweep_scores import all_scores, read_sweep_record

_MODELS = "*_model.npz"
_Key = tuple[str, str]  # an atlas and a variant


def people(store: ResultStore) -> set[str]:
    items = (item for path in record_paths(store.out) for item in read_record(path).values())
    return {subject for item in items for subject in item["People"]}


def removals(store: ResultStore, choice: Choice) -> Iterator[Removal]:
    yield from _of_sweeps(store, choice)
    for path in sorted((store.out / ".report").glob("*.html")):
        subject = subject_of(path.stem.partition("-")[2])  # of the page of a single run
        if (subject and choice.has_person(subject)) or _names_one(path, choice):
            yield Removal("report", "", "", path.stem, partial(page.withdraw, store.out, path.stem))
    group = store.out / "group"
    analyses = [group / "compare.json", *(path / RECORD for path in sorted(group.glob("*-*/")))]
    for path in analyses:
        part = f"group/{path.stem if path.parent == group else path.parent.name}"
        keys = [key for key, held in _people_by_key(path).items() if _goes(choice, key, held)]
        erase = partial(_erase_analysis, store, path, keys, keeps_models=bool(choice.people))
        for number, key in enumerate(keys):
            yield Removal(part, *key, part, None if number else erase)
    for name in COMMANDS:
        for (atlas, variant, _), item in read_record(group / name / RECORD).items():
            shown = store.out / ".report" / name / f"{atlas}_{variant}.html"
            if _goes(choice, (atlas, variant), item["People"]) or _names_one(shown, choice):
                erase = partial(_erase_mean, store, name, item, keeps_record=bool(choice.people))
                yield Removal(f"group/{name}", atlas, variant, f"group/{name}", erase)


def _goes(choice: Choice, key: _Key, held: list[str] | None) -> bool:
    return choice.has_key(*key) and (held is None or choice.has_person(*held))


def _names_one(path: Path, choice: Choice) -> bool:
    """A text may name a person who is not in its result, if only to say that they were left out."""
    if not choice.is_whole_people or not path.is_file():
        return False
    labels = "|".join(map(re.escape, choice.people))
    return bool(re.search(f"sub-({labels})(?![a-zA-Z0-9])".encode(), path.read_bytes()))


def texts_that_name(store: ResultStore, choice: Choice) -> list[Path]:
    """Return the pages and the cohort's tables that name one of the chosen people."""
    patterns = "*.html", "*.tsv", "group/**/*.tsv", "group/**/*.json"
    paths = [path for pattern in patterns for path in sorted(store.out.glob(pattern))]
    return [path for path in paths if _names_one(path, choice)]


def _tables(record: Path) -> list[Path]:
    return sorted(record.parent.glob("*.tsv" if record.name == RECORD else "compare*.tsv"))


def _key_of(row: Row) -> _Key:
    return "" if row["atlas"] == MISSING else row["atlas"], row["variant"]


def _header(path: Path) -> list[str]:
    with path.open(encoding="utf-8", newline="") as file:
        return next(csv.reader(file, delimiter="\t"), [])


def _people_by_key(record: Path) -> dict[_Key, list[str] | None]:
    """Return who is in each result of an analysis; None where an earlier version did not say."""
    found: dict[_Key, list[str] | None] = {}
    for (atlas, variant, _), item in read_record(record).items():
        found[atlas, variant] = [*(found.get((atlas, variant)) or ()), *item["People"]]
    for path in _tables(record):
        if path.stem in ("compare", "summary", "scores"):
            with path.open(encoding="utf-8", newline="") as file:
                for row in csv.DictReader(file, delimiter="\t"):
                    found.setdefault(_key_of(row), None)
    return found


def _erase_analysis(store: ResultStore, record: Path, keys: list[_Key], keeps_models: bool) -> None:
    """Its other results stay in its tables. Its section of the report goes whole."""
    folder, labels = record.parent, {" ".join(key).strip() for key in keys}
    items = read_record(record)
    own = [
        folder / Path(f).name for k, item in items.items() if k[:2] in keys for f in item["Files"]
    ]
    for atlas, variant in keys:
        if record.name == RECORD:
            own += folder.glob(file_name({"atlas": atlas}, variant, "*"))
        else:
            own += (
                folder / x / file_name({"atlas": atlas}, variant, f"{x}.tsv") for x in EDGE_SCORES
            )
    for path in own:
        if not (keeps_models and path.match(_MODELS)):
            atomic.remove(path)
    for path in _tables(record):
        if {"atlas", "variant"} <= set(header := _header(path)):
            merge_table(path, [], lambda row: _key_of(row) in keys)
        elif {"a", "b"} <= set(header):  # tests between two variants
            merge_table(path, [], lambda row: row["a"] in labels or row["b"] in labels)
        elif path.stem == "compare_anova":
            atomic.remove(path)
    name = folder.name if record.name == RECORD else "compare"
    for section in ["compare"] if name == "compare" else [f"{name}-*", f"*-{name}"]:
        _withdraw(store, section, name)
    if staying := [item for key, item in items.items() if key[:2] not in keys]:
        write_record(record, staying)
    else:
        atomic.remove(record)
        with suppress(OSError):
            folder.rmdir()


def _withdraw(store: ResultStore, pattern: str, folder: str) -> None:
    """glm-age has the section glm-age-fisherz, and glm-age-2 has its own."""
    for path in (store.out / ".report").glob(f"{pattern}.html"):
        if folder in (path.stem, path.stem.rpartition("-")[0], path.stem.partition("-")[2]):
            page.withdraw(store.out, path.stem)


def _erase_mean(
    store: ResultStore, command: str, item: Mapping[str, Any], keeps_record: bool
) -> None:
    """With its record, it is made again of those who are left."""
    withdraw_group_mean(store, command, item)
    if not keeps_record:
        items = read_record(path := store.out / "group" / command / RECORD)
        del items[item["Atlas"], item["Variant"], ""]
        write_record(path, items.values())


def _of_sweeps(store: ResultStore, choice: Choice) -> Iterator[Removal]:
    pipelines = [path.stem for path in store.out.glob("group/sweep/*.toml")]
    for atlas, runs in read_sweep_record(store.out)["Runs"].items():
        if _names_one(store.out / "sweep.html", choice) or any(
            _goes(choice, (atlas, name), [*map(subject_of, runs)]) for name in pipelines or [""]
        ):
            yield Removal("group/sweep", atlas, "", "group/sweep", partial(_erase_sweep, store))
    for atlas, variant, folder, scores in all_scores(store):
        is_named = _names_one(folder / "zarr.json", choice)
        if is_named or _goes(choice, (atlas, variant), scores.subjects):
            yield Removal("sweep", atlas, variant, folder.name, partial(atomic.remove, folder))


def _erase_sweep(store: ResultStore) -> None:
    """Its strategies stay, since users give those files to `run`."""
    page.withdraw(store.out, "sweep")
    for name in "sweep.html", "group/sweep.tsv", "group/sweep_effects.tsv", "group/sweep.json":
        atomic.remove(store.out / name)


def models_that_hold(store: ResultStore, choice: Choice) -> list[Path]:
    """Return the saved models of the chosen people, and those that do not say who is in them."""
    found = []
    for path in sorted(store.out.glob(f"group/*/{_MODELS}")) if choice.people else ():
        with suppress(InputError):
            model = read_model(path)
            held = model.training.subjects.tolist() if model.training else None
            if not _goes(choice, (model.atlas, model.variant), held):
                continue
        found.append(path)
    return found
