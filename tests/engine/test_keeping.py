"""Finished work goes only when the user replaces it, and what does not belong is not mixed in."""

import json
import os
import shutil
import stat
from dataclasses import make_dataclass

import numpy as np
import pytest

import gpufc
from gpufc.scan.denoising.strategy import KEYS, Strategy
from gpufc.store import atomic
from gpufc.store.results import corrections, settings
from tests import oracles
from tests.studies import Study, one, read_tsv, runs_table, save


@pytest.fixture
def four(tmp_path):
    return Study(tmp_path, [f"sub-{n}_task-rest" for n in range(4)], frames=100)


def tables(out):
    return {path: path.read_bytes() for path in out.glob("sub-*/func/*")}


def group_test(out, **options):
    [row] = gpufc.glm(out, formula="1", test="intercept", device="cpu", **options).itertuples()
    return row.people, read_tsv(row.file).beta.to_numpy()


def drop(path):
    path.unlink()
    path.symlink_to("nowhere")


def test_a_dropped_scan_stays_finished(four):
    four.run()
    before = tables(four.out)
    drop(four.runs[0].bold)
    summary = four.run()
    assert (summary.ok, summary.skipped) == (4, 4) and "cannot be reached" in "".join(summary.notes)
    assert four.run(save_cifti=True).failed == 1
    assert before.items() <= tables(four.out).items()
    assert group_test(four.out)[0] == 4 and "this result is kept" in runs_table(four.out).notes[0]


def test_a_changed_scan_that_fails_is_kept_and_left_out(four, caplog):
    four.run()
    before, run = tables(four.out), four.runs[0]
    run.bold.write_bytes(run.bold.read_bytes()[:-99])
    assert four.run().failed == 1 and tables(four.out) == before
    assert runs_table(four.out).status.tolist() == ["failed", "ok", "ok", "ok"]
    assert group_test(four.out)[0] == 3 and "left out 1 result(s)" in caplog.text
    oracles.assert_within_sd(four.results.series("sub-0"), run.expected())
    drop(run.bold)
    assert four.run().failed == 1 and len(four.results.names()) == 3
    run.bold.unlink()
    run.write()
    assert four.run().skipped == 3 and group_test(four.out)[0] == 4


def test_joined_runs_are_not_replaced_by_the_one_that_did_not_fail(tmp_path):
    study = Study(tmp_path, ["sub-1_run-1", "sub-1_run-2"])
    study.run(denoise=study.strategy(join_runs=True))
    drop(study.runs[1].bold)
    assert study.run(denoise=study.strategy(join_runs=True), save_cifti=True).failed == 1
    assert study.results.names() and len(study.results.series("sub-1")) == 400


def test_a_scan_counts_in_one_space(four, caplog):
    for run in four.runs:
        for res, values in ((2, run.values), (1, run.values[::-1])):
            name = run.bold.name.replace("_desc", f"_res-{res}_desc")
            save(values, run.bold.with_name(name))
        run.bold.unlink()
    fresh = {}
    for res in (2, 1):
        for out in (four.out, four.folder / f"fresh{res}"):
            four.run(out=out, space=f"res-{res}", denoise="none")
        fresh[res] = group_test(out)[1]
    assert len(four.results.names()) == 8 and not np.allclose(fresh[1], fresh[2])
    np.testing.assert_array_equal(group_test(four.out)[1], fresh[1])
    assert "choose with --space" in caplog.text
    np.testing.assert_array_equal(group_test(four.out, space="res-2")[1], fresh[2])


def test_an_exclusion_retires_the_graph(four):
    four.runs[0].confounds["trans_x"] *= 50
    four.runs[0].write()
    four.run(denoise=four.strategy())
    gpufc.graph(four.out, cost=0.5)
    four.run(denoise=four.strategy(max_mean_fd=0.3))
    assert not list(four.out.rglob("*stat-graph*"))
    with pytest.raises(gpufc.InputError, match="Run `gpufc graph` again"):
        group_test(four.out, measure="strength")
    assert gpufc.graph(four.out, cost=0.5).ok == 3
    people, mean = group_test(four.out, measure="strength")
    nodes = read_tsv(one(four.out / "group/graph", "*nodes.tsv")).query("cost == 'mean'")
    np.testing.assert_allclose(nodes.strength, mean, 1e-5)
    [record] = json.loads((four.out / "group/graph/cohort.json").read_text())["Results"]
    assert (people, record["People"], record["Settings"]["Costs"]) == (3, ["1", "2", "3"], [0.5])


def test_someone_whose_scans_are_gone_does_not_block_new_settings(four, caplog):
    four.run(denoise=four.strategy())
    shutil.rmtree(four.root / "sub-0")
    four.run(denoise=four.strategy(low_pass=0.1))
    assert "replaces 3 finished result(s)" in caplog.text
    assert group_test(four.out)[0] == 3 and "different settings than the latest" in caplog.text
    oracles.assert_within_sd(four.results.series("sub-0"), four.runs[0].expected())


@pytest.mark.parametrize(
    "pattern",
    [
        "sub-0/func/*relmat.tsv",
        "results.zarr/results/sub-0*/*/0",
        "results.zarr/results/sub-0*/*/zarr.json",
        "results.zarr/parcels/*/zarr.json",
        "results.zarr/zarr.json",
        "runs.tsv",
    ],
)
@pytest.mark.parametrize("share", [0, 0.5])
def test_what_a_crash_has_cut_short_is_made_again(pattern, share, four):
    four.run()
    before, edges = tables(four.out), four.results.edges().compute()
    [path] = four.out.glob(pattern)
    whole = (
        pattern.startswith("sub-0") or "results/" in pattern
    )  # the others are renamed into place
    os.truncate(path, int(share * whole * path.stat().st_size))
    assert four.run().ok == len(runs_table(four.out)) == 4
    assert tables(four.out) == before and len(list(four.out.glob("*/results/sub-0*/0*"))) == 1
    np.testing.assert_array_equal(four.results.edges().compute(), edges)


def test_every_file_is_on_the_disk_before_it_gets_its_name(study, monkeypatch):
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino) or fsync(fd))
    study.run()
    gpufc.ingest(study.root, study.out / "scans.zarr", workers=1)
    written = [path for path in study.out.rglob("*") if path.is_file() and path.name != ".lock"]
    assert len(written) > 15 and [p for p in written if p.stat().st_ino not in synced] == []


def test_group_means_are_written_under_the_lock(four, monkeypatch):
    import locket

    held, write = [], atomic.put_in_place

    def watched(partial, path):
        if "group" in path.parts:
            with pytest.raises(locket.LockError):
                locket.lock_file(str(four.out / ".lock"), timeout=0).acquire()
            held.append(path)
        write(partial, path)

    monkeypatch.setattr(atomic, "put_in_place", watched)
    for person in "01":
        gpufc.lag(four.root, four.out, atlas=four.atlas, participant_label=person, device="cpu")
    lags = [four.results.array(f"sub-{person}", "lag") for person in "01"]
    group = read_tsv(one(four.out / "group", "*stat-lag*.tsv")).lag
    np.testing.assert_allclose(group, np.mean(lags, axis=0), atol=1e-6)
    assert held


def test_adding_to_out_needs_no_ownership(four, monkeypatch):
    """Only a file's owner may set its times or its mode."""
    four.out.mkdir()
    four.out.chmod(0o775)
    four.run(participant_label="0")
    assert (four.out / ".lock").stat().st_mode & stat.S_IWGRP

    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(os, "chmod", refuse)
    assert four.run().ok == len(runs_table(four.out)) == group_test(four.out)[0] == 4


def test_a_new_default_or_key_changes_the_digest():
    assert settings._REFERENCE_SETTINGS.keys() >= set(KEYS)
    later = make_dataclass("Later", [("low_pass", float, 0.1)], bases=(Strategy,), frozen=True)
    digests = [settings.settings_digest(s) for s in (later(), Strategy(), later(low_pass=0.08))]
    assert digests[0] != digests[1] == digests[2]


def test_a_corrected_method_invalidates_only_its_results(four, monkeypatch, caplog):
    four.run(denoise=["9p", "36p"])
    gpufc.graph(four.out, cost=0.5)
    wrong = corrections.Correction("9P", lambda entry: entry.key == ("run", "Six", "9p"))
    corrections.CORRECTIONS.append(wrong)
    try:
        assert group_test(four.out)[0] == 4 and "before gpufc corrected 9P" in caplog.text
        assert four.run(denoise=["9p", "36p"]).skipped == 4
        assert four.run(denoise=["9p", "36p"]).skipped == 8
        assert gpufc.graph(four.out, cost=0.5).skipped == 4
    finally:
        corrections.CORRECTIONS.remove(wrong)


def test_parcels_that_are_empty_or_dark_are_named(study):
    [run] = study.runs
    run.values[study.labels == 2] = 0
    run.values[study.labels == 4] *= 1e-7
    run.write()
    empty, dark = (note for note in study.run().notes if "parcel(s)" in note)
    assert "n/a" in empty and empty.endswith("P2.") and "near 0" in dark and ": P4." in dark
    run.values -= run.values.mean(axis=3, keepdims=True)
    run.write()
    assert "near 0" not in "".join(study.run().notes)


@pytest.mark.parametrize("joined", [False, True])
def test_joining_or_parting_keeps_the_work_of_a_run_that_fails(tmp_path, joined):
    study = Study(tmp_path, ["sub-0_run-1", "sub-0_run-2"], frames=100)
    study.run(denoise=study.strategy(join_runs=joined))
    kept = {p: c for p, c in tables(study.out).items() if "run-1" not in p.name}
    study.runs[1].bold.write_bytes(b"cut short")
    for _ in range(2):
        assert study.run(denoise=study.strategy(join_runs=not joined)).failed == 1
        assert kept and kept.items() <= tables(study.out).items()
        assert len(study.results.names()) == 1


def test_a_lost_companion_is_named_and_does_not_cost_a_stored_run(four, caplog):
    four.run()
    gpufc.ingest(four.root, store := four.folder / "scans.zarr", workers=1)
    four.runs[0].mask.unlink()
    four.runs[1].table.unlink()
    four.run()
    assert "lost their mask" in caplog.text
    assert gpufc.ingest(four.root, store, workers=1).failed == 2
    assert four.run(input=store, out=four.folder / "other").ok == 4


def test_a_guessed_name_follows_its_file(tmp_path):
    def run(folder, seed=None):
        path = tmp_path / folder / "rest.tsv"
        if seed is not None:
            path.parent.mkdir(exist_ok=True)
            np.savetxt(path, np.random.default_rng(seed).normal(size=(100, 6)), delimiter="\t")
        gpufc.run(path, tmp_path / "out", tr=2, denoise="none", device="cpu", workers=1)
        return [name.split("_")[0] for name in gpufc.open_results(tmp_path / "out").names()]

    run("a", 0)
    gpufc.graph(tmp_path / "out", cost=0.5, workers=1)
    assert run("c", 1) == ["sub-rest", "sub-rest+c"]
    (tmp_path / "a").rename(tmp_path / "b")
    assert run("b") == run("b", 2) == ["sub-rest", "sub-rest+c"]
    assert run("a", 3) == ["sub-rest", "sub-rest+a", "sub-rest+c"]


def test_the_mean_graph_is_of_the_task_asked_for_and_names_newcomers(four, caplog):
    def people():
        return json.loads((four.out / "group/graph/cohort.json").read_text())["Results"][0][
            "People"
        ]

    four.add("sub-0_task-nback", 100)
    four.run()
    gpufc.graph(four.out, cost=0.5, workers=1)
    gpufc.graph(four.out, cost=0.5, workers=1, task="nback")
    four.add("sub-4_task-rest", 100)
    four.run()
    assert people() == ["0"]
    assert group_test(four.out, measure="strength")[0] == 4
    assert "`gpufc graph` has not measured: sub-4" in caplog.text


def test_people_whom_new_settings_exclude_count_as_having_them(four):
    four.add("sub-4_task-rest", 100)
    shifts, turns = np.random.default_rng(0).normal(0, 1, (2, 100))
    shaken = four.runs[0].confounds.assign(trans_x=shifts, rot_x=turns / 50)
    shaken.to_csv(four.runs[0].table, sep="\t", index=False)
    four.run(denoise=four.strategy())
    summary = four.run(denoise=four.strategy(max_mean_fd=0.5), participant_label=["0", "1", "2"])
    assert summary.excluded == 1 and gpufc.graph(four.out, cost=0.5, workers=1).ok == 2


def test_results_that_keep_a_names_earlier_settings_are_named(study, caplog):
    study.run(denoise=study.strategy(base="6p"), save_denoised=True)
    study.run(denoise=study.strategy(base="6p"))
    assert "keep other settings" not in caplog.text
    study.run(denoise=study.strategy(base="9p"))
    assert "1 result(s) of run mine keep other settings" in caplog.text


def test_a_scan_that_cannot_be_saved_later_does_not_fail_its_finished_run(study):
    study.run()
    drop(study.runs[0].bold)
    assert "need the scan itself" in study.run(save_denoised=True).problems[0][2]
    [row] = runs_table(study.out).itertuples()
    assert row.status == "ok" and "could not be written" in row.notes
