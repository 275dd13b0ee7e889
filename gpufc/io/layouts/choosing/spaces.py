"""Choosing among the spaces in which an acquisition was saved."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from gpufc.errors import InputError, join_some
from gpufc.io.layouts.folders import plain, without
from gpufc.io.layouts.own_atlases import check_native, one_version
from gpufc.io.names import is_native, same_template, unpadded
from gpufc.io.runs import SPATIAL_ENTITIES, Run

_UNNAMED = "native"  # fMRIPrep's word for a resolution, and ours for a space, that is left unnamed
_MESH_SIZES = {
    **dict.fromkeys(("fsLR", "32k", "91k"), 32_492),
    **dict.fromkeys(("59k", "170k"), 59_292),
    **dict.fromkeys(("fsaverage", "164k"), 163_842),
    **dict.fromkeys(("fsaverage6", "41k"), 40_962),
    **dict.fromkeys(("fsaverage5", "10k"), 10_242),
}


def space_filter(space: str) -> Callable[[Mapping[str, str]], bool]:
    """Return a test of entities for a space such as "MNI152NLin6Asym:res-2", "T1w" or "native"."""
    name, *modifiers = re.split("[:_]", space.strip().lower().removeprefix("space-"))
    pairs = [modifier.partition("-")[::2] for modifier in modifiers]
    key, _, value = name.partition("-")
    if key in SPATIAL_ENTITIES:  # as in "proc-fix", of any space
        pairs.append((key, value))
    else:
        pairs.insert(0, ("space", name))
    wanted = _comparable(pairs).items()
    return lambda entities: wanted <= _spatial_entities(entities).items()


def in_space(runs: list[Run], space: str, where: str) -> list[Run]:
    is_wanted = space_filter(space)
    kept = [run for run in runs if is_wanted(dict(run.entities))]
    if not kept:
        choices = join_some(_space_options(runs), 20)
        raise InputError(f"{where} has no run in the space '{space}'. Choose from: {choices}.")
    return kept


def choose_spaces(
    runs: Sequence[Run],
    *,
    what: str,
    form: str | None = None,
    template: str | None = None,
    mesh_size: int | None = None,
) -> list[Run]:
    """Return the run of each acquisition that fits an atlas of this form and template.

    An acquisition without one gives its likeliest run, for the atlas to refuse on its own.
    """
    runs = check_native([one_version(run, what) for run in runs], form, template, what)
    chosen, any_fits = [], False
    for group in _acquisitions(runs):
        same_form = [run for run in group if form in (None, run.form) or run.form == "regions"]
        if mesh_size:
            same_form = [
                run for run in same_form if _mesh_size(run) in (None, mesh_size)
            ] or same_form
        if template is None:
            fitting = [run for run in same_form if not is_native(run.entity("space"))] or same_form
        else:
            fitting = [run for run in same_form if same_template(run.space, template)]
            fitting = fitting or [run for run in same_form if _fits_any_space(run, group)]
        fitting = [run for run in fitting if not run.bold.endswith(".gii")] or fitting
        # HCP names a density only where it is not the standard one.
        standard = [dict(run.entities) for run in fitting if not run.entity("den")]
        fitting = [
            run
            for run in fitting
            if not run.entity("den") or without(dict(run.entities), "den") not in standard
        ]
        if len(fitting) > 1:
            raise InputError(
                f"{fitting[0].bold} is one of {len(fitting)} versions of a run that all fit "
                f"{what}. Choose one with --space: {join_some(_space_options(fitting), 20)}."
            )
        any_fits |= bool(fitting)
        chosen.append(min(fitting or same_form or group, key=_unlikeliness))
    if runs and not any_fits:
        raise InputError(_misfit_message(runs, form, template, what))
    return sorted(chosen, key=lambda run: (run.name, run.form))


def _comparable(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    place = {key: unpadded(value.lower()) for key, value in pairs}
    if "space" not in place:
        return place
    place["space"], _, cohort = place["space"].partition("+")
    return {**place, "cohort": unpadded(cohort)} if cohort else place


def _spatial_entities(entities: Mapping[str, str]) -> dict[str, str]:
    return _comparable((key, entities.get(key) or _UNNAMED) for key in SPATIAL_ENTITIES)


def _mesh_size(run: Run) -> int | None:
    return _MESH_SIZES.get(run.entity("den") or run.entity("space") or "")


def _space_options(runs: Sequence[Run]) -> list[str]:
    """Return, for each space of the runs, the value of --space that selects only it."""
    places = {tuple(map(run.entity, SPATIAL_ENTITIES)) for run in runs}
    values = set()
    for place in places:
        words = [place[0] or _UNNAMED]
        for index, key in enumerate(SPATIAL_ENTITIES[1:], 1):
            if any(other[0] == place[0] and other[index] for other in places):
                words.append(f"{key}-{place[index] or _UNNAMED}")
        values.add(":".join(words))
    return sorted(values)


def _acquisitions(runs: Sequence[Run]) -> Iterator[list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[frozenset(plain(without(dict(run.entities), *SPATIAL_ENTITIES)).items())].append(run)
    for group in groups.values():
        spellings = defaultdict(list)
        for run in group:
            spellings[run.entity("run")].append(run)
        # run-1 and run-01 are one acquisition, unless both are there in the same space.
        versions = {(run.form, *_spatial_entities(dict(run.entities)).values()) for run in group}
        if len(spellings) > 1 and len(versions) < len(group):
            yield from spellings.values()
        else:
            yield group


def _fits_any_space(run: Run, group: list[Run]) -> bool:
    """Tell whether a run may be in any space."""
    alone = not any(other.form == run.form for other in group if other is not run)
    return run.form == "regions" or (run.space is None and alone)


def _unlikeliness(run: Run) -> tuple[bool, bool, str]:
    space = run.entity("space")
    return is_native(space), space is None, run.name


def _misfit_message(runs: Sequence[Run], form: str | None, template: str | None, what: str) -> str:
    same_form = [run for run in runs if form in (None, run.form)]
    have = f"the runs, such as {(same_form or runs)[0].bold},"
    spaces = join_some(_space_options(same_form or runs), 10)
    if form == "surface":
        how = "run fMRIPrep with --cifti-output"
    else:
        how = f"run fMRIPrep with --output-spaces {template or 'and the template of the atlas'}"
    if same_form:
        cause = f"{what} is in {template}, and {have} are in {spaces}"
        other = "use an atlas in the runs' space"
        if form != "surface":
            other = "warp the atlas to the runs' space with `antsApplyTransforms -n GenericLabel`"
    elif form == "surface":
        cause = f"{what} is CIFTI, and {have} are volumes ({spaces})"
        other = "use a volume atlas"
    else:
        cause = f"{what} is a volume, and {have} are CIFTI ({spaces})"
        other = "use a dlabel atlas"
    return f"{cause}. Registration comes first: {how}, or {other}."
