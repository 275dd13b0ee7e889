"""A grid of strategy keys, of which every combination is a pipeline."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpufc.errors import InputError, join_some, suggest
from gpufc.io.strategy_files import build_strategy, read_toml, to_toml
from gpufc.scan.denoising.presets import PRESETS
from gpufc.scan.denoising.regressors import split_entry
from gpufc.scan.denoising.strategy import KEYS, Strategy

BUILT_IN_GRID: dict[str, list[Any]] = {
    "base": ["6p", "24p", "9p", "36p", "acompcor"],
    "global_signal": [False, True],
    "fd_threshold": [False, 0.5, 0.2],
    "low_pass": [False, 0.08],
    "order": ["orthogonal", "sequential"],
}
_KEYS = ("base", "global_signal", *KEYS)
_MOST_COMBINATIONS = 100_000


class GridPoint(NamedTuple):
    options: dict[str, str]  # the value of each key, as text
    strategy: Strategy


def load_grid(spec: object, min_coverage: float | None = None) -> list[GridPoint]:
    """Return the combinations of a TOML file or a mapping; with None, of the built-in grid."""
    is_file = not (spec is None or isinstance(spec, Mapping))
    table = read_toml(str(spec)) if is_file else BUILT_IN_GRID if spec is None else spec
    assert isinstance(table, Mapping)
    try:
        return _combinations(
            table if min_coverage is None else {**table, "min_coverage": min_coverage}
        )
    except InputError as error:
        raise InputError(f"{spec if is_file else 'grid'}: {error}") from None


def _combinations(table: Mapping[str, Any]) -> list[GridPoint]:
    values = {key: _values(key, given) for key, given in table.items()}
    if not values:
        raise InputError('it has no keys. Write some such as: base = ["9p", "36p"]')
    if (count := prod(map(len, values.values()))) > _MOST_COMBINATIONS:
        raise InputError(f"it has {count:,} combinations. Keep to {_MOST_COMBINATIONS:,}.")
    points, faults = [], []
    for texts in product(*values.values()):
        options = dict(zip(values, texts, strict=True))
        try:
            strategy = _strategy({key: values[key][text] for key, text in options.items()})
            points.append(GridPoint(options, strategy))
        except InputError as error:
            faults.append(str(error))
    if not points:
        raise InputError(faults[0])
    if faults:
        logging.getLogger("gpufc").warning(
            "Left out %d combination(s) of the grid: %s",
            len(faults),
            join_some(dict.fromkeys(faults), 2),
        )
    return points


def _values(key: str, given: object) -> dict[str, Any]:
    """Return a key's values by their text, each once."""
    if isinstance(given, Mapping):
        raise InputError(f"[{key}] is a table. A grid has its keys at the top, each with a list.")
    if key not in _KEYS:
        raise InputError(f"unknown key '{key}'. {suggest(str(key), _KEYS)}")
    given = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(given) if isinstance(given, list | tuple | range) else [given]
    if not values:
        raise InputError(f"{key} has no values. List some, or leave it out.")
    for value in values:
        _strategy({"base": "none", key: value})
    return {_text(key, value): value for value in values}


def _text(key: str, value: object) -> str:
    if isinstance(value, list | tuple):
        return "+".join(map(str, value)) or "none"
    if value is None or isinstance(value, bool):
        return "true" if value else "false"
    return str(value).lower() if key == "base" else str(value)


def _strategy(settings: dict[str, Any]) -> Strategy:
    """Name a strategy by its preset or by its settings, so that the name outlasts the grid."""
    with_global = settings.pop("global_signal", None)
    strategy = build_strategy("p", settings, dict(PRESETS))
    if not isinstance(with_global, bool | None):
        raise InputError(f"global_signal must be true or false, not {with_global!r}.")
    if with_global is not None:
        strategy = replace(strategy, regressors=_with_global(strategy.regressors, with_global))
    for preset in PRESETS.values():
        if replace(preset, name="p") == strategy:
            return preset
    defaults = set(to_toml(Strategy("p")).splitlines())
    departures = "".join(line for line in to_toml(strategy).splitlines() if line not in defaults)
    return replace(strategy, name=f"p{hashlib.sha256(departures.encode()).hexdigest()[:10]}")


def _with_global(regressors: tuple[str, ...], wanted: bool) -> tuple[str, ...]:
    """An added global signal is expanded as the tissue signals are."""
    suffixes = dict(map(split_entry, regressors))
    if not wanted:
        return tuple(entry for entry in regressors if not entry.startswith("global_signal"))
    if "global_signal" in suffixes:
        return regressors
    return (*regressors, f"global_signal:{suffixes.get('white_matter', '')}".rstrip(":"))
