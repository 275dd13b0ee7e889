"""Names that nobody asked for, kept from standing for two different things in one OUT."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import count
from typing import NamedTuple

from gpufc.engine.commits import Committer
from gpufc.engine.company import claims_of_others, this_job
from gpufc.io.names import image_files, safe_label, split_extension
from gpufc.io.runs import Run
from gpufc.io.signatures import content_digest
from gpufc.store.results.currency import NAME, SCAN, Knowledge
from gpufc.store.results.entries import Entry, EntryKey, Origin
from gpufc.store.results.ledger import Sighting, read_ledger, replaced_atlases
from gpufc.store.results.migration import file_of_subject
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.sweep_scores import all_scores

log = logging.getLogger("gpufc")


class Holder(NamedTuple):
    """Something that has a name already."""

    name: str
    path: str  # "" where it is not known
    is_same: bool  # its content is that of the thing to be named


def free_name(origin: Origin, holders: Iterable[Holder], remedy: str) -> str:
    """Return a thing's name: the one it has had, or its natural one, or else a new one.

    A file that has moved keeps its name, and so does one that was changed where it lies.
    """
    taken, in_place = dict[str, str](), None
    for holder in holders:
        if holder.is_same:
            return holder.name
        taken.setdefault(holder.name.lower(), holder.path)
        if holder.path == origin.path:
            in_place = holder.name
    natural = origin.natural_name
    if in_place or natural.lower() not in taken:
        return in_place or natural
    other = taken[natural.lower()]
    mark = _distinction(origin.path, other)
    marks = (
        f"{mark}{number if number > 1 or not mark else ''}" for number in count(1 if mark else 2)
    )
    name = next(n for n in (safe_label(f"{natural}+{m}") for m in marks) if n.lower() not in taken)
    log.warning(
        "The name '%s' already stands for %s, so %s is named '%s'. %s",
        *(natural, other or "something else", origin.path, name, remedy),
    )
    return name


def _distinction(path: str, other: str) -> str:
    """Return the words of a file's name that the other's lacks; or else the nearest such folder."""
    *folders, file = re.split(r"[/\\]", path)
    *other_folders, other_file = re.split(r"[/\\]", other)
    known = set(split_extension(other_file)[0].split("_"))
    words = [word for word in split_extension(file)[0].split("_") if word not in known]
    if not other:
        words = [word for word in words if word.startswith(("desc-", "scale-"))] or words
    words = words or [folder for folder in folders if folder not in other_folders][-1:]
    text = "".join(word.removeprefix("desc-") for word in words)
    return safe_label(text)[:32] if text else ""


def atlas_holders(
    store: ResultStore, origin: Origin, made_it: Callable[[Entry], bool], subject: str | None = None
) -> Iterator[Holder]:
    """Yield what has the names that an atlas, or the like, could get.

    `made_it`, from `migration`, tells whether the thing made an entry that records no origin. An
    atlas of one `subject`'s own shares its name with other people's.
    """
    natural, places = origin.natural_name.lower(), cache(store.places)

    def holders(name: str, known: Origin | None, entry: Entry | None = None) -> list[Holder]:
        if not name.lower().startswith(natural):
            return []
        if known and known.natural_name.lower() == natural:
            return [Holder(name, at, known.content == origin.content) for at in places(known)]
        return [
            Holder(
                name, "", bool(entry and not known and name.lower() == natural and made_it(entry))
            )
        ]

    # Jobs that are running come first: by the time that one has ended, its entries are there.
    for claim in claims_of_others(store.out, this_job()):
        if claim.origin and (subject is None or subject in claim.subjects):
            yield from holders(claim.atlas, claim.origin)
    for entry in store:
        if subject in (None, entry.entities["sub"]) and entry.status != "failed":
            yield from holders(entry.key.atlas, entry.origins.get("atlas"), entry)
    for atlas, _, _, scores in all_scores(store):
        if scores.origin and (subject is None or subject in scores.subjects):
            yield from holders(atlas, scores.origin)


class AtlasChanges:
    """Finds the contents that the name of an atlas, or the like, has stopped standing for."""

    def __init__(self, store: ResultStore) -> None:
        self._store = store
        self._asked: dict[str, str] = {}
        self._replaced: set[tuple[str, str]] = set()

    def add(self, key: EntryKey, origin: Origin | None, entries: Iterable[Entry]) -> None:
        """Compare what is asked for with some entries of the same run."""
        if origin is None:
            return
        self._asked[key.atlas] = origin.content
        for entry in entries:
            known = entry.origins.get("atlas")
            if not known or entry.key.atlas != key.atlas or known.content == origin.content:
                continue
            # Another command's seeds or region may have the same name by chance.
            if entry.key.command == key.command or known.path == origin.path:
                self._replaced.add((key.atlas, known.content))

    def record(self, committer: Committer) -> None:
        if self._replaced or self._asked.keys() & replaced_atlases(self._store).keys():
            committer.learn_of_atlases(self._asked, self._replaced)


def follow_renamed_scans(committer: Committer, asked: Collection[str]) -> None:
    """Find the runs whose scan has gone, and is one of those asked for under another name.

    All their results are then stale, and those that the new name has too are retired.
    """
    store, names = committer.store, defaultdict[str, list[tuple[str, str]]](list)
    if all(name in asked for name in store.names()):
        return
    for name in store.names():
        for scan in read_ledger(store, name).get(SCAN, ()):
            # With the file's size, since two of many thousands of scans can share a checksum.
            names[f"{scan.marks[0]} {scan.stamp.partition(' ')[0]}"].append((name, scan.path))
    for holders in names.values():
        new = [(name, path) for name, path in holders if name in asked]
        for old, path in holders if len(new) == 1 else ():
            if old in asked or not path or (os.path.lexists(path) and path != new[0][1]):
                continue
            renamed = {NAME: Sighting((new[0][0],), slot=NAME)}
            if read_ledger(store, old).get(NAME) != [renamed[NAME]]:
                log.warning("The scan of %s is now %s, and counts under that name.", old, new[0][0])
                committer.learn(old, old.split("_")[0].removeprefix("sub-"), renamed)
            successors = store.entries(new[0][0])
            for key, entry in store.entries(old).items():
                if key in successors and successors[key].status != "failed" and entry.rows:
                    committer.retire(entry)


def subject_origin(subject: str, path: str) -> Origin:
    return Origin(subject, path, "".join(map(content_digest, image_files(path))))


def subject_in(store: ResultStore, origin: Origin, now: Knowledge) -> str:
    """Return the subject of a file whose name does not say whose it is."""

    def holders() -> Iterator[Holder]:
        for name in store.names():
            if name.lower().startswith(f"sub-{origin.natural_name.lower()}"):
                for entry in store.entries(name).values():
                    if entry.status != "failed" and not entry.derived_from:
                        yield from holders_in(entry)

    def holders_in(entry: Entry) -> list[Holder]:
        subject, known = entry.entities["sub"], entry.origins.get("subject")
        if known and known.natural_name == origin.natural_name:
            is_same = known.content == origin.content
            return [Holder(subject, path, is_same) for path in store.places(known)]
        if subject != origin.natural_name:
            return [Holder(subject, "", False)]
        return [Holder(subject, *file_of_subject(entry, origin.path, now))]

    return free_name(origin, holders(), SUBJECT_REMEDY)


SUBJECT_REMEDY = "To choose the subject, start the file's name with sub-ID, or use a manifest."


def with_subject(run: Run, subject: str, origin: Origin) -> Run:
    entities = tuple((key, subject if key == "sub" else value) for key, value in run.entities)
    return replace(run, entities=entities, subject_origin=origin)
