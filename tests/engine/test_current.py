"""What any command learns of an input holds for all that was made from it, and for nothing else."""

import gzip
import json
import os
import shutil

import numpy as np
import pytest

import gpufc
from gpufc.commands.common import inputs, publishing
from gpufc.io import signatures
from gpufc.store.results.currency import ALL_FILES, Known, judge
from tests import oracles
from tests.studies import Study, one, read_tsv, runs_table, save

ON_CPU = {"device": "cpu", "workers": 1}
GRID = {"base": ["6p"]}


@pytest.fixture
def four(tmp_path):
    return Study(tmp_path, [f"sub-{n}_task-rest" for n in range(4)], frames=100)


def correct(run):
    run.values += np.random.default_rng(1).normal(0, 30, run.values.shape).astype("f4")
    run.write()


def people(results, **which):
    return "".join(name[4] for name in results.names(**which))


@pytest.mark.parametrize(
    ("now", "is_request", "state"),
    [
        ({"a": Known(("new", "1")), "b": Known(("2",))}, True, "current"),
        ({"a": Known(("1",)), "b": Known((), False)}, True, "unknown"),
        ({"a": Known(("3",)), "b": Known((), False)}, True, "stale"),  # nothing is hidden
        ({"a": Known(("1",)), "b": Known(("3",), False)}, True, "stale"),  # as it was last seen
        ({"a": Known(("1",))}, True, "stale"),
        ({"a": Known(("1",))}, False, "current"),
        ({"a": Known(("1",)), "b": Known(("2",)), "c": Known(("4",))}, True, "stale"),
        ({"a": Known(("1",)), "b": Known(("2",)), "c": Known(("4",))}, False, "current"),
        ({"a": Known(("1",)), "b": Known(("2",)), ALL_FILES: Known(("4",))}, True, "current"),
    ],
)
def test_the_rule(now, is_request, state):
    assert judge({"a": "1", "b": "2"}, now, is_request).state == state


def test_a_scan_is_known_by_its_checksum_only_if_that_covers_it(study, monkeypatch):
    monkeypatch.setattr(signatures, "_SMALL_SCAN_BYTES", 0)
    path, content = study.runs[0].bold, gzip.decompress(study.runs[0].bold.read_bytes())
    before = signatures.scan_digest(str(path))
    path.write_bytes(gzip.compress(content, 9))
    assert signatures.scan_digest(str(path)) == before
    found = set()
    for time, first in enumerate([content[:9000], content[:8999] + b"x"]):
        path.write_bytes(
            gzip.compress(first, 0, mtime=0) + gzip.compress(content[9000:], 0, mtime=0)
        )
        os.utime(path, (time, time))
        found.add(signatures.scan_digest(str(path)))
    assert len(found - {before}) == 2


def test_a_copy_without_its_times_is_finished_and_its_sources_follow(four):
    options = {"seed": save(np.uint8(four.labels == 1), four.root / "seed.nii"), **ON_CPU}
    four.run()
    gpufc.seed(four.root, four.out, tables=False, **options)
    copy = shutil.copytree(four.root, four.folder / "copy", copy_function=shutil.copyfile)
    shutil.rmtree(four.root)
    assert four.run(input=copy).skipped == 4
    options["seed"] = copy / "seed.nii"
    assert gpufc.seed(copy, four.out, tables=False, **options).skipped == 4
    four.run(input=copy, denoise="6p")
    stated = four.results.metadata("sub-0", atlas="Six", variant="6p")
    assert all(map(os.path.exists, stated["Sources"]))
    assert stated["AtlasFile"] == str(four.atlas) and len(stated["AtlasDigest"]) == 16


@pytest.mark.parametrize("seen_by", ["run", "local", "sweep", "another folder"])
def test_a_corrected_scan_leaves_every_cohort(seen_by, four, caplog):
    four.run(denoise=["6p", "9p"])
    gpufc.graph(four.out, variant="9p", cost=0.5, workers=1)
    if seen_by == "another folder":
        shutil.copytree(four.root, four.folder / "old")
        four.run(input=four.folder / "old", denoise="9p")
    correct(four.runs[0])
    if seen_by == "local":
        gpufc.local(four.root, four.out, measure="alff", **ON_CPU)
    elif seen_by == "sweep":
        gpufc.sweep(four.root, four.out, atlas=four.atlas, grid=GRID, **ON_CPU)
    else:
        four.run(denoise="6p")
        assert "1 result(s) of run Six 9p were made from inputs that have changed" in caplog.text
    assert people(four.results, variant="9p") == "123" and "whose scan has changed" in caplog.text
    [mean] = json.loads((four.out / "group/graph/cohort.json").read_text())["Results"]
    assert mean["People"] == ["1", "2", "3"]
    assert "Stale" in runs_table(four.out).query("variant == '9p'").notes.iloc[0]


def test_a_scan_that_changes_in_a_store_or_outside_it(four):
    gpufc.ingest(four.root, store := four.folder / "scans.zarr", workers=1)
    four.run(denoise="6p")
    four.run(input=store, denoise="9p")
    assert people(four.results, variant="6p") == people(four.results, variant="9p") == "0123"
    correct(four.runs[0])
    four.run(denoise="6p")
    assert people(four.results, variant="9p") == "123"
    correct(four.runs[1])
    gpufc.ingest(four.root, store, workers=1)
    four.run(input=store, denoise="9p")
    assert (people(four.results, variant="6p"), people(four.results, variant="9p")) == (
        "023",
        "0123",
    )


def test_two_variants_may_have_two_masks_until_one_is_edited(study):
    paths = [save(np.uint8(study.labels != n), study.folder / f"{n}/mask.nii") for n in (1, 2)]
    for variant, path in zip(["none", "baseline"], paths, strict=True):
        os.utime(path, (1e9, 1e9))
        study.run(input=study.runs[0].bold, mask=path, denoise=variant)
    assert study.results.variants == ["baseline", "none"]
    os.utime(save(np.uint8(study.labels != 3), paths[0]), (1e9, 1e9))
    study.run(input=study.runs[0].bold, mask=paths[0], denoise="6p")
    assert study.results.variants == ["6p", "baseline"]


def test_an_edited_atlas_leaves_the_cohorts_of_other_variants_and_comes_back(four):
    four.run(denoise=["6p", "9p"])
    save(np.roll(four.labels, 1, axis=0).astype("i2"), four.atlas)
    four.run(denoise="6p")
    assert four.results.variants == ["6p"]
    save(four.labels.astype("i2"), four.atlas)
    assert four.run(denoise="9p").skipped == 4 and four.results.variants == ["9p"]


def test_out_as_input_after_a_move_a_correction_and_archiving(four):
    four.run(denoise=["6p", "9p"], participant_label=["0", "1"])
    four.run(input=four.out, out=(second := four.folder / "second"), atlas=None, denoise="6p")
    (moved := four.folder / "moved").mkdir()
    for path in four.folder.glob("atlas-*"):
        path.rename(moved / path.name)
    correct(four.runs[0])
    four.run(atlas=moved / four.atlas.name, denoise="baseline", participant_label=["0", "2", "3"])
    shutil.rmtree(four.root)
    assert gpufc.sweep(four.out, four.out, grid=GRID, **ON_CPU).people.tolist() == [4]
    for out in four.out, second:
        assert four.run(input=four.out, out=out, atlas=None).ok == 4
        series = gpufc.open_results(out).series("sub-0", variant="36p")
        oracles.assert_within_sd(series, four.runs[0].expected())
        assert people(gpufc.open_results(out), variant="6p") == "1"


def test_a_dangling_link_hides_no_other_change(tmp_path):
    study = Study(tmp_path, ["sub-0_run-1", "sub-0_run-2"], frames=100)
    (anat := study.root / "sub-0/anat").mkdir()
    (anat / "sub-0_space-MNI152NLin6Asym_label-GM_probseg.nii.gz").symlink_to("nowhere")
    study.run(denoise=study.strategy(join_runs=True))
    for path in [*study.root.rglob("*run-2*")]:
        path.unlink()
    study.run(denoise=study.strategy(join_runs=True))
    assert len(study.results.series("sub-0")) == 100


def test_a_renamed_scan_counts_once(study):
    study.run(denoise=["6p", "9p"])
    for path in [*study.root.rglob("sub-01_*")]:
        path.rename(path.with_name(path.name.replace("task-rest", "task-rest_run-1")))
    study.run(denoise="6p")
    assert study.results.variants == ["6p"] and len(list(study.out.rglob("*6p_outliers.tsv"))) == 1
    assert study.run(input=study.out, atlas=None, denoise="9p").ok == 1
    [name] = study.results.names(variant="9p")
    assert "run-1" in name


def test_no_series_lies_beside_outliers_that_contradict_it(study):
    other = save(study.labels[::-1].astype("i2"), study.folder / "other.nii")
    for atlas, threshold in ([study.atlas, other], 0.13), (study.atlas, 0.15), (other, 0.13):
        summary = study.run(atlas=atlas, denoise=study.strategy(base="6p", fd_threshold=threshold))
        kept = (read_tsv(one(study.out, "*outliers.tsv")) == 0).sum().item()
        assert {len(read_tsv(path)) for path in study.out.rglob("*timeseries.tsv")} == {kept}
    assert "The tables of Six mine are removed" in "".join(summary.notes)
    assert len(study.results.series("sub-01", atlas="Six")) > kept


def test_tasks_are_never_averaged_in_silence(four, caplog):
    four.add("sub-0_task-nback", 100)
    for command, options in (
        (gpufc.local, {"measure": "alff"}),
        (gpufc.sweep, {"atlas": four.atlas, "grid": GRID}),
    ):
        caplog.clear()
        command(four.root, four.out, **options, **ON_CPU)
        assert "the tasks nback, rest are averaged" in caplog.text
    gpufc.local(four.root, four.out, measure="alff", task="nback", **ON_CPU)
    [mean] = json.loads((four.out / "group/local/cohort.json").read_text())["Results"]
    assert [name.split("_")[1] for name in mean["Runs"]] == ["task-nback"]


def test_a_run_that_failed_is_named_when_out_is_the_input(four, caplog):
    four.runs[2].bold.write_bytes(b"cut short")
    four.run()
    assert four.run(input=four.out, atlas=None, denoise="6p").ok == 3
    assert "are left out: sub-2" in caplog.text


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit])  # Ctrl-C, or a kill
def test_a_retired_group_mean_does_not_outlive_a_job_that_is_stopped(stop, four, monkeypatch):
    def stopped(*_, **__):
        raise stop

    four.run()
    gpufc.graph(four.out, cost=0.5, workers=1)
    correct(four.runs[0])
    with monkeypatch.context() as patch, pytest.raises(stop):
        patch.setattr(
            *(inputs, "conclude") if stop is KeyboardInterrupt else (publishing, "_update_group"),
            stopped,
        )
        four.run()
    if stop is SystemExit:
        gpufc.compare(four.out, device="cpu")
    assert not list(four.out.glob("group/graph/*.tsv"))


def test_results_of_a_command_that_this_version_lacks_are_left_alone(four):
    four.run()
    gpufc.lag(four.out, four.out, **ON_CPU)
    for path in four.out.glob("results.zarr/results/*/*/zarr.json"):
        path.write_text(path.read_text().replace('"key":["lag"', '"key":["novel"'))
    assert four.run(denoise="6p").ok == 4 and len(gpufc.compare(four.out, device="cpu")) == 2
    assert gpufc.status(four.out).query("part == 'novel'").state.tolist() == ["unknown"]


def test_despiking_a_censored_frame_that_is_not_finite_fails_with_its_reason(study):
    [run] = study.runs
    run.values[..., 30], run.confounds.loc[30, "trans_x"] = np.nan, 2
    run.write()
    summary = study.run(denoise=study.strategy(base="6p", fd_threshold=0.5, despike=True))
    assert summary.failed == 1 and "Set despike = false" in summary.problems[0][2]
