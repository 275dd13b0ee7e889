"""A methods paragraph, from the settings that were really used."""

from collections.abc import Iterator, Sequence
from typing import Any

from gpufc.errors import join_some
from gpufc.report.page import Section, Table
from gpufc.store.results.sets import ResultSet
from gpufc.version import __version__

_REFERENCES = {
    "Behzadi et al. 2007": "NeuroImage 37, 90-101",
    "Dickie et al. 2018": "Biological Psychiatry 84, 278-286",
    "Enguix et al. 2022": "Frontiers in Neuroinformatics 16, 843114",
    "Fair et al. 2020": "NeuroImage 208, 116400",
    "Friston et al. 2006": "NeuroImage 30, 1077-1087",
    "Hallquist et al. 2013": "NeuroImage 82, 208-225",
    "Ledoit and Wolf 2004": "Journal of Multivariate Analysis 88, 365-411",
    "Lindquist et al. 2019": "Human Brain Mapping 40, 2358-2376",
    "Mitra et al. 2014": "Journal of Neurophysiology 111, 2374-2391",
    "Power et al. 2012": "NeuroImage 59, 2142-2154",
    "Raut et al. 2019": "NeuroImage 194, 211-227",
    "Rubinov and Sporns 2010": "NeuroImage 52, 1059-1069",
    "Satterthwaite et al. 2013": "NeuroImage 64, 240-256",
}
_GROUPS = {
    "motion": "the six motion parameters",
    "white_matter": "the white-matter signal",
    "csf": "the CSF signal",
    "global_signal": "the global signal",
    "cosines": "the cosine drift terms",
    "wm_compcor": "white-matter CompCor components",
    "csf_compcor": "CSF CompCor components",
    "combined_compcor": "CompCor components of both tissues",
}
_EXPANSIONS = {
    "diff": ", with their differences",
    "x4": ", with their differences and the squares of both (Satterthwaite et al. 2013)",
}
_KINDS = {
    "fisherz": "Fisher-transformed Pearson correlations",
    "correlation": "Pearson correlations",
    "partial": "partial correlations from a shrunk covariance (Ledoit and Wolf 2004)",
    "covariance": "covariances",
}
_COMMANDS = {
    "lag": "Time delays were the parabolically interpolated extrema of the lagged covariance over "
    "unbroken stretches of frames (Mitra et al. 2014; Raut et al. 2019).",
    "seed": "Each seed's mean series was correlated with every voxel, and Fisher-transformed.",
    "graph": "Weighted graph measures were averaged over costs (Rubinov and Sporns 2010).",
    "pint": "ROIs were personalised with PINT (Dickie et al. 2018).",
}


def methods(sets: Sequence[ResultSet]) -> Section:
    sets = [one for one in sets if one.entries]
    strategies = {s["name"]: s for one in sets if (s := one.info.get("Strategy"))}
    paragraphs = [
        " ".join(
            [f"Functional connectivity was computed with gpufc {__version__}.", *_analyses(sets)]
        )
    ]
    paragraphs += [f"Strategy {name}. " + " ".join(_strategy(s)) for name, s in strategies.items()]
    cited = [
        {"Work": key, "Published in": where}
        for key, where in _REFERENCES.items()
        if key in " ".join(paragraphs)
    ]
    return Section("methods", "Methods", [*paragraphs, Table("References", cited)])


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _analyses(sets: Sequence[ResultSet]) -> Iterator[str]:
    if regional := [one for one in sets if "Aggregate" in one.info]:
        atlases = {one.atlas: one.first.arrays["series"][1][1] for one in regional}
        hows = {"mean": "the mean", "eigen": "the first eigenvariate (Friston et al. 2006)"}
        ways = dict.fromkeys(
            f"{hows[one.info['Aggregate']]}, "
            f"{'after' if one.info['Level'] == 'voxel' else 'before'} denoising"
            for one in regional
        )
        kinds = [text for kind, text in _KINDS.items() if any(one.has(kind) for one in regional)]
        yield (
            "Regional series were taken from "
            f"{join_some((f'{a} ({n} parcels)' for a, n in atlases.items()), 20)}"
        )
        yield f"as {'; or as '.join(ways)}."
        yield "Parcels with under half of their voxels usable were left undefined."
        yield f"Connectomes were {_listed(kinds)}."
    yield from (
        text for command, text in _COMMANDS.items() if any(s.command == command for s in sets)
    )


def _strategy(s: dict[str, Any]) -> Iterator[str]:
    if s["drop_frames"]:
        auto = s["drop_frames"] == "auto"
        yield (
            f"{'Any flagged non-steady-state' if auto else 'The first ' + str(s['drop_frames'])} "
            "frames were dropped."
        )
    if s["motion_filter"]:
        edges = " to ".join(f"{edge:g}" for edge in s["motion_filter"])
        kind = "notch" if len(s["motion_filter"]) == 2 else "low-pass"
        yield (
            f"Motion parameters were {kind} filtered at {edges} breaths a minute (Fair et al. "
            "2020)."
        )
    if s["best_seconds"]:
        yield f"The {s['best_seconds']:g} s with the lowest mean framewise displacement were kept."
    yield from _flags(s)
    if s["scale_to"]:
        yield f"Scans were scaled to a global mean of {s['scale_to']:,g}."
    if s["fwhm_mm"]:
        yield (
            f"They were smoothed within the mask, geodesically on surfaces (FWHM {s['fwhm_mm']:g} "
            "mm)."
        )
    yield from _regression(s)
    if s["join_runs"]:
        yield "Each session's runs were z-scored and joined."
    if s["name"] == "neors":
        yield "These steps follow NeoRS (Enguix et al. 2022)."


def _phrases(s: dict[str, Any], **templates: str) -> list[str]:
    return [text.format(s[key]) for key, text in templates.items() if s[key] is not None]


def _flags(s: dict[str, Any]) -> Iterator[str]:
    fd = f"framewise displacement (Power et al. 2012; radius {s['head_radius_mm']:g} mm"
    fd += ", of detrended parameters)" if s["detrend_motion"] else ")"
    if limits := _phrases(
        s,
        fd_threshold=f"{fd} {'of at least' if s['fd_inclusive'] else 'over'} {{:g}} mm",
        dvars_threshold="DVARS over {:g} above its median",
        std_dvars_threshold="standardised DVARS over {:g}",
    ):
        around = f", with {s['censor_before']} before and {s['censor_after']} after"
        short = f", as were stretches of under {s['min_stretch']} frames between them"
        yield (
            f"Frames with {' or '.join(limits)} were {'censored' if s['censor'] else 'flagged'}"
            f"{around * bool(s['censor_before'] or s['censor_after'])}"
            f"{short * bool(s['min_stretch'])}."
        )
    if rules := _phrases(
        s,
        min_seconds="under {:g} s of unflagged data",
        max_mean_fd="a mean framewise displacement over {:g} mm",
        max_flagged_share="over {:.0%} of their frames flagged",
    ):
        yield f"Runs with {' or '.join(rules)} were excluded."


def _regression(s: dict[str, Any]) -> Iterator[str]:
    groups: dict[str, list[str]] = {}
    for base, _, suffix in (entry.partition(":") for entry in s["regressors"]):
        name = _GROUPS.get(base, base)
        if "compcor" in base and base in _GROUPS:
            name = f"up to {suffix if suffix.isdecimal() else 5} {name} (Behzadi et al. 2007)"
        groups.setdefault(_EXPANSIONS.get(suffix, ""), []).append(name)
    trend = (
        ("the mean", "a linear trend")[s["detrend"]]
        if s["detrend"] < 2
        else f"polynomials up to degree {s['detrend']}"
    )
    removed = "; ".join([trend, *(_listed(names) + ending for ending, names in groups.items())])
    yield f"Regression removed {removed}."
    if not (band := _listed(_phrases(s, high_pass="below {:g} Hz", low_pass="above {:g} Hz"))):
        return
    if s["order"] == "joint":
        yield f"Frequencies {band} were removed in the same fit (Hallquist et al. 2013)."
        return
    yield (
        f"A zero-phase Butterworth filter of order {s['filter_order']} removed frequencies {band},"
    )
    if s["order"] == "sequential":
        yield "after the regression."
    else:
        yield "from data and regressors alike, before the regression (Lindquist et al. 2019)."
    if s["censor"] and (s["fd_threshold"] or s["dvars_threshold"] or s["std_dvars_threshold"]):
        yield "Censored frames were bridged by cubic splines for the filter alone."
