"""The options that every command on scans shares."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from typing import TypeAlias

from gpufc.backend import DEVICES
from gpufc.errors import InputError, check_choice

Where: TypeAlias = str | PathLike[str]
Several: TypeAlias = Where | Iterable[Where]

_UNITS = {"k": 1, "m": 2, "g": 3, "t": 4}


def listed(values: Several | None) -> list[str]:
    """Return one value or several as a list of text, each once."""
    if values is None:
        return []
    if isinstance(values, str | PathLike | int):
        return [str(values)]
    return list(dict.fromkeys(map(str, values)))


def choices(option: str, values: Several, allowed: Iterable[str]) -> list[str]:
    chosen = listed(values)
    for value in chosen or [""]:
        check_choice(option, value, allowed)
    return chosen


@dataclass(frozen=True)
class Compute:
    """Where work runs, as the user asked for it."""

    device: str = "auto"
    workers: int | None = None
    memory_bytes: int | None = None
    scheduler: str | None = None

    @classmethod
    def parse(
        cls, device: str, workers: int | None, memory: str | int | None, scheduler: str | None
    ) -> "Compute":
        check_choice("device", device, DEVICES)
        if workers is not None and not (isinstance(workers, int) and 1 <= workers <= 100_000):
            raise InputError(f"--workers must be a whole number from 1 up, not {workers!r}.")
        return cls(device, workers, _bytes(memory), scheduler)


def _bytes(size: str | int | None) -> int | None:
    if size is None or isinstance(size, int):
        return size
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?", size.strip().lower())
    if match is None:
        raise InputError(f"--memory '{size}' is not a size with a unit. Write it as 8GB or 900MB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]])
