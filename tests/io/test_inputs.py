"""The layouts and formats beyond fMRIPrep's volumes, each through a whole run."""

import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import gpufc
from gpufc.commands.common.inputs import find_runs
from gpufc.errors import InputError
from tests import oracles
from tests.io.test_find import touch
from tests.studies import AFFINE, MOTION, SHAPE, cli, runs_table, save
from tests.surfaces import save_dtseries, save_gifti, save_sphere


def test_an_hcp_folder(study):
    [run], person = study.runs, study.folder / "hcp/100307/MNINonLinear"
    wmparc = np.full(SHAPE, 1001, np.int16)
    wmparc[1:6, 1:6, 1:5], wmparc[7] = 3005, 43
    save(wmparc, person / "ROIs/wmparc.2.nii.gz")
    for name in ("rfMRI_REST1_LR", "rfMRI_REST2_PA"):
        for ending in ("", "_hp2000_clean", "_SBRef"):
            image = nib.load(
                save(run.values, path := person / f"Results/{name}/{name}{ending}.nii.gz")
            )
            image.header["pixdim"][4] = 2
            nib.Nifti1Image(run.values, AFFINE, image.header).to_filename(path)
        save(study.mask.astype(np.uint8), path.with_name("brainmask_fs.2.nii.gz"))
        motion = run.confounds[MOTION] * np.repeat([1, 180 / np.pi], 3)
        np.savetxt(path.with_name("Movement_Regressors.txt"), np.hstack([motion, motion]))
    with pytest.raises(InputError, match="MNI152NLin6Asym:proc-fix"):
        study.run(input=study.folder / "hcp")
    study.run(
        input=study.folder / "hcp", space="proc-fix", denoise="hcpfix", participant_label=100307
    )
    assert study.results.names() == [
        f"sub-100307_ses-{end}_proc-fix_space-MNI152NLin6Asym"
        for end in ("1_task-rest_dir-LR", "2_task-rest_dir-PA")
    ]
    tissues = run.values[2:5, 2:5, 2:4], run.values[7, :, 1:], run.values[:, :, 1:]
    signals = np.column_stack([x.reshape(-1, 200).mean(axis=0, dtype=float) for x in tissues])
    filters = {"high_pass": 0.009, "filter_order": 5, "padding": "odd"}
    expected = run.expected(confounds=oracles.x4(signals), **filters)
    oracles.assert_within_sd(study.results.series("ses-1"), expected)


def test_hcp_and_ciftify_surfaces_are_found(tmp_path):
    hcp, results = "hcp/7/MNINonLinear/", "hcp/7/MNINonLinear/Results/rfMRI_REST1_7T_AP/"
    ends = "Atlas.dtseries.nii", "Atlas_MSMAll_hp2000_clean.dtseries.nii", "WM.txt"
    touch(tmp_path, *(f"{results}rfMRI_REST1_7T_AP_{end}" for end in ends))
    touch(
        tmp_path,
        *(f"{hcp}fsaverage_LR32k/7.L.midthickness{x}.32k_fs_LR.surf.gii" for x in ("", "_MSMAll")),
    )
    fixed, minimal = find_runs(tmp_path / "hcp")
    assert fixed.name == "sub-7_ses-1_task-rest_acq-7T_dir-AP_proc-MSMAllfix_space-fsLR"
    assert fixed.right_surface.endswith("7.R.midthickness_MSMAll.32k_fs_LR.surf.gii")
    assert "MSMAll" not in minimal.left_surface and list(dict(minimal.signals)) == ["white_matter"]
    name = "ses-a_task-rest_desc-preproc"
    touch(tmp_path, f"both/ciftify/sub-5/MNINonLinear/Results/{name}/{name}_Atlas_s0.dtseries.nii")
    touch(tmp_path, "both/fmriprep/sub-5/ses-a/func/sub-5_ses-a_task-rest_bold_confounds.tsv")
    [run] = find_runs(tmp_path / "both/ciftify", participants=["5"])
    assert run.name == "sub-5_ses-a_task-rest_space-fsLR" and run.confounds


def test_anatomy_in_real_listings(data, tmp_path):
    for folder, listing in (
        ("baby", "nibabies-ci/bcp_full_outputs.txt"),
        ("adult", "openneuro-ds005239/listing.txt"),
    ):
        touch(
            tmp_path / folder,
            *(x for x in (data / listing).read_text().split() if "sub-01" in x and "." in x),
        )
    [baby] = find_runs(tmp_path / "baby", space="MNIInfant")
    assert baby.gm.endswith("space-MNIInfant+1_label-GM_probseg.nii.gz")
    [volume] = find_runs(tmp_path / "adult", space="T1w", tasks=["rest"])[:1]
    assert volume.entity("ses") == "2" and volume.wm.endswith("ses-1_label-WM_probseg.nii.gz")
    surface = find_runs(tmp_path / "adult", space="fsnative")[0]
    assert "hemi-L" in surface.bold and "hemi" not in surface.name
    assert surface.right_surface.endswith("hemi-R_midthickness.surf.gii")


def test_a_gifti_pair_equals_its_dtseries(study, device):
    values = np.random.default_rng(0).normal(100, 5, (40, 120))
    func, labels = study.folder / "surf/sub-01/func", np.arange(60) // 20
    for side, half in zip("LR", np.hsplit(values, 2), strict=True):
        save_gifti(func / f"sub-01_hemi-{side}_space-fsnative_bold.func.gii", half, side)
        save_sphere(func.parent / f"anat/sub-01_hemi-{side}_midthickness.surf.gii", 60, side)
        names = {0: "???", 1: "front", 2: "back"}
        atlas = save_gifti(
            study.folder / f"{side.lower()}h.a.label.gii", [labels], side, ["label"], names
        )
    options = {"atlas": f"A={atlas}", "device": device}
    options["denoise"] = ["none", study.strategy(base="none", fwhm_mm=12)]
    assert study.run(input=func.parent.parent, **options).ok == 2
    means = values.reshape(40, 6, 20).mean(axis=2)[:, [1, 2, 4, 5]]
    oracles.assert_within_sd(study.results.series("sub-01", variant="none"), means - means.mean(0))
    parcels = study.results.parcels("sub-01", variant="none")
    assert parcels.name.tolist() == ["L_front", "L_back", "R_front", "R_back"]
    smooth = study.results.series("sub-01", variant="mine")
    left, right = sorted(func.parent.glob("anat/*"))
    cifti = save_dtseries(study.folder / "sub-02_bold.dtseries.nii", values)
    gpufc.ingest(cifti, study.folder / "store", left_surface=left, right_surface=right)
    study.run(input=study.folder / "store", **options | {"device": "cpu"})
    oracles.assert_within_sd(study.results.series("sub-02", variant="mine"), smooth, 1e-6)
    study.run(input=cifti, left_surface=right, right_surface=left, **options)
    assert "swapped" in " ".join(runs_table(study.out).reason.dropna())


def test_regional_series_in_every_format(study):
    [run] = study.runs
    study.run(denoise="none", save_cifti=True, out=study.folder / "first")
    files = [
        *(study.folder / "first").rglob("*timeseries.tsv"),
        *study.folder.rglob("*.ptseries.nii"),
    ]
    np.save(study.folder / "a.npy", run.means())
    np.savetxt(study.folder / "b.1D", run.means(), delimiter="\t")
    np.savetxt(study.folder / "c.txt", run.means())
    pd.DataFrame(run.means(), columns=[*"abcdef"]).to_csv(
        study.folder / "d.csv", sep=";", decimal=",", index=False
    )
    files += study.folder.glob("?.*")
    rows = [{"bold": f, "subject": n, "tr": 2, "confounds": run.table} for n, f in enumerate(files)]
    pd.DataFrame(rows).to_csv(manifest := study.folder / "manifest.csv", index=False)
    assert study.run(input=manifest).ok == len(files) == 6
    for name in study.results.names():
        oracles.assert_within_sd(study.results.series(name), run.expected())
        assert study.results.parcels(name).name[0] == "P1"
    gpufc.ingest(study.folder / "d.csv", study.folder / "store")
    assert (
        cli("run", study.folder / "store", study.folder / "own", "--denoise", "none").returncode
        == 0
    )
    assert gpufc.open_results(study.folder / "own").parcels("sub-d").name.tolist() == [*"abcdef"]
    np.save(study.folder / "a.npy", run.means().T)
    assert study.run(input=manifest).failed == 1
    assert "200 frames" in runs_table(study.out).reason.dropna().item().replace("rows", "frames")


def test_real_regional_series(data, tmp_path):
    [path] = data.glob("abide/*.1D")
    gpufc.run(path, tmp_path, denoise="none", atlas=data / "abide/CC200.nii.gz", device="cpu")
    [z] = gpufc.open_results(tmp_path).edges().compute()
    np.testing.assert_allclose(
        z, oracles.fisherz(np.loadtxt(path))[np.triu_indices(200, 1)], atol=1e-5
    )


def test_probability_maps_weigh_their_voxels(study, device):
    maps = np.maximum(np.random.default_rng(0).normal(0, 0.3, (*SHAPE, 3)), 0)
    atlas = save(maps[::-1], study.folder / "atlas-Soft_probseg.nii.gz", AFFINE @ FLIP)
    study.run(atlas=atlas, denoise="none", aggregate=["mean", "eigen"], device=device)
    weights = maps[study.mask]
    means = study.runs[0].values[study.mask].T @ weights / weights.sum(axis=0)
    oracles.assert_within_sd(study.results.series("sub-01"), means - means.mean(axis=0))
    coverage = weights.sum(axis=0) / maps.sum(axis=(0, 1, 2))
    np.testing.assert_allclose(study.results.parcels("sub-01").coverage, coverage, rtol=1e-6)
    assert "not defined for probability maps" in runs_table(study.out).reason[1]


FLIP = np.array([[-1, 0, 0, SHAPE[0] - 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def test_each_run_may_bring_its_registered_atlas(study):
    first, second = study.runs[0], study.add("sub-02_task-rest")
    save(
        np.where(study.labels == 6, 0, study.labels).astype(np.int16),
        study.folder / "FSLMNI152_warped.nii",
    )
    (manifest := study.folder / "runs.csv").write_text(
        f"bold,subject,mask,atlas\n{first.bold},01,{first.mask},{study.atlas}\n"
        f"{second.bold},02,{second.mask},FSLMNI152_warped.nii\n{second.bold},03,,\n"
    )
    study.atlas = study.atlas.rename(study.folder / "own.nii.gz")
    manifest.write_text(manifest.read_text().replace("atlas-Six_dseg", "own"))
    summary = study.run(
        input=manifest, atlas=None, atlas_labels=study.folder / "atlas-Six_dseg.tsv", denoise="none"
    )
    assert (summary.ok, summary.failed, study.results.atlases) == (2, 1, ["native"])
    assert study.results.edges().shape == (2, 15)
    lost = study.results.series("sub-02")
    assert np.isnan(lost[:, 5]).all()
    oracles.assert_within_sd(lost[:, :5], (second.means() - second.means().mean(axis=0))[:, :5])
    gpufc.ingest(manifest, study.folder / "store")
    study.run(input=study.folder / "store", atlas=None, denoise="none")
    np.testing.assert_array_equal(study.results.series("sub-02"), lost[:, :5])


def test_atlases_by_name(study, monkeypatch):
    import requests

    asked = []

    def offline(url, **_):
        asked.append(url)
        raise requests.ConnectionError

    monkeypatch.setattr(requests, "get", offline)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(cache := study.folder / "templateflow"))
    assert "templateflow" not in sys.modules  # it reads that variable once
    with pytest.raises(
        InputError, match=r"cannot be fetched \(ConnectionError\).*TEMPLATEFLOW_HOME"
    ):
        study.run(atlas="schaefer400")
    assert "400Parcels7Networks" in asked[-1]
    # TemplateFlow has now laid out empty files under the names that it would fetch.
    table, image = sorted(
        path
        for path in cache.glob("tpl-MNI152NLin6Asym/*Schaefer2018_desc-400Parcels7Networks_dseg.*")
        if "res-01" not in path.name
    )
    image.write_bytes(study.atlas.read_bytes())
    table.write_bytes((study.folder / "atlas-Six_dseg.tsv").read_bytes())
    asked.clear()
    assert study.run(atlas="Schaefer400").ok and not asked
    assert study.results.parcels("sub-01", atlas="schaefer400").name[0] == "P1"
    with pytest.raises(InputError, match="Did you mean 'schaefer400'"):
        study.run(atlas="shaefer400")


def test_odd_paths_links_and_clutter(study):
    [run] = study.runs
    dangling = study.add("sub-02_task-rest")
    dangling.bold.unlink()
    dangling.bold.symlink_to("nowhere")
    run.bold.rename(hashed := study.folder / "MD5E-s1--0a1b")
    run.bold.symlink_to(hashed)
    touch(run.bold.parent, f"._{run.bold.name}", ".DS_Store")
    summary = study.run(input=study.root.rename(study.folder / "données d'été"))
    assert (summary.ok, summary.failed) == (1, 1) and "datalad get" in summary.problems[0][2]
    oracles.assert_within_sd(study.results.series("sub-01"), run.expected())
