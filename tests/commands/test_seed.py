import shutil

import nibabel as nib
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import gpufc
from gpufc.commands import seed as workflow
from gpufc.engine.compute.resources import TaskResources
from gpufc.scan.measures import seeds
from tests import oracles
from tests.studies import BAND, SHAPE, cli, one, read_tsv, save
from tests.surfaces import save_dtseries, save_sphere, sphere


def cleaned(run):
    out = np.zeros(run.values.shape)
    out[run.study.mask] = oracles.clean(run.values[run.study.mask].T, 2, run.design(), **BAND).T
    return out


def test_masks_labels_and_spheres_equal_numpy(study, device):
    study.add("sub-02_task-rest")
    box = np.zeros(SHAPE, np.uint8)
    box[2:6, 1:3, 1:4] = 1
    (study.folder / "spheres.csv").write_text("Name;X;Y;Z;radius\nball;9;9;9;4,5\nfar;900;0;0;\n")
    given = [
        save(box, study.folder / "box.nii"),
        f"pair={study.atlas}:1,2",
        study.folder / "spheres.csv",
        study.atlas,
    ]
    assert gpufc.seed(study.root, study.out, seed=given, device=device, workers=1).ok == 2
    ball = np.linalg.norm(3 * np.moveaxis(np.indices(SHAPE), 0, -1) - 9, axis=-1) <= 4.5
    masks = {
        "box": box > 0,
        "pair": np.isin(study.labels, [1, 2]),
        "ball": ball,
        "P6": study.labels == 6,
    }
    expected = []
    for run in study.runs:
        x = cleaned(run)
        series = [x[mask & study.mask].mean(axis=0) for mask in masks.values()]
        expected.append(oracles.fisherz(np.transpose([*series, *x[study.mask]]))[:4])
    for folder, z in (("sub-02", expected[1]), ("group", np.mean(expected, axis=0))):
        maps = [
            nib.load(one(study.out / folder, f"*label-{name}_*.nii.gz")).get_fdata()
            for name in masks
        ]
        assert_allclose([image[study.mask] for image in maps], z[:, 4:], atol=1e-5)
        matrix = read_tsv(one(study.out / folder, "*relmat.tsv"), index_col="Node")
        assert_allclose(matrix.loc[[*masks], [*masks]], z[:, :4], atol=1e-5)
        assert matrix["far"].isna().all()
    assert_allclose(
        gpufc.seed_maps(x[study.mask].T, np.transpose(series), device=device),
        expected[1][:, 4:],
        atol=1e-5,
    )


def test_a_sphere_on_a_surface(tmp_path):
    values = np.random.default_rng(0).normal(size=(50, 400))
    scan, (points, _) = save_dtseries(tmp_path / "a.dtseries.nii", values), sphere(200)
    (tmp_path / "s.tsv").write_text("x\ty\tz\n" + "\t".join(map(str, points[70])))
    words = "seed", scan, tmp_path / "out", "--seed", tmp_path / "s.tsv", "--denoise", "none"
    assert "--left-surface" in cli(*words).stderr
    surfaces = [
        f"--{side}-surface={save_sphere(tmp_path / f'{side}.surf.gii', 200, side[0].upper())}"
        for side in ("left", "right")
    ]
    assert cli(*words, *surfaces).returncode == 0
    series = values[:, :200][:, np.linalg.norm(points - points[70], axis=1) <= 6].mean(axis=1)
    [ours] = nib.load(one(tmp_path / "out/sub-a", "*.dscalar.nii")).get_fdata()
    assert_allclose(ours, oracles.fisherz(np.column_stack([series, values]))[0, 1:], atol=1e-5)
    assert (tmp_path / "out/group/figures/seed_seeds_none.png").exists()


def test_the_dense_connectome(study, device, monkeypatch):
    for module in (seeds, workflow):
        monkeypatch.setattr(module, "DENSE_TILE", 50)
    monkeypatch.setattr(TaskResources, "tile_bytes", 330_000)
    out = study.out / "not::a-url"
    for _ in range(2):
        summary = gpufc.seed(study.root, out, dense=True, device=device)
    group = zarr.open_group(one(out, "*dense.zarr"), mode="r")
    x, z = (
        cleaned(study.runs[0]).reshape(-1, 200, order="F")[group["elements"][:]],
        group["fisherz"][:],
    )
    assert summary.skipped == 1 and len(z) == study.mask.sum() and (z == z.T).all()
    assert_allclose(z, oracles.fisherz(x.T), atol=1e-5)


def test_disk_space_is_checked_first(study, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(0, 0, 1000))
    with pytest.raises(gpufc.GpufcError, match=r"of 280 series needs .* Free some space"):
        gpufc.seed(study.root, study.out, dense=True)
    assert not list(study.out.glob("sub-*"))
