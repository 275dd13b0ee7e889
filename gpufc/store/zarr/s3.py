"""A store's keys on S3-compatible storage, which is set up by the usual AWS_* variables.

S3 cannot rename. So a run's zarr.json is its marker: it is deleted first and written last, and a
run without one is not listed. A run that replaces another is first written whole under a hidden
name, and then copied within the service.
"""

import io
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import lru_cache
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import orjson

from gpufc.errors import InputError, StorageError
from gpufc.store.atomic import PARTIAL
from gpufc.store.zarr.location import METADATA, ByteWriter, Location

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer
    from obstore.store import S3Store

_LARGEST_COPY_BYTES = 5 * 10**9  # that S3 copies in one request
# A request carries up to 8 MB, and many share a link; obstore's own limit of 30 s is too short.
_REQUEST_TIME = timedelta(minutes=10)


@lru_cache(8)
def _bucket(name: str, settings: tuple[tuple[str, str], ...]) -> "S3Store":
    try:
        from obstore.store import S3Store
    except ImportError:
        raise InputError(f"s3://{name} needs obstore. Install gpufc[s3].") from None
    uses_http = any(value.startswith("http://") for key, value in settings if "ENDPOINT" in key)
    return S3Store(
        name,
        client_options={"allow_http": uses_http, "timeout": _REQUEST_TIME},
        retry_config={"max_retries": 6, "retry_timeout": timedelta(minutes=1)},
    )


def _is_from_service(error: Exception) -> bool:
    try:
        from obstore.exceptions import BaseError
    except ImportError:
        return False
    return isinstance(error, BaseError) or type(error) is OSError  # its writers raise the latter


class S3Location(Location):
    @contextmanager
    def request(self) -> Iterator[tuple["S3Store", str]]:
        """Yield the bucket and key. A fault of the service is no run's own: it stops the job."""
        name, _, key = self.path.removeprefix("s3://").partition("/")
        settings = tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
        try:
            yield _bucket(name, settings), key
        except FileNotFoundError:
            raise FileNotFoundError(2, "No such bucket or key", self.path) from None
        except Exception as error:
            if not _is_from_service(error):
                raise
            remedy = "Check the bucket, AWS_ENDPOINT_URL and the AWS_* credentials"
            if re.search("timed? ?out", str(error), re.IGNORECASE):
                remedy = "It took too long: check the network, or use fewer --workers"
            raise StorageError(
                f"{self.path} cannot be reached: {str(error).splitlines()[0]}. {remedy}, then run "
                "the same command again."
            ) from None

    def _keys(self) -> list[str]:
        """Return all keys below this one, relative to it."""
        with self.request() as (bucket, key):
            paths = (item["path"] for page in bucket.list(key, chunk_size=1000) for item in page)
            return [name for path in paths if (name := path[len(key) :].lstrip("/"))]

    def children(self) -> list[str]:
        with self.request() as (bucket, key):
            listing = bucket.list_with_delimiter(key)
        paths = [*listing["common_prefixes"], *(item["path"] for item in listing["objects"])]
        # Consoles make a folder as an empty object of its own name.
        return sorted(path.rpartition("/")[2] for path in paths if path.rstrip("/") != key)

    def finished(self) -> list[str]:
        pairs = (key.partition("/")[::2] for key in self._keys())
        return sorted(name for name, rest in pairs if rest == METADATA)

    def size(self) -> int:
        with self.request() as (bucket, key):
            return bucket.head(key)["size"]

    def reader(self) -> io.BufferedReader:
        return io.BufferedReader(_RangeReader(self), 2**23)

    def metadata(self) -> Any:
        with (self / METADATA).request() as (bucket, key):
            return orjson.loads(bytes(bucket.get(key).bytes()))

    @contextmanager
    def writer(self) -> Iterator[ByteWriter]:
        from obstore import open_writer

        with self.request() as (bucket, key), open_writer(bucket, key, max_concurrency=4) as file:
            # obstore keeps each buffer until its part is sent, and the caller's are used again.
            yield SimpleNamespace(write=lambda content: file.write(bytes(content)))

    def put(self, content: bytes) -> None:
        with self.request() as (bucket, key):
            bucket.put(key, content)

    @contextmanager
    def replacing(self) -> Iterator[Location]:
        parent, _, name = self.path.rpartition("/")
        staged = S3Location(f"{parent}/{PARTIAL}{name}")
        staged.remove()
        if METADATA not in self._keys():
            self.remove()
            yield self
            return
        try:
            yield staged
        except BaseException:
            with suppress(StorageError):
                staged.remove()
            raise
        self.remove()
        for key in sorted(staged._keys(), key=lambda key: key == METADATA):
            (staged / key)._copy_to(self / key)
        staged.remove()

    def _copy_to(self, other: "S3Location") -> None:
        if self.size() <= _LARGEST_COPY_BYTES:
            with self.request() as (bucket, key), other.request() as (_, other_key):
                bucket.copy(key, other_key)
            return
        with self.reader() as source, other.writer() as target:
            while content := source.read(2**23):
                target.write(content)

    def remove(self) -> None:
        if names := sorted(self._keys(), key=lambda name: name != METADATA):
            with self.request() as (bucket, key):
                for name in names:
                    bucket.delete(f"{key}/{name}")

    def sweep(self, names: Iterable[str]) -> None:
        """There is nothing to do: `replacing` clears what an earlier attempt left."""


class _RangeReader(io.RawIOBase):
    def __init__(self, location: S3Location) -> None:
        self._location = location
        self._size = location.size()
        self._position = 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        count = min(len(view), self._size - self._position)
        if count <= 0:
            return 0
        with self._location.request() as (bucket, key):
            view[:count] = memoryview(bucket.get_range(key, start=self._position, length=count))
        self._position += count
        return count
