"""`gpufc local`: maps of ALFF, fALFF and ReHo, and their parcel means."""

from collections.abc import Iterator
from typing import Annotated, Unpack

import numpy as np

from gpufc.commands.common import map_files
from gpufc.commands.common import options as shared
from gpufc.commands.common.atlas_choice import choose_atlases
from gpufc.commands.common.declaration import ResultArray, command
from gpufc.commands.common.inputs import ScanRequest
from gpufc.commands.common.local_maps import MEASURES, local_plan
from gpufc.commands.common.options import ScanOptions, checked_width, choices
from gpufc.commands.common.parameters import Option
from gpufc.engine.summary import Summary
from gpufc.io.strategy_files import load_strategies
from gpufc.report.conclusions import extremes
from gpufc.report.page import Block, Table
from gpufc.store.atomic import write_bytes
from gpufc.store.derivatives import matrix_bytes
from gpufc.store.results.sets import ResultSet

_TITLES = dict(zip(MEASURES, ("ALFF", "fALFF", "ReHo"), strict=True))


def _group_results(result_set: ResultSet) -> Iterator[Block]:
    from gpufc.report.map_figures import brain_maps

    measures, people = list(filter(result_set.has, MEASURES)), len(result_set.people)
    if result_set.first.geometry:
        for name in measures:
            map_files.write_group_map(result_set, mean := result_set.group_maps(name), stat=name)
            title, caption = _TITLES[name], f"The mean of {people} people."
            yield extremes(result_set, title, mean)
            yield brain_maps(result_set, name, {title: mean}, title, caption, signed=False)
        return
    names, means = result_set.parcels.names, [result_set.group_mean(name) for name in measures]
    for name, mean in zip(measures, means, strict=True):
        path = map_files.group_file(result_set, "bold.tsv", atlas=result_set.atlas, stat=name)
        write_bytes(path, matrix_bytes(mean[None], names))
    rows = [
        {"Parcel": parcel, **dict(zip(map(_TITLES.__getitem__, measures), values, strict=True))}
        for parcel, values in zip(names, np.transpose(means).tolist(), strict=False)
    ]
    yield extremes(result_set, _TITLES[measures[0]], means[0])
    yield Table(f"{result_set.label}: the mean of {people} people", rows)


@command(
    arrays={
        **dict.fromkeys(MEASURES, ResultArray("map", testable=True)),
        "elements": ResultArray(),
    },
    title="Local measures",
    settings=("Band", "SmoothingFWHM"),
    group_results=_group_results,
    methods=lambda sets: [
        sentence
        for name, sentence in {
            "alff": "ALFF (Zang et al. 2007) was twice the mean amplitude within the band.",
            "falff": "fALFF (Zou et al. 2008) was taken before the band-pass.",
            "reho": "ReHo (Zang et al. 2004) was taken over adjacent voxels or vertices.",
        }.items()
        if any(result_set.has(name) for result_set in sets)
    ],
    references={
        "Zang et al. 2004": "NeuroImage 22, 394-400",
        "Zang et al. 2007": "Brain and Development 29, 83-91",
        "Zou et al. 2008": "Journal of Neuroscience Methods 172, 137-141",
    },
)
def local(
    input: shared.Input,
    out: shared.Out,
    *,
    measure: Annotated[shared.Names, Option("What to map.", "NAME")] = MEASURES,
    atlas: shared.Atlas = None,
    atlas_labels: shared.AtlasLabels = None,
    atlas_dataset: shared.AtlasDatasets = None,
    denoise: shared.Denoise = shared.DEFAULT_STRATEGY,
    min_coverage: shared.MinCoverage = None,
    smoothing: shared.Smoothing = None,
    tables: shared.Tables = True,
    device: shared.Device = shared.DEFAULT_DEVICE,
    **options: Unpack[ScanOptions],
) -> Summary:
    """Map ALFF, fALFF and ReHo from one read, as ``gpufc local`` does.

    With an atlas, each parcel's mean of each map is stored too.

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
    >>> scans = "demo/sourcedata/simulated/fmriprep"
    >>> gpufc.local(scans, "maps", measure="reho", participant_label="01").ok
    2
    >>> gpufc.open_results("maps").array("sub-01_ses-1", "reho").shape
    (3094,)
    """
    measures, width = choices("measure", measure, MEASURES), checked_width(smoothing)
    strategies = load_strategies(denoise, min_coverage)
    request = ScanRequest(input, out, device, **options)
    atlases = []
    if atlas or any(run.atlas or run.means_in for run in request.runs):
        atlases = choose_atlases(atlas, atlas_labels, request.runs, request.store, atlas_dataset)
    runs = map_files.runs_of_atlases(atlases, request.runs)
    plan = local_plan(measures, strategies, atlases, runs, request.store, width, tables)
    return request.run("local", list(plan))
