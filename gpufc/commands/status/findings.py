"""The state of each thing in OUT, by what its ledgers say and how its input files look now."""

import math
import os
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from stat import S_ISDIR
from typing import NamedTuple

from gpufc.commands import COMMANDS
from gpufc.commands.status.looking import Looking
from gpufc.store.cohort_records import is_stale, read_record, record_paths, scope_of
from gpufc.store.results.currency import (
    ALL_FILES,
    ATLAS,
    GONE,
    Known,
    Verdict,
    in_words,
    judge,
)
from gpufc.store.results.entries import Entry, EntryKey
from gpufc.store.results.membership import result_sets, sets_by_scope
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.sets import ResultSet, Scope
from gpufc.store.results.sweep_scores import read_sweep_record

STATES = ("finished", "excluded", "stale", "failed", "unknown", "")
_STATE_OF = {"current": "finished", "stale": "stale", "unknown": "unknown"}


class Finding(NamedTuple):
    part: str  # a command, "means", or a folder of OUT
    atlas: str
    variant: str
    name: str
    state: str
    bytes: int
    reason: str = ""
    remedy: str = ""


class _Seen(NamedTuple):
    """What must be known of an entry before its set drops the bulk of it."""

    entry: Entry
    verdict: Verdict
    is_whole: bool
    file_bytes: int


def findings(store: ResultStore) -> Iterator[Finding]:
    learnt, seen = Looking(store), dict[tuple[str, EntryKey], _Seen]()

    def visit(entry: Entry) -> None:
        facts = learnt.verdict(entry), store.is_whole(entry), sum(entry.file_bytes.values())
        seen[entry.name, entry.key] = _Seen(entry, *facts)

    whole = result_sets(store, learnt=learnt, visit=visit)
    sets = {(each.command, each.atlas, each.variant): each for each in whole}
    remedies: dict[tuple[str, str], str] = {}  # by atlas and run
    for (name, key), own in seen.items():
        entry = own.entry
        source = seen.get((name, key._replace(command=entry.derived_from or key.command)))
        verdict = source.verdict if source else Verdict()
        if entry.rows and not verdict.is_stale and not learnt.of_run(entry.rows[0].run):
            verdict = Verdict(unreached=(ALL_FILES,))  # an earlier version did not list them
        if finding := _of_entry(own._replace(verdict=verdict), sets[key]):
            remedies |= {(key.atlas, row.run): finding.remedy for row in entry.rows}
            yield finding
    for each in sets.values():
        remedy = _repeating(each.first, store) if each.entries else ""
        for name in each.lacking:
            key = EntryKey(each.command, each.atlas, each.variant)
            yield Finding(*key, name, "stale", 0, "It has not been measured.", remedy)
    means: dict[tuple[str, str], list[str]] = defaultdict(list)
    yield from _of_means(store, learnt, remedies, means)
    yield from _of_sweep(store, means)
    within = sets_by_scope(store, learnt)
    yield from _of_group(store, lambda scope: whole if scope == Scope() else within(scope))


def _of_entry(seen: _Seen, its_set: ResultSet) -> Finding | None:
    entry, verdict = seen.entry, seen.verdict
    store, latest = its_set.store, entry.failure or entry
    failed = [row.reason for row in latest.rows if row.status == "failed"]
    state, reason = _STATE_OF[verdict.state], _sentence(verdict)
    if entry.name in its_set.awaited:
        state, reason = "stale", "Its connectome has changed."
    elif entry.status == "retired":
        return None
    elif entry.status == "failed" or (failed and (latest is entry or latest.outdates)):
        state, reason = "failed", " ".join(failed)
    elif entry.name in its_set.left_out and not verdict.is_stale:
        why = its_set.left_out[entry.name][1]
        state, reason = "finished" if "another space" in why else "stale", f"It is a result {why}."
    elif not seen.is_whole:
        state, reason = "stale", "Some of its files are missing or cut short."
    elif entry.status == "excluded" and state == "finished":
        state, reason = "excluded", "See runs.tsv for the rule."
    elif entry.key.command not in COMMANDS:
        state, reason = "unknown", "This version of gpufc does not know its command."
    elif failed:
        reason += f" A later attempt failed: {failed[0]}"
    values = sum(math.prod(shape) for _, shape in entry.arrays.values())
    size = 4 * values + seen.file_bytes
    like = its_set.first if entry.derived_from and its_set.entries else latest
    remedy = "" if state in ("finished", "excluded") else _repeating(like, store)
    return Finding(*entry.key, entry.name, state, size, reason.strip(), remedy)


def _sentence(verdict: Verdict) -> str:
    if verdict.state == "unknown":
        what = in_words(verdict.unreached)
        return (
            f"Its {what} cannot be reached, or must be read to tell whether anything has changed."
        )
    return f"Its{verdict.reason.removeprefix('whose')}." if verdict.is_stale else ""


def _repeating(entry: Entry, store: ResultStore) -> str:
    """Earlier versions did not record their command, and a retirement has another's."""
    command, atlas, variant = entry.key
    if entry.command_line.startswith(f"gpufc {command} ") or (
        not entry.derived_from and entry.command_line
    ):
        return entry.command_line
    out = shlex.quote(str(store.out))
    if entry.derived_from:
        return f"gpufc {command} {out} --atlas {atlas} --variant {variant}"
    return f"gpufc {command} INPUT {out}, with the options of {f'{atlas} {variant}'.strip()}"


def _of_means(
    store: ResultStore,
    learnt: Looking,
    remedies: Mapping[tuple[str, str], str],
    current: dict[tuple[str, str], list[str]],
) -> Iterator[Finding]:
    """Also list the marks of the means that are not stale, by atlas and run."""
    for means in learnt.means:
        run, size = means.run, _bytes_in(str(means.run.means_in))
        verdict = judge(means.input_files, learnt.of_run(run.name))
        for choice in means.atlases:
            own = Verdict((ATLAS,)) if learnt.is_replaced(choice.name, choice.digest) else verdict
            remedy = ""
            if own.is_stale:
                unrecorded = f"gpufc run INPUT {shlex.quote(str(store.out))} --atlas ATLAS"
                remedy = remedies.get((choice.name, run.name)) or unrecorded
            else:
                current[choice.name, run.name] += means.inputs, choice.digest
            state, share = _STATE_OF[own.state], size // len(means.atlases)
            yield Finding("means", choice.name, "", run.name, state, share, _sentence(own), remedy)


def _of_sweep(store: ResultStore, means: dict[tuple[str, str], list[str]]) -> Iterator[Finding]:
    record = read_sweep_record(store.out)
    paths = [store.path / "sweep", *store.out.glob("group/sweep*"), store.out / "sweep.html"]
    for atlas in record["Runs"]:
        state, reason = "unknown", "An earlier version did not record its inputs."
        if sources := record.get("Sources", {}).get(atlas):
            own = {run: means.get((atlas, run), []) for run in sources if run != ATLAS}
            now = {run: Known(tuple(marks)) if marks else GONE for run, marks in own.items()}
            now[ATLAS] = Known(tuple({mark for marks in own.values() for mark in marks[1::2]}))
            is_old = judge(sources, now).is_stale
            state, reason = ("stale", "Its means have changed.") if is_old else ("finished", "")
        remedy = "" if state == "finished" else record.get("Command", "gpufc sweep, as before")
        size = sum(map(_bytes_in, paths)) // len(record["Runs"])
        yield Finding("sweep", atlas, "", "group/sweep.tsv", state, size, reason, remedy)


def _of_group(store: ResultStore, within: Callable[[Scope], list[ResultSet]]) -> Iterator[Finding]:
    for path in record_paths(store.out):
        part = str(path.relative_to(store.out).with_suffix("")).removesuffix("/cohort")
        name = part.removeprefix("group/").partition("-")[0].replace("apply", "predict")
        for (atlas, variant, _), item in read_record(path).items():
            state, reason = "finished", ""
            if (atlas, variant) == ("", "maps"):
                state, reason = "unknown", "It was made from other tools' maps."
            elif is_stale(item, within(scope_of(item))):
                state, reason = "stale", "The results that it was made from have changed."
            elif not item["People"]:
                state, reason = "failed", "Its results are not one cohort; see report.html."
            remedy = (
                "" if state == "finished" else item.get("Command") or f"gpufc {name}, as before"
            )
            size = sum(_bytes_in(path.with_name(Path(file).name)) for file in item["Files"])
            yield Finding(part, atlas, variant, part, state, size, reason, remedy)


def other_disk(store: ResultStore, found: Sequence[Finding]) -> list[Finding]:
    """Return the disk that shared tables, figures and the report take."""
    counted = sum(f.bytes for f in found if f.part.startswith("group/"))
    counted += sum(map(_bytes_in, store.out.glob("group/sweep*")))
    report = sum(_bytes_in(store.out / name) for name in ("report.html", ".report", "runs.tsv"))
    sizes = {"group, the rest": _bytes_in(store.out / "group") - counted, "report": report}
    return [Finding(part, "", "", part, "", size) for part, size in sizes.items() if size > 0]


def _bytes_in(path: str | os.PathLike[str]) -> int:
    with suppress(OSError):
        status = os.stat(path)
        return sum(map(_bytes_in, os.scandir(path))) if S_ISDIR(status.st_mode) else status.st_size
    return 0
