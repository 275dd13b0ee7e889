"""`gpufc run`: regional series and connectomes."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Annotated, Unpack

from gpufc.commands.common import options as shared
from gpufc.commands.common.atlas_choice import choose_atlases
from gpufc.commands.common.connectome_files import REGIONAL_ARRAYS
from gpufc.commands.common.declaration import ResultArray, command
from gpufc.commands.common.denoised_scan import DenoisedScan, ScanForm
from gpufc.commands.common.inputs import ScanRequest
from gpufc.commands.common.local_maps import MEASURES, local_plan
from gpufc.commands.common.map_files import runs_of_atlases
from gpufc.commands.common.options import ScanOptions, checked_width, choices
from gpufc.commands.common.parameters import Option
from gpufc.commands.run.connectivity import Connectivity
from gpufc.engine.analysis import (
    ParcelOptions,
    PlanItem,
    Variant,
)
from gpufc.engine.resuming import settings_digest
from gpufc.engine.summary import Summary
from gpufc.errors import InputError, join_some
from gpufc.io.strategy_files import load_strategies
from gpufc.report.methods import in_words
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.measures.connectomes import KINDS
from gpufc.scan.measures.regions import AGGREGATES, LEVELS
from gpufc.store.results.entries import EntryKey
from gpufc.store.results.sets import ResultSet

_KIND_WORDS = {
    "fisherz": "Fisher-transformed Pearson correlations",
    "correlation": "Pearson correlations",
    "partial": "partial correlations from a shrunk covariance (Ledoit and Wolf 2004)",
    "covariance": "covariances",
    "shrunk": "correlations from a shrunk covariance (Ledoit and Wolf 2004)",
    "precision": "inverses of a shrunk covariance (Ledoit and Wolf 2004)",
}
_AGGREGATE_WORDS = {"mean": "the mean", "eigen": "the first eigenvariate (Friston et al. 2006)"}


def _methods(sets: Sequence[ResultSet]) -> Iterator[str]:
    if not (regional := [each for each in sets if "Aggregate" in each.info]):
        return
    sizes = {each.atlas: each.first.arrays["series"][1][1] for each in regional}
    atlases = join_some((f"{name} ({size} parcels)" for name, size in sizes.items()), 20)
    reductions = dict.fromkeys(
        f"{_AGGREGATE_WORDS[each.info['Aggregate']]}, "
        f"{'after' if each.info['Level'] == 'voxel' else 'before'} denoising"
        for each in regional
    )
    kinds = [words for kind, words in _KIND_WORDS.items() if any(s.has(kind) for s in regional)]
    yield f"Regional series were taken from {atlases} as {'; or as '.join(reductions)}."
    shares = {each.info["Strategy"].get("min_coverage", 0.5) for each in regional}
    least = " or ".join("half" if share == 0.5 else f"{share:.0%}" for share in sorted(shares))
    yield f"Parcels with under {least} of their voxels usable were left undefined."
    yield f"Connectomes were {in_words(kinds)}."


@command(
    arrays={
        **REGIONAL_ARRAYS,
        **dict.fromkeys(KINDS, ResultArray("connectome", testable=True)),
        **dict.fromkeys(("mean_slices", "label_slices"), ResultArray()),
        "variance_explained": ResultArray("nodes"),
    },
    methods=_methods,
    references={
        "Friston et al. 2006": "NeuroImage 30, 1077-1087",
        "Ledoit and Wolf 2004": "Journal of Multivariate Analysis 88, 365-411",
    },
)
def run(
    input: shared.Input,
    out: shared.Out,
    *,
    atlas: shared.Atlas = None,
    atlas_labels: shared.AtlasLabels = None,
    atlas_dataset: shared.AtlasDatasets = None,
    min_coverage: shared.MinCoverage = None,
    denoise: shared.Denoise = shared.DEFAULT_STRATEGY,
    aggregate: Annotated[
        shared.Names, Option("A parcel's series is its mean, or its eigenvariate (eigen).", "NAME")
    ] = "mean",
    level: Annotated[
        shared.Names, Option("What is denoised: each region, or each voxel.", "NAME")
    ] = "region",
    kind: Annotated[
        shared.Names, Option(f"The kind of connectome: {', '.join(KINDS)}.", "NAME")
    ] = shared.DEFAULT_KIND,
    tables: shared.Tables = True,
    save_denoised: Annotated[
        bool, Option("Also write each denoised scan, as NIfTI or CIFTI.")
    ] = False,
    save_cifti: Annotated[
        bool, Option("Also write ptseries and pconn files for Workbench.")
    ] = False,
    fill_censored: Annotated[
        bool,
        Option("Also write mean series with their censored frames filled; fill saved scans too."),
    ] = False,
    measure: Annotated[
        shared.Names | None, Option("Also map alff, falff or reho, from the same read.", "NAME")
    ] = None,
    smoothing: shared.Smoothing = None,
    device: shared.Device = shared.DEFAULT_DEVICE,
    **options: Unpack[ScanOptions],
) -> Summary:
    """Compute regional series and connectomes, as ``gpufc run`` does.

    Every combination of atlas, strategy, aggregate, level and kind comes from one read of each
    scan. Work that `out` already holds is skipped.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    Summary
        How many runs finished, were excluded and failed. A bad run raises nothing.

    Raises
    ------
    GpufcError
        If the request itself is wrong, or `out` cannot be written.

    Examples
    --------
    >>> import gpufc
    >>> scans = "demo/sourcedata/simulated/fmriprep"
    >>> atlas = "demo/sourcedata/simulated/atlas-Demo_space-MNI152NLin6Asym_dseg.nii.gz"
    >>> gpufc.run(scans, "mine", atlas=atlas, denoise=["9p", "36p"], participant_label="01").ok
    4
    >>> gpufc.open_results("mine").connectome("sub-01_ses-1", variant="9p").shape
    (40, 40)
    """
    analysis = Connectivity(tables, tuple(choices("kind", kind, KINDS)), save_cifti, fill_censored)
    strategies = load_strategies(denoise, min_coverage)
    aggregates, levels = (
        choices("aggregate", aggregate, AGGREGATES),
        choices("level", level, LEVELS),
    )
    measures = choices("measure", measure, MEASURES) if measure else []
    if (width := checked_width(smoothing)) and not (save_denoised or measures):
        raise InputError(
            "--smoothing is for what --save-denoised and --measure write. Add one of those; or, to "
            "smooth before the connectomes, set fwhm_mm in a strategy."
        )
    request, plan, atlases = ScanRequest(input, out, device, **options), [], []
    if atlas or any(run.atlas or run.means_in for run in request.runs) or not save_denoised:
        atlases = choose_atlases(atlas, atlas_labels, request.runs, request.store, atlas_dataset)
    for choice, runs in atlases:
        variants = [
            _variant(analysis, strategy, ParcelOptions(choice, how, where, save_cifti))
            for strategy, how, where in product(strategies, aggregates, levels)
        ]
        plan.append(PlanItem(variants, runs))
    scans = runs_of_atlases(atlases, request.runs)
    if save_denoised:
        forms = product(strategies, dict.fromkeys([None, width]))
        saved = [
            DenoisedScan(True).variant("run", s, ScanForm(fill_censored, mm)) for s, mm in forms
        ]
        plan.append(PlanItem(saved, scans))
    if measures:
        plan += local_plan(measures, strategies, atlases, scans, request.store, width, tables)
    return request.run("run", plan)


def _variant(analysis: Connectivity, strategy: Strategy, options: ParcelOptions) -> Variant:
    atlas, aggregate, level, _ = options
    name = strategy.name + ("Eigen" if aggregate == "eigen" else "")
    name += "Voxel" if level == "voxel" else ""
    settings = settings_digest(strategy, atlas.digest, aggregate, level)
    batch = atlas.name, strategy.fwhm_mm, aggregate
    return Variant(
        analysis,
        EntryKey("run", atlas.name, name),
        strategy,
        settings,
        options,
        batch,
        atlas.origin,
    )
