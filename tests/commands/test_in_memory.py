"""Images, DataFrames and strategies as arguments give what their files give."""

import dataclasses

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import gpufc
from tests import oracles
from tests.studies import AFFINE, MOTION


def image(values):
    return nib.Nifti1Image(values, AFFINE)


def test_a_whole_run_from_memory(study):
    [run] = study.runs
    options = {
        "input": image(run.values),
        "atlas": {"Six": image(study.labels.astype(np.int16))},
        "atlas_labels": pd.DataFrame({"index": range(1, 7), "name": list("abcdef")}),
        "mask": image(study.mask.astype(np.uint8)),
        "confounds": run.confounds,
        "tr": 2.0,
    }
    assert study.run(**options).ok == 1
    oracles.assert_within_sd(study.results.series("sub-scan", atlas="Six"), run.expected())
    assert study.results.parcels("sub-scan").name.tolist() == list("abcdef")
    assert study.run(**options).skipped == 1
    run.confounds.loc[5, "csf"] += 1
    assert study.run(**options).skipped == 0
    oracles.assert_within_sd(study.results.series("sub-scan"), run.expected())


def test_a_loaded_image_keeps_its_companions(study):
    [run] = study.runs
    study.run(input=nib.load(run.bold), atlas=nib.load(study.atlas))
    oracles.assert_within_sd(study.results.series("sub-01", atlas="Six"), run.expected())
    assert study.results.parcels("sub-01").name[0] == "P1"
    assert study.run(input=run.bold).skipped == 1


def test_a_changed_image_is_not_taken_for_its_file(study):
    moved = nib.load(study.atlas)
    moved.affine[0, 3] = 500
    assert "barely overlaps" in study.run(atlas=moved).problems[0][2]


def test_values_are_not_rounded_to_the_type_in_their_header(study):
    [run] = study.runs
    scan = nib.Nifti1Image(run.values, AFFINE, dtype=np.uint8)
    study.run(input=scan, mask=run.mask, denoise="none")
    means = run.means()
    oracles.assert_within_sd(study.results.series("sub-scan"), means - means.mean(axis=0))


@pytest.mark.parametrize("columns", [None, [7, 3], [2001.0, 2002.0], ["left", "right"]])
def test_a_dataframe_of_regional_series(columns, study):
    values = np.random.default_rng(0).integers(0, 100, (30, 2))
    study.run(input=pd.DataFrame(values, columns=columns), atlas=None, denoise="none")
    oracles.assert_within_sd(study.results.series("sub-scan"), values - values.mean(axis=0))
    names = [str(name).removesuffix(".0") for name in columns or (1, 2)]
    assert study.results.parcels("sub-scan").name.tolist() == names


def test_a_manifest_is_relative_to_the_working_directory(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    [run] = study.runs
    paths = {"bold": run.bold, "confounds": run.table, "mask": run.mask}
    manifest = pd.DataFrame({k: [path.relative_to(study.folder)] for k, path in paths.items()})
    study.run(input=manifest.assign(subject="A"))
    oracles.assert_within_sd(study.results.series("sub-A"), run.expected())


def test_motion_without_names(study):
    [run] = study.runs
    motion = pd.DataFrame(run.confounds[MOTION].to_numpy())
    given = {"mask": run.mask, "motion": motion, "motion_format": "spm", "tr": 2}
    study.run(input=image(run.values), denoise="6p", **given)
    expected = run.expected(confounds=motion.to_numpy())
    oracles.assert_within_sd(study.results.series("sub-scan"), expected)


def test_participants_by_index_with_a_numbered_category(demo, copy_of_demo):
    table = pd.read_csv(demo / "sourcedata/simulated/participants.tsv", sep="\t", index_col=0)
    table["site"] = np.arange(len(table)) % 3
    table.to_csv(path := copy_of_demo / "people.csv")
    table = table.astype({"site": "category"}).rename_axis(None).iloc[::-1]
    found = []
    for participants, formula in ((path, "age + C(site)"), (table, "age + site")):
        options = {"participants": participants, "formula": formula, "variant": "9p"}
        [file] = gpufc.glm(copy_of_demo, test="site", **options).file
        found.append(pd.read_csv(file, sep="\t").f)
    np.testing.assert_array_equal(*found)
    assert list(table.site.cat.categories) == [0, 1, 2]


def test_a_strategy_as_an_object(study):
    mine = dataclasses.replace(gpufc.Strategy.preset("36p"), name="mine", low_pass=0.1)
    assert study.run(denoise=[mine, "9p"]).ok == 2
    expected = study.runs[0].expected(low_pass=0.1)
    oracles.assert_within_sd(study.results.series("sub-01", variant="mine"), expected)
    assert study.run(denoise=study.strategy(low_pass=0.1)).skipped == 1
    for wrong, words in (({"name": "../x"}, "letters and digits"), ({"low_pass": 0.2}, "own name")):
        with pytest.raises(gpufc.InputError, match=words):
            study.run(denoise=gpufc.Strategy(**wrong))


def test_what_cannot_be_placed_is_refused(study):
    with pytest.raises(gpufc.InputError, match="bare array"):
        study.run(atlas=study.labels)
    with pytest.raises(gpufc.InputError, match="no affine"):
        study.run(atlas=nib.Nifti1Image(study.labels.astype(np.int16), None))
    with pytest.raises(TypeError, match="Did you mean 'denoise'"):
        study.run(denoize="9p")
