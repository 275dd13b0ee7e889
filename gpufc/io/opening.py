"""From a run's paths to a Scan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import numpy as np

from gpufc.errors import InputError
from gpufc.io.atlases.atlas import own_regions
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.images import Image, open_image, read_frames
from gpufc.io.images.frames import read_series, time_runs_fastest
from gpufc.io.images.gifti import read_mesh
from gpufc.io.images.inflating import inflated, is_compressed
from gpufc.io.images.masks import read_mask, read_region
from gpufc.io.names import image_files
from gpufc.io.opened_scan import Reader, Scan
from gpufc.io.runs import COMPANIONS, Run
from gpufc.io.tables.confound_tables import read_confounds
from gpufc.io.tables.delimited import read_table
from gpufc.io.tables.motion_files import read_motion
from gpufc.io.timing import check_given_tr, repetition_time
from gpufc.scan.data.anatomy import SURFACES, TISSUES, Anatomy
from gpufc.scan.data.confounds import UNITS_AS_STATED, Confounds
from gpufc.scan.data.geometry import Regions
from gpufc.scan.data.parcellation import Parcellation


def open_run(run: Run, opener: Callable[[Run], Scan] | None = None) -> Scan:
    """Read and check all of a run but its values: from its files, or through `opener`."""
    if run.fault:
        raise InputError(run.fault)
    check_given_tr(run)
    scan = (opener or _open_files)(run)
    if scan.confounds and UNITS_AS_STATED in scan.notes:
        scan = replace(scan, confounds=replace(scan.confounds, units_vouched=True))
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
    tr, notes = repetition_time(run, image)
    confounds = _confounds(run, image)
    companions = filter(None, (getattr(run, name) for name in COMPANIONS))
    mask = read_mask(run.mask, image.geometry, image.path, notes) if run.mask else None
    return Scan(
        geometry=image.geometry,
        frames=image.frames,
        tr=tr,
        mask=mask,
        confounds=confounds,
        sources=(
            *dict.fromkeys((run.bold, *image_files(run.bold))),
            *companions,
            *dict(run.signals).values(),
        ),
        notes=(*image.notes, *notes, *(confounds.notes if confounds else ())),
        dtype=np.dtype(image.dtype.name),
        slope=image.slope,
        intercept=image.intercept,
        read=partial(read_frames, image),
        read_series=partial(read_series, image) if time_runs_fastest(image) else None,
        inflate=partial(_inflated, image) if is_compressed(image) else None,
    )


@contextmanager
def _inflated(image: Image, memory_bytes: int) -> Iterator[Reader | None]:
    with inflated(image, memory_bytes) as whole:
        yield None if whole is None else partial(read_frames, whole)


def _registered(run: Run, scan: Scan) -> Parcellation:
    """The user vouches for this atlas's space, whatever template its name still holds."""
    atlas = replace(load_atlas(f"own={run.atlas}", labels=run.atlas_labels), template=None)
    placed = atlas.on(scan.geometry, space=None, mask=scan.mask, scan=run.bold)
    return replace(placed, notes=atlas.notes_on(placed, scan.mask))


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
    if run.extra_confounds:  # the run's own table wins, where both have a column
        files[run.extra_confounds] = dict(read_confounds(run.extra_confounds).columns)
    if run.confounds:
        files[run.confounds] = dict(table.columns)
    notes = list(table.notes)
    if run.motion:
        notes = []  # the table's are about motion that is not used
        files[run.motion] = read_motion(run.motion, run.motion_format, notes)
    for path, columns in files.items():
        if (rows := len(next(iter(columns.values())))) != image.frames:
            raise InputError(
                f"{path} has {rows} rows, and {image.path} has {image.frames} frames. "
                "Give the run's own confounds; if frames were cut from it, cut the same rows."
            )
    joined: dict[str, np.ndarray] = {}
    for path, columns in files.items():
        for name, column in columns.items():
            if path == run.confounds and name in joined and np.isnan(column).all():
                notes.append(f"The confounds column '{name}' is all n/a, so its own file is used.")
            else:
                joined[name] = column
    if not files:
        return None
    return Confounds(" with ".join(files), joined, table.components, tuple(notes))
