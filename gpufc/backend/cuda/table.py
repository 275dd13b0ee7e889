"""Every kernel: its file, its arguments in order, and the instantiations that are compiled."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from gpufc.backend.interface import LANCZOS_STEPS, MAX_SECTIONS

OPTIONS = ("--std=c++17",)
FILTER_CAPACITIES = (2, 5, MAX_SECTIONS)  # sections; a smaller capacity takes fewer registers
LAG_SPANS = (7, 15)  # lags in one sweep: all of a 4 s limit at a TR of 2 s, and of 0.72 s
SORT_CAPACITIES = (2048, 8192)  # values of a row; a smaller capacity takes less shared memory

_FLOATS = ("float", "double")
_LAGS = (
    "float* x, float* y, i64 frames, i64 nx, i64 ny, i64 top, int same, float* shares, int half, "
    "float tr, float max_lag"
)


@dataclass(frozen=True)
class Kernel:
    """A ``__global__`` function. Each combination of its template's values is compiled."""

    name: str
    file: str
    signature: str  # as in the source, less const and __restrict__
    template: Mapping[str, tuple[str | int, ...]] = field(default_factory=dict)

    @property
    def arguments(self) -> dict[str, str]:
        """Each argument's C type, by name."""
        return {name: ctype for ctype, name in map(str.split, self.signature.split(","))}

    @property
    def instantiations(self) -> list[str]:
        return [self.instantiation(*values) for values in product(*self.template.values())]

    def instantiation(self, *values: str | int) -> str:
        return f"{self.name}<{', '.join(map(str, values))}>" if values else self.name


_ALL = (
    Kernel(
        "extend_checksum", "checksum.cu", "u8* bytes, i64 n, int* powers, int* before, int* out"
    ),
    Kernel(
        "widen_range",
        "range.cu",
        "float* x, i64 series, i64* rows, i64 n_rows, float* low, float* high",
    ),
    Kernel(
        "track_frames",
        "track.cu",
        "float* x, i64 frames, i64 series, int is_first, int zero_missing, float* last, "
        "int* changes, int* missing, float* squares",
    ),
    Kernel(
        "weighted_sums",
        "weighted_sums.cu",
        "T* x, i64 frames, i64 series, i64* starts, int* columns, double* values, i64 rows, "
        "int team, Out* out",
        {"T": _FLOATS, "Out": _FLOATS},
    ),
    Kernel(
        "fill_gaps",
        "fill_gaps.cu",
        "T* x, i64 series, i64 left, i64* plans, i64* indices, double* reals, double* work, "
        "i64 width",
        {"T": _FLOATS},
    ),
    Kernel(
        "fit_betas",
        "regress.cu",
        "double* work, i64 width, i64* plans, double* reals, int after, double* betas",
    ),
    Kernel(
        "remove_fit",
        "regress.cu",
        "double* work, i64 width, i64* plans, double* reals, double* betas",
    ),
    Kernel(
        "store_residuals",
        "regress.cu",
        "double* work, i64 width, i64* plans, i64* indices, double* reals, double* betas, "
        "float* out, i64 series, i64 left",
    ),
    Kernel(
        "zero_phase",
        "filter.cu",
        "double* work, i64 width, i64* plans, double* reals",
        {"MOST": FILTER_CAPACITIES},
    ),
    Kernel(
        "eigenvariates",
        "eigenvariates.cu",
        "float* x, float* transposed, i64 frames, i64 series, i64* starts, double* start_vector, "
        "double tolerance, int steps, int restarts, double* bases, double* out, double* explained",
        {"MOST_STEPS": (LANCZOS_STEPS,)},
    ),
    Kernel(
        "standardise",
        "connectome.cu",
        "T* x, i64 frames, i64 series, int kind, double* z, int* undefined",
        {"T": _FLOATS},
    ),
    Kernel(
        "finish_connectome",
        "connectome.cu",
        "double* matrix, i64 series, int* undefined, int kind, double max_r",
    ),
    Kernel(
        "clip_spikes",
        "despike.cu",
        "float* x, i64 frames, i64 series, float most_mads, float* work, float* clipped, "
        "float* origins",
    ),
    Kernel(
        "squash_spikes",
        "despike.cu",
        "float* x, i64 frames, i64 series, float* origins, float sigma_per_median, float knee, "
        "float reach, float* fit",
    ),
    Kernel(
        "squared_rank_sums",
        "concordance.cu",
        "float* ranks, i64 frames, i64* starts, int* members, double* out",
    ),
    Kernel(
        "shuffled_statistics",
        "shuffled.cu",
        "float* products, i64 values, i64 rank, i64 shuffles, i64 tested, float* residuals, "
        "i64 people, int* patterns, u8* absent, float* whiteners, float* ratios, float* basis, "
        "int* moves, int* origins, int is_moved, float least_left, float* out",
    ),
    Kernel(
        "sort_rows", "ranks.cu", "float* x, i64 n, float* ordered", {"CAPACITY": SORT_CAPACITIES}
    ),
    Kernel("centred_ranks", "ranks.cu", "float* x, float* ordered, i64 rows, i64 n, float* out"),
    Kernel(
        "lag_matrices",
        "lags.cu",
        f"{_LAGS}, float* delays, float* peaks, int with_peaks",
        {"SPAN": LAG_SPANS},
    ),
    Kernel(
        "lag_sums",
        "lags.cu",
        f"{_LAGS}, float same_r, float* of_rows, float* of_columns",
        {"SPAN": LAG_SPANS},
    ),
    Kernel(
        "partial_correlations",
        "partial.cu",
        "float* series, i64 frames, i64* picks, i64 count, double* targets, double* bases, i64 "
        "rank, double* out",
    ),
)
KERNELS = {kernel.name: kernel for kernel in _ALL}


def instantiations(file: str) -> list[str]:
    """Return the name expression of everything that is compiled from a file."""
    return [name for kernel in _ALL if kernel.file == file for name in kernel.instantiations]


def folder() -> Path:
    """Return where the sources are: beside this module in a wheel, and else in the checkout."""
    here = Path(__file__).resolve().parent
    return here / "kernels" if (here / "kernels").is_dir() else here.parents[2] / "kernels"


def source(file: str) -> str:
    """Return the whole text that is compiled for a file, with its own line numbers."""
    common = (folder() / "common.cuh").read_text("utf-8")
    code = (folder() / file).read_text("utf-8")
    return f'{common}\n#line 1 "{file}"\n{code}'
