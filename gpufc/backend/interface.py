"""What a device must provide. Everything above this floor is written once, against it.

Arrays are frames x series and C-contiguous. `Array` lives on the backend's device; an
`np.ndarray` lives on the host. No method changes an argument unless it says so. Empty input
(no series, no parcels) gives empty output.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Array: TypeAlias = Any
Staging: TypeAlias = Callable[[int], np.ndarray]  # gives a buffer of this many bytes to read into

# Correlations are clipped here before arctanh, so that Fisher z stays finite (8.4 at most).
MAX_R = 1 - 1e-7

# Lanczos stops when |X'Xv - s^2 v| <= LANCZOS_TOLERANCE s^2. The error in v is that residual
# over the gap to the next value, so a gap of 0.01 % still gives five digits. Where the gap is wide,
# a backend may stop at six digits.
LANCZOS_TOLERANCE = 1e-9
LANCZOS_STEPS = 128  # vectors kept; then it restarts from the best one so far
LANCZOS_RESTARTS = 50


# Of AFNI's 3dDespike -NEW; see `Backend.despike`.
SPIKE_MADS, SIGMA_PER_MEDIAN = 6.789, float(np.sqrt(np.pi / 2))
SPIKE_KNEE, SPIKE_REACH = 2.5, 1.5


def lanczos_start(n: int) -> np.ndarray:
    """Return a start vector: near the mean, yet not orthogonal to any pattern in real data."""
    return 1 + 0.5 * np.random.default_rng(0).standard_normal(n)


@dataclass(frozen=True)
class Sparse:
    """A matrix in compressed rows, on the device."""

    starts: Array  # int64, rows + 1
    columns: Array  # int32
    values: Array  # float64

    @classmethod
    def upload(cls, backend: Backend, matrix: csr_array) -> Sparse:
        return cls(
            backend.upload(matrix.indptr.astype(np.int64, copy=False)),
            backend.upload(matrix.indices.astype(np.int32, copy=False)),
            backend.upload(matrix.data.astype(np.float64, copy=False)),
        )


class Gpu(NamedTuple):
    name: str
    memory_bytes: int
    multiprocessors: int
    float64_slowdown: int = 2  # of its arithmetic, against float32
    is_exclusive: bool = False  # to one process
    identity: str = ""  # the same in every process of a node, whichever GPUs it is shown

    @property
    def description(self) -> str:
        return f"{self.name}, {self.memory_bytes / 2**30:.3g} GiB"


class VoxelState(NamedTuple):
    """What is known of each series after some frames."""

    last: Array  # float32 value
    changes: Array  # int32 count, from one frame to the next
    missing: Array  # int32 count of values that were not finite


@dataclass(frozen=True, eq=False)
class ZeroPhase:
    """A forward and a backward pass through S second-order sections, with no padding stored.

    Padding only decides the state in which each pass meets the data, and that state is linear
    in the m frames at either end. The state vector is SciPy's ``zi`` flattened, (z0, z1) for
    each section of a transposed direct form II::

        forward from   head @ x[:m]
        backward from  carry @ (state after the forward pass) + tail @ x[-m:]

    where x is the series before the forward pass. All arrays are float64; S = 0 means no filter.
    """

    sections: np.ndarray  # S x 6: b0, b1, b2, 1, a1, a2
    head: np.ndarray  # 2S x m
    carry: np.ndarray  # 2S x 2S
    tail: np.ndarray  # 2S x m


MAX_SECTIONS = 10


@dataclass(frozen=True)
class Denoiser:
    """One strategy for one run, as a linear map from its K kept frames to K denoised frames.

    For each series x, with w a working series of T frames::

        w[kept] = x[rows] - x[rows[0]]     no other row of x is ever read
        w[gaps] = fill @ w[kept]
        w -= before_basis @ (before_dual.T @ w)
        w = filter(w)
        y = w[kept]
        y -= after_basis @ (after_basis.T @ y)

    Host arrays, C-contiguous: indices are int32 and ascending, the rest float64. Any of G, P, Q
    and the filter's S may be 0.
    """

    rows: np.ndarray  # K
    kept: np.ndarray  # K
    gaps: np.ndarray  # G = T - K
    fill: csr_array  # G x K
    before_basis: np.ndarray  # T x P
    before_dual: np.ndarray  # T x P
    filter: ZeroPhase
    after_basis: np.ndarray  # K x Q, orthonormal


@dataclass(frozen=True, eq=False)
class LagSearch:
    """How to find the delay between two series x and y, over the lags k = -L..L::

        C(k) = (the sum over t of x[t + k] y[t]) / pairs[|k|]

    The first k with the highest C(k) sign(C(0)) is refined by a parabola. Its vertex gives the
    delay and the peak; both are NaN at k = +-L or beyond `max_lag`. Series have unit variance, so
    C(0) is Pearson's r, and zeros fill their gaps.
    """

    pairs: np.ndarray  # L + 1, of frames at each lag
    tr: float
    max_lag: float


# A pair that correlates as closely as this is a series with itself, and gets no weight.
SAME_SERIES_R = 1 - 1e-5


class ResidualTile(NamedTuple):
    """Some values of a linear model, ready to be shuffled. All is on the device.

    Values that the same people lack have one pattern; no one lacks those of pattern 0.
    """

    residuals: Array  # people x values, float32: of unit norm, and 0 for those who lack one
    patterns: Array  # int32, of each value
    absent: Array  # patterns x people, uint8
    whiteners: Array  # patterns x rank x rank, float32; see `Backend.shuffled_statistics`
    ratios: Array  # float32, of each value: its error's degrees of freedom over the test's


class Shuffles(NamedTuple):
    """Some permutations, or some flips of sign, of a linear model. All arrays are on the device."""

    basis: Array  # people x rank, float32, orthonormal
    tested: int  # how many of its columns, the last ones, are tested
    shuffled: Array  # people x (rank x shuffles), float32: the row that each person meets
    moves: Array  # people x shuffles, int32: that row's number. It has no rows for flips
    origins: Array  # the inverse of `moves`


LEAST_UNEXPLAINED = 1e-7  # share of a shuffled value, which float32 cannot tell from none
# What varies less is rounding: a person's edges, and an edge's z-scores over people.
LEAST_PERSON_VARIANCE, LEAST_EDGE_VARIANCE = 1e-24, 1e-11


class Backend(Protocol):
    """A device. One instance may be used from several threads at once."""

    name: str  # "cpu" or "cuda"
    description: str  # for people: the device's model and size
    batch_values: int  # the size at which whole-array arithmetic runs best
    tile_bytes: int | None  # of a tile that fills a device with memory of its own; else None
    xp: Any  # the array namespace, for glue that NumPy and CuPy spell alike

    def shared(self, tasks: int, processes: int = 1) -> Backend:
        """Return the device as one task may use it, if each of some processes runs `tasks` at once.

        Its `batch_values`, `tile_bytes` and `free_bytes` keep to that part of the device's own
        memory. A device that computes in the host's memory returns itself.
        """

    def release(self) -> None:
        """At the end of a job, give the memory that no array holds back to other processes."""

    def upload(self, x: np.ndarray | Array) -> Array:
        """Return x on the device, C-contiguous, with its dtype. It may share memory with x."""

    def download(self, x: Array) -> np.ndarray:
        """Return x on the host. It may share memory with x."""

    def stream(self, blocks: Iterable[np.ndarray]) -> Iterator[Array]:
        """Upload blocks in turn, each while the caller works on the one before.

        A yielded array stays valid for as long as the caller holds it.
        """

    def stream_into(self, read: Callable[[Staging], Iterable[np.ndarray]]) -> Iterator[Array]:
        """Upload the blocks that `read` yields, each from within the buffer that it last asked for.

        A yielded array may be changed, and is valid until the next one is taken.
        """

    def free_bytes(self) -> int:
        """Return the memory that new arrays can take on the device."""

    def extend_checksum(self, before: Array, x: Array) -> Array:
        """Return the CRC32C of some bytes and then x's, given that of the first.

        Both hold one int32, which is 0 for no bytes.
        """

    def gather(self, x: Array, index: Array, out: Array) -> None:
        """Write ``x[:, index]`` into out, of x's dtype. The int64 index is within bounds."""

    def rescale(self, x: Array, slope: float, intercept: float, out: Array) -> None:
        """Write ``x * slope + intercept``, computed in float64, into float32 out."""

    def track_frames(
        self, x: Array, state: VoxelState, is_first: bool, zero_missing: bool
    ) -> Array:
        """Advance each series' state through the next float32 frames of a scan.

        If `zero_missing`, a value that is not finite is counted, and replaced by 0 in x. Return
        frames x 2 float64: each frame's sum, and the sum of its squared changes.
        """

    def widen_range(self, x: Array, rows: np.ndarray, low: Array, high: Array) -> None:
        """Widen each series' range [low, high] in place to hold x[rows]; all are float32.

        A value that is not finite widens the range to (-inf, inf).
        """

    def weighted_sums(self, x: Array, weights: Sparse, dtype: type) -> Array:
        """Return ``x @ weights.T`` as float32 or float64, summed in float64.

        x is float32 or float64. Series with no stored weight are never read. Rows of weights
        may be long (parcels) or short (smoothing kernels); an empty row gives 0.
        """

    def denoise(self, x: Array, denoisers: Sequence[Denoiser]) -> list[Array]:
        """Apply each denoiser to every series of x (float32 or float64); return float32.

        A constant series gives exact zeros. A NaN stays within its own series.
        """

    def despike(self, x: Array, basis: np.ndarray) -> Array:
        """Despike float32 series of 9 or more frames, about a curve of an orthonormal basis.

        With m and d the running median and MAD of 9 frames, a copy has m wherever |x - m| is over
        SPIKE_MADS median(d) > 0, and f is its fit. With s = (x - f) / (SIGMA_PER_MEDIAN median
        |x - f|), any |s| over SPIKE_KNEE becomes KNEE + REACH tanh((|s| - KNEE) / REACH). A series
        that is not all finite becomes NaN. The basis is float32, and spans the constant.
        """

    def eigenvariates(self, x: Array, starts: np.ndarray) -> tuple[Array, Array]:
        """Return each parcel's eigenvariate (frames x parcels) and explained share, float64.

        Parcel p is the finite float32 columns ``starts[p]:starts[p + 1]`` of x (int64 offsets).
        With X its n columns and v the leading right singular vector, summing to a positive
        number, the results are X v / sqrt(n) and |X v|^2 / |X|^2. They are NaN for a parcel
        that is empty, all zero, or has not converged. Every parcel starts from the first n
        values of `lanczos_start`.
        """

    def connectomes(self, series: Sequence[Array], kind: str) -> list[Array]:
        """Return a symmetric float64 matrix for each float32 or float64 frames x series array.

        kind is "covariance" (ddof 1), "correlation" (unit diagonal) or "fisherz" (zero
        diagonal). The row and column of a series that is not finite are NaN, diagonal
        included; so are those of a constant series, except that its covariance is 0.
        """

    def lag_matrices(
        self, x: Array, y: Array | None, search: LagSearch, peaks: bool
    ) -> tuple[Array, Array]:
        """Return the delays of each float32 series of x behind each of y, and their peaks.

        Both are float32; the second has no rows unless `peaks`. With y None, x stands for it, and
        the delays are exactly antisymmetric.
        """

    def lag_sums(self, x: Array, y: Array | None, search: LagSearch) -> tuple[Array, Array]:
        """Return float64 sums over the defined delays of each series of x, and of each of y.

        Their four rows are of the delays, ones, weighted delays, and weights tan^2(pi r / 2).
        A delay of y is the negative of x's. With y None, x stands for it.
        """

    def partial_correlations(
        self, series: Array, picks: np.ndarray, targets: np.ndarray, bases: np.ndarray
    ) -> Array:
        """Return a float64 partial correlation for each row (series, target, basis) of `picks`.

        Unlike all other arrays, these have time as their last axis: `series` is float32 series x
        frames, `targets` float64 targets x frames, and `bases` float64 bases x Q x frames. A
        basis's rows are orthonormal or zero, and a target has unit norm and is orthogonal to its
        basis. The result is NaN for a series that lies within its basis.
        """

    def shuffled_statistics(self, tile: ResidualTile, shuffles: Shuffles) -> Array:
        """Return float32 values x shuffles: t for one tested column, and else the root of F.

        Someone who meets the row of an absent person moves on, as that one does, until the row is
        a present person's. That permutes each value among those who have it. With u the product of
        the rows met and the residuals, and v = whitener @ u, F is ratio |v[-tested:]|^2 /
        (1 - |v|^2). A whitener is lower triangular, and makes the present rows orthonormal.
        """

    def standardised_edges(
        self, x: Array, chosen: Array, train: np.ndarray
    ) -> tuple[Array, Array, Array]:
        """Gather the folds x k `chosen` rows (int64) of edges x people, and standardise them twice.

        Each person is z-scored over a fold's edges. Then each edge gets a mean of 0 and an SD
        (ddof 1) of 1 among the fold's people in `train`, which is folds x people flags. Return
        folds x people x k, and the folds x k means and factors of the second step, all in the type
        of x. What does not vary becomes 0.
        """

    def edge_products(self, x: Array, chosen: Array, train: np.ndarray) -> Array:
        """Return folds x people x people float64 sums of products of the `standardised_edges`.

        A GPU holds all the folds' standardised edges at once; the CPU holds one fold's.
        """

    def fit_svr(
        self, kernel: Array, y: np.ndarray, c: float, epsilon: float
    ) -> tuple[np.ndarray, float]:
        """Return each sample's weight and the intercept, given a float64 kernel matrix."""

    def ranks(self, x: Array) -> Array:
        """Return the ranks within each row of finite float32 values, less their mean, as float32.

        Ties share their mean rank.
        """

    def squared_rank_sums(self, x: Array, groups: Sparse) -> Array:
        """Return, for each group of float32 series x frames, the float64 sum of its squared sums.

        The groups' values are not used.
        """

    def invert(self, matrix: Array) -> Array:
        """Return the inverse of a float64 matrix, or raise ``np.linalg.LinAlgError``."""
