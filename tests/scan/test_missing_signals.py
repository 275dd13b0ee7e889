import numpy as np
import pytest

from tests import oracles
from tests.studies import SHAPE, runs_table, save


@pytest.mark.parametrize("value", [np.nan, 0.0, 500.0])
def test_a_column_without_a_signal_gives_way_to_the_scan(study, value):
    [run] = study.runs
    run.confounds[["white_matter", "csf", "global_signal"]] = value
    run.confounds.loc[0, "csf"] = np.nan
    run.write()
    wm, core = np.zeros((2, *SHAPE), bool)
    wm[1:5, 1:5, 1:5], core[2:4, 2:4, 2:4], csf = True, True, study.labels == 0
    maps = {
        name: save(region.astype(np.uint8), study.folder / f"{name}.nii")
        for name, region in (("wm", wm), ("csf", csf))
    }
    strategy = study.strategy(regressors=["white_matter", "csf", "global_signal"])
    assert study.run(denoise=strategy, **maps).ok
    regions = core, csf & study.mask, study.mask
    signals = np.column_stack([run.values[region].mean(axis=0, dtype=float) for region in regions])
    oracles.assert_within_sd(study.results.series("sub-01"), run.expected(confounds=signals))
    assert runs_table(study.out).notes[0].count("taken from the scan") == 3


def test_columns_that_nothing_replaces(study):
    [run] = study.runs
    run.confounds = run.confounds.assign(csf=np.nan, white_matter=0.0, cosine00=np.nan)
    run.write()
    study.run(denoise=["9p", study.strategy(regressors=["white_matter", "cosines"])])
    needs_csf, mine = runs_table(study.out).itertuples()
    assert "no number in any row" in needs_csf.reason and "--csf" in needs_csf.reason
    assert mine.status == "ok"
    assert "remove nothing: white_matter" in mine.notes and "left out: cosine00" in mine.notes
