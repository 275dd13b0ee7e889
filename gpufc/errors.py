"""The errors that users see. Each message names the file, the cause and the remedy."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class GpufcError(Exception):
    """A problem that the user can fix; the commands print it without a traceback."""


class InputError(GpufcError, ValueError):
    """A file, an array or an option is not what the job needs."""


class DeviceError(GpufcError, RuntimeError):
    """The device that was asked for cannot be used."""


class StorageError(GpufcError, RuntimeError):
    """Results cannot be written, as when a disk is full."""


class Excluded(InputError):
    """A run breaks a quality rule. Commands record the reason and go on."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to a mistyped word, or lists them."""
    spelled = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(word.lower(), spelled, n=1):
        return f"Did you mean '{spelled[nearest[0]]}'?"
    return f"Choose from: {join_some(spelled.values(), 30)}."


def join_some(names: Iterable[object], most: int = 5) -> str:
    """Join the first few names, and count the rest."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def check_choice(option: str, value: str, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"Unknown {option} '{value}'. {suggest(str(value), choices)}")


def check_count(option: str, value: object, least: int) -> None:
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"--{option} must be a whole number from {least} up, not {value!r}.")


def check_size(option: str, value: object, may_be_zero: bool = False) -> None:
    is_number = isinstance(value, Real) and 0 <= float(value) < math.inf
    if value is not None and not (is_number and (value or may_be_zero)):
        least = "from 0 up" if may_be_zero else "above 0"
        raise InputError(f"--{option} must be a number {least}, not {value!r}.")
