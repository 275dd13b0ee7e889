"""`gpufc remove`: take people, atlases or variants out of OUT, with all that was made from them."""

import logging
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.common.options import as_list
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.publishing import sum_up
from gpufc.commands.remove import group
from gpufc.commands.remove.choice import Choice, Removal, subject_of
from gpufc.engine import company
from gpufc.engine.commits import Committer, create_out
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError, check_choice, join_some
from gpufc.store import atomic
from gpufc.store.results.entries import Entry
from gpufc.store.results.result_store import ResultStore, children
from gpufc.store.results.sets import open_store
from gpufc.store.results.stored_means import all_means
from gpufc.store.results.sweep_scores import all_scores

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("gpufc")


@command()
def remove(
    out: shared.Out,
    *,
    participant_label: Annotated[
        shared.Names | None,
        Option(
            "Remove this person.", "LABEL", flags=("--participant-label", "--participant_label")
        ),
    ] = None,
    atlas: Annotated[shared.Names | None, Option("Remove this atlas.", "NAME")] = None,
    variant: Annotated[shared.Names | None, Option("Remove this variant.", "NAME")] = None,
    dry_run: Annotated[bool, Option("List what would go, and remove nothing.")] = False,
) -> "pd.DataFrame":
    """Remove results, their means and all that was made from them, as ``gpufc remove`` does.

    With several kinds of option, only what matches all of them goes. No input is touched. A saved
    model is kept when a person is removed, and a warning names it.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    DataFrame
        A row for each thing that goes, with its `part` of OUT, `atlas`, `variant` and `name`.

    Raises
    ------
    InputError
        If nothing is chosen, if OUT lacks what is named, or if another job is using OUT.

    Examples
    --------
    >>> import gpufc
    >>> going = gpufc.remove("demo", participant_label="01", dry_run=True)
    >>> going.query("part == 'run' and variant == '9p'").name.str[:12].tolist()
    ['sub-01_ses-1', 'sub-01_ses-2']
    """
    import pandas as pd

    people = [label.removeprefix("sub-") for label in as_list(participant_label)]
    choice, store = Choice(people, as_list(atlas), as_list(variant)), open_store(out)
    if not any(choice):
        raise InputError("Say what to remove, with --participant-label, --atlas or --variant.")
    with writing_to(store.out), nullcontext() if dry_run else atomic.folder_lock(store.out):
        if not dry_run and company.other_jobs(store.out, company.this_job()):
            raise InputError(
                f"Another job is using {store.out}. Wait until it has ended. Nothing was removed."
            )
        _check(choice, store)
        # What was made from results goes first, so that the same command can end a cut-off one.
        removals = [*group.removals(store, choice), *_stored(store, choice)]
        if not removals:
            raise InputError(f"Nothing in {store.out} matches all of those options together.")
        models = group.models_that_hold(store, choice)
        if not dry_run:
            _carry_out(removals, store, choice)
    if models:
        log.warning(
            "These saved models are kept, and still hold data of %s: %s. Delete them and any "
            "copies, or run `gpufc predict` again.",
            join_some(people),
            ", ".join(map(str, models)),
        )
    table = pd.DataFrame([removal[:4] for removal in removals], columns=list(Removal._fields[:4]))
    table.attrs["dry_run"] = dry_run
    return table


def _check(choice: Choice, store: ResultStore) -> None:
    """Refuse a name that OUT does not have, since a typing error must not pass for a removal."""
    keys = {entry.key[1:] for entry in store} | {scores[:2] for scores in all_scores(store)}
    names = [*store.names(), *children(store.path / "means")]
    atlases = {atlas for atlas, _ in keys} | {a.name for m in all_means(store) for a in m.atlases}
    for option, asked, known in (
        ("participant", choice.people, {*map(subject_of, names), *group.people(store)}),
        ("atlas", choice.atlases, atlases),
        ("variant", choice.variants, {variant for _, variant in keys}),
    ):
        for name in asked:
            check_choice(option, name, sorted(known - {""}))


def _stored(store: ResultStore, choice: Choice) -> Iterator[Removal]:
    committer = Committer(store)
    for means in all_means(store) if not choice.variants else ():
        if choice.has_person(subject_of(means.run.name)):
            atlases = [a.name for a in means.atlases if choice.has_key(a.name, "")]
            erase = partial(committer.erase_means, str(means.run.means_in), atlases)
            for number, atlas in enumerate(atlases):
                yield Removal("means", atlas, "", means.run.name, None if number else erase)

    def is_erased(entry: Entry) -> bool:
        return choice.has_key(entry.key.atlas, entry.key.variant)

    for name in store.names():
        if choice.has_person(subject_of(name)):
            keys = dict.fromkeys(entry.key for entry in store.history_of(name) if is_erased(entry))
            for number, key in enumerate(keys):
                erase_result = partial(committer.erase, name, is_erased)
                yield Removal(*key, name, None if number else erase_result)
            if not keys and choice.is_whole_people:
                yield Removal("inputs", "", "", name, None)


def _carry_out(removals: list[Removal], store: ResultStore, choice: Choice) -> None:
    create_out(store)
    atomic.remove(store.out / ".report" / "summed")
    for removal in removals:
        if removal.carry_out:
            removal.carry_out()
    for subject in choice.people if choice.is_whole_people else ():
        for folder in "means", "results":
            own = [n for n in children(store.path / folder) if subject_of(n) == subject]
            for name in own:
                atomic.remove(store.path / folder / name)
            for debris in (store.path / folder).glob(f"{atomic.PARTIAL}*"):
                atomic.remove(debris)
    for subject in {subject_of(removal.name) for removal in removals} - {""}:
        _tidy_folder(store.out / f"sub-{subject}", choice.is_whole_people)
    sum_up(store)
    if texts := group.texts_that_name(store, choice):
        log.warning(
            "These files still name %s. Delete them, or run their commands again: %s.",
            join_some(choice.people),
            ", ".join(map(str, texts)),
        )


def _tidy_folder(folder: Path, is_gone: bool) -> None:
    """Remove the empty folders of a person, and name any files that no result accounts for."""
    for debris in folder.rglob(f"{atomic.PARTIAL}*"):
        atomic.remove(debris)
    for path in [*sorted(folder.rglob("*"), reverse=True), folder]:
        with suppress(OSError):
            path.rmdir()
    if is_gone and folder.exists():
        log.warning("%s still has files that are not among OUT's results. They are kept.", folder)
