"""Saying which finished results a command is about to replace, and why."""

import json
import logging
import os
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

from gpufc.engine.resuming import Inputs
from gpufc.errors import join_some
from gpufc.io.runs import Run
from gpufc.io.signatures import content_digest
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.corrections import missed_correction
from gpufc.store.results.entries import Entry

log = logging.getLogger("gpufc")
_REDONE = "Computing {count} result(s) of {label} again, since "
_REPLACED = "This replaces {count} finished result(s) of {label}, "
_LEFT_BEHIND = (
    "{count} result(s) of {label} keep other settings under that strategy's name, until you ask "
    "for them again"
)


class Replacements:
    def __init__(self) -> None:
        self._names: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)

    def add(
        self, entry: Entry, settings: str, inputs: Inputs | None = None, run: Run | None = None
    ) -> None:
        """Note an entry that is to be computed again, with these settings and inputs."""
        if entry.status != "ok":
            return
        if entry.settings != settings:
            message = _REPLACED + "which have another atlas or other settings under that name"
        elif corrected := missed_correction(entry):
            message = _REDONE + f"gpufc has corrected {corrected}"
        elif inputs is None or not inputs.differ_from(entry):
            return
        elif run and (source := _other_source(entry, run)):
            where = "other scans of the same names" if os.path.exists(source) else "another folder"
            message = _REPLACED + f"which came from {where}"
        elif lost := inputs.lost_since(entry):
            message = _REDONE + f"they have lost their {join_some(lost)}"
        else:
            message = _REDONE + "their input files, or the options that describe them, have changed"
        self._names[message, f"{entry.key.atlas} {entry.key.variant}".strip()][entry.name] = None

    def add_bystander(self, entry: Entry, strategies: Mapping[str, Strategy]) -> None:
        """Note an entry that is not asked for, if its strategy's name now stands for another."""
        stated = entry.info.get("Strategy")
        if stated and (strategy := strategies.get(stated["name"])):
            text = json.dumps(stated)
            if _strategy_of(text) != strategy:
                label = " ".join(filter(None, entry.key))
                self._names[_LEFT_BEHIND, label][entry.name] = None

    def announce(self, dry_run: bool = False) -> None:
        for (message, label), names in self._names.items():
            # Not `str.format`: a message can name a file, and that name can have braces.
            text = message.replace("{count}", str(len(names)), 1).replace("{label}", label, 1)
            log.warning("%s%s: %s.", "(Dry run) " if dry_run else "", text, join_some(names, 3))


@lru_cache(64)
def _strategy_of(text: str) -> Strategy:
    return Strategy(**json.loads(text))


def _other_source(entry: Entry, run: Run) -> str | None:
    """Return an entry's scan if it lay in another place, unless this one is seen to be its copy."""
    [source, *_] = entry.info["Sources"]
    if run.stored or source == run.bold or content_digest(source) == content_digest(run.bold):
        return None
    return source
