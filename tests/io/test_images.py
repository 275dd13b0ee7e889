import gzip
import json
import struct
import subprocess
import tracemalloc
from shutil import which

import nibabel as nib
import numpy as np
import pytest
from isal import isal_zlib
from nibabel import cifti2

from gpufc.engine.reading import open_scan
from gpufc.errors import InputError
from gpufc.io.images import frames, open_image
from gpufc.io.images.writing import write_labels
from gpufc.io.runs import Run

AFFINE = np.array([[2.0, 0, 0, -7], [0, 3, 0, -9], [0, 0, 4, -11], [0, 0, 0, 1]])
VALUES = np.random.default_rng(0).normal(1000, 30, (7, 6, 5, 23)).astype(np.float32)
DTSERIES = "niworkflows/sub-01_task-mixedgamblestask_run-02_space-fsLR_den-91k_bold.dtseries.nii"


def save(path, values=VALUES, affine=AFFINE, tr=2.0, unit="sec", dtype=None, order="<", two=False):
    kind = nib.Nifti2Image if two else nib.Nifti1Image
    image = kind(values, affine, kind.header_class(endianness=order), dtype=dtype or values.dtype)
    image.header["pixdim"][4] = tr
    image.header.set_xyzt_units("mm", unit)
    image.to_filename(path)
    return path


def save_dtseries(path, values, step=0.72):
    models = cifti2.BrainModelAxis.from_surface(np.arange(values.shape[1]) * 2, 9000, "CortexLeft")
    cifti2.Cifti2Image(values, (cifti2.SeriesAxis(0, step, len(values)), models)).to_filename(path)
    return path


def opened(path, **fields):
    return open_scan(Run((("sub", "01"),), str(path), "volume", **fields))


def values_of(scan, elements=None):
    elements = np.arange(scan.geometry.size) if elements is None else elements
    blocks = []
    for block in scan.read(elements):
        assert block.flags.c_contiguous and block.dtype == scan.dtype and block.dtype.isnative
        blocks.append(block * np.float64(scan.slope) + scan.intercept)
    return np.concatenate(blocks)


def by_nibabel(path):
    values = nib.load(path).get_fdata()
    return values.reshape(-1, values.shape[-1], order="F").T if values.ndim == 4 else values


def patch(path, offset, layout, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, offset, *values)
    path.write_bytes(content)
    return path


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(frames, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(frames, "SLAB_BYTES", 2000)


@pytest.fixture(params=["private reader", "public reader"])
def each_gzip_reader(request, monkeypatch):
    if request.param == "public reader":
        monkeypatch.delattr(isal_zlib, "_GzipReader", raising=False)


@pytest.mark.usefixtures("each_gzip_reader")
@pytest.mark.parametrize("ending", [".nii", ".nii.gz"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "i2"},
        {"dtype": "u1"},
        {"dtype": "f8"},
        {"order": ">"},
        {"two": True},
        {"two": True, "order": ">", "dtype": "i2"},
    ],
)
def test_every_encoding_reads_as_in_nibabel(tmp_path, small_blocks, ending, options):
    path = save(tmp_path / f"é b{ending}", **options)
    scan, expected, some = opened(path), by_nibabel(path), np.arange(3, 210, 4)
    assert (scan.frames, scan.tr, scan.notes) == (23, 2, ())
    np.testing.assert_array_equal(scan.geometry.affine, AFFINE)
    np.testing.assert_allclose(values_of(scan), expected, rtol=1e-12)
    np.testing.assert_allclose(values_of(scan, some), expected[:, some], rtol=1e-12)


def test_nibabel_reads_the_labels_that_are_written(tmp_path):
    geometry = open_image(str(save_dtseries(tmp_path / "a.dtseries.nii", np.ones((2, 3))))).geometry
    path = tmp_path / "a.dlabel.nii"
    write_labels(path, geometry, {"rois": np.array([0, 7, 7])}, {7: ("V1", (1, 0, 0))})
    [table] = nib.load(path).header.get_axis(0).label
    assert table == {0: ("???", (1, 1, 1, 0)), 7: ("V1", (1, 0, 0, 1))}


@pytest.mark.usefixtures("each_gzip_reader")
def test_a_gzip_of_several_members(tmp_path):
    content, path = save(tmp_path / "a.nii").read_bytes(), tmp_path / "a.nii.gz"
    parts = content[:100], content[100:5001], b"", content[5001:]
    path.write_bytes(b"".join(map(gzip.compress, parts)) + bytes(9))
    np.testing.assert_array_equal(values_of(opened(path)), by_nibabel(tmp_path / "a.nii"))


@pytest.mark.usefixtures("each_gzip_reader")
@pytest.mark.parametrize("at", [-1, -6, -500])  # the length, the checksum, the data
@pytest.mark.parametrize("fault", ["flip", "cut", "flip in a last member"])
def test_a_damaged_gzip_fails(tmp_path, at, fault):
    path = save(tmp_path / "a.nii.gz")
    content = bytearray(path.read_bytes())
    if fault == "flip in a last member":
        content += gzip.compress(VALUES.tobytes())
    content[at] ^= 0x10
    path.write_bytes(content[:at] if fault == "cut" else content)
    with pytest.raises(InputError, match=r"a\.nii\.gz is damaged"):
        values_of(opened(path), np.arange(3))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("length", [0, 200, -4])
def test_a_short_file_fails(tmp_path, pack, length):
    path = save(tmp_path / "a.nii")
    path.write_bytes(pack(path.read_bytes()[:length]))
    with pytest.raises(InputError, match=r"truncated|empty"):
        values_of(opened(path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ((42, "<3h", 30000, 30000, 30000), "the limit is"),
        ((42, "<4h", 400, 400, 400, 30000), "truncated"),
        ((42, "<h", -3), "dimensions"),
        ((70, "<h", 999), "data type"),
        ((70, "<h", 32), "complex64"),
        ((108, "<f", 1e30), "the limit is"),
        ((280, "<4f", 0, 0, 0, 0), "affine"),
    ],
)
def test_an_impossible_header_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        opened(patch(save(tmp_path / "a.nii"), *change))


def test_files_that_are_no_runs(tmp_path):
    (tmp_path / "link.nii.gz").symlink_to("../.git/annex/objects/MD5E-s1--0.nii.gz")
    (tmp_path / "pointer.nii").write_text("/annex/objects/MD5E-s1--0.nii\n")
    (tmp_path / "text.nii").write_text("<html>")
    save(tmp_path / "mean.nii", VALUES[..., 0])
    for name, message in {
        "absent.nii": "does not exist",
        "link.nii.gz": "datalad get",
        "pointer.nii": "datalad get",
        "text.nii": "not a NIfTI",
        "mean.nii": "3-D",
        ".": "not a file",
    }.items():
        with pytest.raises(InputError, match=message):
            opened(tmp_path / name)


@pytest.mark.parametrize(
    ("header", "unit", "sidecar", "given", "expected", "noted"),
    [
        (0.72, "sec", None, None, 0.72, False),
        (720, "msec", None, None, 0.72, False),
        (720_000, "usec", 0.72, None, 0.72, False),
        (1, "sec", None, None, 1, False),
        (1, "unknown", None, None, None, False),
        (0, "sec", None, None, None, False),
        (2, "hz", None, None, None, False),
        (2, "unknown", None, None, 2, True),
        (2000, "sec", None, None, None, True),
        (0, "sec", 2, None, 2, True),
        (1, "sec", 2, None, 2, True),
        (2, "sec", 2, 3, 3, True),
        (2, "sec", 2000, 2, 2, True),
    ],
)
def test_the_tr(tmp_path, header, unit, sidecar, given, expected, noted):
    (tmp_path / "own.json").write_text("{}")
    (tmp_path / "inherited.json").write_text(json.dumps({"RepetitionTime": sidecar}))
    sidecars = str(tmp_path / "own.json"), str(tmp_path / "inherited.json")
    scan = opened(save(tmp_path / "a.nii", tr=header, unit=unit), sidecars=sidecars, tr=given)
    assert (scan.tr, bool(scan.notes)) == (expected, noted)


@pytest.mark.parametrize("value", [800, 0, "fast", True, [2]])
def test_a_sidecar_with_an_impossible_tr(tmp_path, value):
    (tmp_path / "a.json").write_text(json.dumps({"RepetitionTime": value}))
    with pytest.raises(InputError, match=r"a\.json.*seconds"):
        opened(save(tmp_path / "a.nii"), sidecars=(str(tmp_path / "a.json"),))


def test_masks(tmp_path):
    bold, inside = save(tmp_path / "a.nii"), (VALUES[..., 0] > 1000).astype(np.uint8)
    turned = nib.Nifti1Image(inside, AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    turned.to_filename(tmp_path / "turned.nii.gz")
    for mask in (save(tmp_path / "mask.nii", inside[..., None]), tmp_path / "turned.nii.gz"):
        found = opened(bold, mask=str(mask)).mask
        np.testing.assert_array_equal(found, np.flatnonzero(inside.ravel("F")))
    for values, shift, message in [
        (inside, 0.5, "not on the grid"),
        (inside, 2, "not on the grid"),
        (inside[1:], 0, "not on the grid"),
        (inside * 0, 0, "empty"),
        (VALUES, 0, "23 frames"),
    ]:
        mask = save(tmp_path / "mask.nii", values, AFFINE + shift * np.eye(4, k=3))
        with pytest.raises(InputError, match=message):
            opened(bold, mask=str(mask))


def test_confounds_of_another_length(tmp_path):
    (tmp_path / "c.tsv").write_text("csf\twhite_matter\n" + "1\t2\n" * 20)
    with pytest.raises(InputError, match=r"20 rows.*23 frames"):
        opened(save(tmp_path / "a.nii"), confounds=str(tmp_path / "c.tsv"))


@pytest.mark.parametrize("seek_bytes", [1, 2**15])
@pytest.mark.parametrize("pass_bytes", [9000, 2**28])
@pytest.mark.parametrize("slab_bytes", [2000, 2**20])
def test_a_dtseries_in_any_number_of_passes(
    tmp_path, monkeypatch, seek_bytes, pass_bytes, slab_bytes
):
    monkeypatch.setattr(frames, "BLOCK_BYTES", 6000)
    monkeypatch.setattr(frames, "SLAB_BYTES", slab_bytes)
    monkeypatch.setattr(frames, "PASS_BYTES", pass_bytes)
    monkeypatch.setattr(frames, "_SEEK_BYTES", seek_bytes)
    values = np.random.default_rng(1).normal(size=(37, 700)).astype(np.float32)
    scan = opened(save_dtseries(tmp_path / "a.dtseries.nii", values))
    assert scan.tr == 0.72
    for elements in (np.arange(700), np.r_[2:300:3, 650:700], np.array([699])):
        np.testing.assert_array_equal(values_of(scan, elements), values[:, elements])


def test_equal_cifti_geometries_are_one_object(tmp_path):
    a = save_dtseries(tmp_path / "a.dtseries.nii", np.ones((4, 9), np.float32))
    b = save_dtseries(tmp_path / "b.dtseries.nii", np.ones((5, 9), np.float32), step=2)
    assert opened(a).geometry is opened(b).geometry


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"</BrainModel>", b"</BrainModal>"),
        (b'IndexCount="9"', b'IndexCount="8"'),
        (b'"9000"', b'"0009"'),
        (b'Points="4"', b'Points="5"'),
    ],
)
def test_a_damaged_cifti_header(tmp_path, old, new):
    path = save_dtseries(tmp_path / "a.dtseries.nii", np.ones((4, 9), np.float32))
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match="CIFTI header"):
        opened(path)


@pytest.mark.skipif(not which("wb_command"), reason="needs Connectome Workbench")
def test_cifti_1_is_refused(tmp_path):
    new = save_dtseries(tmp_path / "a.dtseries.nii", np.ones((4, 9), np.float32))
    old = tmp_path / "old.dtseries.nii"
    convert = ["wb_command", "-file-convert", "-cifti-version-convert", new, "1", old]
    subprocess.run(convert, check=True)
    with pytest.raises(InputError, match="wb_command -file-convert"):
        opened(old)


def test_a_real_volume_is_streamed(data):
    path = data / "rapidtide/sub-RAPIDTIDETEST.nii.gz"
    scan = opened(path, mask=str(data / "rapidtide/sub-RAPIDTIDETEST_brainmask.nii.gz"))
    assert (scan.tr, scan.frames, scan.dtype) == (1.5, 260, np.int16)
    np.testing.assert_array_equal(values_of(scan, scan.mask), by_nibabel(path)[:, scan.mask])
    tracemalloc.start()
    assert sum(map(len, scan.read(scan.mask))) == 260
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6  # of 62 MB


def test_a_real_dtseries(data):
    scan, models = opened(data / DTSERIES), nib.load(data / DTSERIES).header.get_axis(1)
    np.testing.assert_array_equal(values_of(scan), by_nibabel(data / DTSERIES))
    np.testing.assert_array_equal(scan.geometry.grid.affine, models.affine)
    for ours, (name, _, theirs) in zip(
        scan.geometry.structures, models.iter_structures(), strict=True
    ):
        assert name == f"CIFTI_STRUCTURE_{ours.name}"
        if ours.mesh_size:
            np.testing.assert_array_equal(ours.members, theirs.vertex)
        else:
            voxels = np.unravel_index(ours.members, models.volume_shape, order="F")
            np.testing.assert_array_equal(voxels, theirs.voxel.T)


def test_other_cifti_files(data):
    [path] = data.glob("nitest-cifti2/*.ptseries.nii")
    assert open_image(str(path)).geometry.names == tuple(nib.load(path).header.get_axis(1).name)
    with pytest.raises(InputError, match="not a time series"):
        opened(next(data.glob("nitest-cifti2/*.dlabel.nii")))
