"""`gpufc demo`: simulate a small cohort and run it."""

import logging
from pathlib import Path

from gpufc.backend import choose_device
from gpufc.io import derivatives
from gpufc.io.simulated import write_cohort
from gpufc.workflows.faults import writing_to
from gpufc.workflows.options import Where
from gpufc.workflows.run import run
from gpufc.workflows.summary import Summary

log = logging.getLogger("gpufc")


def demo(out: Where, *, device: str = "auto") -> Summary:
    """Write the simulated input to OUT/sourcedata, and its results to OUT."""
    choose_device(device)
    derivatives.check_out(Path(out))
    folder = Path(out, "sourcedata", "simulated")
    log.info("Simulating a cohort in %s", folder)
    with writing_to(out):
        cohort = write_cohort(folder)
    return run(cohort.fmriprep, out, atlas=cohort.atlas, denoise=["baseline", "36p"], device=device)
