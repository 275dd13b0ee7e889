"""Any jobs may share an OUT. What they cannot share is refused before it starts."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import gpufc
from gpufc.commands.sweep import running
from gpufc.engine import planning
from tests import oracles
from tests.studies import Study, cli, save

GRID = {"base": ["6p"]}


@pytest.fixture
def four(tmp_path):
    return Study(tmp_path, [f"sub-{n}_task-rest" for n in range(4)], frames=100)


@contextmanager
def meanwhile(module, name, *words):
    """Run a second job, in another process, just before the first calls a function."""
    function, done = getattr(module, name), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, name, lambda *a: done.append(cli(*words)) or function(*a))
        yield done


def test_jobs_of_other_atlases_and_commands_at_once(tmp_path):
    study = Study(tmp_path, [f"sub-{n:02}" for n in range(24)], frames=100)
    other = save(study.labels[::-1].astype("i2"), tmp_path / "other.nii")
    shared = study.root, study.out, "--device=cpu", "--workers=1", "--atlas"
    commands = ("run", *shared, study.atlas), ("run", *shared, other), ("lag", *shared, other)
    jobs = [
        subprocess.Popen([sys.executable, "-m", "gpufc", *map(str, words)], stderr=subprocess.PIPE)
        for words in commands
    ]
    said = [job.communicate(timeout=250)[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0, 0], said
    assert set(gpufc.status(study.out).state) == {"finished", ""}
    assert not (study.out / ".jobs").exists()
    study.root.rename(tmp_path / "archived")
    assert study.run(input=study.out, atlas=None, denoise="9p").ok == 24
    assert [len(study.results.names(atlas=a, variant="9p")) for a in ("Six", "other")] == [24, 24]
    series = study.results.series("sub-07", atlas="Six", variant="36p")
    oracles.assert_within_sd(series, study.runs[7].expected())


def test_a_name_that_a_running_job_or_a_sweep_has_is_not_taken(four):
    coarse, fine, third = (
        save(np.minimum(four.labels, n).astype("i2"), four.folder / f"atlas-A_desc-{n}_dseg.nii")
        for n in (4, 5, 6)
    )
    gpufc.sweep(four.root, four.out, atlas=third, grid=GRID, device="cpu")
    with meanwhile(planning, "run_tasks", "run", four.root, four.out, "--atlas", fine) as done:
        four.run(atlas=coarse)
    assert done[0].returncode == 0 and four.results.atlases == ["A+4", "A+5"]


@pytest.mark.parametrize("second", ["run", "remove"])
def test_what_cannot_be_shared_is_refused(second, four):
    four.run(participant_label="0")
    words = {
        "run": ("run", four.root, four.out, "--atlas", four.atlas, "--min-coverage", 0.9),
        "remove": ("remove", four.out, "--participant-label", "0"),
    }
    with meanwhile(planning, "run_tasks", *words[second]) as done:
        assert four.run().ok == 4
    assert done[0].returncode == 2 and "Another job" in done[0].stderr
    assert len(four.results.names()) == 4


def test_a_sweep_does_not_keep_scores_that_lack_a_run_by_chance(four, caplog):
    options = {"atlas": four.atlas, "grid": GRID, "device": "cpu"}
    wm = save(np.uint8(four.labels == 1), four.folder / "wm.nii")
    words = "run", four.root, four.out, "--atlas", four.atlas, "--wm", wm, "--participant-label=0"
    with meanwhile(running, "score_pipelines", *words):
        assert gpufc.sweep(four.root, four.out, **options).people[0] == 3
    assert "Some runs are not in the scores" in caplog.text
    assert gpufc.sweep(four.root, four.out, **options).people[0] == 4


def test_an_analysis_goes_on_while_another_job_replaces_what_it_reads(four):
    from gpufc.commands.common import cohorts

    four.run()
    expected = gpufc.compare(four.out, device="cpu").qcfc_median[0]
    words = "run", four.root, four.out, "--atlas", four.atlas, "--kind", "partial"
    with meanwhile(cohorts, "gather_cohort", *words) as done:
        assert gpufc.compare(four.out, device="cpu").qcfc_median[0] == expected
    assert "4 ok" in done[0].stdout
