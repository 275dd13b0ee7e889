"""Jobs that share one OUT. Each holds a locked file in OUT/.jobs for as long as it lives.

Beside that file are its claims: the names that it is about to write, with what each stands for.
"""

import secrets
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import orjson

from gpufc.engine.faults import writing_to
from gpufc.errors import InputError, join_some
from gpufc.store import atomic
from gpufc.store.results.entries import Origin

_FOLDER = ".jobs"
_PERSON_LOCKS = 256


class Claim(NamedTuple):
    what: str  # such as "the results run Schaefer 36p"
    content: str  # a digest of what that stands for
    subjects: Sequence[str]
    atlas: str = ""
    origin: Origin | None = None  # of the atlas's name


@dataclass(frozen=True)
class Job:
    """One call of a command. It is sent to the workers."""

    command_line: str = ""
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    started: float = field(default_factory=time.time)


_current: ContextVar[tuple[Job, ExitStack] | None] = ContextVar("job", default=None)


@contextmanager
def as_job(command_line: str) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_current.reset, _current.set((Job(command_line), stack)))
        yield


def this_job() -> Job:
    current = _current.get()
    return current[0] if current else Job()


def join(out: Path, claims: Sequence[Claim] = ()) -> None:
    """Tell other jobs of this one until it ends, and refuse if one of them contradicts it."""
    if not (current := _current.get()):
        return
    job, stack = current
    with writing_to(out):
        is_new = not out.exists()
        out.mkdir(parents=True, exist_ok=True)
        with atomic.folder_lock(out):
            _check(claims, claims_of_others(out, job), out)
            (out / _FOLDER).mkdir(exist_ok=True)
            if not (lock := out / _FOLDER / f"{job.name}.job").exists():
                stack.callback(_leave, out, job, is_new)
                stack.enter_context(atomic.file_lock(lock))
            if claims:
                lock.with_suffix(".json").write_bytes(orjson.dumps(claims, default=list))


def _check(ours: Sequence[Claim], theirs: Sequence[Claim], out: Path) -> None:
    by_name = {claim.what: claim for claim in ours}
    for other in theirs:
        claim = by_name.get(other.what, other)
        shared = sorted(set(claim.subjects) & set(other.subjects))
        if shared and claim.content != other.content:
            raise InputError(
                f"Another job is writing {claim.what} to {out}, from other settings or files (for "
                f"{join_some(shared, 3)}). Wait until it has ended, or give each a name of its "
                "own. Nothing was changed."
            )


def _leave(out: Path, job: Job, is_new: bool) -> None:
    """The last job takes the folder away; and an OUT in which nothing was stored, if it made it."""
    with suppress(OSError):
        for path in (out / _FOLDER).glob(f"{job.name}.*"):
            path.unlink()
        with atomic.file_lock(out / ".lock", wait=False) as is_free:
            if is_free and not other_jobs(out, job):
                atomic.remove(out / _FOLDER)
                if is_new and [path.name for path in out.iterdir()] == [".lock"]:
                    atomic.remove(out)


def other_jobs(out: Path, job: Job) -> list[Path]:
    """Return the lock of each other job that is alive."""
    alive = []
    for lock in (out / _FOLDER).glob("*.job"):
        if lock.stem != job.name:
            with suppress(FileNotFoundError), atomic.file_lock(lock, wait=False) as is_free:
                alive += [] if is_free else [lock]
    return alive


def claims_of_others(out: Path, job: Job) -> list[Claim]:
    claims = []
    for lock in other_jobs(out, job):
        with suppress(FileNotFoundError, ValueError):
            for *fields, origin in orjson.loads(lock.with_suffix(".json").read_bytes()):
                claims.append(Claim(*fields)._replace(origin=origin and Origin(*origin)))
    return claims


def person_lock(out: Path, subject: str) -> AbstractContextManager[object]:
    """Wait until no other task changes what OUT keeps of a person."""
    if not (out / _FOLDER).is_dir():
        return nullcontext()
    return atomic.file_lock(out / _FOLDER / f"{zlib.crc32(subject.encode()) % _PERSON_LOCKS}.lock")
