"""Fitting a strategy to one run: its frames, its regressors and its denoiser."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np

from gpufc.errors import Excluded, InputError, join_some
from gpufc.scan.data.confounds import MOTION, Confounds
from gpufc.scan.data.means import BRAIN, ScanSignals
from gpufc.scan.denoising import head_motion, regressors
from gpufc.scan.denoising.censoring import FrameSelection, above_fd, choose_window, select_frames
from gpufc.scan.denoising.design import DenoisingDesign, design_denoiser, need_tr, spline_weights
from gpufc.scan.denoising.filters import usable_band
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.denoising.tissues import signals_to_measure, tissue_signal

# The keys that act on values alone, and on no choice of frames.
_OF_VALUES = {
    *("regressors", "global_from", "detrend", "high_pass", "low_pass", "filter_order"),
    *("padding", "order", "fwhm_mm", "scale_to", "join_runs", "despike", "min_coverage"),
}
_DVARS_SCALE = 10_000


@dataclass(frozen=True, eq=False)
class FittedStrategy:
    """All that is needed to denoise any series of one run by one strategy."""

    strategy: Strategy
    selection: FrameSelection
    design: DenoisingDesign
    regressors: tuple[str, ...]  # those really used
    scale: float  # multiplies the denoised series
    notes: tuple[str, ...]
    motion: np.ndarray  # frames x 6, as FD saw them; no columns where the run has none
    columns: dict[str, np.ndarray]  # of the design, over all frames, before any filter
    tr: float | None

    def unfiltered(self) -> "FittedStrategy":
        """Return the same fit without its band-pass."""
        strategy = replace(self.strategy, high_pass=None, low_pass=None)
        window, keep = self.selection.window, self.selection.keep
        matrix = np.transpose([*self.columns.values()]).reshape(len(keep), len(self.columns))
        design = design_denoiser(strategy, self.tr, matrix[window], keep[window], window.start)
        return replace(self, strategy=strategy, design=design)


def filtered_bands(strategy: Strategy, tr: float | None) -> dict[str, list[float | None]]:
    """Return what the filters really keep (Hz) and remove (breaths a minute), for a sidecar."""
    bands: dict[str, list[float | None]] = {}
    if tr and (strategy.high_pass or strategy.low_pass):
        band, _ = usable_band(strategy.high_pass, strategy.low_pass, tr)
        bands["PassBand"] = [band.low and strategy.high_pass, band.high and strategy.low_pass]
    if tr and strategy.motion_filter:
        bands["MotionStopBand"] = [*head_motion.removed_band(strategy.motion_filter, tr)]
    return bands


@lru_cache(4096)
def selection_settings(strategy: Strategy) -> tuple[object, ...]:
    """Return the settings that decide which frames a strategy keeps."""
    return tuple(value for key, value in strategy.settings().items() if key not in _OF_VALUES)


def _selects_by_fd(strategy: Strategy) -> bool:
    return bool(strategy.fd_threshold or strategy.max_mean_fd or strategy.best_seconds)


class StrategyFitter:
    """Fits one strategy to one run. `selection` is known even where the run is excluded."""

    def __init__(
        self, strategy: Strategy, signals: ScanSignals, confounds: Confounds, tr: float | None
    ) -> None:
        self.strategy = strategy
        self.signals = signals
        self.confounds = confounds.without_empty()
        self.tr = tr
        self._measured, self._notes = signals_to_measure(
            strategy, confounds, signals.form, signals.tissues
        )

    def for_strategy(self, strategy: Strategy) -> "StrategyFitter":
        """Return the run's fitter of another strategy, with what this one already knows of it."""
        other = StrategyFitter(strategy, self.signals, self.confounds, self.tr)
        if selection_settings(strategy) == selection_settings(self.strategy):
            known = vars(self).keys() & {"selection", "_motion", "_doubt"}
            vars(other).update({name: vars(self)[name] for name in known})
        return other

    @cached_property
    def selection(self) -> FrameSelection:
        strategy = self.strategy
        fd = self._fd()
        if _selects_by_fd(strategy):
            self._check_units()
        dropped = self._dropped()
        window = choose_window(strategy, self.tr, fd, dropped)
        above = above_fd(strategy, fd)
        if "interpolated_frame" in self.confounds.columns:
            above |= self._column("interpolated_frame") > 0
        if strategy.std_dvars_threshold:
            above |= self._column("std_dvars") > strategy.std_dvars_threshold
        if strategy.dvars_threshold:
            keep = select_frames(strategy, self.tr, fd, window, above).keep
            if keep.sum() > 1:
                change = dvars(self.signals, keep)
                centred = change - np.nanmedian(change[max(window.start, 1) : window.stop])
                above[1:] |= ~(centred[1:] <= strategy.dvars_threshold)  # NaN is flagged too
        return replace(select_frames(strategy, self.tr, fd, window, above), dropped=dropped)

    def fit(self) -> FittedStrategy:
        selection = self.selection
        window = selection.window
        if selection.exclusion:
            raise Excluded(selection.exclusion)
        names, notes = regressors.column_names(self.strategy.regressors, self.confounds)
        bases = dict.fromkeys(map(regressors.base_of, names))
        if bases.keys() & MOTION[3:]:
            self._check_units()
        signal: Callable[[str], np.ndarray] = cache(self._signal)
        matrix = np.empty((self.signals.frames, len(names)))
        for j, name in enumerate(names):
            base = regressors.base_of(name)
            has_base = base in self.confounds.columns or base in self._measured
            if not has_base and name in self.confounds.columns:
                matrix[:, j] = self._column(name)
            else:
                matrix[:, j] = regressors.expand(name, signal)
        design = design_denoiser(
            self.strategy, self.tr, matrix[window], selection.keep[window], window.start
        )
        _require_usable(self.signals, selection.keep)
        scale = 1.0
        if self.strategy.scale_to:
            scale = self.strategy.scale_to / _global_mean(self.signals, selection.keep)
        used = tuple(name for name, varies in zip(names, design.used, strict=True) if varies)
        notes += [*self._notes, *self._constant(bases), *self._motion_notes(), *design.notes]
        # The property is cached only where the run has motion parameters, and raises elsewhere.
        motion = vars(self).get("_motion", matrix[:, :0])
        columns = dict(zip(names, matrix.T, strict=True))
        return FittedStrategy(
            self.strategy, selection, design, used, scale, tuple(notes), motion, columns, self.tr
        )

    @cached_property
    def _doubt(self) -> str | None:
        columns = self.confounds.columns
        if self.confounds.units_vouched or not all(name in columns for name in MOTION):
            return None
        motion = np.column_stack([columns[name] for name in MOTION])
        return head_motion.doubt_about_units(motion, self.strategy.head_radius_mm)

    def _check_units(self) -> None:
        if self._doubt:
            raise InputError(
                f"The rotations in {self.confounds.source} {self._doubt}. Check the motion format "
                "(fsl and spm are in radians, afni and hcp in degrees), or state the units in the "
                "columns' names, as in trans_x_mm and rot_x_deg or rot_x_rad."
            )

    def _motion_notes(self) -> Iterator[str]:
        if self._doubt:
            yield (
                f"The rotations {self._doubt}, so the FD that is reported is probably wrong. Check "
                "the motion format, or state the units in the columns' names, as in rot_x_deg."
            )
        if self.tr and (
            note := head_motion.describe_aliasing(self.strategy.motion_filter, self.tr)
        ):
            yield note

    def _constant(self, bases: Iterable[str]) -> Iterator[str]:
        from_table = (name for name in bases if name not in self._measured)
        if names := list(filter(self.confounds.is_constant, from_table)):
            yield f"Confounds columns that are constant remove nothing: {join_some(names, 6)}."

    def _column(self, name: str) -> np.ndarray:
        return regressors.table_column(self.confounds, name)

    def _signal(self, name: str) -> np.ndarray:
        if name in MOTION and self.strategy.motion_filter:
            return self._motion[:, MOTION.index(name)]
        if name not in self._measured:
            return self._column(name)
        keep = self.selection.keep
        _require_usable(self.signals, keep)
        signal = tissue_signal(self.signals, self._measured[name], keep)
        # A difference reaches back a frame, and that frame's BOLD values may be censored.
        kept, gaps = np.flatnonzero(keep), np.flatnonzero(~keep)
        signal[gaps] = spline_weights(kept, gaps) @ signal[kept]
        return signal

    @cached_property
    def _motion(self) -> np.ndarray:
        parameters = np.column_stack([self._column(name) for name in MOTION])
        if breaths := self.strategy.motion_filter:
            return head_motion.filter_motion(parameters, breaths, need_tr(self.tr, "motion_filter"))
        return parameters

    def _fd(self) -> np.ndarray:
        strategy = self.strategy
        columns = self.confounds.columns
        like_fmriprep = (
            strategy.head_radius_mm == 50
            and not strategy.detrend_motion
            and not strategy.motion_filter
        )
        try:
            if like_fmriprep and "framewise_displacement" in columns and MOTION[0] not in columns:
                return self._column("framewise_displacement")
            return head_motion.displacement(
                self._motion, strategy.head_radius_mm, strategy.detrend_motion
            )
        except InputError:
            if _selects_by_fd(strategy) or strategy.motion_filter:
                raise
            return np.full(self.signals.frames, np.nan)  # only reported, and so reported as n/a

    def _dropped(self) -> int:
        if isinstance(self.strategy.drop_frames, int):
            return self.strategy.drop_frames
        last_frames = [
            np.flatnonzero(values > 0).max(initial=-1)
            for name, values in self.confounds.columns.items()
            if name.startswith("non_steady_state_outlier")
        ]
        return int(max(last_frames, default=-1)) + 1


def dvars(signals: ScanSignals, keep: np.ndarray) -> np.ndarray:
    """Return the spatial RMS of each frame's change (0 first), at a global mean of 10,000."""
    global_mean = _global_mean(signals, keep)
    return np.sqrt(signals.means(BRAIN, keep).mean_square_change(keep)) * _DVARS_SCALE / global_mean


def _require_usable(signals: ScanSignals, keep: np.ndarray) -> None:
    if not signals.has_usable(keep):
        tissue_signal(signals, BRAIN, keep)  # which says why, if there is really none


def _global_mean(signals: ScanSignals, keep: np.ndarray) -> float:
    signal = tissue_signal(signals, BRAIN, keep)[keep]
    if not signal.mean() > 3 * signal.std():
        raise InputError(
            f"The scan's global mean is {signal.mean():.3g}, so it has been centred and cannot be "
            "scaled. Use the scan as preprocessed, or a strategy without scale_to and "
            "dvars_threshold."
        )
    return float(signal.mean())
