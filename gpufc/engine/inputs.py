"""Looking at a run's files, to know what each of its inputs is now."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from gpufc.errors import InputError
from gpufc.io.atlases.label_names import find_label_files
from gpufc.io.names import image_files, split_labels
from gpufc.io.runs import COMPANIONS, LAG_REGIONS, Run
from gpufc.io.signatures import file_signature, scan_digest, whole_digest
from gpufc.io.tables.motion_units import sidecar_of
from gpufc.store.results.currency import (
    ALL_FILES,
    GONE,
    NAME,
    OPTIONS,
    SCAN,
    STORED_SCAN,
    Knowledge,
    Known,
    digest,
)
from gpufc.store.results.ledger import Ledger, Sighting, marks_of, read_ledger
from gpufc.store.results.migration import stamp_mark
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import listed_means
from gpufc.store.scans import own_atlas_name, stated_signature

_FORMS_OF_THE_SCAN = (SCAN, STORED_SCAN, ALL_FILES)


class Inspection(NamedTuple):
    now: Knowledge
    news: dict[str, Sighting]  # by role: what OUT's ledger does not have yet


def inspect(run: Run, store: ResultStore, with_all_files: bool = False) -> Inspection:
    """A file that cannot be reached is taken to be as it was last seen, by the OUT that the run
    comes from, or else by this one."""
    ledger = read_ledger(store, run.name)
    told = _told_by_source(run) if run.means_in else {}
    seen = dict.fromkeys(told, Sighting(())) | {NAME: Sighting((run.name,), slot=NAME)}
    for role, path in files_by_role(run):
        known = [*ledger.get(role, ()), *told.get(role, ())]
        seen[role] = sight(path, _slot(run) if role.startswith("bold ") else "", known)
    if run.stored:
        signature = stated_signature(run)
        seen[STORED_SCAN] = Sighting((signature,) if signature else (), slot=STORED_SCAN)
    if with_all_files:
        is_whole = all(sighting.marks for sighting in seen.values())
        seen[ALL_FILES] = Sighting((run_signature(run),) if is_whole else (), slot=ALL_FILES)
    now, news = {OPTIONS: Known((_options_mark(run),))}, {}
    for role, sighting in seen.items():
        last = [sighting] if sighting.marks else told.get(role) or ledger.get(role, [])
        now[role] = Known(marks_of(last), is_reached=bool(sighting.marks))
        if len(last) == 1 and last[0] not in ledger.get(role, ()):
            news[role] = last[0]
    return Inspection(now, news)


def _slot(run: Run) -> str:
    """A run can have regional series of several atlases, and one image."""
    has_several = run.form == "regions"
    return f"{run.form} {own_atlas_name(run)}" if has_several else "image"


def _told_by_source(run: Run) -> Ledger:
    """Return what the OUT that keeps a run's means knows of the inputs of those means."""
    folder = str(run.means_in)
    ledger, means = (
        read_ledger(ResultStore(Path(folder).parents[2]), run.name),
        listed_means(folder),
    )
    told = {}
    for role, mark in means.input_files.items() if means else ():
        if mark and role != OPTIONS:
            seen = ledger.get(role, [Sighting((mark,), slot=_slot(run) if role == SCAN else "")])
            told[role] = [sighting for sighting in seen if mark in sighting.marks] or seen
    return told


def sight(path: str, slot: str, known: Iterable[Sighting]) -> Sighting:
    """Return a file as it is now. It is read only if it is not where and as it was."""
    stamp = stamp_of(path)
    for earlier in known if stamp else ():
        if (earlier.path, earlier.stamp) == (path, stamp):
            return earlier
    if not (content := stamp and _content(path, stamp, bool(slot))):
        return Sighting((), path, slot=slot)
    earlier_marks = (mark for s in known if content in s.marks for mark in s.marks)
    marks = dict.fromkeys([content, stamp_mark(path), *earlier_marks])
    return Sighting(tuple(marks), path, stamp, slot)


def stamp_of(path: str) -> str:
    try:
        status = os.stat(path)
    except OSError:
        return ""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


@lru_cache(256)  # many runs may share a mask or a mesh
def _content(path: str, stamp: str, is_scan: bool) -> str:
    return scan_digest(path) if is_scan else whole_digest(path)


def with_news(ledger: Ledger, news: Mapping[str, Sighting]) -> Ledger:
    """Return a ledger with what has been seen, and without what that shows to be gone."""
    ledger, is_another_scan = dict(ledger), False
    for role, seen in news.items():
        same = [earlier for earlier in ledger.get(role, ()) if earlier.is_same(seen)]
        others = [earlier for earlier in ledger.get(role, ()) if earlier not in same]
        staying = [earlier for earlier in others if _stays(earlier, seen, is_new=not same)]
        if role in _FORMS_OF_THE_SCAN[:2]:
            is_another_scan |= any(s not in staying and s.marks != GONE.marks for s in others)
        ledger[role] = [seen, *staying]
    # Results from a scan's file and from its copy in a store have different marks for it.
    for role in _FORMS_OF_THE_SCAN if is_another_scan else ():
        if role not in news and (role in ledger or role == ALL_FILES):
            ledger[role] = [Sighting(GONE.marks, slot=role)]
    return ledger


def _stays(earlier: Sighting, seen: Sighting, is_new: bool) -> bool:
    """A companion stays true, beside another file in its role, while it lies unchanged."""
    if earlier.marks == GONE.marks or (seen.path and earlier.path == seen.path):
        return False
    if seen.slot:
        return earlier.slot != seen.slot
    return not is_new or earlier.marks[0] in sight(earlier.path, "", [earlier]).marks


def _companions(run: Run) -> dict[str, str]:
    """Return the companion files that a run has, each with any labels that follow its path."""
    return {name: spec for name in COMPANIONS if (spec := getattr(run, name))}


def _label_files(run: Run) -> Iterable[str]:
    if run.atlas and os.path.exists(run.atlas):
        with suppress(InputError):
            return [run.atlas_labels] if run.atlas_labels else find_label_files(run.atlas)
    return ()


def files_by_role(run: Run) -> Iterator[tuple[str, str]]:
    paths = {name: split_labels(spec)[0] for name, spec in _companions(run).items()}
    for role, path in (paths if run.stored else {"bold": run.bold, **paths}).items():
        files = [path] if role.endswith("_surface") else image_files(path)
        yield from ((f"{role} {number}", file) for number, file in enumerate(files))
    for role in ("confounds", "motion"):
        if role in paths and os.path.lexists(sidecar := sidecar_of(paths[role])):
            yield f"{role} sidecar", sidecar
    yield from run.signals
    described = (*run.sidecars, *_label_files(run))
    yield from ((f"sidecar {number}", path) for number, path in enumerate(described))


def _options_mark(run: Run) -> str:
    # Results from before there were regions for lags must keep their digest.
    names = (name for name in COMPANIONS if name not in LAG_REGIONS or getattr(run, name))
    labels = [split_labels(getattr(run, name) or "")[1] for name in names]
    return digest([run.tr, run.motion_format, labels])[:8]


def run_signature(run: Run) -> str:
    """Return one digest of the names, sizes and times of a run's files, as a scan store has it."""
    files = {name: split_labels(spec) for name, spec in _companions(run).items()}
    facts: list[object] = [run.tr, run.motion_format]
    facts += [(name, file_signature(path), labels) for name, (path, labels) in files.items()]
    if run.stored:
        return digest([stated_signature(run), facts])
    described = run.confounds and sidecar_of(run.confounds)
    paths = [*image_files(run.bold), described, *run.sidecars, *dict(run.signals).values()]
    return digest([[file_signature(path) for path in [*paths, *_label_files(run)] if path], facts])


def of_file(path: str, *options: str) -> Knowledge:
    """Return the inputs of a result that comes from one small file, and not from a run."""
    marks = sight(path, "", []).marks
    whole = (digest([file_signature(path), *options]),) if marks else ()
    return {
        "file": Known(marks, is_reached=bool(marks)),
        OPTIONS: Known((digest(options),)),
        ALL_FILES: Known(whole),
    }
