import json

import nibabel as nib
import numpy as np
import pytest

import gpufc
from gpufc.errors import InputError
from gpufc.io.opening import open_run
from gpufc.io.runs import Run
from tests.studies import runs_table

UNEVEN = [0, 2, 4, 12, 14, 16]


def opened(folder, sidecar, header=2.0, tr=None):
    image = nib.Nifti1Image(np.ones((2, 2, 2, 6), np.float32), np.eye(4))
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = header
    image.to_filename(folder / "a.nii")
    (folder / "a.json").write_text(json.dumps(sidecar))
    sidecars = (str(folder / "a.json"),)
    return open_run(Run((("sub", "1"),), str(folder / "a.nii"), "volume", sidecars, tr))


@pytest.mark.parametrize(
    ("sidecar", "given", "tr", "note"),
    [
        ({"VolumeTiming": [1, 3, 5, 7, 9, 11]}, None, 2, None),
        ({"VolumeTiming": [0, 3.001, 6, 8.999, 12, 15]}, None, 3, "VolumeTiming"),
        ({"VolumeTiming": [0, 2000, 4000, 6000, 8000, 10000]}, None, 2, "milliseconds"),
        ({"VolumeTiming": UNEVEN}, None, None, "uneven VolumeTiming"),
        ({"VolumeTiming": UNEVEN, "RepetitionTime": 2}, None, None, "uneven VolumeTiming"),
        ({"VolumeTiming": UNEVEN}, 3, 3, "uneven VolumeTiming"),
        ({"VolumeTiming": [], "RepetitionTime": 2}, None, 2, None),
        ({"RepetitionTime": 2000}, None, 2, "milliseconds"),
        ({"RepetitionTime": 2, "DelayTime": 0.5}, None, 2, None),
        ({"DelayTime": 0.5}, None, 2, "--tr 2.5"),
    ],
)
def test_what_sidecars_say(tmp_path, sidecar, given, tr, note):
    scan = opened(tmp_path, sidecar, tr=given)
    assert scan.tr == tr
    assert note in scan.notes[0] if note else not scan.notes


@pytest.mark.parametrize(
    ("sidecar", "message"),
    [
        ({"RepetitionTime": 800}, "milliseconds, that is 0.8"),
        ({"RepetitionTime": 10**400}, "RepetitionTime"),
        ({"RepetitionTime": 2, "DelayTime": 6}, "DelayTime"),
        ({"DelayTime": 6}, "DelayTime"),
        ({"VolumeTiming": [0, 4, 2]}, "VolumeTiming"),
        ({"VolumeTiming": [0, [1], None, 10**400]}, "VolumeTiming"),
        ({"VolumeTiming": 2}, "VolumeTiming"),
    ],
)
def test_impossible_timing_needs_a_given_tr(tmp_path, sidecar, message):
    with pytest.raises(InputError, match=f"a.json.*{message}.*--tr"):
        opened(tmp_path, sidecar)
    assert opened(tmp_path, sidecar, tr=8).tr == 8


def test_uneven_timing_refuses_only_what_needs_a_tr(study):
    onsets = [2 * frame + 5 * (frame // 4) for frame in range(200)]
    study.runs[0].sidecar.write_text(json.dumps({"VolumeTiming": onsets}))
    gpufc.ingest(study.root, store := study.folder / "scans.zarr", workers=1)
    for source in (study.root, store):
        out = study.folder / f"out-{source.stem}"
        study.run(input=source, out=out, denoise=["baseline", "none"])
        filtered, plain = runs_table(out).itertuples()
        assert filtered.status == "failed" and "VolumeTiming" in filtered.reason
        assert plain.status == "ok" and "2 to 7 s" in plain.notes
