import json

import numpy as np
import pytest
from scipy import signal

from gpufc.errors import InputError
from gpufc.scan.denoising.head_motion import filter_motion, removed_band, spans_a_fold
from tests.studies import one, runs_table

PAD = {"axis": 0, "padtype": "constant", "padlen": 199}


@pytest.mark.parametrize(
    ("breaths", "tr", "band"),
    [
        ((12, 20), 2, (10, 15)),
        ((12, 18), 2, (12, 15)),
        ((12, 15), 2, (12, 15)),
        ((15, 20), 2, (10, 15)),
        ((18, 25), 3, (0, 5)),
        ((40, 47), 2, (10, 15)),
    ],
)
def test_all_of_a_band_that_spans_a_fold_is_removed(breaths, tr, band):
    assert spans_a_fold(breaths, tr) and removed_band(breaths, tr) == band
    waves = np.cos(2 * np.pi * np.outer(np.arange(3000) * tr, np.linspace(*breaths, 41)) / 60)
    left = np.abs(filter_motion(waves, breaths, tr)[500:-500]).max(axis=0)
    assert left.max() < 0.501 and np.median(left) < 0.1  # half is left at a cutoff


def test_a_band_between_folds_is_a_notch_between_its_aliased_edges():
    motion = np.random.default_rng(0).normal(size=(200, 6))
    for breaths, tr, middle, width in (((12, 20), 0.8, 16, 8), ((18, 24), 2, 9, 6)):
        assert not spans_a_fold(breaths, tr)
        expected = signal.filtfilt(*signal.iirnotch(middle, middle / width, 60 / tr), motion, **PAD)
        np.testing.assert_allclose(filter_motion(motion, breaths, tr), expected, atol=1e-12)
    assert not spans_a_fold((), 2) and not spans_a_fold((6,), 2)


@pytest.mark.parametrize(
    ("breaths", "message"),
    [((12, 32), "every frequency"), ((1, 1e308), "every frequency"), ((20,), "not below")],
)
def test_a_filter_that_would_leave_nothing_is_refused(breaths, message):
    assert spans_a_fold(breaths, 2)
    with pytest.raises(InputError, match=f"{message}.*Nyquist is 15"):
        filter_motion(np.zeros((50, 6)), breaths, 2)


def test_the_record_has_the_bands_really_filtered(study):
    [run] = study.runs
    run.confounds["trans_y"] += 0.2 * np.sin(2 * np.pi * 17 / 30 * np.arange(200))
    run.write()
    study.run(denoise=study.strategy(base="6p", motion_filter=[12, 20], low_pass=0.3))
    smooth = signal.filtfilt(*signal.butter(2, 10, fs=30), run.confounds.to_numpy()[:, :6], **PAD)
    fd = np.abs(np.diff(smooth, axis=0)) @ np.repeat([1, 50], 3)
    [row] = runs_table(study.out).itertuples()
    assert row.mean_fd == pytest.approx(fd.sum() / 200, rel=1e-6)
    assert "alias to 10 to 15" in row.notes
    [facts] = json.loads(one(study.out, "sub-*/**/*timeseries.json").read_text())["Runs"]
    assert (facts["MotionStopBand"], facts["PassBand"]) == ([10, 15], [0.01, None])
    page = (study.out / "report.html").read_text()
    methods = page[page.index("Strategy mine.") :]
    assert "alias to 10 to 15, so a low-pass" in methods and "notch filtered" not in methods
    assert "0.3 Hz was not applied" in methods and "above 0.3 Hz" not in methods


def test_the_methods_tell_the_trs_of_a_cohort_apart(study):
    study.add("sub-02_task-rest").sidecar.write_text('{"RepetitionTime": 8}')
    study.run(denoise="baseline")
    page = (study.out / "report.html").read_text()
    assert "above 0.08 Hz" in page and "At a TR of 8 s, the low-pass cutoff" in page
