"""`gpufc demo`: simulate a small cohort, then run, compare and report."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd

from gpufc.backend import choose_device
from gpufc.io import derivatives
from gpufc.io.simulated import write_cohort
from gpufc.workflows.compare import compare
from gpufc.workflows.faults import writing_to
from gpufc.workflows.glm import glm
from gpufc.workflows.options import Where
from gpufc.workflows.predict import predict
from gpufc.workflows.report import report_runs
from gpufc.workflows.run import run
from gpufc.workflows.summary import Summary

log = logging.getLogger("gpufc")


def demo(out: Where, *, device: str = "auto") -> tuple[Summary, pd.DataFrame, pd.DataFrame]:
    """Write the simulated input to OUT/sourcedata, and its results to OUT."""
    choose_device(device)
    derivatives.check_out(Path(out))
    folder = Path(out, "sourcedata", "simulated")
    log.info("Simulating a cohort in %s", folder)
    with writing_to(out):
        cohort = write_cohort(folder)
    strategies = ["baseline", "9p", "36p"]
    summary = run(cohort.fmriprep, out, atlas=cohort.atlas, denoise=strategies, device=device)
    table = compare(out, device=device)
    age: dict[str, Any] = {"participants": cohort.participants, "variant": "36p", "device": device}
    scores = predict(out, target="age", kernel="linear", features=100, permutations=50, **age)
    glm(out, formula="age + sex + mean_fd", test="age", **age)
    report_runs(out, worst=2, variant="36p")
    return summary, table, scores
