"""`gpufc status` says what is true of OUT, and `gpufc remove` leaves nothing of what it takes."""

import shlex

import numpy as np
import pytest

import gpufc
from gpufc.io import signatures
from tests.studies import Study, cli, read_tsv, save

ON_CPU = {"device": "cpu", "workers": 1}
LEAVER = "Q7Z"


def states(out, part="run"):
    rows = gpufc.status(out).query("part == @part")
    names = rows.explode("names").groupby(["variant", "state"]).names
    return {key: "".join(sorted(name[4] for name in own)) for key, own in names}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_status_names_each_state_and_its_remedy_mends_it(tmp_path, monkeypatch):
    study = Study(tmp_path, [f"sub-{n}" for n in range(5)], frames=100)
    study.runs[1].bold.write_bytes(b"cut short")
    monkeypatch.chdir(tmp_path)
    study.run(out="out", denoise=["6p", "9p"])
    gpufc.graph(study.out, variant="9p", cost=0.5, workers=1)
    gpufc.compare(study.out, device="cpu")
    assert set(states(study.out, "group/compare")) == {("6p", "finished"), ("9p", "finished")}
    study.runs[2].confounds["trans_x"] *= 2
    study.runs[2].write()
    study.runs[3].bold.rename(tmp_path / "annexed")
    next(study.out.glob("sub-4/func/*9p_relmat.tsv")).unlink()
    before = contents(study.out)
    with monkeypatch.context() as patch:
        patch.setattr("gpufc.engine.inputs.scan_digest", None)
        patch.setattr(signatures, "content_digest", None)
        found = states(study.out)
    assert {state: who for (variant, state), who in found.items() if variant == "9p"} == {
        "finished": "0",
        "failed": "1",
        "stale": "24",
        "unknown": "3",
    }
    assert states(study.out, "graph")["9p", "stale"] == "2"
    assert ("9p", "stale") in states(study.out, "group/compare")
    shown = cli("status", study.out).stdout
    assert "INPUT" not in shown
    assert "Its confounds have changed" in shown and "MB" in shown and contents(study.out) == before

    (tmp_path / "annexed").rename(study.runs[3].bold)
    study.runs[1].write()
    for part in "run", "graph", "group/compare":
        [remedy] = set((table := gpufc.status(study.out)).remedy[table.part == part]) - {""}
        assert cli(*shlex.split(remedy)[1:], cwd=study.root).returncode == 0
    table = gpufc.status(study.out)
    assert set(table.state) == {"finished", ""}
    on_disk = sum(map(len, contents(study.out).values()))
    assert 0.6 * on_disk < table.bytes.sum() < 1.1 * on_disk


def test_status_sees_an_atlas_that_no_command_has_seen_edited(study):
    study.run()
    save(study.labels[::-1].astype("i2"), study.atlas)
    assert set(states(study.out)) == {("36p", "stale")}


@pytest.fixture
def analysed(tmp_path):
    """Two atlases and two variants of eight people, and everything that can be made from them."""
    study = Study(tmp_path, [f"sub-{n}" for n in (*range(7), LEAVER)], frames=100)
    other = save(study.labels[::-1].astype("i2"), tmp_path / "other.nii")
    rows = [f"{n}\t{20 + 3 * k}" for k, n in enumerate((*range(7), LEAVER))]
    (table := tmp_path / "people.tsv").write_text("\n".join(["participant_id\tage", *rows]))
    study.run(atlas=[study.atlas, other], denoise=["6p", "9p"])
    gpufc.graph(study.out, cost=0.5, workers=1)
    gpufc.sweep(study.out, study.out, grid={"base": ["6p"]}, **ON_CPU)
    gpufc.compare(study.out, device="cpu")
    gpufc.glm(study.out, participants=table, formula="age", test="age", variant="9p", **ON_CPU)
    svr = {"kernel": "linear", "features": 5, "atlas": "Six", "variant": "9p"}
    gpufc.predict(study.out, participants=table, target="age", **svr, **ON_CPU)
    gpufc.report_runs(study.out, run=f"sub-{LEAVER}", atlas="Six", variant="9p")
    return study


def test_a_person_is_taken_out_of_everything(analysed, caplog):
    out, inputs = analysed.out, contents(analysed.root)
    before, edges = contents(out), analysed.results.edges(atlas="Six", variant="9p").compute()
    planned = gpufc.remove(out, participant_label=LEAVER, dry_run=True)
    assert contents(out) == before and "_model.npz" in caplog.text
    assert {"run", "graph", "means", "sweep", "group/glm-age", "report"} < set(planned.part)
    assert gpufc.remove(out, participant_label=f"sub-{LEAVER}").equals(planned)
    words = LEAVER.encode(), LEAVER.encode("utf-32-le")
    left = [
        p
        for p, x in contents(out).items()
        if LEAVER in str(p.relative_to(out))
        or (any(w in x for w in words) and p.suffix not in (".png", ".html"))
    ]
    assert [path.name for path in left] == ["atlas-Six_desc-9p_model.npz"]
    assert f"sub-{LEAVER}" not in (out / "report.html").read_text()
    assert not list(out.glob("group/glm-age")) and not list(out.glob("group/figures/*glm*"))
    np.testing.assert_array_equal(
        analysed.results.edges(atlas="Six", variant="9p").compute(), edges[:7]
    )
    strengths = [
        analysed.results.array(f"sub-{n}", "strength", atlas="Six", variant="9p") for n in range(7)
    ]
    mean = read_tsv(out / "group/graph/atlas-Six_stat-graph_desc-9p_nodes.tsv").query(
        "cost == 'mean'"
    )
    np.testing.assert_allclose(mean.strength, np.mean(strengths, axis=0), 1e-5)
    assert contents(analysed.root) == inputs and set(gpufc.status(out).state) == {"finished", ""}


def test_a_person_who_was_left_out_is_no_longer_named(tmp_path, caplog):
    study = Study(tmp_path, ["sub-1", "sub-2", "sub-3"], frames=100)
    gpufc.local(study.root, study.out, measure="alff", denoise="9p", **ON_CPU)
    leaver = study.runs[0]
    leaver.confounds["trans_x"] *= 2
    leaver.write()
    study.run(denoise="6p")
    label, report = leaver.bold.name.partition("_")[0], study.out / "report.html"
    assert label in (study.out / ".report/local/_9p.html").read_text()
    (study.out / "group/mine.tsv").write_text(f"participant_id\n{label}\n")
    gpufc.remove(study.out, participant_label=label)
    assert label not in report.read_text() and list(study.out.glob("group/local/*9p*"))
    assert f"run their commands again: {study.out / 'group/mine.tsv'}." in caplog.text


def test_an_atlas_and_then_a_variant_go_and_the_rest_stays(analysed):
    out = analysed.out
    edges = analysed.results.edges(atlas="Six", variant="9p").compute()
    packs = sum(map(len, contents(out / "results.zarr/results").values()))
    assert "would be removed" in cli("remove", out, "--atlas", "other", "--dry-run").stdout
    gpufc.remove(out, atlas="other")
    gpufc.remove(out, variant="6p")
    assert not [*out.rglob("*atlas-other*"), *out.rglob("*desc-6p*")]
    assert sum(map(len, contents(out / "results.zarr/results").values())) < 0.6 * packs
    np.testing.assert_array_equal(analysed.results.edges().compute(), edges)
    for name in "compare.tsv", "glm-age/summary.tsv":
        assert read_tsv(out / "group" / name)[["atlas", "variant"]].values.tolist() == [
            ["Six", "9p"]
        ]
    table = gpufc.status(out)
    assert set(table.state) == {"finished", ""} and set(table.atlas) == {"Six", ""}
    assert analysed.run(input=out, atlas=None, denoise=["9p", "6p"]).skipped == 8
    assert analysed.results.atlases == ["Six"]


def test_an_empty_or_mistyped_choice_is_refused(study):
    study.run()
    before = contents(study.out)
    for choice, message in (
        ({}, "Say what to remove"),
        ({"participant_label": []}, "Say what to remove"),
        ({"atlas": ""}, "Unknown atlas"),
        ({"participant_label": ["01", "1"]}, "Unknown participant '1'"),
        ({"variant": "36P"}, "Did you mean '36p'"),
    ):
        with pytest.raises(gpufc.InputError, match=message):
            gpufc.remove(study.out, **choice)
    assert contents(study.out) == before


def test_the_last_person_can_go_and_a_strangers_file_stays(study, caplog):
    study.run()
    (own := study.out / "sub-01/func/notes.txt").write_text("Not a result.")
    gpufc.remove(study.out, participant_label="01")
    assert list(contents(study.out / "sub-01")) == [own] and "still has files" in caplog.text
    assert read_tsv(study.out / "runs.tsv").empty and study.run().skipped == 0
