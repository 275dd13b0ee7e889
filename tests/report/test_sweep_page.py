"""The page of a large sweep stays small, and its table filters."""

import re
import shutil
import subprocess
from itertools import product

import numpy as np
import pytest

from gpufc.cohort.ranking import RESAMPLES
from gpufc.cohort.scores import SCORES
from gpufc.commands.sweep import tables
from gpufc.commands.sweep.cohort import Pipeline
from gpufc.report.page import write_alone
from gpufc.report.sweep import sweep_section
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.sweep_scores import PipelineScores

KEYS = ["detrend", "drop_frames", "min_stretch"]
PROBE = """<script>
const box = document.querySelector("input"), rows = [...document.querySelector("tbody").rows];
console.log("PROBE", ...["", "detrend=3", "detrend=3 drop<2", "nothing"].map(text => {
  box.value = text;
  box.dispatchEvent(new Event("input", {bubbles: true}));
  return rows.filter(row => !row.hidden).length;
}), "END");
</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_thousand_pipelines(tmp_path):
    rng, scored = np.random.default_rng(0), []
    for number, values in enumerate(product(map(str, range(10)), repeat=3)):
        row = {name: rng.random() for name in (*SCORES, "finding_r", "finding_p")}
        row |= dict.fromkeys(("people", "runs", "finding_df", "finding_edges"), 50)
        row |= dict.fromkeys(("runs_failed", "runs_excluded", "runs_without_dof"), 0)
        resampled = {name: rng.random(RESAMPLES) for name in ("qcfc_median", "modularity", "idiff")}
        pipeline = Pipeline("A", "fisherz", Strategy(f"p{number}"))
        options, scores = (
            dict(zip(KEYS, values, strict=True)),
            PipelineScores("", row, resampled, [], []),
        )
        scored.append(tables.ScoredPipeline(pipeline, options, scores, 50))
    section = sweep_section(tables.pipeline_rows(scored), tables.effect_rows(scored), KEYS, "age")
    write_alone(tmp_path, "sweep.html", section)
    page = tmp_path / "sweep.html"
    assert page.stat().st_size < 2e6
    page.write_text(page.read_text() + PROBE)
    flags = "--headless --no-sandbox --disable-gpu --enable-logging=stderr --dump-dom"
    offline = "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"
    words = "chromium", *flags.split(), *offline, f"--user-data-dir={tmp_path / 'profile'}", page
    said = subprocess.run(words, capture_output=True, text=True, timeout=120).stderr
    assert re.search("PROBE (.*) END", said)[1].split() == ["1000", "100", "20", "0"]
