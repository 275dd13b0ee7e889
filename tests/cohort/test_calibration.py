"""The quick form of `benchmarks/calibration.py`. Its seeds are fixed, and so are these rates."""

from pathlib import Path

import pytest
from scipy import stats

from benchmarks.calibration import cases, rates


@pytest.mark.parametrize("name", cases(Path()))
def test_null_data_give_few_findings(name, data, tmp_path):
    case = cases(tmp_path)[name]
    shuffles = 8 if "target" in getattr(case, "keywords", ()) else 24
    found = rates(case, data, shuffles)
    assert (found <= stats.binom.ppf(0.998, shuffles, 0.05) / shuffles).all()
    for name in {"p", "p_perm"} & set(found.keys()) if "p_perm" in found else ():
        assert 0.03 < found[name] < 0.07  # over many values, so it is precise
