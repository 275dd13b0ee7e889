"""After any history of commands and changes, OUT holds what a fresh one would."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

import gpufc
from gpufc.store.results.result_store import ResultStore
from tests.studies import Study, read_tsv, save

CHOICE = st.integers(0, 11)
SETTINGS = {"low_pass": (0.08, 0.1), "join_runs": (False, True), "max_mean_fd": (False, 0.2)}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("gpufc.report.graph_figures.over_costs", lambda *_: "A figure.")


def files_of(out, person, graphs=False):
    paths = (out / f"sub-{person}").rglob("*.tsv")
    return {p.name: p.read_bytes() for p in paths if ("stat-graph" in p.name) == graphs}


def cohort(out):
    """Return the connectomes that a cohort analysis would use."""
    results = gpufc.open_results(out)
    try:
        return dict(zip(results.names(), results.edges().compute(), strict=True))
    except gpufc.InputError as error:
        assert "different settings" not in str(error)
        return {}


class Histories(RuleBasedStateMachine):
    """Each change is followed by a run or by more changes; each whole run is checked."""

    def __init__(self):
        super().__init__()
        self.study = Study(Path(tempfile.mkdtemp()), [], frames=60)
        self.settings = {key: values[0] for key, values in SETTINGS.items()}
        self.people, self.dropped, self.behind, self.ticks = {}, set(), set(), 0
        self.unseen = set()  # whose scan has changed, which dropping it would hide
        self.add_a_person()
        self.add_a_person()
        self.run_everyone(graph=True)

    def teardown(self):
        shutil.rmtree(self.study.folder)

    def pick(self, choice):
        person = sorted(self.people)[choice % len(self.people)]
        return person, self.people[person][choice // 6]

    def touch(self, path):
        self.ticks += 1
        os.utime(path, (self.ticks, self.ticks))

    def run(self, out=None, **options):
        strategy = self.study.strategy(base="6p", **self.settings)
        return self.study.run(out=out or self.study.out, denoise=strategy, **options)

    @precondition(lambda self: len(self.people) < 4)
    @rule()
    def add_a_person(self):
        person = str(len(self.people))
        self.people[person] = [self.study.add(f"sub-{person}_run-{n}", 60) for n in (1, 2)]
        self.behind.add(person)

    @rule(choice=CHOICE, what=st.sampled_from(["bold", "table", "mask", "sidecar"]))
    def change_one_input(self, choice, what):
        person, run = self.pick(choice)
        rng = np.random.default_rng(self.ticks)
        if what == "bold" and person in self.dropped:
            return
        if what == "bold":
            save(run.values + rng.normal(0, 30, run.values.shape).astype("f4"), run.bold)
            self.unseen.add(person)
        elif what == "table":  # at times with enough motion to be excluded
            shifts, turns = rng.normal(0, rng.choice([0.01, 1]), (2, 60))
            moved = run.confounds.assign(trans_x=shifts, rot_x=turns / 50)
            moved.to_csv(run.table, sep="\t", index=False)
        elif what == "mask":
            save((rng.random(self.study.mask.shape) > 0.1).astype(np.uint8), run.mask)
        else:
            run.sidecar.write_text(json.dumps({"RepetitionTime": 2 + rng.random()}))
        self.touch(getattr(run, what))
        self.behind.add(person)

    @rule(key=st.sampled_from(sorted(SETTINGS)))
    def change_one_setting(self, key):
        self.settings[key] = SETTINGS[key][self.settings[key] == SETTINGS[key][0]]
        self.behind |= self.people.keys()

    @rule()
    def edit_the_atlas(self):
        self.ticks += 1
        labels = self.study.labels.astype(np.int16)
        labels[self.ticks % 8, :, self.ticks // 8 % 5 + 1] = 0
        self.touch(save(labels, self.study.atlas))
        self.behind |= self.people.keys()

    @rule(choice=CHOICE)
    def drop_or_fetch(self, choice):
        if (person := self.pick(choice)[0]) not in self.unseen:
            self.swap(person)
            self.dropped ^= {person}

    def swap(self, person):
        for run in self.people[person]:
            annexed = self.study.folder / run.bold.name
            if run.bold.is_symlink():
                annexed.replace(run.bold)
            else:
                run.bold.rename(annexed)
                run.bold.symlink_to("nowhere")

    @rule(choice=CHOICE, pattern=st.sampled_from(["{}/func/*mean*.tsv", "*/results/{}_*/*/0"]))
    def empty_a_file(self, choice, pattern):
        person, _ = self.pick(choice)
        paths = sorted(self.study.out.glob(pattern.format(f"sub-{person}")))
        if paths and person not in self.dropped:
            paths[-1].write_bytes(b"")
            self.run_everyone(graph=False)

    @rule(choice=CHOICE)
    def run_one_person(self, choice):
        person, _ = self.pick(choice)
        self.run(participant_label=person)
        self.behind -= {person} - self.dropped

    @rule(graph=st.booleans())
    def run_everyone(self, graph):
        out, fresh = self.study.out, self.study.folder / "fresh"
        before = {person: files_of(out, person) for person in self.dropped}
        self.run()
        self.behind &= self.dropped
        self.unseen.clear()
        shutil.rmtree(fresh, ignore_errors=True)
        for person in self.dropped:
            self.swap(person)
        self.run(fresh)
        for person in self.dropped:
            self.swap(person)

        ours, theirs = cohort(out), cohort(fresh)
        for name, edges in ours.items():
            np.testing.assert_array_equal(edges, theirs[name])
        assert {name[4] for name in theirs.keys() - ours.keys()} <= self.behind
        for person in self.people:
            # Someone whose scans are dropped catches up where their means allow.
            kept = before[person] if person in self.behind else {}
            assert files_of(out, person) == files_of(fresh, person) or (
                person in self.behind and kept.keys() <= files_of(out, person).keys()
            )
        if graph and ours:
            assert not gpufc.graph(out, cost=0.5, workers=1).failed
        self.check_the_group_mean(ours, required=graph)

    def check_the_group_mean(self, connectomes, required):
        store = ResultStore(self.study.out)
        for entry in store:
            if entry.key.command == "graph" and entry.name[4] not in self.behind:
                assert entry.name in connectomes
        tables = list(self.study.out.glob("group/graph/*nodes.tsv"))
        assert tables or not (required and connectomes)
        for path in tables:
            graphs = [entry for entry in store if entry.key.command == "graph"]
            if not required and any(entry.damaged for entry in graphs):
                return  # the table may be from before the damage
            measured = {entry.name for entry in graphs} & connectomes.keys()
            people = {}
            for name in measured:
                strongest = np.sort(np.tanh(connectomes[name]))[-8:].clip(0)
                people.setdefault(name[4], []).append(2 * strongest.sum() / 6)
            expected = np.mean([np.mean(runs) for runs in people.values()])
            np.testing.assert_allclose(read_tsv(path).strength.mean(), expected, 1e-5)


def test_random_histories():
    run_state_machine_as_test(
        Histories,
        settings=settings(
            max_examples=int(os.environ.get("GPUFC_HISTORIES", 6)),
            stateful_step_count=20,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )


@pytest.mark.parametrize("what", ["bold", "table", "mask", "sidecar"])
def test_each_input_alone_is_watched(what):
    history = Histories()
    history.change_one_input(0, what)
    assert history.run().skipped == 3
    history.run_everyone(graph=False)
    history.teardown()
