"""Smoothing, and the images that gpufc writes."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import gpufc
from gpufc.io.images.gifti import read_mesh
from tests import oracles
from tests.studies import BAND, one, runs_table, save
from tests.surfaces import needs_workbench, real_surfaces, workbench

SIGMAS = np.sqrt(8 * np.log(2))


def members(path):
    axis = nib.load(path).header.get_axis(1)
    voxels = [sorted(parcel.tolist()) for parcel in axis.voxels]
    vertices = [{k: sorted(v) for k, v in parcel.items()} for parcel in axis.vertices]
    return [*axis.name], voxels, vertices


def test_within_the_mask_for_voxels_means_and_eigenvariates(study, device):
    [run] = study.runs
    run.values[3, 3, 3] = np.nan
    run.write()
    study.mask[3, 3, 3] = False

    def blur(x):
        return ndimage.gaussian_filter(x, 6 / SIGMAS / 3, mode="constant", axes=(0, 1, 2))

    inside = study.mask[..., None]
    smooth = blur(np.where(inside, run.values, 0.0).astype(float)) / blur(1.0 * inside)
    options = {"aggregate": ["mean", "eigen"], "level": "voxel", "save_denoised": True}
    study.run(denoise=study.strategy(fwhm_mm=6), device=device, **options)
    clean = np.zeros(smooth.shape)
    clean[study.mask] = oracles.clean(smooth[study.mask].T, 2, run.design(), **BAND).T
    oracles.assert_within_sd(study.results.series("sub-01", variant="mineVoxel"), run.means(clean))
    eigen = np.column_stack([oracles.eigenvariate(run.voxels(n, clean)) for n in range(1, 7)])
    oracles.assert_within_sd(study.results.series("sub-01", variant="mineEigenVoxel"), eigen)
    image = nib.load(one(study.out, "*desc-mine_bold.nii.gz"))
    assert image.header.get_zooms() == (3, 3, 3, 2) and not image.get_fdata()[~study.mask].any()
    assert np.abs(image.get_fdata() - clean).max() < 1e-3  # the rounding of float32 near 10,000


def test_as_nilearn_well_inside_the_mask(study, device):
    from nilearn.image import smooth_img

    values = np.random.default_rng(0).normal(0, 1, (25, 21, 17, 6))
    scan = save(values, study.folder / "scan.nii", np.diag([-2, 2.5, 3, 1]))
    strategy = study.strategy(base="none", fwhm_mm=5)
    gpufc.run(scan, study.out, denoise=strategy, save_denoised=True, device=device)
    theirs, middle = smooth_img(scan, 5).get_fdata(), (slice(4, -4),) * 3
    theirs -= theirs.mean(axis=3, keepdims=True)
    ours = nib.load(one(study.out, "*_bold.nii.gz")).get_fdata()
    np.testing.assert_allclose(ours[middle], theirs[middle], atol=1e-6)


def test_geodesic_distances_match_workbench(shared, data):
    mesh = read_mesh(str(real_surfaces(data)["left_surface"]), "CORTEX_LEFT")
    theirs = np.load(shared / "reference/pint/geodesic_L_6111.npy")
    np.testing.assert_allclose(mesh.within([6111], 1e9).toarray()[0], theirs, atol=1e-3)


@needs_workbench
def test_as_workbench_on_a_real_mesh_and_subcortex(data, study):
    [real] = data.glob("niworkflows/*.dtseries.nii")
    header, surfaces = nib.load(real).header, real_surfaces(data)
    values = np.random.default_rng(0).normal(0, 1, (16, 91_282)).astype(np.float32)
    nib.Cifti2Image(values, header).to_filename(scan := study.folder / "in.dtseries.nii")
    words = "-left-surface", surfaces["left_surface"], "-right-surface", surfaces["right_surface"]
    smooth = study.folder / "wb.dtseries.nii"
    workbench("-cifti-smoothing", scan, 6 / SIGMAS, 6 / SIGMAS, "COLUMN", smooth, *words)
    [atlas] = data.glob("tian/*.dlabel.nii")
    options = {"denoise": study.strategy(base="none", fwhm_mm=6), "atlas": atlas, "device": "cpu"}
    assert gpufc.run(scan, study.out, **options).failed
    assert "--left-surface" in runs_table(study.out).reason[0]
    gpufc.run(scan, study.out, save_denoised=True, save_cifti=True, **options, **surfaces)
    theirs, ours = nib.load(smooth).get_fdata(), one(study.out, "*_bold.dtseries.nii")
    np.testing.assert_allclose(nib.load(ours).get_fdata(), theirs - theirs.mean(axis=0), atol=1e-4)

    # Workbench opens all three, and makes the same parcel series and matrix from them.
    workbench("-cifti-parcellate", ours, atlas, "COLUMN", series := study.folder / "p.ptseries.nii")
    ptseries, pconn = one(study.out, "*.ptseries.nii"), one(study.out, "*.pconn.nii")
    assert members(ptseries) == members(series)
    np.testing.assert_allclose(nib.load(ptseries).dataobj, nib.load(series).dataobj, atol=1e-5)
    workbench("-cifti-correlation", ptseries, matrix := study.folder / "r.pconn.nii")
    r = np.tanh(nib.load(pconn).get_fdata()) + np.eye(416)
    np.testing.assert_allclose(r, nib.load(matrix).get_fdata(), atol=1e-5)
    assert "CIFTI - Parcel" in workbench("-file-information", pconn)


@needs_workbench
@pytest.mark.parametrize("empty_parcel", [False, True])
def test_workbench_opens_the_parcels_of_a_volume(study, empty_parcel):
    if empty_parcel:
        with (study.folder / "atlas-Six_dseg.tsv").open("a") as table:
            table.write("7\tLost\tA\n")
    assert study.run(save_cifti=True).ok
    for pattern in ("*.ptseries.nii", "*.pconn.nii"):
        assert "P6" in workbench("-file-information", one(study.out, pattern))
