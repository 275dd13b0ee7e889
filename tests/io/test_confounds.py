import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpufc.errors import InputError
from gpufc.io.tables.confound_tables import read_confounds
from gpufc.scan.data.confounds import MOTION


def read(folder, content):
    (folder / "c.tsv").write_text(content)
    return read_confounds(folder / "c.tsv")


def with_columns(folder, *names):
    return read(folder, "\t".join(names) + "\n" + "\t".join("1" * len(names)))


@pytest.mark.parametrize(
    ("pattern", "counts"),
    [
        ("openneuro-ds005239/*_timeseries.tsv", {"combined": 59, "CSF": 8, "WM": 59}),
        ("openneuro-ds005625/*_timeseries.tsv", {"combined": 34, "CSF": 13, "WM": 35}),
        ("nilearn/test-v21*.tsv", {"combined": 5, "CSF": 3, "WM": 4}),
        ("nilearn/test_desc*.tsv", {"combined": 57, "CSF": 13, "WM": 56}),
        ("nilearn/no_nonsteady*.tsv", {}),
        ("ciftify/*_confounds.tsv", {"combined": 6}),
    ],
)
def test_every_version(data, pattern, counts):
    [path] = data.glob(pattern)
    found, table = read_confounds(path), pd.read_csv(path, sep="\t", float_precision="round_trip")
    assert_array_equal(np.column_stack(list(found.columns.values())), table)
    assert {*MOTION, "white_matter", "global_signal", "std_dvars", "dvars"} <= set(found.columns)
    assert {mask: len(names) for mask, names in found.components.items()} == counts
    if "ciftify" not in pattern:
        assert list(found.columns) == list(table.columns)


def test_names(tmp_path):
    names = {
        "X": "trans_x",
        "RotX": "rot_x",
        "White Matter": "white_matter",
        "CSF": "csf",
        "Global_Signal_Derivative1": "global_signal_derivative1",
        "NonSteadyStateOutlier00": "non_steady_state_outlier00",
        "Cosine01": "cosine01",
        "HeartRate": "HeartRate",
    }
    assert list(with_columns(tmp_path, *names).columns) == list(names.values())
    assert "x" in with_columns(tmp_path, "trans_x", "rot_x", "x").columns


def test_components_are_in_numerical_order(tmp_path):
    names = ["a_comp_cor_100", "a_comp_cor_99", "a_comp_cor_00"]
    masks = {name: {"Mask": "WM" if name != names[2] else "CSF"} for name in names}
    (tmp_path / "c.json").write_text(json.dumps(masks))
    components = with_columns(tmp_path, *names).components
    assert components == {"WM": (names[1], names[0]), "CSF": (names[2],)}


def test_text_in_other_columns_is_missing(tmp_path):
    columns = read(tmp_path, "Run 1\ncsf;note;own\nn/a;ok;1\n1,5;moved;2\n2;ok;oops\n").columns
    assert_array_equal(columns["csf"], [np.nan, 1.5, 2])
    assert_array_equal(columns["own"], [1, 2, np.nan])
    assert np.isnan(columns["note"]).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 0 0 0 0 0\n0.1 0 0 0 0 0\n", "no header.*trans_x"),
        ("csf\tdvars\n", "no rows"),
        ("csf\tCSF\n1\t2\n", "both mean csf"),
        ("csf\tdvars\n1\t2\nbad\t3\n", "line 3, column 'csf': 'bad'"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=f"c.tsv.*{message}"):
        read(tmp_path, content)
