"""The folders of HCP's releases, ABCD-HCP and UK Biobank, and those that hold nothing to read."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import binary_erosion

import gpufc
from gpufc.commands.common.inputs import find_runs
from gpufc.errors import InputError
from gpufc.io.layouts import choose_spaces
from tests import oracles
from tests.io.test_find import BOLD, names, touch, tree
from tests.studies import AFFINE, MOTION, SHAPE, runs_table, save
from tests.surfaces import save_dtseries

CIFTI, FIXED = "_Atlas.dtseries.nii", "_Atlas_MSMAll_hp0_clean.dtseries.nii"
RETINOTOPY = "tfMRI_7T_RETCCW_AP_RETCW_PA_RETEXP_AP_RETCON_PA_RETBAR1_AP_RETBAR2_PA"


def results(person, *folders, ending=CIFTI):
    return touch(person, *(f"MNINonLinear/Results/{name}/{name}{ending}" for name in folders))


def folders(runs):
    return sorted(run.bold.split("/")[-2] for run in runs)


def save_bold(values, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(values, AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 2
    image.to_filename(path)
    return path


def save_motion_in_degrees(run, path):
    motion = run.confounds[MOTION] * np.repeat([1, 180 / np.pi], 3)
    np.savetxt(path, np.hstack([motion, motion]))


def displacement(run):
    steps = np.abs(np.diff(run.confounds[MOTION], axis=0))
    return np.r_[0, steps[:, :3].sum(axis=1) + 50 * steps[:, 3:].sum(axis=1)]


@pytest.mark.parametrize(
    ("kept", "joined"),
    [
        (["rfMRI_REST1_LR", "rfMRI_REST2_RL"], ["rfMRI_REST", "rfMRI_REST1", "rfMRI_REST1_LR_RL"]),
        (["rfMRI_REST1a_AP", "tfMRI_CARIT_PA"], ["fMRI_CONCAT_ALL", "rfMRI_REST", "rfMRI_REST1"]),
        (["rfMRI_REST1", "rfMRI_REST2"], ["rfMRI_REST", "fMRI_CONCAT_ALL"]),
        (["rfMRI_REST", "tfMRI_WM_LR"], ["fMRI_CONCAT_ALL", "tfMRI_WM"]),
        (["rfMRI_REST1_7T_PA", "rfMRI_REST"], ["rfMRI_REST_7T"]),
        (["rfMRI_REST1_LR", "rfMRI_REST_7T", "rfMRI_REST2"], []),
        (["tfMRI_MOVIE1_7T_AP"], ["tfMRI_MOVIE_7T", "tfMRI_MOVIE_7T_AP_PA"]),
        (["tfMRI_RETCCW_7T_AP", "tfMRI_RETBAR2_PA", "tfMRI_MOVIE_7T"], [RETINOTOPY]),
        (["rfMRI_REST1"], ["rfMRI_REST1_LR_RL"]),
        (["rfMRI_REST1", "rfMRI_REST10_AP"], []),
    ],
)
def test_no_frame_of_hcp_counts_twice(tmp_path, kept, joined):
    runs = find_runs(results(tmp_path / "100307", *kept, *joined))
    assert folders(runs) == sorted(kept)
    assert any("concatenation" in note for run in runs for note in run.notes) == bool(joined)


def test_a_concatenation_alone_is_the_run(tmp_path):
    person = results(tmp_path / "7", "rfMRI_REST", ending=FIXED)
    touch(person, "MNINonLinear/Results/rfMRI_REST1_AP/Movement_Regressors.txt")
    name = "sub-7_task-rest_proc-MSMAllfix_space-fsLR"
    assert names(find_runs(tmp_path, tasks=["rest"])) == [name]
    results(person, "rfMRI_REST1_AP")
    assert folders(find_runs(tmp_path)) == ["rfMRI_REST1_AP"]
    [run] = find_runs(tmp_path, space="proc-MSMAllfix")
    assert names(find_runs(run.bold)) == [run.name] == [name]


def test_seven_tesla(tmp_path):
    person, name = tmp_path / "7", "rfMRI_REST1_7T_PA"
    for ending in ("_Atlas_1.6mm_MSMAll", "_Atlas_MSMAll"):
        results(person, name, ending=f"{ending}_hp2000_clean.dtseries.nii")
    results(person, name, "rfMRI_REST1_LR", ending=".nii.gz")
    touch(
        person / "MNINonLinear",
        *(f"Results/{name}/brainmask_fs.1.60.nii.gz", "ROIs/wmparc.1.60.nii.gz"),
        *(
            "ROIs/wmparc.2.nii.gz",
            "fsaverage_LR59k/7.L.midthickness_1.6mm_MSMAll.59k_fs_LR.surf.gii",
        ),
    )
    fine, coarse = find_runs(tmp_path, space="MNI152NLin6Asym")
    assert fine.mask.endswith("1.60.nii.gz") and "wmparc.1.60" in fine.wm and not fine.notes
    assert "wmparc.2" in coarse.wm and "brain mask" in coarse.notes[0]
    runs = find_runs(tmp_path, space="fsLR")
    [run] = choose_spaces(runs, what="atlas", form="surface", mesh_size=59_292)
    assert "1.6mm" in run.bold and run.right_surface.endswith(
        "R.midthickness_1.6mm_MSMAll.59k_fs_LR.surf.gii"
    )
    for size in (32_492, None):
        assert "1.6mm" not in choose_spaces(runs, what="atlas", mesh_size=size)[0].bold


def test_lifespan_visits_are_sessions(tmp_path):
    for visit in ("HCA6002236_V1_MR", "HCA6002236_V2_MR", "HCD0001305_V1_MR"):
        results(tmp_path / visit, "rfMRI_REST2_AP")
        touch(
            tmp_path / visit,
            f"MNINonLinear/fsaverage_LR32k/{visit}.L.midthickness.32k_fs_LR.surf.gii",
        )
    first, second, child = find_runs(tmp_path)
    assert second.name == "sub-HCA6002236_ses-V2_task-rest_dir-AP_run-2_space-fsLR"
    assert child.entity("sub") == "HCD0001305" and child.left_surface
    assert find_runs(tmp_path, participants=["HCA6002236"]) == [first, second]
    for label in ("HCA6002236_V2_MR", "sub-HCA6002236V2MR"):
        for path in (tmp_path, tmp_path / "HCA6002236_V2_MR"):
            assert find_runs(path, participants=[label]) == [second]
    assert find_runs(second.bold) == [second] and not second.subject_guessed


def test_a_lifespan_run(study):
    [run], name = study.runs, "rfMRI_REST1_AP"
    folder = study.folder / "hcp/HCA6002236_V1_MR/MNINonLinear/Results"
    bold = save_bold(run.values, folder / name / f"{name}_hp0_clean.nii.gz")
    save_bold(run.values, folder / "rfMRI_REST/rfMRI_REST_hp0_clean.nii.gz")
    save(study.mask.astype(np.uint8), bold.with_name("brainmask_fs.2.nii.gz"))
    save_motion_in_degrees(run, motion := bold.with_name("Movement_Regressors_hp0_clean.txt"))
    assert study.run(input=study.folder / "hcp", denoise="6p").ok == 1
    expected = run.expected(confounds=run.confounds[MOTION].to_numpy())
    oracles.assert_within_sd(study.results.series("ses-V1"), expected)
    np.savetxt(fsl := study.folder / "mc.par", run.confounds[MOTION[3:] + MOTION[:3]])
    for number, given in enumerate(
        ({"motion": fsl, "motion_format": "fsl"}, {"confounds": run.table})
    ):
        np.savetxt(motion, np.zeros((200, 12)))
        study.out = study.folder / f"given{number}"
        study.run(input=bold, denoise="6p", **given)
        np.testing.assert_allclose(
            study.results.array("ses-V1", "fd"), displacement(run), atol=1e-5
        )
    np.savetxt(motion, np.ones((200, 24)))
    summary = study.run(input=bold, denoise="none")
    assert summary.ok == 1 and "standardised" in " ".join(summary.notes)


def test_an_abcd_study(study):
    root, name = study.folder / "abcd", "ses-a_task-rest_run-01"
    wm, csf = np.zeros((2, *SHAPE), np.uint8)
    wm[:3, :, 1:], csf[7, :, 1:] = 1, 1
    study.add("sub-02_task-rest")
    for person, run in zip(("01", "02"), study.runs, strict=True):
        template = root / f"sub-{person}/ses-a/files/MNINonLinear"
        bold = save_bold(run.values, template / f"Results/{name}/{name}.nii.gz")
        save_dtseries(bold.with_name(name + CIFTI), run.means())
        save(study.mask.astype(np.uint8), bold.with_name("brainmask_fs.2.0.nii.gz"))
        save_motion_in_degrees(run, bold.with_name("Movement_Regressors.txt"))
        save(wm, template / f"wm_2mm_{person}_mask_eroded.nii.gz")
        save(csf, template / f"vent_2mm_{person}_mask_eroded.nii.gz")
    assert study.run(input=root, denoise="9p").ok == 2
    for person, run in zip(("sub-01", "sub-02"), study.runs, strict=True):
        regions = binary_erosion(wm), csf > 0, study.mask
        tissues = [run.values[region].mean(axis=0, dtype=float) for region in regions]
        confounds = np.column_stack([run.confounds[MOTION], *tissues])
        oracles.assert_within_sd(study.results.series(person), run.expected(confounds=confounds))
        np.testing.assert_allclose(study.results.array(person, "fd"), displacement(run), atol=1e-5)
    runs = find_runs(root, participants=["2"])
    assert names(runs) == [f"sub-02_{name}_space-{space}" for space in ("MNI152NLin6Asym", "fsLR")]
    for below in ("sub-02", "sub-02/ses-a", "sub-02/ses-a/files"):
        assert find_runs(root / below) == runs
    assert find_runs(bold) == runs[:1] and not runs[0].subject_guessed


def test_abcd_surfaces_and_older_names(tmp_path):
    home = results(tmp_path / "sub-A1/ses-b/files", "task-rest01", "task-rest02", "task-rest")
    mesh = "MNINonLinear/fsaverage_LR32k/A1.L.{}.32k_fs_LR.surf.gii"
    means = "MNINonLinear/Results/task-rest01/DCANBOLDProc_v4.0.0/task-rest01_{}_mean.txt"
    touch(home, mesh.format("white"), means.format("wm"), means.format("vent"))
    first, second = find_runs(tmp_path, tasks=["rest"])
    assert second.name == "sub-A1_ses-b_task-rest_run-02_space-fsLR"
    assert list(dict(first.signals)) == ["white_matter", "csf"] and not second.signals
    assert "R.white" in first.right_surface and "white surface" in first.notes[0]
    assert "midthickness" in find_runs(touch(home, mesh.format("midthickness")))[0].left_surface
    moved = home.rename(tmp_path / "files")
    assert find_runs(moved)[0].subject_guessed
    run = find_runs(touch(moved, "MNINonLinear/wm_2mm_A1_mask_eroded.nii.gz"))[0]
    assert (run.entity("sub"), run.subject_guessed) == ("A1", False)


@pytest.fixture
def biobank(study):
    study.add("sub-02_task-rest")
    for eid, run in zip((1000001, 1000002), study.runs, strict=True):
        run.ica = study.folder / f"ukb/{eid}_20227_2_0/fMRI/rfMRI.ica"
        run.bold = save(run.values, run.ica / "filtered_func_data_clean.nii.gz")
        save(study.mask.astype(np.uint8), run.ica / "mask.nii.gz")
        run.ica.with_suffix(".json").write_text(json.dumps({"RepetitionTime": 2}))
        (run.ica / "mc").mkdir()
        motion = run.confounds[MOTION[3:] + MOTION[:3]]
        np.savetxt(run.ica / "mc/prefiltered_func_data_mcf.par", motion)
    study.root = study.folder / "ukb"
    return study


def test_biobank_refuses_a_shared_atlas(biobank):
    bold = biobank.runs[0].bold
    template = save(biobank.labels.astype(np.int16), biobank.folder / "Six_FSLMNI152.nii.gz")
    for options in ({"atlas": None}, {}, {"atlas": template}, {"atlas": template, "input": bold}):
        with pytest.raises(InputError, match=r"invwarp.*rfMRI.ica/atlas-NAME_dseg.nii.gz"):
            biobank.run(denoise="none", **options)
    summary = biobank.run(input=bold, denoise="none")
    assert summary.ok == 1 and "taken to be registered" in " ".join(summary.notes)


def test_biobank_with_each_persons_atlases(biobank):
    first, second = biobank.runs
    labels = biobank.labels.astype(np.int16)
    save(labels, first.ica / "atlas-Six_dseg.nii.gz")
    save(np.where(labels > 0, 7 - labels, 0).astype(np.int16), second.ica / "atlas-Six_dseg.nii.gz")
    (biobank.folder / "atlas-Six_dseg.tsv").rename(biobank.root / "atlas-Six_dseg.tsv")
    assert biobank.run(atlas=None, denoise="6p").ok == 2
    for eid, run, step in ((1000001, first, 1), (1000002, second, -1)):
        name = f"sub-{eid}_ses-20227_task-rest_space-native"
        expected = run.expected(confounds=run.confounds[MOTION].to_numpy())[:, ::step]
        oracles.assert_within_sd(biobank.results.series(name, atlas="Six"), expected)
        np.testing.assert_allclose(biobank.results.array(name, "fd"), displacement(run), atol=1e-5)
        assert biobank.results.parcels(name).name[0] == "P1"
    for path in (first.bold, first.ica.parents[1]):
        assert biobank.run(input=path, atlas=None, denoise="6p").skipped == 1
    save(np.minimum(labels, 3), first.ica / "atlas-Three_dseg.nii.gz")
    summary = biobank.run(atlas=None, denoise="6p")
    [(_, name, reason)] = summary.problems
    assert name.startswith("sub-1000002") and "atlas-Three_dseg.nii.gz" in reason
    assert biobank.results.series("sub-1000001", atlas="Three").shape == (200, 3)
    [(_, _, reason)] = gpufc.ingest(biobank.root, biobank.folder / "store", workers=1).problems
    assert "several atlases (Six, Three)" in reason
    for options in ({"save_denoised": True}, {"atlas_labels": biobank.root / "atlas-Six_dseg.tsv"}):
        with pytest.raises(InputError, match=r"--save-denoised|--atlas-labels"):
            biobank.run(atlas=None, denoise="6p", **options)


def test_biobank_visits(tmp_path):
    scan = "fMRI/rfMRI.ica/filtered_func_data_clean.nii.gz"
    touch(tmp_path, f"11_20227_2_0/{scan}", f"11_20227_3_0/{scan}", "11_20252_2_0/T1/T1.nii.gz")
    touch(tmp_path, "12_20227_2_0/fMRI/unusable/rfMRI.nii.gz")
    first, repeat, unusable = find_runs(tmp_path)
    assert (first.entity("ses"), repeat.entity("ses")) == ("20227", "20227i3")
    assert unusable.entity("sub") == "12" and not first.subject_guessed
    assert find_runs(tmp_path, participants=["11"]) == [first, repeat]
    assert find_runs(tmp_path, participants=["11_20227_3_0"]) == [repeat]


@pytest.mark.parametrize("ending", [".zip", ".tar", ".tar.gz", ".tgz"])
def test_archives(tmp_path, ending, caplog):
    touch(tmp_path, archive := f"sub-01_fmriprep-24-1-1{ending}")
    for path in (tmp_path, tmp_path / archive):
        with pytest.raises(InputError, match=f"{archive}.*Unpack"):
            find_runs(path)
    assert len(find_runs(tree(tmp_path, f"sub-02{BOLD}"))) == 1 and archive in caplog.text
    caplog.clear()
    assert len(find_runs(tree(tmp_path, f"sub-01{BOLD}"))) == 2 and not caplog.text


def test_fmriprep_below_its_full_level(tmp_path, caplog):
    tree(tmp_path, "sub-01_task-rest_desc-coreg_boldref.nii.gz")
    with pytest.raises(InputError, match="--level minimal or resampling"):
        find_runs(tmp_path)
    assert len(find_runs(tree(tmp_path, f"sub-02{BOLD}"))) == 1 and "sub-01" in caplog.text
    for participants in (["01"], ["01", "02"]):
        with pytest.raises(InputError, match=r"sub-01.*--level full"):
            find_runs(tmp_path, participants=participants)


def test_a_missing_brain_mask_gets_a_note(study):
    [run] = study.runs
    assert not find_runs(study.root)[0].notes
    mask = run.mask.rename(study.folder / "mask.nii.gz")
    assert study.run().ok and "brain mask" in runs_table(study.out).notes[0]
    assert find_runs(run.bold)[0].notes and not find_runs(run.bold, mask=mask)[0].notes
