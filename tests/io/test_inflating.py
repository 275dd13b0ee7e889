"""Whole files are inflated at once where they fit; all others stream."""

import gzip

import nibabel as nib
import numpy as np
import pytest

from gpufc.io.images import inflating, open_image
from tests import oracles
from tests.studies import AFFINE, runs_table


@pytest.fixture(autouse=True)
def even_small_files(monkeypatch):
    monkeypatch.setattr(inflating, "_LEAST_BYTES", 0)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", ">i2", "<f8"])
def test_as_nibabel_reads_and_within_memory(tmp_path, dtype):
    values = np.random.default_rng(0).normal(0, 99, (5, 6, 7, 20)).astype(dtype)
    header = nib.Nifti1Header(endianness=dtype[0])
    nib.Nifti1Image(values, AFFINE, header, dtype=dtype).to_filename(path := tmp_path / "a.nii.gz")
    image = open_image(str(path))
    for _ in range(2):  # the second time, in a used buffer
        with inflating.inflated(image, 2**21) as whole:
            np.testing.assert_array_equal(whole.held, values.reshape(-1, 20, order="F").T)
    with inflating.inflated(image, values.nbytes) as whole:
        assert whole is None


@pytest.mark.parametrize("level", [0, 1, 9])
@pytest.mark.parametrize("zeros", [slice(0), slice(30), slice(30, None)])
def test_writing_never_overtakes_reading(tmp_path, level, zeros):
    """The file lies within its own content's room; its noise does not compress at all."""
    values = np.random.default_rng(0).integers(0, 256, (50, 50, 40, 60), np.uint8)
    values[..., zeros] = 0
    path = tmp_path / "a.nii.gz"
    path.write_bytes(gzip.compress(nib.Nifti1Image(values, AFFINE).to_bytes(), level))
    inflating.release_buffers()
    with inflating.inflated(open_image(str(path)), values.nbytes + 1_070_000) as whole:
        np.testing.assert_array_equal(whole.held, values.reshape(-1, 60, order="F").T)


@pytest.mark.parametrize("form", ["members", "padded", "longer"])
def test_other_valid_files_stream(study, form):
    [run] = study.runs
    raw = gzip.decompress(run.bold.read_bytes())
    parts = {
        "members": [gzip.compress(raw[:999]), gzip.compress(raw[999:])],
        "padded": [gzip.compress(raw), bytes(64)],
        "longer": [gzip.compress(raw + bytes(64))],
    }
    run.bold.write_bytes(b"".join(parts[form]))
    study.run()
    oracles.assert_within_sd(study.results.series("sub-01"), run.expected())


@pytest.mark.parametrize("place", [-6, -5000])
def test_the_checksum_is_checked(study, place):
    content = bytearray(study.runs[0].bold.read_bytes())
    content[place] ^= 1
    study.runs[0].bold.write_bytes(content)
    assert study.run().failed == 1 and "is damaged" in runs_table(study.out).reason[0]
