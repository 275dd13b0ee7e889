"""From the options of `glm` and a sample to the model that is fitted, and what is said of it."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from gpufc.cohort.inference.dependence import Dependence, lies_within
from gpufc.cohort.inference.freedman_lane import FEWEST_FLIPPED_BLOCKS, Exchange
from gpufc.cohort.inference.notation import Formula
from gpufc.cohort.inference.terms import TestedTerm, tested_term
from gpufc.cohort.permutations import numbered
from gpufc.commands.common import designs
from gpufc.commands.glm.sample import PERSON, Sample
from gpufc.errors import InputError
from gpufc.io.tables.delimited import fold
from gpufc.io.tables.participant_columns import column_named

_FEWEST_GROUPS = 10  # of a random intercept, whose variance is rough with fewer


@dataclass(frozen=True)
class Model:
    """The options of `glm` that say what is tested, and how."""

    formula: Formula
    test: str
    contrast: str | None = None
    harmonise: str | None = None
    blocks: str | None = None
    correction: str = "max"
    threshold: float | None = None
    between: bool = False
    family: str | None = None
    robust: bool = False

    def __post_init__(self) -> None:
        if self.formula.groupings and (self.family or self.robust):
            raise InputError(
                "Random intercepts are one way to allow for rows that belong together, and "
                "--family and --robust are another. Give only one of the two."
            )

    @property
    def groupings(self) -> list[str]:
        """The columns that group the rows."""
        random = [name for columns in self.formula.groupings for name in columns]
        return [*random, *filter(None, [self.family, self.harmonise, self.blocks])]


@dataclass(eq=False)
class Setup:
    """A model in the rows of one sample; with --between, in each person's mean."""

    model: Model
    sample: Sample
    warnings: list[str] = field(default_factory=list)
    cluster_name: str = "person"  # of what the sandwich sums, and the bootstrap flips

    def __post_init__(self) -> None:
        model, sample, person = self.model, self.sample, self.sample.person
        self.is_averaged = model.between and len(sample.people) < len(person)
        self.term: TestedTerm = tested_term(
            model.formula,
            sample.columns,
            len(person),
            model.test,
            model.contrast,
            {model.harmonise: sample.columns[model.harmonise]} if model.harmonise else None,
            person if self.is_averaged else None,
        )
        if self.is_averaged and {"session", "task"} & set(self.term.columns):
            raise InputError(
                "In people's means, a test of sessions or tasks is only of which ones they had. "
                "Leave out --between."
            )
        self._rows = np.unique(person, return_index=True)[1] if self.is_averaged else slice(None)
        self.subjects: list[str] = np.array(sample.subjects)[self._rows].tolist()
        self.dependence = self._dependence(Dependence(self.term.design, person[self._rows]))
        self.warnings += filter(None, [self.term.caveat, *self._cautions()])

    @property
    def people(self) -> int:
        """How many inform the test."""
        return self.dependence.count(self.dependence.person)

    @property
    def meaning(self) -> str:
        return self.term.meaning + ", within people" * self.dependence.is_within_people

    def _groups(self, option: str, name: str) -> np.ndarray:
        """Number the groups of a column that must hold for all of a person's rows."""
        groups = numbered(self.sample.columns[name])
        if not lies_within(self.sample.person, groups):
            raise InputError(
                f"Someone's sessions lie in two {option} of '{name}'. Give a column that is the "
                "same in all of a person's rows."
            )
        return groups[self._rows]

    def _dependence(self, independent: Dependence) -> Dependence:
        model, clusters, levels = self.model, independent.person, self._levels()
        blocks = self._groups("blocks", model.blocks) if model.blocks else None
        if levels:
            self.cluster_name, clusters = [*levels.items()][-1]
        elif model.family:
            self.cluster_name, clusters = model.family, self._groups("families", model.family)
        elif not (model.robust or independent.has_repeats):
            return independent
        if blocks is not None and blocks.max() + 1 < FEWEST_FLIPPED_BLOCKS:
            self.warnings.append(
                f"--blocks is not used: the wild bootstrap moves no one, and {blocks.max() + 1} "
                "blocks are too few to flip whole. Sites belong in the formula, or in --harmonise."
            )
        elif blocks is not None:
            if not lies_within(clusters, blocks):
                raise InputError(
                    f"A {self.cluster_name} lies in two blocks of '{model.blocks}'. Leave out "
                    "--blocks."
                )
            self.cluster_name, clusters = str(model.blocks), blocks
        return replace(independent, clusters=clusters, levels=levels)

    def _levels(self) -> dict[str, np.ndarray]:
        """Return the groups of each random intercept, the innermost first."""
        found = {}
        for names in self.model.formula.groupings:
            of_rows = numbered(*map(self.sample.columns.__getitem__, names))
            found[name := ":".join(names)] = groups = numbered(of_rows[self._rows])
            if self.is_averaged and not lies_within(self.sample.person, of_rows):
                raise InputError(f"'{name}' changes within people. Leave it out, or --between.")
            if not 0 < groups.max() < len(groups) - 1:
                raise InputError(
                    f"(1|{name}) has {groups.max() + 1} group(s) in {len(groups)} rows, so it has "
                    "no variance of its own. Leave it out."
                )
        levels = sorted(found.items(), key=lambda level: -level[1].max())
        for (inner, own), (outer, others) in pairwise(levels):
            if not lies_within(own, others):
                raise InputError(
                    f"(1|{inner}) and (1|{outer}) are crossed, since one {inner} lies in two of "
                    f"{outer}, and gpufc fits only nested intercepts. Make C({outer}) a fixed "
                    f"term; or, if labels only repeat, write (1|{outer}/{inner})."
                )
            if own.max() == others.max():
                raise InputError(f"(1|{inner}) and (1|{outer}) have the same groups. Keep one.")
        return dict(levels)

    def _cautions(self) -> list[str]:
        dependence, sample, said = self.dependence, self.sample, []
        if self.people < len(sample.people):
            said.append(
                f"Only {self.people} of the {len(sample.people)} people inform this test, and n "
                "counts those. The other terms fit the rest on their own."
            )
        changing = {
            name
            for name in self.model.formula.fixed_columns
            if not lies_within(sample.person, numbered(sample.columns[name]))
        }
        is_of_change = changing & set(self.term.columns) and dependence.method == "sandwich"
        if (uneven := sample.with_other_sessions) and not changing:
            said.append(
                f"{uneven} people have other sessions than the rest, so a change over time can "
                "pass for a difference between people. Keep the session, or the time, in the "
                "formula."
            )
        elif uneven and is_of_change and not self.is_averaged:
            said.append(
                f"{uneven} people have other sessions than the rest. If those who miss a session "
                "differ from the others in a way that the formula lacks, that can pass for a "
                f"change. Check with + (1|{PERSON}), or with those who have every session."
            )
        if fold(column_named(self.model.harmonise or "")) in map(fold, self.term.columns):
            said.append(
                f"--harmonise takes the differences of {self.model.harmonise} out of the values, "
                "so a test of those can find nothing. Leave out --harmonise."
            )
        return said + (self._cautions_of_levels() if dependence.levels else [])

    def _cautions_of_levels(self) -> list[str]:
        dependence, person = self.dependence, self.dependence.person
        said = [
            f"The variance of (1|{name}) rests on {groups.max() + 1} groups, so it is rough. With "
            f"so few, C({name}) as a fixed term is safer."
            for name, groups in dependence.levels.items()
            if groups.max() + 1 < _FEWEST_GROUPS
        ]
        has_own = any(
            lies_within(groups, person) and lies_within(person, groups)
            for groups in dependence.levels.values()
        )
        if dependence.has_repeats and not has_own:
            said.append(
                "People have several rows, and no intercept of their own, so p can be far too "
                f"small. Add (1|{PERSON})."
            )
        if dependence.is_within_people and np.bincount(person).max() > 2:
            said.append(
                "Random intercepts take everyone to change alike. If people have their own "
                "slopes, p is far too small. Leave the random terms out for errors that allow for "
                "that."
            )
        return said

    def exchange(self) -> Exchange:
        design, clusters = self.term.design, self.dependence.clusters
        if clusters is not None:
            return Exchange.flipping(design, clusters)
        names = self.model.blocks, self.model.harmonise
        return Exchange.of(
            design, *(self.sample.columns[n][self._rows] if n else None for n in names)
        )

    @property
    def _grouping_columns(self) -> dict[str, np.ndarray]:
        names = [name for name in self.model.groupings if name != PERSON]
        return {name: self.sample.columns[name][self._rows] for name in names}

    def design_table(self) -> dict[str, np.ndarray]:
        """Return whose each row is, its groups, and its regressors."""
        occasions = {} if self.is_averaged else self.sample.occasion_columns()
        named = {PERSON: np.array(self.subjects), **occasions, **self._grouping_columns}
        return named | self.term.matrix

    def described(self) -> list[str]:
        """Return the sentences that say what is fitted."""
        dependence, term, sample = self.dependence, self.term, self.sample
        counts = f"{len(self.subjects):,} rows of {len(sample.people):,} people"
        counts += f" (the means of {len(sample.subjects):,} rows)" * self.is_averaged
        if dependence.levels:
            groups = (f"{name} ({x.max() + 1:,} groups)" for name, x in dependence.levels.items())
            counts += f", with a random intercept for each {' and each '.join(groups)}"
        elif dependence.clusters is not None:
            clusters = dependence.count(dependence.clusters)
            counts += f", with sandwich errors from {clusters:,} clusters, one for each "
            counts += self.cluster_name
        else:
            counts += ", who are taken as independent, by least squares"
        names = [*term.categories, *filter(None, [self.model.harmonise])]
        levels = designs.levels({name: sample.columns[name] for name in names})
        return [f"The model has {counts}.", designs.columns(term.matrix), *levels]
