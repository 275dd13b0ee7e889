"""The runs, people and pipelines of a sweep."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpufc.cohort.inference.notation import Formula
from gpufc.cohort.inference.terms import tested_term
from gpufc.commands.common.cohorts import RUN_MEASURES, occasions_of, read_columns
from gpufc.engine.gathering import GatheredMeans
from gpufc.engine.resuming import settings_digest
from gpufc.errors import InputError
from gpufc.grouping import grouped, label_order
from gpufc.io.runs import Run
from gpufc.io.tables.participants import PeopleTable
from gpufc.scan.denoising.strategy import Strategy, needs_voxels
from gpufc.store.results.corrections import CORRECTIONS
from gpufc.store.results.currency import ATLAS, digest
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import AtlasChoice
from gpufc.store.results.sweep_scores import scores_folder

log = logging.getLogger("gpufc")


class Pipeline(NamedTuple):
    atlas: str
    kind: str
    strategy: Strategy

    def folder(self, store: ResultStore) -> Path:
        return scores_folder(store, self.atlas, self.kind, self.strategy.name)


class Columns(NamedTuple):
    """Some columns of the participants' table, for the people who have them all."""

    subjects: list[str]
    values: dict[str, np.ndarray]

    @classmethod
    def read(
        cls,
        table: PeopleTable | None,
        runs: Sequence[Run],
        names: Sequence[str],
        optional: Sequence[str] = (),
    ) -> "Columns":
        of_people = grouped(in_order(runs), lambda run: run.entity("sub"))
        units = [occasions_of(dict(run.entities) for run in own) for own in of_people]
        values, kept = read_columns(table, units, names, optional)
        return cls([str(of_people[place][0].entity("sub")) for place in kept], values)

    def of(self, subjects: Sequence[str]) -> dict[str, np.ndarray]:
        places = {subject: place for place, subject in enumerate(self.subjects)}
        rows = [places[subject] for subject in subjects]
        return {name: values[rows] for name, values in self.values.items()}

    @property
    def digest(self) -> str:
        return digest([self.subjects, {name: x.tolist() for name, x in self.values.items()}])


class Finding(NamedTuple):
    formula: str
    test: str
    columns: Columns

    @classmethod
    def checked(
        cls, formula: str, test: str, table: PeopleTable | None, runs: Sequence[Run]
    ) -> "Finding":
        """Refuse a model that no pipeline could fit."""
        if (read := Formula(formula)).groupings:
            raise InputError(
                "A sweep's finding is by least squares, of each person's mean. Leave out the "
                "random terms, and confirm the finding with `gpufc glm`."
            )
        columns = Columns.read(table, runs, read.columns, RUN_MEASURES)
        rng, people = np.random.default_rng(0), len(columns.subjects)
        stand_ins = {name: 1 + rng.random(people) for name in RUN_MEASURES}
        term = tested_term(read, stand_ins | columns.values, people, test)
        log.log(
            logging.WARNING if term.caveat else logging.INFO,
            term.caveat or f"The finding is {term.meaning}.",
        )
        return cls(formula, test, columns)


def in_order(runs: Sequence[Run]) -> list[Run]:
    """Sort runs by person and session, with ses-2 before ses-10, and those that join together."""

    def place(run: Run) -> tuple[object, ...]:
        session = run.entity("ses") or ""
        rest = [pair for pair in run.entities if pair[0] not in ("run", "dir")]
        return run.entity("sub"), label_order(session), rest, run.name

    return sorted(runs, key=place)


@dataclass(frozen=True, eq=False)
class SweepCohort:
    """All that the pipelines of one atlas are scored on. It is sent to the workers."""

    atlas: AtlasChoice
    runs: list[Run]  # `in_order`
    states: Mapping[str, GatheredMeans]  # by the run's name
    columns: Columns  # everyone, with the covariates and any column of FD
    covariates: list[str]
    fd_column: str | None
    finding: Finding | None

    def __post_init__(self) -> None:
        have = {self.states[run.name].parcels.get(self.atlas.name): run.name for run in self.runs}
        if len(differing := [name for parcels, name in have.items() if parcels]) > 1:
            raise InputError(
                f"The atlas '{self.atlas.name}' has other parcels in {differing[0]} than in "
                f"{differing[1]}. Give everyone's atlas one table of labels."
            )

    def of_people(self, people: Collection[str]) -> "SweepCohort":
        subjects = [subject for subject in self.columns.subjects if subject in people]
        runs = [run for run in self.runs if run.entity("sub") in people]
        return replace(self, runs=runs, columns=Columns(subjects, self.columns.of(subjects)))

    @property
    def sources(self) -> dict[str, str]:
        """The mark of its atlas, and of the means of each of its runs that has any."""
        states = ((run.name, self.states[run.name]) for run in self.runs)
        means = {name: state.inputs for name, state in states if self.atlas.name in state.parcels}
        return {ATLAS: self.atlas.digest, **means}

    @cached_property
    def _digest(self) -> str:
        states = ((run.name, self.states[run.name]) for run in self.runs)
        runs = [[name, state.inputs, self.atlas.name in state.parcels] for name, state in states]
        model = self.finding and [*self.finding[:2], self.finding.columns.digest]
        people = self.columns.digest, self.covariates, self.fd_column
        return digest([self.atlas.digest, runs, people, model, len(CORRECTIONS)])

    def basis(self, pipeline: Pipeline) -> str:
        # Voxel steps can fail, for want of a scan, where plain means are at hand.
        may_fail = needs_voxels(pipeline.strategy)
        faulty = [name for name, state in self.states.items() if may_fail and state.fault]
        return settings_digest(pipeline.strategy, pipeline.kind, self._digest, faulty)
