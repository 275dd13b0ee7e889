"""The options that every command on scans shares."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import Any, TypeAlias, TypedDict, Unpack

from gpufc.backend import DEVICES
from gpufc.errors import InputError, check_choice, suggest
from gpufc.io.layouts import find_runs

StrPath: TypeAlias = str | PathLike[str]
OneOrMany: TypeAlias = StrPath | Iterable[StrPath]

_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}


def as_list(values: OneOrMany | None) -> list[str]:
    """Return one value or several as a list of text, each once."""
    if values is None:
        return []
    if isinstance(values, str | PathLike | int):
        return [str(values)]
    return list(dict.fromkeys(map(str, values)))


def choices(option: str, values: OneOrMany, allowed: Iterable[str]) -> list[str]:
    chosen = as_list(values)
    for value in chosen or [""]:
        check_choice(option, value, allowed)
    return chosen


@dataclass(frozen=True)
class ComputeOptions:
    """Where work runs, as the user asked for it."""

    device: str = "auto"
    workers: int | None = None
    memory_bytes: int | None = None
    scheduler: str | None = None

    @classmethod
    def parse(
        cls, device: str, workers: int | None, memory: str | int | None, scheduler: str | None
    ) -> "ComputeOptions":
        check_choice("device", device, DEVICES)
        if workers is not None and not (isinstance(workers, int) and 1 <= workers <= 100_000):
            raise InputError(f"--workers must be a whole number from 1 up, not {workers!r}.")
        return cls(device, workers, _bytes(memory), scheduler)


class ScanOptions(TypedDict, total=False):
    """The keywords of every function that reads INPUT. Each is the option of the same name."""

    participant_label: OneOrMany | None
    task: OneOrMany | None
    space: str | None
    confounds: StrPath | None
    motion: StrPath | None
    motion_format: str | None
    mask: StrPath | None
    tr: float | None
    wm: StrPath | None
    csf: StrPath | None
    gm: StrPath | None
    left_surface: StrPath | None
    right_surface: StrPath | None
    workers: int | None
    memory: str | int | None
    scheduler: str | None
    dry_run: bool


class ScanRequest:
    """The runs that a command was asked for, and where it is to compute them."""

    def __init__(self, input: StrPath, device: str, **options: Unpack[ScanOptions]) -> None:
        rest: dict[str, Any] = dict(options)
        for name in rest.keys() - (known := ScanOptions.__annotations__.keys()):
            raise TypeError(f"Unexpected keyword argument '{name}'. {suggest(name, known)}")
        where = (rest.pop(name, None) for name in ("workers", "memory", "scheduler"))
        self.compute = ComputeOptions.parse(device, *where)
        self.dry_run = bool(rest.pop("dry_run", False))
        people, tasks = (as_list(rest.pop(name, None)) for name in ("participant_label", "task"))
        self.runs = find_runs(input, participants=people, tasks=tasks, **rest)


def _bytes(size: str | int | None) -> int | None:
    if size is None or isinstance(size, int):
        return size
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?", size.strip().lower())
    if match is None:
        raise InputError(f"--memory '{size}' is not a size with a unit. Write it as 8GB or 900MB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]])
