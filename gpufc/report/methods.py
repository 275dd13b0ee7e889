"""A methods paragraph, from the settings that were really used."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gpufc.report.page import Section
from gpufc.scan.denoising.filters import dropped_side
from gpufc.scan.denoising.head_motion import ALIASING
from gpufc.store.results.sets import ResultSet
from gpufc.version import __version__

_REFERENCES = {
    "Amico and Goñi 2018": "Scientific Reports 8, 8254",
    "Beheshti et al. 2019": "NeuroImage: Clinical 24, 102063",
    "Behzadi et al. 2007": "NeuroImage 37, 90-101",
    "Bell and McCaffrey 2002": "Survey Methodology 28, 169-181",
    "Benjamini and Hochberg 1995": "Journal of the Royal Statistical Society B 57, 289-300",
    "Cameron et al. 2008": "Review of Economics and Statistics 90, 414-427",
    "Ciric et al. 2017": "NeuroImage 154, 174-187",
    "Cox 1996": "Computers and Biomedical Research 29, 162-173",
    "Enguix et al. 2022": "Frontiers in Neuroinformatics 16, 843114",
    "Fair et al. 2020": "NeuroImage 208, 116400",
    "Finn et al. 2015": "Nature Neuroscience 18, 1664-1671",
    "Fortin et al. 2018": "NeuroImage 167, 104-120",
    "Freedman and Lane 1983": "Journal of Business and Economic Statistics 1, 292-298",
    "Guillaume et al. 2014": "NeuroImage 94, 287-302",
    "Hallquist et al. 2013": "NeuroImage 82, 208-225",
    "Haufe et al. 2014": "NeuroImage 87, 96-110",
    "Johnson et al. 2007": "Biostatistics 8, 118-127",
    "Lindquist et al. 2019": "Human Brain Mapping 40, 2358-2376",
    "Parekh et al. 2024": "Human Brain Mapping 45, e26579",
    "Power et al. 2012": "NeuroImage 59, 2142-2154",
    "Pruim et al. 2015": "NeuroImage 112, 267-277",
    "Pustejovsky and Tipton 2018": "Journal of Business and Economic Statistics 36, 672-683",
    "Satterthwaite et al. 2013": "NeuroImage 64, 240-256",
    "Shen et al. 2017": "Nature Protocols 12, 506-518",
    "Shou et al. 2013": "Cognitive, Affective, and Behavioral Neuroscience 13, 714-724",
    "Shrout and Fleiss 1979": "Psychological Bulletin 86, 420-428",
    "Smith and Nichols 2009": "NeuroImage 44, 83-98",
    "Varoquaux et al. 2010": "MICCAI 2010, 200-208",
    "Winkler et al. 2014": "NeuroImage 92, 381-397",
    "Zalesky et al. 2010": "NeuroImage 53, 1197-1207",
}
_GROUPS = {
    "motion": "the six motion parameters",
    "white_matter": "the white-matter signal",
    "csf": "the CSF signal",
    "global_signal": "the global signal",
    "aroma": "the noise components of ICA-AROMA (Pruim et al. 2015)",
    "cosines": "the cosine drift terms",
    "wm_compcor": "white-matter CompCor components",
    "csf_compcor": "CSF CompCor components",
    "combined_compcor": "CompCor components of both tissues",
}
_EXPANSIONS = {
    "diff": ", with their differences",
    "x4": ", with their differences and the squares of both (Satterthwaite et al. 2013)",
}


def methods_section(
    sets: Sequence[ResultSet], sentences: Sequence[str], references: Mapping[str, str]
) -> Section:
    """Return the commands' own sentences, and a paragraph for each strategy of the sets."""
    settings = filter(None, (result_set.info.get("Strategy") for result_set in sets))
    strategies = {strategy["name"]: strategy for strategy in settings}
    opening = f"Functional connectivity was computed with gpufc {__version__}."
    paragraphs = [" ".join([opening, *filter(None, sentences)])]
    for name, strategy in strategies.items():
        paragraphs.append(" ".join([f"Strategy {name}.", *_strategy(strategy, _notes(sets, name))]))
    return Section(
        "methods", "Methods", [*paragraphs], references=cited(" ".join(paragraphs), references)
    )


def cited(text: str, more: Mapping[str, str] | None = None) -> dict[str, str]:
    """Return the journal of each work that a text names."""
    known = {**_REFERENCES, **(more or {})}
    return {work: journal for work, journal in known.items() if work in text}


def in_words(items: Sequence[str]) -> str:
    """Return a list as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _notes(sets: Sequence[ResultSet], name: str) -> list[list[str]]:
    """Return the notes of each run that a strategy finished. They tell what its TR changed."""
    return [
        row.notes
        for result_set in sets
        if (result_set.info.get("Strategy") or {}).get("name") == name
        for entry in result_set.entries.values()
        for row in entry.rows
        if row.status == "ok"
    ]


def _strategy(strategy: dict[str, Any], notes: list[list[str]]) -> Iterator[str]:
    if strategy["drop_frames"]:
        count = strategy["drop_frames"]
        which = "Any flagged non-steady-state" if count == "auto" else f"The first {count}"
        yield f"{which} frames were dropped."
    if strategy.get("despike"):
        yield "Each voxel was despiked as by AFNI's 3dDespike -NEW (Cox 1996)."
    if strategy["motion_filter"]:
        edges = " to ".join(f"{edge:g}" for edge in strategy["motion_filter"])
        kind = "notch" if len(strategy["motion_filter"]) == 2 else "low-pass"
        aliased = sorted({note for run in notes for note in run if note.startswith(ALIASING)})
        done = "filtered for breathing" if aliased else f"{kind} filtered"
        yield f"Motion parameters were {done} at {edges} breaths a minute (Fair et al. 2020)."
        yield from aliased
    if strategy["best_seconds"]:
        yield (
            f"The {strategy['best_seconds']:g} s with the lowest mean framewise displacement were "
            "kept."
        )
    yield from _flags(strategy)
    if strategy["scale_to"]:
        yield f"Scans were scaled to a global mean of {strategy['scale_to']:,g}."
    if strategy["fwhm_mm"]:
        yield (
            "They were smoothed within the mask, geodesically on surfaces (FWHM "
            f"{strategy['fwhm_mm']:g} mm)."
        )
    dropped = Counter(side for run in notes for side in set(map(dropped_side, run)) if side)
    trs = {key: [tr for side, tr in dropped if side == key] for key in ("high_pass", "low_pass")}
    never = [key for key in trs if 0 < len(notes) <= sum(dropped[key, tr] for tr in trs[key])]
    yield from _regression(strategy | dict.fromkeys(never))
    for key in filter(trs.get, trs):
        if strategy[key]:
            yield (
                f"At a TR of {in_words(sorted(trs[key], key=float))} s, the "
                f"{key.replace('_', '-')} cutoff of {strategy[key]:g} Hz was not applied, as it is "
                "not below the Nyquist frequency."
            )
    if strategy["join_runs"]:
        yield "Each session's runs were z-scored and joined."
    if strategy["name"] == "neors":
        yield "These steps follow NeoRS (Enguix et al. 2022)."


def _phrases(strategy: dict[str, Any], **templates: str) -> list[str]:
    return [
        text.format(strategy[key]) for key, text in templates.items() if strategy[key] is not None
    ]


def _flags(strategy: dict[str, Any]) -> Iterator[str]:
    fd = f"framewise displacement (Power et al. 2012; radius {strategy['head_radius_mm']:g} mm"
    fd += ", of detrended parameters)" if strategy["detrend_motion"] else ")"
    if limits := _phrases(
        strategy,
        fd_threshold=f"{fd} {'of at least' if strategy['fd_inclusive'] else 'over'} {{:g}} mm",
        dvars_threshold="DVARS over {:g} above its median",
        std_dvars_threshold="standardised DVARS over {:g}",
    ):
        around = f", with {strategy['censor_before']} before and {strategy['censor_after']} after"
        short = f", as were stretches of under {strategy['min_stretch']} frames between them"
        around = around if strategy["censor_before"] or strategy["censor_after"] else ""
        short = short if strategy["min_stretch"] else ""
        treated = "censored" if strategy["censor"] else "flagged"
        yield f"Frames with {' or '.join(limits)} were {treated}{around}{short}."
    if rules := _phrases(
        strategy,
        min_seconds="under {:g} s of unflagged data",
        max_mean_fd="a mean framewise displacement over {:g} mm",
        max_flagged_share="over {:.0%} of their frames flagged",
    ):
        yield f"Runs with {' or '.join(rules)} were excluded."


def _regression(strategy: dict[str, Any]) -> Iterator[str]:
    groups: dict[str, list[str]] = {}
    for base, _, suffix in (entry.partition(":") for entry in strategy["regressors"]):
        name = _GROUPS.get(base, base)
        if "compcor" in base and base in _GROUPS:
            count = "all" if suffix == "all" else f"up to {suffix if suffix.isdecimal() else 5}"
            name = f"{count} {name} (Behzadi et al. 2007)"
        groups.setdefault(_EXPANSIONS.get(suffix, ""), []).append(name)
    trend = (
        ("the mean", "a linear trend")[strategy["detrend"]]
        if strategy["detrend"] < 2
        else f"polynomials up to degree {strategy['detrend']}"
    )
    removed = "; ".join([trend, *(in_words(names) + ending for ending, names in groups.items())])
    yield f"Regression removed {removed}."
    if not (
        band := in_words(_phrases(strategy, high_pass="below {:g} Hz", low_pass="above {:g} Hz"))
    ):
        return
    if strategy["order"] == "joint":
        yield f"Frequencies {band} were removed in the same fit (Hallquist et al. 2013)."
        return
    yield (
        f"A zero-phase Butterworth filter of order {strategy['filter_order']} removed frequencies "
        f"{band},"
    )
    if strategy["order"] == "sequential":
        yield "after the regression."
    else:
        yield "from data and regressors alike, before the regression (Lindquist et al. 2019)."
    if strategy["censor"] and (
        strategy["fd_threshold"] or strategy["dvars_threshold"] or strategy["std_dvars_threshold"]
    ):
        yield "Censored frames were bridged by cubic splines for the filter alone."
