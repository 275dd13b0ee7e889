"""Strategies by name, from TOML files, and as TOML."""

import json
import os
import re
import tomllib
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from typing import Any

from gpufc.errors import InputError, suggest
from gpufc.io.text import NESTING, nested_values, read_text, too_deep, too_long
from gpufc.scan.denoising.presets import PRESETS, RECIPES
from gpufc.scan.denoising.regressors import split_entry
from gpufc.scan.denoising.strategy import KEYS, Strategy

_Spec = str | PathLike[str] | Strategy
# tomllib's time and memory grow with the square of the parts of a dotted key.
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{NESTING}}}"""
)


def load_strategies(
    specs: _Spec | Iterable[_Spec], min_coverage: float | None = None
) -> list[Strategy]:
    """Return the strategies that presets' names and TOML files stand for, each once."""
    found: dict[str, Strategy] = {}
    for spec in [specs] if isinstance(specs, str | PathLike | Strategy) else specs or ():
        given = isinstance(spec, Strategy)
        for strategy in [_checked(spec)] if isinstance(spec, Strategy) else _load(str(spec)):
            # Names become file names, and some file systems ignore letter case.
            if found.setdefault(strategy.name.lower(), strategy) != strategy:
                raise InputError(
                    f"{'denoise' if given else spec}: two different strategies are named "
                    f"'{strategy.name}'. Rename one."
                )
    if not found:
        raise InputError("No strategy was given. Name one with --denoise, such as 36p.")
    return [with_coverage(strategy, min_coverage) for strategy in found.values()]


def with_coverage(strategy: Strategy, min_coverage: float | None) -> Strategy:
    return strategy if min_coverage is None else replace(strategy, min_coverage=min_coverage)


def _load(spec: str) -> list[Strategy]:
    if spec.lower() in PRESETS and not (spec.lower() in RECIPES and os.path.isfile(spec)):
        return [PRESETS[spec.lower()]]
    if spec.lower().endswith(".toml") or os.path.isfile(spec):
        return _read_file(spec)
    raise InputError(
        f"'{spec}' is neither a strategy nor a TOML file. {suggest(spec, PRESETS)} "
        "`gpufc strategies` describes them."
    )


def read_toml(path: str) -> dict[str, Any]:
    # Text pasted from a web page has non-breaking spaces around its equals signs and indents.
    text = re.sub(r'("[^"\n]*"|\'[^\'\n]*\')|\xa0', lambda match: match[1] or " ", read_text(path))
    if _LONG_KEY.search(text):
        raise too_deep(path)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, write numbers with "
            "a point, and compare with `gpufc strategies 36p`."
        ) from None
    except ValueError:
        raise too_long(path) from None
    # Hexadecimal escapes Python's limit on digits, but could not be printed in a message.
    if any(isinstance(n, int) and n.bit_length() > 1000 for n in nested_values(path, tables)):
        raise too_long(path)
    return tables


def _read_file(path: str) -> list[Strategy]:
    tables = read_toml(path)
    if not tables or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(
            f"{path} must hold a table for each strategy. Put a name, such as [strict], first."
        )
    known = dict(PRESETS)
    for name, table in tables.items():
        try:
            known[name] = build_strategy(name, table, known)
        except InputError as error:
            raise InputError(f"{path}, [{name}]: {error}") from None
    return [known[name] for name in tables]


def build_strategy(name: str, table: dict[str, Any], known: dict[str, Strategy]) -> Strategy:
    base = table.pop("base", "baseline")
    if not isinstance(base, str) or (base not in known and base.lower() not in PRESETS):
        raise InputError(
            f"base '{base}' is not a preset or a strategy above it. {suggest(str(base), known)}"
        )
    for key in table:
        if key not in KEYS:
            raise InputError(f"unknown key '{key}'. {suggest(key, ['base', *KEYS])}")
    return _checked(replace(known.get(base) or PRESETS[base.lower()], name=name, **table))


def _checked(strategy: Strategy) -> Strategy:
    name = strategy.name
    if not re.fullmatch("[A-Za-z0-9]{1,40}", name) or name.endswith(("Eigen", "Voxel")):
        raise InputError(
            "A strategy's name becomes part of file names, so use up to 40 letters and digits, "
            "and do not end it in Eigen or Voxel."
        )
    for entry in strategy.regressors:
        split_entry(entry)
    is_reserved = name.lower() in PRESETS.keys() - RECIPES.keys()
    if is_reserved and strategy.settings() != PRESETS[name.lower()].settings():
        raise InputError(f"{name} is a preset with other settings. Give this one its own name.")
    return strategy


def to_toml(strategy: Strategy) -> str:
    """Return a strategy as a file that gives it back; false turns a setting off."""
    lines = [_assignment(key, value) for key, value in strategy.settings().items()]
    return "\n".join([f"[{strategy.name}]", *lines, ""])


def describe_presets() -> list[tuple[str, str, str]]:
    """Return each preset's name, its regressors, and its other departures from baseline."""
    defaults = Strategy().settings()
    rows = []
    for name, strategy in PRESETS.items():
        changed = [
            _assignment(key, value)
            for key, value in strategy.settings().items()
            if value != defaults[key] and key != "regressors"
        ]
        rows.append((name, ", ".join(strategy.regressors), ", ".join(changed)))
    return rows


def _assignment(key: str, value: object) -> str:
    return f"{key} = {json.dumps(False if value is None else value)}"
