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
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import psutil

HEADER = (
    "| Work | gpufc | Peak memory | Peer | Its time | Ratio | Limit | Over the limit | Target |\n"
    + "|---" * 9
    + "|"
)


class Timing(NamedTuple):
    seconds: float
    peak_bytes: int  # of the largest process, with the input that it holds
    value: Any = None
    core_seconds: float = 0.0  # of a whole command


class Against(NamedTuple):
    name: str
    timing: Timing | None


@dataclass(frozen=True)
class Result:
    work: str
    ours: Timing
    peer: Against | None = None
    limit: Against | None = None  # the part of the work that no program can avoid
    target: str = ""

    def line(self) -> str:
        seconds = self.ours.seconds
        cells = [self.work, _seconds(seconds), f"{self.ours.peak_bytes / 1e6:,.0f} MB", *[""] * 5]
        if self.peer and (other := self.peer.timing):
            cells[3:6] = self.peer.name, _seconds(other.seconds), f"{other.seconds / seconds:.3g}x"
        if self.limit and (other := self.limit.timing):
            cells[6:] = self.limit.name, f"{seconds / other.seconds:.2f}x"
        return f"| {' | '.join([*cells, self.target])} |"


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


def timed(work: Callable[[], Any], repeats: int = 3) -> Timing:
    """Return the fastest of some calls, which leaves out compiling and cold caches."""
    seconds = [_once(work, os.getpid(), "first").seconds for _ in range(repeats - 1)]
    last = _once(work, os.getpid(), "first")
    return last._replace(seconds=min([*seconds, last.seconds]))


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

    def peer(self, name: str, measure: Callable[[], Timing]) -> Against:
        return Against(name, measure() if self.peers else None)

    def fresh(self, name: str = "out") -> Path:
        shutil.rmtree(self.scratch / name, ignore_errors=True)
        return self.scratch / name

    def gpufc(self, *words: object, **options: Any) -> Timing:
        return command(sys.executable, "-m", "gpufc", *words, "--device", self.device, **options)

    def beside_baseline(
        self, work: str, measure: Callable[..., Timing], ours: Timing
    ) -> list[Result]:
        """Return a row in which the other version is the peer. `measure` takes its `cwd`."""
        if self.baseline is None:
            return []
        return [Result(work, ours, Against("the baseline", measure(cwd=self.baseline)))]

    def best(
        self, verb: str, input: Path, *words: object, repeats: int = 2, **options: Any
    ) -> Timing:
        """Return the fastest of some runs of a command, each into an empty OUT."""
        return min(self.gpufc(verb, input, self.fresh(), *words, **options) for _ in range(repeats))


def agree(error: float, tolerance: float) -> None:
    """A time counts only where both sides computed the same thing."""
    if not error <= tolerance:
        raise RuntimeError(f"gpufc and its peer differ by {error:.3g}, over {tolerance:g}")


def measure(benchmark: str, bench: Bench) -> list[Result]:
    module, function = benchmark.split(".")
    return list(getattr(import_module(f"benchmarks.{module}"), function)(bench))
