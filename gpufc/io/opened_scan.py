"""A run once it is opened: the same whether it comes from images or from a scan store."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gpufc.backend.checksums import Checksum
from gpufc.backend.interface import Staging
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.parcellation import Parcellation


class Reader(Protocol):
    def __call__(self, elements: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the stored values of ascending elements within the mask, in order of time.

        A block is C-contiguous frames x elements, of a few megabytes, and may be overwritten by
        the next, or by the caller. A damaged file raises InputError, at the latest when the
        iterator ends.
        """


@dataclass(frozen=True, eq=False)
class Scan:
    """Everything about a run but its values, which `read` streams."""

    geometry: Geometry
    frames: int
    tr: float | None  # seconds; None where nothing states it
    mask: np.ndarray | None  # ascending int64 elements; None where there is no mask
    confounds: Confounds | None  # checked to have `frames` rows
    sources: tuple[str, ...]  # the original files
    notes: tuple[str, ...]  # what the user should know, such as a header's TR being overruled
    dtype: np.dtype  # as stored, in native byte order; a value is stored * slope + intercept
    slope: float
    intercept: float
    read: Reader
    anatomy: Anatomy = field(default_factory=Anatomy)
    atlas: Callable[[], Parcellation] | None = None  # the run's own, or its regions
    # Where time runs fastest in the file: like `read`, but in blocks of elements x all frames.
    read_series: Callable[[np.ndarray], Iterator[np.ndarray]] | None = None
    # Where the file is compressed: inflates it whole if that fits in some bytes, and reads that.
    inflate: Callable[[int], AbstractContextManager[Reader | None]] | None = None
    # Where all of the mask can be read without a copy: like `read`, but into the caller's buffers.
    # Given a checksum, it checks no value itself, and leaves there what all must add up to.
    read_into: Callable[[Staging, Checksum | None], Iterator[np.ndarray]] | None = None
    is_raw: bool = False  # `read_into` gives the stored bytes, so that a checksum can be left open
