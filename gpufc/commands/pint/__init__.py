"""`gpufc pint`: personalised ROIs and their connectomes."""

from dataclasses import asdict
from itertools import product
from typing import Annotated, Unpack

from gpufc.commands.common import options as shared
from gpufc.commands.common.connectome_files import (
    REGIONAL_ARRAYS,
)
from gpufc.commands.common.declaration import ResultArray, command
from gpufc.commands.common.inputs import ScanRequest
from gpufc.commands.common.options import ScanOptions, as_list, as_numbers
from gpufc.commands.common.parameters import Option
from gpufc.commands.pint.group_results import PintGroup
from gpufc.commands.pint.search import PERSONAL, TEMPLATE, PintAnalysis
from gpufc.engine.analysis import (
    PlanItem,
    Variant,
)
from gpufc.engine.naming import atlas_holders, free_name
from gpufc.engine.resuming import settings_digest
from gpufc.engine.summary import Summary
from gpufc.errors import InputError
from gpufc.io.atlases.pint_templates import read_template
from gpufc.io.layouts import choose_spaces
from gpufc.io.strategy_files import load_strategies
from gpufc.scan.measures.personalisation import (
    PintSettings,
)
from gpufc.store.results.entries import EntryKey, Origin, digest

_PUBLISHED = PintSettings()


def _radius(meaning: str) -> Option:
    return Option(f"{meaning}, in mm.", "MM")


@command(
    arrays={
        **REGIONAL_ARRAYS,
        **dict.fromkeys(("displacement_mm", "heterogeneity"), ResultArray("nodes", testable=True)),
        **dict.fromkeys(("network_means", "search", "elements"), ResultArray()),
        "vertex": ResultArray("nodes"),
        "rois": ResultArray("map"),
    },
    title="PINT",
    settings=("Pint",),
    methods="ROIs were personalised with PINT (Dickie et al. 2018).",
    references={"Dickie et al. 2018": "Biological Psychiatry 84, 278-286"},
)
def pint(
    input: shared.Input,
    out: shared.Out,
    *,
    template: Annotated[
        shared.TableLike | None,
        Option("A table of vertices to start from; by default, the 80 published.", "TABLE"),
    ] = None,
    sampling_mm: Annotated[shared.Numbers, _radius("An ROI's radius")] = _PUBLISHED.sampling_mm,
    search_mm: Annotated[shared.Numbers, _radius("The longest single move")] = _PUBLISHED.search_mm,
    padding_mm: Annotated[
        shared.Numbers, _radius("The distance kept between ROIs")
    ] = _PUBLISHED.padding_mm,
    search_fwhm_mm: Annotated[
        shared.Numbers, _radius("Smoothing for the search alone")
    ] = _PUBLISHED.search_fwhm_mm,
    correlation: Annotated[
        shared.Names, Option("What the search maximises: partial or full correlation.", "NAME")
    ] = _PUBLISHED.correlation,
    denoise: shared.Denoise = shared.DEFAULT_STRATEGY,
    tables: shared.Tables = True,
    device: shared.Device = shared.DEFAULT_DEVICE,
    **options: Unpack[ScanOptions],
) -> Summary:
    """Personalise the ROIs of a template, and compute their connectomes, as ``gpufc pint`` does.

    Every combination of the settings comes from one read. The results are the atlases
    pintTemplate and pintPersonal.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    Summary
        How many runs finished, were excluded and failed. A bad run raises nothing.

    Examples
    --------
    >>> import gpufc
    >>> import nibabel as nib, numpy as np, pandas as pd
    >>> from scipy.spatial import ConvexHull

    Simulate two spherical hemispheres of 200 vertices, and a scan of noise on them.

    >>> rng = np.random.default_rng(0)
    >>> points = rng.normal(size=(200, 3))
    >>> points *= 15 / np.linalg.norm(points, axis=1, keepdims=True)
    >>> triangles = nib.gifti.GiftiDataArray(np.int32(ConvexHull(points).simplices), "triangle")
    >>> for side, x in (("L", -20), ("R", 20)):
    ...     corners = nib.gifti.GiftiDataArray(np.float32(points + [x, 0, 0]), "pointset")
    ...     nib.GiftiImage(darrays=[corners, triangles]).to_filename(f"{side}.surf.gii")
    >>> cortex = nib.cifti2.BrainModelAxis.from_surface
    >>> vertices = cortex(range(200), 200, "CortexLeft") + cortex(range(200), 200, "CortexRight")
    >>> axes = nib.cifti2.SeriesAxis(0, 2.0, 100), vertices
    >>> scan = nib.Cifti2Image(rng.normal(size=(100, 400)), axes)
    >>> rois = pd.DataFrame({"network": "A", "hemi": ["L", "R"], "vertex": 0})
    >>> surfaces = {"left_surface": "L.surf.gii", "right_surface": "R.surf.gii"}
    >>> gpufc.pint(scan, "pint", template=rois, denoise="baseline", **surfaces).ok
    1
    >>> gpufc.open_results("pint").array("sub-scan", "displacement_mm").shape
    (2,)
    """
    radii = map(as_numbers, (sampling_mm, search_mm, padding_mm, search_fwhm_mm))
    grid: list[list] = [*radii, as_list(correlation)]
    searches = [PintSettings(*values) for values in product(*grid)]
    start = read_template(None if template is None else str(template))
    strategies, request = load_strategies(denoise), ScanRequest(input, out, device, **options)
    analysis, variants = PintAnalysis(tables, start), []
    content = asdict(start) | {"source": ""}
    origin = Origin(TEMPLATE, start.source, digest(content))
    holders = atlas_holders(
        request.store, origin, lambda e: e.parcels in (None, digest(start.parcels))
    )
    mark = free_name(origin, holders, f"So is {PERSONAL}.").removeprefix(TEMPLATE)
    for strategy, search, atlas in product(strategies, searches, (TEMPLATE, PERSONAL)):
        key = EntryKey("pint", atlas + mark, strategy.name + search.suffix)
        settings = settings_digest(strategy, search, content)
        variants.append(Variant(analysis, key, strategy, settings, search, strategy, origin))
    if not any(run.form == "surface" for run in request.runs):
        raise InputError(
            f"PINT works on the surface, and runs such as {request.runs[0].bold} are not. Give "
            "a .dtseries.nii or a GIFTI pair; fMRIPrep writes the first with --cifti-output."
        )
    runs = choose_spaces(
        request.runs, form="surface", what="PINT's input", mesh_size=start.mesh_size
    )
    return request.run("pint", [PlanItem(variants, runs)], PintGroup(start, runs, mark))
