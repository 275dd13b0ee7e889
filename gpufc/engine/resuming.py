"""Telling whether a stored result is still what is asked for."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from gpufc.errors import InputError
from gpufc.io.atlases.label_names import find_label_files
from gpufc.io.names import image_files, split_labels
from gpufc.io.runs import COMPANIONS, LAG_REGIONS, Run
from gpufc.io.signatures import file_signature
from gpufc.io.tables.motion_units import sidecar_of
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.corrections import missed_correction
from gpufc.store.results.entries import Entry, digest
from gpufc.store.results.stored_means import RunMeans
from gpufc.store.scans import stated_signature

# A digest holds each setting's departure from these values, which never change, whatever the
# defaults become. A new key is listed with the value at which it does nothing, so that results from
# before it stay finished; a key that is not listed is always digested.
_REFERENCE_SETTINGS: dict[str, object] = {
    **dict.fromkeys(("regressors", "motion_filter"), ()),
    **dict.fromkeys(("join_runs", "detrend_motion", "fd_inclusive", "despike"), False),
    **dict.fromkeys(("censor_before", "censor_after", "min_stretch"), 0),
    **dict.fromkeys(("fwhm_mm", "scale_to", "best_seconds"), None),
    **dict.fromkeys(("fd_threshold", "dvars_threshold", "std_dvars_threshold"), None),
    **dict.fromkeys(("min_seconds", "max_mean_fd", "max_flagged_share"), None),
    "global_from": "brain",
    "detrend": 1,
    "high_pass": 0.01,
    "low_pass": 0.08,
    "filter_order": 2,
    "padding": "constant",
    "order": "orthogonal",
    "head_radius_mm": 50.0,
    "drop_frames": "auto",
    "censor": True,
    "min_coverage": 0.5,
}
_ABSENT = ""  # in place of the digest of a file that cannot be reached


def settings_digest(strategy: Strategy, *others: object) -> str:
    """Digest all the settings that decide a result."""
    departures = {
        key: value
        for key, value in strategy.settings().items()
        if key not in _REFERENCE_SETTINGS or value != _REFERENCE_SETTINGS[key]
    }
    return digest([departures, others])


def _companions(run: Run) -> dict[str, str]:
    """Return the companion files that a run has, each with any labels that follow its path."""
    return {name: spec for name in COMPANIONS if (spec := getattr(run, name))}


def run_signature(run: Run) -> str:
    """Return one digest of a run's files and options, as both kinds of store record it."""
    files = {name: split_labels(spec) for name, spec in _companions(run).items()}
    facts: list[object] = [run.tr, run.motion_format]
    facts += [(name, file_signature(path), labels) for name, (path, labels) in files.items()]
    if run.stored:
        return digest([stated_signature(run), facts])
    described = run.confounds and sidecar_of(run.confounds)
    paths = [*image_files(run.bold), described, *run.sidecars, *dict(run.signals).values()]
    return digest([[file_signature(path) for path in [*paths, *_label_files(run)] if path], facts])


def _label_files(run: Run) -> Iterable[str]:
    if run.atlas and os.path.exists(run.atlas):
        with suppress(InputError):
            return [run.atlas_labels] if run.atlas_labels else find_label_files(run.atlas)
    return ()


def _files_by_role(run: Run) -> Iterator[tuple[str, str]]:
    paths = {name: split_labels(spec)[0] for name, spec in _companions(run).items()}
    for role, path in (paths if run.stored else {"bold": run.bold, **paths}).items():
        files = [path] if role.endswith("_surface") else image_files(path)
        yield from ((f"{role} {number}", file) for number, file in enumerate(files))
    for role in paths.keys() & {"confounds", "motion"}:
        if os.path.lexists(sidecar := sidecar_of(paths[role])):
            yield f"{role} sidecar", sidecar
    yield from run.signals
    yield from ((os.path.basename(path), path) for path in (*run.sidecars, *_label_files(run)))


def _file_digest(path: str) -> str:
    signature = file_signature(path)
    return digest(signature)[:8] if signature[1] >= 0 else _ABSENT


@dataclass(frozen=True)
class Inputs:
    """What a result is computed from, as it is now."""

    digest: str
    files: Mapping[str, str]  # a digest of each by its role, which tells a change from an absence

    @classmethod
    def of_run(cls, run: Run) -> Self:
        files = {role: _file_digest(path) for role, path in _files_by_role(run)}
        # Results from before there were regions for lags must keep their digest.
        names = (name for name in COMPANIONS if name not in LAG_REGIONS or getattr(run, name))
        labels = [split_labels(getattr(run, name) or "")[1] for name in names]
        files["options"] = digest([run.tr, run.motion_format, labels])[:8]
        if run.stored:
            files["bold 0"] = stated_signature(run) or _ABSENT
        return cls(run_signature(run), files)

    @classmethod
    def of_file(cls, path: str, *others: str) -> Self:
        files = {"file": _file_digest(path), "options": digest(others)}
        return cls(digest([file_signature(path), *others]), files)

    @classmethod
    def joined(cls, runs: Iterable[Run], known: Mapping[Run, Self]) -> Self:
        of_runs = [known[run] for run in runs]
        files = {
            f"{number} {role}": file
            for number, inputs in enumerate(of_runs)
            for role, file in inputs.files.items()
        }
        return cls(digest([inputs.digest for inputs in of_runs]), files)

    @property
    def any_absent(self) -> bool:
        return _ABSENT in self.files.values()

    def are_those_of(self, entry: Entry | RunMeans) -> bool:
        return entry.inputs == self.digest and entry.input_files in ({}, self.files)

    def differ_from(self, entry: Entry) -> bool:
        return self.contradict(entry) if self.any_absent else not self.are_those_of(entry)

    def lost_since(self, entry: Entry) -> list[str]:
        """Name the companion files that an entry had, and that are not found any more."""
        roles = entry.input_files.keys() - self.files.keys()
        return sorted({role.strip("0123456789 ") for role in roles})

    def contradict(self, entry: Entry | RunMeans) -> bool:
        """Tell whether some input is known to differ from an entry's. One that is gone is not."""
        if not entry.input_files:  # only the digest of them all is known
            return entry.inputs != self.digest and not self.any_absent
        return any(
            file != _ABSENT and file != entry.input_files.get(role)
            for role, file in self.files.items()
        )


def is_current(entry: Entry, inputs: Inputs, settings: str) -> bool:
    """Tell whether an entry is of these settings and inputs, as far as the inputs are there."""
    if entry.settings != settings or missed_correction(entry):
        return False
    if any(row.status == "failed" for row in entry.rows) or entry.status == "failed":
        return False  # the cause may have passed
    if inputs.any_absent and not entry.outdated:
        return not inputs.contradict(entry)
    return inputs.are_those_of(entry) and entry.failure is None
