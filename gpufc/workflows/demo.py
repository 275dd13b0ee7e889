"""`gpufc demo`: simulate a small cohort and run it."""

import logging
from pathlib import Path

from gpufc.io import derivatives
from gpufc.io.simulated import write_cohort
from gpufc.workflows.faults import storage_error
from gpufc.workflows.options import Compute, Where
from gpufc.workflows.run import run
from gpufc.workflows.scheduling import check_compute
from gpufc.workflows.summary import Summary

log = logging.getLogger("gpufc")


def demo(out: Where, *, device: str = "auto") -> Summary:
    """Write the simulated input to OUT/sourcedata, and its results to OUT."""
    check_compute(Compute.parse(device, None, None, None))
    derivatives.check_out(Path(out))
    folder = Path(out, "sourcedata", "simulated")
    log.info("Simulating a cohort in %s", folder)
    try:
        cohort = write_cohort(folder)
    except OSError as error:
        raise storage_error(error, out) from None
    return run(cohort.fmriprep, out, atlas=cohort.atlas, denoise=["baseline", "36p"], device=device)
