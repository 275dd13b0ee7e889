"""After any history of commands, moves and changes, a cohort holds only what is still true.

The model knows what OUT has last seen of each file. Every result in a cohort must be what plain
SciPy makes of that, and nothing that has finished may go missing without a cause.
Set GPUFC_HISTORIES for more histories than the usual few, and GPUFC_HISTORY_SEED for others.
"""

import json
import os
import shutil
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import gpufc
from gpufc.report.page import Section
from tests import oracles
from tests.studies import MOTION, SPACE, Study, read_tsv, save

FRAMES = 60
ON_CPU = {"device": "cpu", "workers": 1}
CHOICE = st.integers(0, 11)
ATLASES = st.sampled_from([["a"], ["b"], ["a", "b"]])
VARIANTS = st.sampled_from([["6p"], ["mine"], ["6p", "mine"]])
GRID = {"base": ["6p"]}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("gpufc.report.graph_figures.at_one_cost", lambda *_: "A figure.")
    monkeypatch.setattr("gpufc.report.map_figures.brain_maps", lambda *_, **__: "A figure.")
    monkeypatch.setattr("gpufc.report.sweep.sweep_section", lambda *_: Section("sweep", "Sweep"))


def person_of(name):
    return name[4]


class Scan:
    """A run's files. `values` and `motion` are replaced, and never changed in place."""

    def __init__(self, machine, person, number):
        self.machine, self.person, self.number = machine, person, number
        self.values, self.motion, self.is_dropped = None, None, False
        self.change_values()
        self.change_motion()
        save(machine.study.mask.astype(np.uint8), self.file("desc-brain_mask.nii.gz"))
        self.file("desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": 2.0}))

    @property
    def name(self):
        return f"sub-{self.person}_run-{self.number}_{SPACE}"

    def file(self, ending):
        stem = self.name.removesuffix(f"_{SPACE}") if "confounds" in ending else self.name
        return self.machine.root / f"sub-{self.person}/func/{stem}_{ending}"

    @property
    def bold(self):
        return self.file("desc-preproc_bold.nii.gz")

    def change_values(self):
        rng, labels = self.machine.rng, self.machine.study.labels
        signals = rng.standard_normal((7, FRAMES))[labels] + rng.standard_normal(FRAMES)
        self.values = (1000 + signals + rng.standard_normal(signals.shape)).astype("f4")
        save(self.values, self.bold)

    def change_motion(self):
        steps = self.machine.rng.standard_normal((FRAMES, 6)) * np.repeat([0.02, 0.0003], 3)
        self.motion = steps.cumsum(axis=0)
        path = self.file("desc-confounds_timeseries.tsv")
        np.savetxt(path, self.motion, delimiter="\t", header="\t".join(MOTION), comments="")


def cohort(out):
    """Return the results that cohort analyses would use, by name, atlas and variant."""
    found = {}
    with suppress(gpufc.InputError):
        results = gpufc.open_results(out)
        for atlas in results.atlases:
            for variant in results.variants:
                with suppress(gpufc.InputError):
                    for name in results.names(atlas=atlas, variant=variant):
                        found[name, atlas, variant] = results
    return found


class Histories(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.rng = Path(tempfile.mkdtemp()), np.random.default_rng(0)
        self.study, self.project = Study(self.folder, []), self.folder / "project0"
        self.out, self.second = self.folder / "out", self.folder / "second"
        self.labels = {"a": self.study.labels, "b": np.roll(self.study.labels, 1, axis=0)}
        self.mine, self.ticks = {"low_pass": 0.08, "join_runs": False}, 0
        for atlas, labels in self.labels.items():
            save(labels.astype("i2"), self.atlas(atlas))
        self.scans = [Scan(self, p, n) for p, n in (("0", 1), ("0", 2), ("1", 1), ("2", 1))]
        # What OUT has last seen of each run, and of each atlas with each person.
        self.seen, self.seen_labels, self.asked_as_mine = {}, {}, None
        # The results that must be in the cohort, and the labels that they were promised with.
        self.promised, self.promised_with, self.has_means = set(), {}, set()
        self.run_on_scans(["a", "b"], ["6p", "mine"], None)

    def teardown(self):
        shutil.rmtree(self.folder)

    @property
    def root(self):
        return self.project / "fmriprep"

    def atlas(self, name):
        return self.project / f"{name}.nii.gz"

    def strategies(self, variants):
        mine = self.study.strategy(base="6p", **self.mine)
        return [mine if variant == "mine" else variant for variant in variants]

    def pick(self, choice):
        return self.scans[choice % len(self.scans)]

    # Changes that OUT does not see until a command looks.

    @rule(choice=CHOICE, of_scan=st.booleans())
    def change_a_file(self, choice, of_scan):
        scan = self.pick(choice)
        scan.change_values() if of_scan and not scan.is_dropped else scan.change_motion()

    @rule(name=st.sampled_from("ab"))
    def edit_an_atlas(self, name):
        self.ticks += 1
        self.labels[name] = labels = np.roll(self.study.labels, name == "b", axis=0)
        labels[self.ticks % 8, :, self.ticks // 8 % 5 + 1] = 0
        save(labels.astype("i2"), self.atlas(name))

    @rule(key=st.sampled_from(["low_pass", "join_runs"]))
    def change_a_setting(self, key):
        self.mine[key] = (
            not self.mine[key] if key == "join_runs" else round(0.18 - self.mine[key], 2)
        )

    @precondition(lambda self: len(self.scans) < 6)
    @rule()
    def add_a_person(self):
        self.scans.append(Scan(self, str(len(self.scans) - 1), 1))

    @rule(choice=CHOICE)
    def drop_or_fetch(self, choice):
        scan = self.pick(choice)
        annexed = self.folder / f"annex-{id(scan)}"
        if scan.is_dropped:
            annexed.replace(scan.bold)
        else:
            scan.bold.rename(annexed)
            scan.bold.symlink_to("nowhere")
        scan.is_dropped = not scan.is_dropped

    @rule(keeps_times=st.booleans())
    def move_the_project(self, keeps_times):
        """The atlases are given at their new place at once, or else an edit would make new ones."""
        if any(seen is not self.labels[atlas] for (_, atlas), seen in self.seen_labels.items()):
            return
        self.ticks += 1
        before, self.project = self.project, self.folder / f"project{self.ticks}"
        copy = shutil.copy2 if keeps_times else shutil.copyfile
        shutil.copytree(before, self.project, symlinks=True, copy_function=copy)
        shutil.rmtree(before)
        self.run_on_scans(["a", "b"], ["6p"], None)

    @rule(choice=CHOICE)
    def rename_a_run(self, choice):
        """One that has changed too is a new run, so the rename comes between two looks."""
        if (scan := self.pick(choice)).is_dropped:
            return
        self.run_on_scans(["a"], ["6p"], choice)
        old, number = scan.name, scan.number
        scan.number += 2
        for path in [*scan.bold.parent.glob(f"*_run-{number}_*")]:
            path.rename(path.with_name(path.name.replace(f"run-{number}", f"run-{scan.number}")))
        del self.seen[old]
        self.has_means = {pair for pair in self.has_means if pair[0] != old}
        self.forget(lambda name, *_: person_of(name) == scan.person)
        self.run_on_scans(["a"], ["6p"], choice)

    # Commands.

    def forget(self, is_released):
        self.promised = {key for key in self.promised if not is_released(*key)}

    def look_at(self, scans, atlases):
        for scan in scans:
            values, motion = self.seen.get(scan.name, (None, None))
            self.seen[scan.name] = now = values if scan.is_dropped else scan.values, scan.motion
            if now[0] is not values or now[1] is not motion:
                self.forget(lambda name, *_, person=scan.person: person_of(name) == person)
            for atlas in atlases:
                if (
                    self.seen_labels.get((scan.person, atlas), self.labels[atlas])
                    is not self.labels[atlas]
                ):
                    self.has_means = {pair for pair in self.has_means if pair[1] != atlas}
                self.seen_labels[scan.person, atlas] = self.labels[atlas]
        for atlas in atlases:
            versions = {id(x) for (_, name), x in self.seen_labels.items() if name == atlas}
            if len(versions) > 1 or self.promised_with.get(atlas) is not self.labels[atlas]:
                self.forget(lambda _, name, __, atlas=atlas: name == atlas)
            self.promised_with[atlas] = self.labels[atlas]
        self.has_means |= {(s.name, atlas) for s in scans for atlas in atlases if not s.is_dropped}

    def ask_for(self, variants):
        if "mine" in variants and self.asked_as_mine != self.mine:
            self.asked_as_mine = dict(self.mine)
            self.forget(lambda *key: key[2] == "mine")

    def results_of(self, scans, atlases, variants):
        for variant in variants:
            is_joined = variant == "mine" and self.mine["join_runs"]
            for scan in scans:
                name = f"sub-{scan.person}_{SPACE}" if is_joined else scan.name
                yield from ((name, atlas, variant) for atlas in atlases)

    @rule(atlases=ATLASES, variants=VARIANTS, choice=st.none() | CHOICE)
    def run_on_scans(self, atlases, variants, choice):
        person = None if choice is None else self.pick(choice).person
        scans = [scan for scan in self.scans if person in (None, scan.person)]
        self.look_at(scans, atlases)
        self.ask_for(variants)
        asked = set(self.results_of(scans, atlases, variants))
        summary = gpufc.run(
            self.root,
            self.out,
            atlas=[*map(self.atlas, atlases)],
            denoise=self.strategies(variants),
            participant_label=person,
            **ON_CPU,
        )
        dropped = {scan.person for scan in scans if scan.is_dropped}
        assert dropped or not summary.failed
        if asked <= self.promised and not dropped:
            assert summary.skipped == summary.ok
        self.promised |= {key for key in asked if person_of(key[0]) not in dropped}

    @contextmanager
    def archived(self, is_wanted):
        """Commands on OUT look at the scans too, which the model leaves to `run_on_scans`."""
        seen = (self.seen.get(scan.name, (scan.values, scan.motion)) for scan in self.scans)
        is_seen = (
            v is s.values and m is s.motion for (v, m), s in zip(seen, self.scans, strict=True)
        )
        is_archived = is_wanted or not all(is_seen)
        if is_archived:
            self.project.rename(self.folder / "archive")
        with suppress(gpufc.InputError):  # with no means at all
            yield
        if is_archived:
            (self.folder / "archive").rename(self.project)

    @rule(variants=VARIANTS, is_archived=st.booleans())
    def run_on_out(self, variants, is_archived):
        self.ask_for(variants)
        if "mine" in variants:  # a person's runs may be joined without one that has no means
            self.forget(lambda *key: key[2] == "mine")
        with self.archived(is_archived):
            gpufc.run(self.out, self.out, denoise=self.strategies(variants), **ON_CPU)

    @rule(variants=VARIANTS)
    def run_into_a_second_out(self, variants):
        with self.archived(True):
            gpufc.run(self.out, self.second, denoise=self.strategies(variants), **ON_CPU)
        for (name, atlas, variant), results in cohort(self.second).items():
            runs = results.metadata(name, atlas=atlas, variant=variant)["Runs"]
            if all((run["Name"], atlas) in self.has_means for run in runs):
                self.check(results, name, atlas, variant)

    @rule(atlas=st.sampled_from("ab"), then_on_out=st.booleans())
    def sweep(self, atlas, then_on_out):
        self.look_at(self.scans, [atlas])
        options = {"atlas": self.atlas(atlas), "grid": GRID, **ON_CPU}
        if any(scan.is_dropped for scan in self.scans):
            with suppress(gpufc.InputError):  # if all are
                gpufc.sweep(self.root, self.out, **options)
            return
        tables = [gpufc.sweep(self.root, self.out, **options)]
        if then_on_out:
            tables.append(gpufc.sweep(self.out, self.out, **options | {"atlas": atlas}))
        people = sorted({scan.person for scan in self.scans})
        edges, fd = np.zeros((len(people), 15)), np.zeros(len(people))
        for scan in self.scans:
            row, share = (
                people.index(scan.person),
                1 / sum(s.person == scan.person for s in self.scans),
            )
            edges[row] += share * self.edges([scan.name], atlas, 0.08, False)
            steps = np.abs(np.diff(scan.motion, axis=0)) @ np.repeat([1, 50], 3)
            fd[row] += share * steps.mean()
        expected = np.median(np.abs(np.corrcoef(fd, edges.T)[0, 1:]))
        for table in tables:
            assert table.runs.tolist() == [len(self.scans)]
            assert table.qcfc_median[0] == pytest.approx(expected, abs=2e-3)

    @rule(with_wm=st.booleans())
    def local(self, with_wm):
        self.look_at(self.scans, [])
        wm = (
            save((self.study.labels == 1).astype("u1"), self.folder / "wm.nii") if with_wm else None
        )
        gpufc.local(self.root, self.out, measure="alff", denoise="6p", wm=wm, **ON_CPU)

    @rule(variant=st.sampled_from(["6p", "mine"]))
    def graph(self, variant):
        with suppress(gpufc.InputError):  # without a cohort of one atlas and one strategy
            assert not gpufc.graph(self.out, variant=variant, cost=0.5, workers=1).failed

    @precondition(lambda _: hasattr(gpufc, "remove"))
    @rule(choice=CHOICE, what=st.sampled_from(["participant_label", "atlas", "variant"]))
    def remove(self, choice, what):
        place = ["participant_label", "atlas", "variant"].index(what)
        value = [self.pick(choice).person, "ab"[choice % 2], ["6p", "mine"][choice % 2]][place]
        with suppress(gpufc.InputError):  # it is not there
            gpufc.remove(self.out, **{what: value})
        is_gone = lambda *key: (person_of(key[0]), *key[1:])[place] == value  # noqa: E731
        self.forget(is_gone)
        self.has_means = {pair for pair in self.has_means if not is_gone(*pair, None)}
        assert not any(is_gone(*key) for key in cohort(self.out))
        mark = [f"sub-{value}_", f"atlas-{value}_", f"desc-{value}_"][place]
        for path in self.out.rglob("*"):
            assert mark not in path.name
            assert place or path.is_dir() or mark.encode() not in path.read_bytes(), path
        if what == "participant_label":
            self.seen = {name: seen for name, seen in self.seen.items() if person_of(name) != value}
        elif what == "atlas":  # its name is free, and keeps no memory of where its file was
            self.seen_labels = {key: x for key, x in self.seen_labels.items() if key[1] != value}

    # What must hold after every step.

    def edges(self, runs, atlas, low_pass, is_joined):
        series = []
        for run in runs:
            values, motion = self.seen[run]
            labels = self.seen_labels[person_of(run), atlas] * self.study.mask
            means = np.column_stack(
                [values[labels == n].mean(axis=0, dtype="f8") for n in range(1, 7)]
            )
            x = oracles.clean(means, 2.0, motion, high_pass=0.01, low_pass=low_pass)
            series.append((x - x.mean(axis=0)) / x.std(axis=0, ddof=1) if is_joined else x)
        return oracles.fisherz(np.vstack(series))[np.triu_indices(6, 1)]

    def check(self, results, name, atlas, variant):
        stated = results.metadata(name, atlas=atlas, variant=variant)
        runs, strategy = [run["Name"] for run in stated["Runs"]], stated["Strategy"]
        assert set(runs) <= self.seen.keys(), "a renamed or removed run still counts"
        expected = self.edges(runs, atlas, strategy["low_pass"], strategy["join_runs"])
        found = results.connectome(name, atlas=atlas, variant=variant)[np.triu_indices(6, 1)]
        np.testing.assert_allclose(found, expected, atol=2e-3, err_msg=f"{name} {atlas} {variant}")
        return found

    @invariant()
    def the_cohort_is_true_and_whole(self):
        found = {key: self.check(results, *key) for key, results in cohort(self.out).items()}
        assert self.promised <= found.keys()
        self.check_graphs(found)
        if hasattr(gpufc, "status"):
            rows = gpufc.status(self.out).query("part == 'run' and state == 'finished'")
            for row in rows.itertuples():
                assert {(name, row.atlas, row.variant) for name in row.names} <= found.keys()

    def check_graphs(self, found):
        record = self.out / "group/graph/cohort.json"
        for item in json.loads(record.read_text())["Results"] if record.exists() else ():
            atlas, variant = item["Atlas"], item["Variant"]
            for path in record.parent.glob(f"atlas-{atlas}_*desc-{variant}_nodes.tsv"):
                people = {}
                for name in item["Runs"]:
                    strongest = np.sort(np.tanh(found[name, atlas, variant]))[-8:].clip(0)
                    people.setdefault(person_of(name), []).append(2 * strongest.sum() / 6)
                expected = np.mean([np.mean(runs) for runs in people.values()])
                np.testing.assert_allclose(read_tsv(path).strength.mean(), expected, 1e-5)


def test_random_histories():
    machine = seed(int(os.environ.get("GPUFC_HISTORY_SEED", 0)))(Histories)
    run_state_machine_as_test(
        machine,
        settings=settings(
            max_examples=int(os.environ.get("GPUFC_HISTORIES", 4)),
            stateful_step_count=25,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )
