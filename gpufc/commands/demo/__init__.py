"""`gpufc demo`: simulate a small cohort, then run, compare and report."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.compare import compare
from gpufc.commands.demo.simulation import write_cohort
from gpufc.commands.demo.surfaces import write_surface_scans
from gpufc.commands.glm import glm
from gpufc.commands.predict import predict
from gpufc.commands.report_runs import report_runs
from gpufc.commands.run import run
from gpufc.commands.sweep import sweep
from gpufc.engine.compute.devices import choose_for_job
from gpufc.engine.faults import writing_to
from gpufc.engine.summary import Summary
from gpufc.store import derivatives

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("gpufc")


@command()
def demo(
    out: shared.Out, *, device: shared.Device = shared.DEFAULT_DEVICE
) -> tuple[Summary, "pd.DataFrame", "pd.DataFrame"]:
    """Write the simulated input to OUT/sourcedata, and its results to OUT."""
    choose_for_job(device, "reading")
    derivatives.check_out(Path(out))
    folder = Path(out, "sourcedata", "simulated")
    log.info("Simulating a cohort in %s", folder)
    with writing_to(out):
        cohort = write_cohort(folder)
        write_surface_scans(folder / "surface")
    strategies = ["baseline", "9p", "36p"]
    summary = run(cohort.fmriprep, out, atlas=cohort.atlas, denoise=strategies, device=device)
    table = compare(out, device=device)
    age: dict[str, Any] = {"participants": cohort.participants, "variant": "36p", "device": device}
    scores = predict(out, target="age", kernel="linear", features=100, permutations=50, **age)
    glm(out, formula="age + sex + mean_fd", test="age", **age)
    grid: dict[str, Any] = {"base": ["baseline", "6p", "36p"], "global_signal": [False, True]}
    sweep(out, out, grid=grid | {"low_pass": [False, 0.08]}, device=device)
    report_runs(out, worst=2, variant="36p")
    return summary, table, scores
