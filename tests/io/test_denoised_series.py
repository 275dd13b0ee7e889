"""The regional series in the folders of XCP-D and giga_connectome."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import gpufc
from gpufc.commands.common.inputs import find_runs
from gpufc.errors import InputError
from gpufc.io.layouts.choosing.extra_confounds import with_extra_confounds
from gpufc.io.runs import Run
from tests import oracles
from tests.io.test_find import names, touch, tree
from tests.studies import MOTION

RUN = "sub-01_task-rest_space-fsLR"
MEANS = "stat-mean_timeseries.tsv"


def write(root, name, content):
    path = root / name.split("_")[0] / "func" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if name.endswith(".json"):
        path.write_text(json.dumps(content))
    else:
        pd.DataFrame(content).to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def series(seed, regions=4, frames=80):
    values = np.random.default_rng(seed).normal(size=(frames, regions))
    return pd.DataFrame(values, columns=[f"P{n + 1}" for n in range(regions)])


def run(source, out, **options):
    return gpufc.run(source, out, **{"denoise": "none", "device": "cpu", "workers": 1} | options)


def assert_holds(out, name, atlas, table):
    values = np.asarray(table)
    got = gpufc.open_results(out).series(name, atlas=atlas)
    np.testing.assert_allclose(got, values - values.mean(axis=0), atol=1e-5)


def test_an_xcpd_folder(tmp_path, caplog):
    root, out, tables = tmp_path / "derivatives/xcp_d", tmp_path / "out", {}
    for number in (1, 2):
        stem = f"sub-01_task-rest_run-{number}_space-fsLR"
        write(root, f"{stem}_den-91k_desc-denoised_bold.json", {"RepetitionTime": 0.8})
        for atlas, regions in (("Glasser", 4), ("Tian", 6)):
            tables[number, atlas] = table = series(number, regions).assign(P3=np.nan)
            write(root, f"{stem}_atlas-{atlas}_{MEANS}", table)
            write(
                root, f"{stem}_atlas-{atlas}_stat-mean_timeseries.json", {"SamplingFrequency": "TR"}
            )
            write(root, f"{RUN}_atlas-{atlas}_{MEANS}", series(0, regions, 160))
            tree(root, f"{stem}_atlas-{atlas}_den-91k_stat-mean_timeseries.ptseries.nii")
            tree(root, f"{stem}_atlas-{atlas}_stat-reho_bold.tsv")
    with pytest.raises(InputError, match=r"XCP-D has denoised.*--denoise none"):
        gpufc.run(root, out)
    summary = run(tmp_path, out)
    assert (summary.ok, summary.failed) == (2, 0) and "concatenation" in " ".join(summary.notes)
    results = gpufc.open_results(out)
    assert results.atlases == ["Glasser", "Tian"] and len(results.names(atlas="Tian")) == 2
    for (number, atlas), table in tables.items():
        assert_holds(out, f"run-{number}", atlas, table)
    assert results.metadata("run-1", atlas="Tian")["RepetitionTime"] == 0.8
    assert run(root, out).skipped == 2 and "filters them again" not in caplog.text
    assert run(root, tmp_path / "filtered", denoise="baseline").ok == 2
    assert "filters them again" in caplog.text
    assert {one.tr for found in find_runs(root, tr=3.0) for one in found.per_atlas} == {3.0}
    assert gpufc.lag(root, tmp_path / "lag", denoise="none", device="cpu", workers=1).ok == 2
    stored = gpufc.ingest(root, tmp_path / "store", workers=1)
    assert stored.failed == 2 and "several atlases (Glasser, Tian)" in stored.problems[0][2]


def test_a_ptseries_without_its_table(tmp_path):
    values, vertices = series(0).to_numpy(), np.eye(4, dtype=bool)
    models = [
        (f"P{n}", nib.cifti2.BrainModelAxis.from_mask(vertices[n], "CortexLeft")) for n in range(4)
    ]
    axes = nib.cifti2.SeriesAxis(0, 2, 80), nib.cifti2.ParcelsAxis.from_brain_models(models)
    (func := tmp_path / "in/sub-01/func").mkdir(parents=True)
    nib.Cifti2Image(values, axes).to_filename(
        func / f"{RUN}_atlas-A_den-91k_timeseries.ptseries.nii"
    )
    assert run(tmp_path / "in", tmp_path / "out").ok == 1
    assert_holds(tmp_path / "out", "sub-01", "A", values)


def test_versions_of_a_run_stay_apart(tmp_path, caplog):
    root, out = tmp_path / "in", tmp_path / "out"
    write(root, f"{RUN}_seg-A_{MEANS}", series(0))
    write(root, "sub-01_task-rest_space-MNI152NLin6Asym_atlas-A_timeseries.tsv", series(1))
    write(root, f"sub-01_task-rest_hash-ab_space-fsLR_seg-A_{MEANS}", series(2))
    write(root, f"sub-02_task-rest_space-fsLR_seg-A_{MEANS}", series(3))
    with pytest.raises(InputError, match="Choose one with --space"):
        run(root, out)
    run(root, out, space="fsLR")
    assert_holds(out, RUN, "A", series(0))
    assert_holds(out, RUN, "AAb", series(2))
    assert "no series of AAb: sub-02" in caplog.text
    write(root, f"{RUN}_atlas-A_{MEANS}", series(4))
    with pytest.raises(InputError, match="2 versions"):
        run(root, out, space="fsLR")


def test_an_atlas_takes_its_own_series(study):
    root = study.folder / "xcp_d"
    write(root, f"{RUN}_atlas-Other_{MEANS}", series(0, 6))
    write(root, f"{RUN}_atlas-Six_{MEANS}", series(1, 6))
    run(root, study.out, atlas=study.atlas)
    assert_holds(study.out, RUN, "Six", series(1, 6))
    with pytest.raises(InputError, match="nothing tells which"):
        run(root, study.out, atlas=study.atlas.rename(study.folder / "six.nii.gz"))


def test_censored_and_interpolated_frames(tmp_path):
    root, out, table = tmp_path / "in", tmp_path / "out", series(0)
    flags = np.isin(np.arange(80), (10, 30))
    motion = pd.DataFrame(0.0, range(80), MOTION).assign(trans_x=flags.cumsum())
    for person, values in (("01", table), ("02", table[~flags])):
        stem = f"sub-{person}_task-rest"
        write(root, f"{stem}_space-fsLR_atlas-A_{MEANS}", values)
        write(root, f"{stem}_space-fsLR_desc-denoised_bold.json", {"RepetitionTime": 2})
        write(root, f"{stem}_outliers.tsv", {"framewise_displacement": flags.astype(int)})
        write(root, f"{stem}_motion.tsv", motion)
    filled, cut = find_runs(root)
    assert "filled in" in filled.notes[0] and "unevenly" in cut.notes[0]
    assert [find_runs(one.bold)[0].notes for one in (filled, cut)] == [filled.notes, cut.notes]
    assert run(root, out).ok == 2
    assert_holds(out, "sub-02", "A", table[~flags])
    [(_, name, _)] = run(root, out, denoise="baseline").problems
    assert name == cut.name
    run(filled.bold, tmp_path / "again")
    [z] = gpufc.open_results(tmp_path / "again").edges().compute()
    expected = oracles.fisherz(table[~flags].to_numpy())[np.triu_indices(4, 1)]
    np.testing.assert_allclose(z, expected, atol=1e-5)


def test_a_broken_sidecar_fails_its_run_alone(tmp_path):
    for person in ("01", "02"):
        path = write(tmp_path / "in", f"sub-{person}_atlas-A_{MEANS}", series(0))
    path.with_suffix(".json").write_text("{")
    summary = run(tmp_path / "in", tmp_path / "out")
    assert (summary.ok, summary.failed) == (1, 1)


def test_a_giga_connectome_folder(tmp_path):
    root, out, tables = tmp_path / "in", tmp_path / "out", {}
    for strategy, cut in (("Simple", 0), ("Simple+gsr", 0), ("Scrubbing.2", 5)):
        sidecar = {"SamplingFrequency": 1 / 0.72, "NumberOfVolumesDiscardedByMotionScrubbing": cut}
        write(root, f"sub-1_task-rest_desc-denoise{strategy}_timeseries.json", sidecar)
        for scale in (4, 7):
            table = series(len(tables), scale, 80 - cut).set_axis(range(scale), axis=1)
            name = f"sub-1_task-rest_seg-MIST{scale}_desc-denoise{strategy}_timeseries.tsv"
            path = write(root, name, table)
            tables[f"MIST{scale}Denoise{strategy.replace('.', '')}"] = table
    for source in (root, path):
        with pytest.raises(InputError, match=r"giga_connectome has denoised.*--denoise none"):
            gpufc.run(source, out)
    run(path, out)
    assert "unevenly" in " ".join(run(root, out).notes)
    results = gpufc.open_results(out)
    assert results.atlases == sorted(tables)
    for atlas, table in tables.items():
        assert_holds(out, "sub-1_task-rest", atlas, table)
        tr = results.metadata("sub-1", atlas=atlas)["RepetitionTime"]
        assert tr == (None if "Scrubbing" in atlas else 0.72)


def test_older_giga_connectome(tmp_path):
    touch(tmp_path, hdf5 := "sub-1_atlas-MIST_desc-simple.h5")
    for path in (tmp_path, tmp_path / hdf5):
        with pytest.raises(InputError, match=r"giga_connectome.*h5py"):
            find_runs(path)
    write(tmp_path, "sub-1_task-rest_atlas-MIST_timeseries.json", {"SamplingFrequency": 0.5})
    tree(tmp_path, *(f"sub-1_task-rest_atlas-MIST_desc-{n}Simple_timeseries.tsv" for n in (12, 7)))
    [found] = find_runs(tmp_path)
    versions = [(one.atlas_name, one.tr) for one in found.per_atlas]
    assert versions == [("MIST12Simple", 2), ("MIST7Simple", 2)]


def test_other_folders_are_not_taken_for_these(study):
    write(study.root, f"{RUN}_atlas-A_{MEANS}", series(0))
    assert names(find_runs(study.root)) == [study.runs[0].name]
    study.run()
    shutil.rmtree(study.out / "results.zarr")
    with pytest.raises(InputError, match="holds no preprocessed runs"):
        find_runs(study.out)
    with pytest.raises(InputError, match="--atlases"):
        find_runs(tree(study.folder / "dense", f"{RUN}_desc-denoised_bold.dtseries.nii"))


def test_extra_confounds_reach_each_atlas_of_a_run(tmp_path):
    run = Run((("sub", "01"),), "a.tsv", "regions")
    (table := tmp_path / "extra.tsv").write_text("breathing\n1\n")
    [joined] = with_extra_confounds([replace(run, per_atlas=(run, run))], str(table))
    assert [version.extra_confounds for version in joined.per_atlas] == [str(table)] * 2
