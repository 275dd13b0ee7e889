"""Timing, peak memory, and the rows of the table."""

import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import psutil

HEADER = (
    "| Work | gpufc | Peak memory | Peer | Its time | Ratio | Limit | Over the limit | Target |\n"
    + "|---" * 9
    + "|"
)
_ROUNDS = 3
_SLOW_SECONDS, _SLOW_SECONDS_IF_QUICK = 60, 15  # what takes longer is measured once
_SETTLING_SECONDS = 0.2  # for which the idle threads of BLAS spin on, after the measure before


class Timing(NamedTuple):
    seconds: float
    peak_bytes: int  # of the largest process, with the input that it holds
    value: Any = None
    core_seconds: float = 0.0  # of a whole command
    rounds: tuple[float, ...] = ()  # of which `seconds` is the median

    def scaled(self, factor: float) -> "Timing":
        return self._replace(seconds=self.seconds * factor)

    def over(self, other: "Timing") -> float:
        """Return the median of each round's ratio, if both have the same rounds."""
        if self.rounds and len(self.rounds) == len(other.rounds):
            return median(a / b for a, b in zip(self.rounds, other.rounds, strict=True))
        return self.seconds / other.seconds


Measure = Callable[..., Timing]


class Against(NamedTuple):
    name: str
    timing: Timing


@dataclass(frozen=True)
class Result:
    work: str
    ours: Timing
    peer: Against | None = None
    limit: Against | None = None  # the part of the work that no program can avoid
    target: str = ""
    baseline: Timing | None = None  # of another version

    def lines(self) -> str:
        ours, mark = self.ours, " *" * (len(self.ours.rounds) < 2)
        cells = [
            self.work,
            _seconds(ours.seconds) + mark,
            f"{ours.peak_bytes / 1e6:,.0f} MB",
            *[""] * 5,
        ]
        if self.peer:
            name, other = self.peer
            ratio = float(f"{other.over(ours):.3g}")
            cells[3:6] = (
                name,
                _seconds(other.seconds) + " *" * (len(other.rounds) < 2),
                f"{ratio:,g}x",
            )
        if self.limit:
            cells[6:] = self.limit.name, f"{ours.over(self.limit.timing):.2f}x"
        line = f"| {' | '.join([*cells, self.target])} |"
        if self.baseline:
            line += "\n" + Result("The same", ours, Against("the baseline", self.baseline)).lines()
        return line


def _seconds(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds < 999 else f"{round(seconds, -1):,.0f} s"


def _watch(pid: int, done: threading.Event, peaks: list[int], memory: str) -> None:
    with suppress(psutil.Error):
        top = psutil.Process(pid)
        family, listed = [top], time.monotonic()
        while not done.wait(0.01 if pid == os.getpid() else 0.1):
            # Listing children reads all of /proc; done at each look, it takes a tenth of a core.
            if memory != "first" and time.monotonic() > listed + 2:
                family, listed = [top, *top.children(recursive=True)], time.monotonic()
            sizes = [0]
            for process in family:
                with suppress(psutil.Error):
                    sizes.append(process.memory_info().rss)
            peaks.append(sum(sizes) if memory == "all" else max(sizes))


def _once(work: Callable[[], Any], pid: int, memory: str) -> Timing:
    time.sleep(_SETTLING_SECONDS * (pid == os.getpid()))
    done, peaks = threading.Event(), [0]
    watcher = threading.Thread(target=_watch, args=(pid, done, peaks, memory))
    watcher.start()
    start = time.perf_counter()
    try:
        value = work()
        seconds = time.perf_counter() - start
    finally:
        done.set()
        watcher.join()
    return Timing(seconds, max(peaks), value)


def timed(work: Callable[..., Any], *arguments: Any, times: float = 1) -> Measure:
    """Return the measure of a call in this process. It stands for `times` as much work."""
    return lambda: _once(partial(work, *arguments), os.getpid(), "first").scaled(times)


def in_turn(*measures: Measure, slow_seconds: float = _SLOW_SECONDS) -> list[Timing]:
    """Return the median of each, from rounds in which a drift in the machine's speed hits all."""
    found: list[list[Timing]] = [[] for _ in measures]
    waiting = list(zip(measures, found, strict=True))
    for _ in range(_ROUNDS):
        for measure, own in list(waiting):
            start = time.perf_counter()
            own[-1:] = [last._replace(value=None) for last in own[-1:]]
            own.append(measure())
            if len(own) == 1 and time.perf_counter() - start > slow_seconds:
                waiting = [pair for pair in waiting if pair[1] is not own]
    return [
        Timing(
            median(rounds := tuple(timing.seconds for timing in own)),
            max(timing.peak_bytes for timing in own),
            own[-1].value,
            median(timing.core_seconds for timing in own),
            rounds,
        )
        for own in found
    ]


def command(*words: object, memory: str = "largest", **options: Any) -> Timing:
    """Time a whole command. The memory is that of its "first" or "largest" process, or of "all"."""
    before = os.times()
    process = subprocess.Popen(
        list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options
    )
    timing = _once(lambda: process.communicate()[0].decode(), process.pid, memory)
    if process.returncode:
        raise RuntimeError(f"{words} failed:\n{timing.value}")
    return timing._replace(core_seconds=sum(os.times()[2:4]) - sum(before[2:4]))


@dataclass(frozen=True)
class Bench:
    device: str
    data: Path
    scratch: Path
    peers: bool
    scale: int
    baseline: Path | None = None  # a checkout of another version
    is_quick: bool = False  # only the headline rows

    def result(
        self,
        work: str,
        ours: Measure,
        peer: tuple[str, Measure] | None = None,
        limit: tuple[str, Measure] | None = None,
        target: str = "",
        with_baseline: bool = False,
    ) -> Result:
        """Measure all in turn. `with_baseline`, `ours` is also given the other version's `cwd`."""
        others = {"peer": peer if self.peers else None, "limit": limit}
        if with_baseline and self.baseline:
            others["baseline"] = "", partial(ours, cwd=self.baseline)
        named = {role: pair for role, pair in others.items() if pair}
        slow_seconds = _SLOW_SECONDS_IF_QUICK if self.is_quick else _SLOW_SECONDS
        measures = *(measure for _, measure in named.values()), ours
        *timings, own = in_turn(*measures, slow_seconds=slow_seconds)
        found = {role: Against(named[role][0], t) for role, t in zip(named, timings, strict=True)}
        baseline = found["baseline"].timing if "baseline" in found else None
        return Result(work, own, found.get("peer"), found.get("limit"), target, baseline)

    def fresh(self, name: str = "out") -> Path:
        shutil.rmtree(self.scratch / name, ignore_errors=True)
        return self.scratch / name

    def gpufc(self, *words: object, **options: Any) -> Timing:
        return command(sys.executable, "-m", "gpufc", *words, "--device", self.device, **options)

    def afresh(self, verb: str, input: Path, *words: object, **options: Any) -> Measure:
        """Return the measure of a command into an empty OUT."""
        return lambda **more: self.gpufc(verb, input, self.fresh(), *words, **options, **more)


def agree(error: float, tolerance: float) -> None:
    """A time counts only where both sides computed the same thing."""
    if not error <= tolerance:
        raise RuntimeError(f"gpufc and its peer differ by {error:.3g}, over {tolerance:g}")


def measure(benchmark: str, bench: Bench) -> list[str]:
    module, function = benchmark.split(".")
    results = getattr(import_module(f"benchmarks.{module}"), function)(bench)
    return [result.lines() for result in results]
