"""Pairs of header and data, units of space, and a fifth axis."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpufc.errors import InputError
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.images import open_image, read_values
from gpufc.io.images.masks import read_mask
from gpufc.io.names import image_files, split_extension
from tests.io.test_images import AFFINE, VALUES, by_nibabel, opened, save, values_of


@pytest.mark.parametrize(
    "kind", [nib.Nifti1Pair, nib.Nifti2Pair, nib.AnalyzeImage, nib.Spm2AnalyzeImage]
)
@pytest.mark.parametrize("ending", [".hdr", ".img", ".hdr.gz", ".img.gz"])
def test_pairs_as_in_nibabel(tmp_path, kind, ending):
    image, path = kind(VALUES, AFFINE), tmp_path / f"a{ending}"
    if kind is not nib.AnalyzeImage:
        image.set_data_dtype(np.int16)
    image.to_filename(path)
    scan, theirs = opened(path), nib.load(path)
    assert_allclose(values_of(scan), by_nibabel(path), rtol=1e-6)
    if kind is not nib.Spm2AnalyzeImage or not ending.endswith(".gz"):
        assert_allclose(scan.geometry.affine, theirs.affine)
    assert ("orientation" in " ".join(scan.notes)) == ("Analyze" in kind.__name__)
    assert split_extension(path.name) == ("a", ending)


def test_a_pair_as_atlas_and_mask(tmp_path):
    labels = np.full(VALUES.shape[:3], 0x8B1F, "<u2")  # these bytes start a gzip stream too
    labels[3:] = 0
    nib.Nifti1Pair(labels, AFFINE).to_filename(tmp_path / "a.img")
    header, data = tmp_path / "a.hdr", tmp_path / "a.img"
    atlas = load_atlas(header)
    assert atlas.digest == load_atlas(save(tmp_path / "b.nii", labels)).digest
    (zipped := tmp_path / "a.img.gz").write_bytes(gzip.compress(data.read_bytes()))
    data.unlink()
    assert image_files(str(header)) == image_files(str(zipped)) == (str(header), str(zipped))
    assert_array_equal(read_mask(str(header), atlas.geometry, ""), np.flatnonzero(labels.T))
    zipped.unlink()
    with pytest.raises(InputError, match=r"a\.img does not exist"):
        open_image(str(header))
    data.write_bytes(bytes(9))
    with pytest.raises(InputError, match=r"a\.img is damaged"):
        open_image(str(header))


@pytest.mark.parametrize(
    ("unit", "scale", "note"),
    [
        ("meter", 1e-3, "converted"),
        ("micron", 1e3, "converted"),
        ("meter", 1, "taken as"),
        ("micron", 1, "taken as"),
    ],
)
def test_units_of_space(tmp_path, unit, scale, note):
    image = nib.Nifti1Image(VALUES, np.diag([scale] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(path := tmp_path / "a.nii")
    ours = open_image(str(path))
    assert_allclose(ours.geometry.affine, AFFINE, rtol=1e-6)
    assert note in ours.notes[0]


@pytest.mark.parametrize(("step", "tr"), [(1, None), (2, 2)])
def test_frames_along_the_fifth_axis(tmp_path, step, tr):
    image = open_image(str(save(tmp_path / "a.nii", VALUES[:, :, :, None], tr=step)))
    assert_array_equal(read_values(image), VALUES.reshape(-1, 23, order="F").T)
    assert image.tr == tr


@pytest.mark.parametrize(("count", "intent"), [(3, "none"), (3, "vector"), (6, "symmetric matrix")])
def test_vector_fields_are_no_scans(tmp_path, count, intent):
    image = nib.Nifti1Image(VALUES[:, :, :, None, :count], AFFINE)
    image.header.set_intent(intent)
    image.to_filename(path := tmp_path / "a.nii")
    with pytest.raises(InputError, match="a vector in each voxel"):
        open_image(str(path))
