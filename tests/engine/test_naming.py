"""Two different things never share a name, unless the user asks for it."""

import shutil

import numpy as np
import pytest

import gpufc
from tests import oracles
from tests.studies import save

STEM = "tpl-MNI152NLin6Asym_res-02_atlas-Schaefer2018_desc-{}Parcels7Networks_dseg.nii.gz"
BOTH = ["Schaefer2018", "Schaefer2018+3Parcels7Networks"]


@pytest.fixture
def atlases(study):
    coarse = (study.labels + 1) // 2
    labels = {6: study.labels, 3: coarse}
    return [
        save(x.astype(np.int16), study.folder / "a" / STEM.format(n)) for n, x in labels.items()
    ]


def sizes(study):
    return {a: len(study.results.connectome("sub-01", atlas=a)) for a in study.results.atlases}


def test_two_atlases_of_one_name_in_turn(study, atlases, caplog):
    assert [study.run(atlas=atlas).skipped for atlas in atlases] == [0, 0]
    assert sizes(study) == dict(zip(BOTH, (6, 3), strict=True)) and BOTH[1] in caplog.text
    moved = shutil.move(study.folder / "a", study.folder / "b")
    assert [study.run(atlas=moved / atlas.name).skipped for atlas in atlases[::-1]] == [1, 1]
    study.add("sub-02_task-rest")
    study.run(atlas=moved / atlases[1].name, participant_label="02")
    assert len(study.results.names(atlas=BOTH[1])) == 2


def test_two_atlases_of_one_name_at_once(study, atlases):
    study.run(atlas=[*atlases, atlases[0]])
    assert sizes(study) == dict(zip(BOTH, (6, 3), strict=True))


def test_a_name_that_is_asked_for_is_replaced(study, atlases, caplog):
    for atlas in atlases:
        study.run(atlas=f"Mine={atlas}")
    assert sizes(study) == {"Mine": 3} and "replaces 1 finished result" in caplog.text
    with pytest.raises(gpufc.InputError, match="would both be named"):
        study.run(atlas=[f"Mine={atlas}" for atlas in atlases])


def test_each_person_may_have_an_atlas_of_one_name(study):
    study.add("sub-02_task-rest")
    for person, labels in (("01", study.labels), ("02", study.labels[::-1])):
        atlas = save(labels.astype(np.int16), study.folder / f"sub-{person}_atlas-Own_dseg.nii")
        study.run(atlas=atlas, participant_label=person)
    assert study.results.atlases == ["Own"]


@pytest.mark.parametrize("through_a_store", [False, True])
def test_two_scans_of_one_name(through_a_store, study):
    runs = [study.runs[0], study.add("sub-02")]
    paths = [
        save(run.values, study.folder / f"in/p{n}/fMRI/rest.nii") for n, run in enumerate(runs)
    ]

    def go(path):
        if not through_a_store:
            return study.run(input=path, mask=runs[0].mask, denoise="none")
        summary = gpufc.ingest(path, study.folder / "s.zarr", mask=runs[0].mask, workers=1)
        study.run(input=study.folder / "s.zarr", denoise="none")
        return summary

    assert [go(path).skipped for path in paths] == [0, 0]
    (study.folder / "in").rename(study.folder / "moved")
    assert [go(study.folder / f"moved/p{n}/fMRI/rest.nii").skipped for n in (1, 0)] == [1, 1]
    assert study.results.names() == ["sub-rest", "sub-rest+p1"]
    for name, run in zip(study.results.names(), runs, strict=True):
        oracles.assert_within_sd(study.results.series(name), run.means() - run.means().mean(axis=0))


def test_another_dataset_with_the_same_subjects_says_what_it_replaces(study, caplog):
    study.run()
    copy = shutil.copytree(study.root, study.folder / "copy", copy_function=shutil.copyfile)
    study.run(input=copy)
    assert "replaces" not in caplog.text
    study.runs[0].values += 1
    study.runs[0].write()
    study.run()
    assert "replaces" not in caplog.text
    study.run(input=copy)
    assert "replaces 1 finished result(s) of Six 36p, which came from other scans" in caplog.text


def test_seeds_and_regions(study):
    masks = [save(np.uint8(study.labels == n), study.folder / f"{n}/roi.nii") for n in (1, 2)]
    options = {"device": "cpu", "tables": False, "denoise": "none"}
    for mask in masks:
        gpufc.seed(study.root, study.out, seed=mask, **options)
        gpufc.lag(study.root, study.out, source=mask, **options)
    assert study.results.atlases == ["seeds", "seeds+2"]
    mapped = [np.isfinite(study.results.array("sub-01", "lag", atlas=a)) for a in ("roi", "roi+2")]
    assert all(map(np.any, mapped)) and not np.all(mapped, axis=0).any()
    gpufc.seed(study.root, study.out, seed=masks[1], name="seeds", **options)
    series = [study.results.series("sub-01", atlas=name) for name in ("seeds", "seeds+2")]
    np.testing.assert_array_equal(*series)


def test_structural_matrices_of_one_name(study):
    for person in (1, 2):
        (folder := study.folder / f"p{person}").mkdir()
        np.savetxt(folder / "counts.csv", person * (1 - np.eye(4)) / 2, "%.1f", ",")
        gpufc.graph(study.out, structural=folder / "counts.csv", cost=1)
    strengths = [
        study.results.array(name, "strength")[0] for name in ("sub-counts", "sub-counts+p2")
    ]
    assert strengths == [1.5, 3]
