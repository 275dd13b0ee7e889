"""Saying which finished results a command is about to replace, and why."""

import json
import logging
import os
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

from gpufc.errors import join_some
from gpufc.io.runs import Run
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.corrections import missed_correction
from gpufc.store.results.currency import SCAN, SETTINGS, Verdict, in_words
from gpufc.store.results.entries import Entry

log = logging.getLogger("gpufc")
_REDONE = "Computing {count} result(s) of {label} again, since "
_REPLACED = "This replaces {count} finished result(s) of {label}, "
_STALE = (
    "{count} result(s) of {label} were made from inputs that have changed. Cohort analyses leave "
    "them out until you ask for them again"
)
_LEFT_BEHIND = (
    "{count} result(s) of {label} keep other settings under that strategy's name, until you ask "
    "for them again"
)


class Replacements:
    def __init__(self) -> None:
        self._names: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)

    def add(self, entry: Entry, verdict: Verdict, run: Run | None = None) -> None:
        """Note an entry that is to be computed again."""
        if entry.status != "ok":
            return
        is_another_scan = run and f"0 {SCAN}" in verdict.changed
        if SETTINGS in verdict.changed:
            message = _REPLACED + "which have another atlas or other settings under that name"
        elif corrected := missed_correction(entry):
            message = _REDONE + f"gpufc has corrected {corrected}"
        elif not verdict.is_stale:
            return
        elif run and is_another_scan and (source := entry.info["Sources"][0]) != run.bold:
            where = "other scans of the same names" if os.path.exists(source) else "another folder"
            message = _REPLACED + f"which came from {where}"
        elif verdict.lost:
            message = _REDONE + f"they have lost their {in_words(verdict.lost)}"
        else:
            message = _REDONE + f"their{verdict.reason.removeprefix('whose')}"
        self._names[message, f"{entry.key.atlas} {entry.key.variant}".strip()][entry.name] = None

    def add_bystander(
        self, entry: Entry, verdict: Verdict, strategies: Mapping[str, Strategy]
    ) -> None:
        """Note an entry that is not asked for, if it is stale or its strategy's name is taken."""
        stated, label = entry.info.get("Strategy"), " ".join(filter(None, entry.key))
        if verdict.is_stale and entry.status == "ok":
            self._names[_STALE, label][entry.name] = None
        elif stated and (strategy := strategies.get(stated["name"])):
            text = json.dumps(stated)
            if _strategy_of(text) != strategy:
                self._names[_LEFT_BEHIND, label][entry.name] = None

    def announce(self, dry_run: bool = False) -> None:
        for (message, label), names in self._names.items():
            # Not `str.format`: a message can name a file, and that name can have braces.
            text = message.replace("{count}", str(len(names)), 1).replace("{label}", label, 1)
            log.warning("%s%s: %s.", "(Dry run) " if dry_run else "", text, join_some(names, 3))


@lru_cache(64)
def _strategy_of(text: str) -> Strategy:
    return Strategy(**json.loads(text))
