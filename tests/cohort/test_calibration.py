"""The quick form of `benchmarks/calibration.py`. Its seeds are fixed, and so are these rates."""

from pathlib import Path

import pytest
from scipy import stats

from benchmarks.calibration import cases, rates


@pytest.mark.parametrize("name", cases(Path()))
def test_null_data_give_few_findings(name, data, tmp_path):
    case = cases(tmp_path)[name]
    shuffles = 12 if "target" in getattr(case, "keywords", ()) else 40
    found = rates(case, data, shuffles)
    assert (found <= stats.binom.ppf(0.998, shuffles, 0.05) / shuffles).all()
    assert 0.03 < found.get("p_perm", 0.05) < 0.07  # over many values, so it is precise
