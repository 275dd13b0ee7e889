"""Who and what a scan is, where its name is not quite BIDS."""

import numpy as np
import pytest

from gpufc.commands.common.inputs import find_runs
from tests import oracles
from tests.io.test_find import BOLD, names, touch
from tests.studies import save

FEAT = "filtered_func_data.nii.gz"


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("sub-01/ses-2/func/rest.nii.gz", "sub-01_ses-2_task-rest"),
        ("sub-01/func/bold.nii.gz", "sub-01"),
        ("sub-ABC/func/task-rest_run-1_bold.nii", "sub-ABC_task-rest_run-1"),
        (f"sub-01/ses-2/rest.feat/{FEAT}", "sub-01_ses-2_task-rest"),
        (f"sub-01/run2.feat/{FEAT}", "sub-01_run-2"),
        (f"sub-01_task-rest.feat/{FEAT}", "sub-01_task-rest"),
        ("sub-01/rest.ica/filtered_func_data_clean.nii.gz", "sub-01_task-rest_acq-clean"),
        ("sub_01.nii.gz", "sub-01"),
        ("sub_01_ses_2_rest.nii.gz", "sub-01_ses-2_task-rest"),
        ("Sub-01_task-rest_space-T1w_bold.nii.gz", "sub-01_task-rest_space-T1w"),
        ("sub-01.rest.nii.gz", "sub-01_task-rest"),
        ("sub-01_rest_1.nii.gz", "sub-01_task-rest_run-1"),
        ("sub-01/ses-2/sub-01_rest_1.nii.gz", "sub-01_ses-2_task-rest_run-1"),
        ("swusub-01_task-rest_bold.nii", "sub-01_task-rest_acq-swu"),
        ("sub-NDAR_INV12_task-rest_bold.nii", "sub-NDARINV12_task-rest"),
        ("sub-control_01_rest.nii", "sub-control01_task-rest"),
        ("sub-1_003.nii", "sub-1003"),
        ("sub-01_rest.nii.gz", "sub-01"),
        ("sub-01/ses-2/func/sub-01_task-rest_bold.nii.gz", "sub-01_task-rest"),
        ("sub-1/func/sub-01_bold.nii", "sub-01"),
        ("sub-01-rerun/func/sub-01_bold.nii", "sub-01"),
        ("sub-sample/sub-01_bold.nii", "sub-01"),
    ],
)
def test_a_stated_subject(tmp_path, path, name):
    [run] = find_runs(touch(tmp_path, path) / path)
    assert (run.name, run.subject_guessed, run.fault) == (name, False, None)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        (f"anna/rest.feat/{FEAT}", "sub-filteredfuncdata"),
        ("sub-sample/anna.nii", "sub-anna"),
        ("sub_cortical.nii", "sub-subcortical"),
        ("sub-01/gpufc-x/0a1b/scan.nii", "sub-scan"),
        ("100307/rfMRI_REST1_LR.nii.gz", "sub-rfMRIREST1LR"),
    ],
)
def test_a_guessed_subject(tmp_path, path, name):
    [run] = find_runs(touch(tmp_path, path) / path)
    assert (run.name, run.subject_guessed) == (name, True)


def test_two_scans_of_one_person(study):
    rest, movie = study.runs[0], study.add("sub-01_task-movie")
    paths = [save(rest.values, study.folder / "sub-01_rest.nii.gz")]
    save(study.mask.astype(np.uint8), study.folder / "sub-01_brain.nii.gz")
    assert names(find_runs(paths[0])) == ["sub-01"]
    paths.append(save(movie.values, study.folder / "sub-01_movie.nii"))
    for path in paths:
        study.run(input=path, mask=rest.mask, denoise="none")
    for task, run in (("rest", rest), ("movie", movie)):
        expected = run.means() - run.means().mean(axis=0)
        oracles.assert_within_sd(study.results.series(f"sub-01_task-{task}"), expected)


def test_sessions_that_only_folders_state(tmp_path):
    table = "sub-01/ses-2/func/sub-01_desc-confounds_timeseries.tsv"
    runs = find_runs(touch(tmp_path, table, *(f"sub-01/ses-{n}/func/sub-01{BOLD}" for n in "12")))
    assert names(runs) == ["sub-01_ses-1", "sub-01_ses-2"] and runs[1].confounds
    assert find_runs(runs[1].bold) == runs[1:]
    touch(tmp_path, path := "sub-01/ses-2/func/sub-01_ses-3_bold.nii")
    assert "folder ses-2" in find_runs(tmp_path / path)[0].notes[0]


def test_a_scan_in_another_persons_folder_fails_alone(study):
    bold = study.runs[0].bold
    save(study.runs[0].values, study.root / "sub-010/func" / bold.name)
    summary = study.run()
    [(_, name, reason)] = summary.problems
    assert summary.ok == 1 and name != study.runs[0].name
    assert "named for sub-01, and lies in the folder of sub-010" in reason


@pytest.mark.parametrize("packed", ["", ".gz"])
def test_either_half_of_an_image_pair(tmp_path, packed):
    touch(tmp_path, *(pair := [f"scan.hdr{packed}", f"scan.img{packed}"]))
    [run] = find_runs(tmp_path / pair[0])
    assert find_runs(tmp_path / pair[1]) == [run] and run.form == "volume"
    for rows in (pair, pair[::-1], pair[:1]):
        (tmp_path / "runs.csv").write_text("bold,subject\n" + "".join(f"{x},1\n" for x in rows))
        assert [one.bold for one in find_runs(tmp_path / "runs.csv")] == [run.bold]
