"""A cohort analysis keeps the results that it does not recompute, and records its own."""

import json
import shutil

import pytest

import gpufc
from tests.studies import read_tsv


@pytest.fixture
def out(copy_of_demo):
    return copy_of_demo


@pytest.fixture
def people(out):
    return {"participants": out / "sourcedata/simulated/participants.tsv", "device": "cpu"}


def record(path):
    return {(x["Variant"], x["Kind"]): x for x in json.loads(path.read_text())["Results"]}


def test_predict(out, people, caplog):
    folder, options = out / "group/predict-age", {"target": "age", "kernel": "linear", **people}
    before = {name: read_tsv(folder / f"{name}.tsv") for name in ("scores", "null", "weights")}
    scores = gpufc.predict(out, variant="9p", features=20, folds=4, **options)
    for name, table in before.items():
        kept = read_tsv(folder / f"{name}.tsv").query("variant == '36p'")
        assert kept.reset_index(drop=True)[table.columns].equals(table)
    assert set(scores.variant) == {"9p"} and "replaces" not in caplog.text
    assert (out / "report.html").read_text().count("by models that never saw them.</fig") == 2
    found = record(folder / "cohort.json")
    assert [found[v, "svr"]["Settings"]["features"] for v in ("36p", "9p")] == [[100], [20]]
    assert len(found["9p", "svr"]["People"]) == 32 and len(found["9p", "svr"]["Runs"]) == 64
    gpufc.predict(out, variant="9p", features=10, folds=4, name="few", **options)
    assert "replaces" not in caplog.text and (out / "group/predict-few/scores.tsv").exists()
    gpufc.predict(out, variant="9p", features=10, folds=4, **options)
    assert "replaces another model of Demo 9p" in caplog.text
    assert set(read_tsv(folder / "scores.tsv").features) == {10, 100}


def test_glm(out, people, caplog):
    folder = out / "group/glm-age"
    gpufc.glm(out, formula="age", test="age", variant="9p", **people)
    gpufc.glm(out, formula="age", test="age", variant="9p", **people)
    summary = read_tsv(folder / "summary.tsv").set_index("variant")
    assert summary.formula.to_dict() == {"9p": "age", "36p": "age + sex + mean_fd"}
    [file] = gpufc.glm(out, formula="age + sex", test="age", variant="9p", name="b", **people).file
    assert "glm-b" in file and "replaces" not in caplog.text
    gpufc.glm(out, formula="age + sex", test="age", variant="9p", **people)
    assert "replaces another model" in caplog.text
    assert record(folder / "cohort.json")["9p", "fisherz"]["Settings"]["Formula"] == "age + sex"


def test_compare(out):
    before = read_tsv(out / "group/compare.tsv").set_index("variant")
    gpufc.compare(out, variant="9p", device="cpu")
    after = read_tsv(out / "group/compare.tsv").set_index("variant")
    assert after.sort_index().equals(before.sort_index())
    compared = {
        v: x["Settings"]["ComparedWith"] for (v, _), x in record(out / "group/compare.json").items()
    }
    assert compared["9p"] == ["Demo 9p"] and len(compared["36p"]) == 3


def test_a_copy_of_the_table_is_no_other_model(copy_of_demo, tmp_path, caplog):
    table = copy_of_demo / "sourcedata/simulated/participants.tsv"
    model = {"formula": "age", "test": "age", "variant": "9p", "device": "cpu", "name": "copies"}
    for participants in (table, shutil.copy(table, tmp_path)):
        gpufc.glm(copy_of_demo, participants=participants, **model)
    assert "another model" not in caplog.text


def test_comparing_one_variant_keeps_the_tests_between_all(copy_of_demo):
    gpufc.compare(copy_of_demo, device="cpu")
    paths = [copy_of_demo / f"group/compare_{name}.tsv" for name in ("anova", "pairs")]
    before = [path.read_bytes() for path in paths]
    gpufc.compare(copy_of_demo, device="cpu", variant="9p")
    assert [path.read_bytes() for path in paths] == before
