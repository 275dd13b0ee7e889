"""From a run's paths to a Scan."""

import math
from functools import partial

import numpy as np

from gpufc.errors import InputError
from gpufc.io.images import Image, open_image, read_frames, read_values
from gpufc.io.images.matching import describe, nearest_voxels, same_grayordinates, same_voxels
from gpufc.io.limits import TR_SECONDS
from gpufc.io.run import Run
from gpufc.io.scan import Scan
from gpufc.scan.confounds import Confounds
from gpufc.scan.geometry import Grayordinates, Grid


def open_scan(run: Run) -> Scan:
    """Read and check all of a run but its values."""
    if run.tr is not None and not _plausible(run.tr):
        raise InputError(f"The TR given for {run.bold} is {run.tr:g}. Give it in {_range()}.")
    if run.stored:
        from gpufc.io.scan_store import open_stored

        return open_stored(run)
    image = open_image(run.bold)
    _check_series(image)
    tr, notes = _repetition_time(run, image)
    return Scan(
        geometry=image.geometry,
        frames=image.frames,
        tr=tr,
        mask=read_mask(run.mask, image) if run.mask else None,
        confounds=_confounds(run.confounds, image) if run.confounds else None,
        sources=tuple(path for path in (run.bold, run.mask, run.confounds) if path),
        notes=(*image.notes, *notes),
        dtype=np.dtype(image.dtype.name),
        slope=image.slope,
        intercept=image.intercept,
        read=partial(read_frames, image),
    )


def _check_series(image: Image) -> None:
    if image.kind not in ("volume", "series"):
        raise InputError(
            f"{image.path} holds CIFTI {image.kind}, not a time series. Give a .dtseries.nii; "
            "`wb_command -cifti-change-mapping` makes one from maps that are frames."
        )
    if image.frames == 1:
        what = "is a 3-D image" if image.kind == "volume" else "has one frame"
        raise InputError(f"{image.path} {what}, not a time series. Give the whole BOLD run.")


def read_mask(path: str, scan: Image) -> np.ndarray:
    """Return the ascending elements of a scan at which a mask is above zero."""
    image = open_image(path)
    if image.frames != 1:
        raise InputError(f"{path} has {image.frames} frames. Give a mask with one.")
    inside, source, target = read_values(image)[0] > 0, image.geometry, scan.geometry
    if isinstance(source, Grid) and isinstance(target, Grid):
        if not same_voxels(source, target):
            raise InputError(
                f"The mask {path} is not on the grid of {scan.path}: it has {describe(source)}, "
                f"and the run has {describe(target)}. Give the run's own mask, or resample this "
                "one, for example with `antsApplyTransforms -n NearestNeighbor`."
            )
        if not np.array_equal(source.affine, target.affine):
            inside = inside[nearest_voxels(source, target)]
    elif isinstance(source, Grayordinates) and isinstance(target, Grayordinates):
        found = same_grayordinates(source, target, inside, (path, scan.path))
        inside = inside[found] & (found >= 0)
    else:
        raise InputError(
            f"Of the mask {path} and the run {scan.path}, one is a volume and one is CIFTI. "
            "Give a mask of the run's form, or none."
        )
    if not inside.any():
        raise InputError(
            f"The mask {path} is empty: none of the run's voxels is above 0 in it. "
            "Check the step that made it, or give another."
        )
    return np.flatnonzero(inside).astype(np.int64, copy=False)


def _confounds(path: str, image: Image) -> Confounds:
    from gpufc.io.confounds import read_confounds

    confounds = read_confounds(path)
    for column in confounds.columns.values():
        if len(column) != image.frames:
            raise InputError(
                f"{path} has {len(column)} rows, and {image.path} has {image.frames} frames. "
                "Give the run's own confounds; if frames were cut from it, cut the same rows."
            )
    return confounds


def _plausible(tr: float) -> bool:
    return TR_SECONDS[0] <= tr <= TR_SECONDS[1]


def _range() -> str:
    return f"seconds, from {TR_SECONDS[0]:g} to {TR_SECONDS[1]:g}"


def _repetition_time(run: Run, image: Image) -> tuple[float | None, list[str]]:
    """Return the TR of the first to state one: the user, the sidecars, the header."""
    stated = [] if run.tr is None else [(float(run.tr), "the TR that was given")]
    stated += _sidecar_tr(run)
    if stated:
        (tr, winner), *others = stated
        if image.tr is not None:
            others.append((image.tr, "the header"))
        notes = [
            f"The TR is {tr:g} s, from {winner}, although {source} says {other:g} s."
            for other, source in others
            if not math.isclose(other, tr, rel_tol=1e-4)
        ]
        if image.tr is None and run.tr is None:
            notes.append(f"The TR is {tr:g} s, from {winner}; the header states none.")
        return tr, notes
    if image.tr is None:
        return None, []
    if not _plausible(image.tr):
        return None, [f"The header's TR, {image.tr:g}, cannot be in seconds, and is not used."]
    if not image.tr_has_unit:
        return image.tr, [f"The header's TR, {image.tr:g}, has no unit, and is taken as seconds."]
    return image.tr, []


def _sidecar_tr(run: Run) -> list[tuple[float, str]]:
    from gpufc.io.text import read_json

    for path in run.sidecars:
        if (value := read_json(path).get("RepetitionTime")) is None:
            continue
        try:
            tr = float(str(value))
        except ValueError:
            tr = math.nan
        if run.tr is None and not _plausible(tr):
            raise InputError(
                f"{path} gives the RepetitionTime {value!r}, which must be in {_range()}. "
                "Correct it, or give --tr."
            )
        return [(tr, path)]
    return []
