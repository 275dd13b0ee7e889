"""From a run's paths to a Scan."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from gpufc.errors import InputError
from gpufc.io.atlases.atlas import own_regions
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.images import Image, open_image, read_frames
from gpufc.io.images.gifti import read_mesh
from gpufc.io.images.masks import read_mask, read_region
from gpufc.io.limits import TR_SECONDS
from gpufc.io.names import hemispheres
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import COMPANIONS, Run
from gpufc.io.tables.confound_tables import read_confounds
from gpufc.io.tables.delimited import read_table
from gpufc.io.tables.motion_files import read_motion
from gpufc.io.text import read_json
from gpufc.scan.data.anatomy import SURFACES, TISSUES, Anatomy
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.geometry import Regions
from gpufc.scan.data.parcellation import Parcellation


def open_run(run: Run, opener: Callable[[Run], Scan] | None = None) -> Scan:
    """Read and check all of a run but its values: from its files, or through `opener`."""
    if run.fault:
        raise InputError(run.fault)
    if run.tr is not None and not _plausible(run.tr):
        raise InputError(f"The TR given for {run.bold} is {run.tr:g}. Give it in {_range()}.")
    scan = (opener or _open_files)(run)
    tissues, meshes = dict(scan.anatomy.tissues), dict(scan.anatomy.meshes)
    for tissue in TISSUES:
        if spec := getattr(run, tissue):
            tissues[tissue] = cache(partial(read_region, spec, scan.geometry, run.space, run.bold))
    for structure, field in SURFACES.items():
        if path := getattr(run, field):
            meshes[structure] = partial(read_mesh, path, structure)
    atlas = partial(_registered, run, scan) if run.atlas else scan.atlas
    if atlas is None and isinstance(scan.geometry, Regions):
        atlas = partial(own_regions, scan.geometry)
    return replace(
        scan, anatomy=Anatomy(tissues, meshes), atlas=atlas, notes=(*run.notes, *scan.notes)
    )


def _open_files(run: Run) -> Scan:
    image = open_image(run.bold)
    _check_series(image)
    tr, notes = _repetition_time(run, image)
    companions = filter(None, (getattr(run, name) for name in COMPANIONS))
    return Scan(
        geometry=image.geometry,
        frames=image.frames,
        tr=tr,
        mask=read_mask(run.mask, image.geometry, image.path) if run.mask else None,
        confounds=_confounds(run, image),
        sources=(*hemispheres(run.bold), *companions, *dict(run.signals).values()),
        notes=(*image.notes, *notes),
        dtype=np.dtype(image.dtype.name),
        slope=image.slope,
        intercept=image.intercept,
        read=partial(read_frames, image),
    )


def _registered(run: Run, scan: Scan) -> Parcellation:
    """The user vouches for this atlas's space, whatever template its name still holds."""
    atlas = replace(load_atlas(f"own={run.atlas}", labels=run.atlas_labels), template=None)
    return atlas.on(scan.geometry, space=None, mask=scan.mask, scan=run.bold)


def _check_series(image: Image) -> None:
    if image.kind not in ("volume", "series"):
        raise InputError(
            f"{image.path} holds CIFTI {image.kind}, not a time series. Give a .dtseries.nii; "
            "`wb_command -cifti-change-mapping` makes one from maps that are frames."
        )
    if image.frames == 1:
        what = "is a 3-D image" if image.kind == "volume" else "has one frame"
        raise InputError(f"{image.path} {what}, not a time series. Give the whole BOLD run.")


def _confounds(run: Run, image: Image) -> Confounds | None:
    """Join a run's files. A motion file wins over the motion columns of a table."""
    table = read_confounds(run.confounds) if run.confounds else Confounds("", {})
    files = {
        path: {name: read_table(path, header=None).matrix()[:, 0]} for name, path in run.signals
    }
    if run.confounds:
        files[run.confounds] = dict(table.columns)
    if run.motion:
        files[run.motion] = read_motion(run.motion, run.motion_format)
    for path, columns in files.items():
        if (rows := len(next(iter(columns.values())))) != image.frames:
            raise InputError(
                f"{path} has {rows} rows, and {image.path} has {image.frames} frames. "
                "Give the run's own confounds; if frames were cut from it, cut the same rows."
            )
    joined = {name: column for columns in files.values() for name, column in columns.items()}
    return Confounds(" with ".join(files), joined, table.components) if files else None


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
