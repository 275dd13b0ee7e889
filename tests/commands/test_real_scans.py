"""Whole runs on real files.

No public scan here has its own confounds, so the real BOLD is paired with the first 260 rows of
another dataset's fMRIPrep table.
"""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

import gpufc
from tests import oracles
from tests.studies import BAND, SIGNALS, read_tsv


@pytest.fixture(scope="module")
def real(data, tmp_path_factory):
    table = data / "openneuro-ds005239/sub-01_ses-2_task-rest_desc-confounds_timeseries.tsv"
    confounds = tmp_path_factory.mktemp("real") / "confounds.tsv"
    confounds.write_text("".join(table.read_text().splitlines(keepends=True)[:261]))
    bold, mask, atlas = (
        data / f"rapidtide/sub-RAPIDTIDETEST{end}.nii.gz" for end in ("", "_brainmask", "_synthseg")
    )
    values, labels = nib.load(bold).get_fdata(), nib.load(atlas).get_fdata()
    usable = (nib.load(mask).get_fdata() > 0) & (np.ptp(values, axis=3) > 0)
    parcels = np.unique(labels)[1:]
    covered = np.array([usable[labels == label].mean() >= 0.5 for label in parcels])
    voxels = [values[usable & (labels == label)].T for label in parcels[covered]]
    options = {"tr": 1.5, "confounds": oracles.x4(read_tsv(confounds)[SIGNALS]), **BAND}
    series = {
        "36p": np.column_stack([oracles.clean(x, **options).mean(axis=1) for x in voxels]),
        "36pEigenVoxel": np.column_stack(
            [oracles.eigenvariate(oracles.clean(x, **options)) for x in voxels]
        ),
    }
    return bold, {"mask": mask, "confounds": confounds}, atlas, covered, series


def test_the_real_scan_directly_and_through_a_store(real, device, tmp_path):
    bold, files, atlas, covered, series = real
    assert gpufc.ingest(bold, tmp_path / "scans.zarr", **files).ok == 1
    options = {"atlas": atlas, "device": device}
    gpufc.run(bold, tmp_path / "direct", **files, **options)
    gpufc.run(tmp_path / "scans.zarr", tmp_path / "stored", **options)
    gpufc.run(bold, tmp_path / "direct", aggregate="eigen", level="voxel", **files, **options)
    direct, stored = (gpufc.open_results(tmp_path / name) for name in ("direct", "stored"))
    [name] = stored.names()
    np.testing.assert_array_equal(direct.connectome(name, variant="36p"), stored.connectome(name))
    for variant, expected in series.items():
        z = direct.connectome(name, variant=variant)
        assert np.isnan(z[~covered]).all()
        np.testing.assert_allclose(z[np.ix_(covered, covered)], oracles.fisherz(expected), 0, 1e-4)


@pytest.mark.skipif(not shutil.which("wb_command"), reason="Connectome Workbench is not installed")
def test_parcel_means_match_workbench(data, device, tmp_path):
    [scan] = (data / "niworkflows").glob("*.dtseries.nii")
    [atlas] = (data / "tian").glob("*.dlabel.nii")
    image = nib.load(scan)
    # Workbench averages constant grayordinates too, unless their weight is 0.
    varies = np.ptp(image.get_fdata(), axis=0, keepdims=True) > 0
    axes = nib.cifti2.ScalarAxis(["varies"]), image.header.get_axis(1)
    nib.Cifti2Image(varies.astype(np.float32), axes).to_filename(tmp_path / "w.dscalar.nii")
    command = [
        "wb_command",
        "-cifti-parcellate",
        scan,
        atlas,
        "COLUMN",
        tmp_path / "p.ptseries.nii",
    ]
    subprocess.run([*command, "-cifti-weights", tmp_path / "w.dscalar.nii"], check=True)
    theirs = nib.load(tmp_path / "p.ptseries.nii")
    gpufc.run(scan, tmp_path / "out", atlas=atlas, denoise="none", device=device)
    results = gpufc.open_results(tmp_path / "out")
    ours, parcels = results.series("sub-01"), results.parcels("sub-01")
    assert parcels.name.tolist() == theirs.header.get_axis(1).name.tolist()
    covered = (parcels.coverage >= 0.5).to_numpy()
    assert covered.sum() > 410
    means = theirs.get_fdata()[:, covered]
    # Workbench's means are float32, so they carry a rounding error of their own size.
    assert np.abs(ours[:, covered] - (means - means.mean(axis=0))).max() < 2e-7 * means.max()
