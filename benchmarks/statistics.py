"""Permutations, NBS and ComBat, beside nilearn, bctpy and neuroCombat."""

import tempfile
from pathlib import Path

import numpy as np

from gpufc.backend import get_backend
from gpufc.cohort.inference import familywise
from gpufc.cohort.inference.freedman_lane import Exchange, TestedColumns, unit_residuals
from gpufc.cohort.inference.linear import Design, fit_columns
from gpufc.cohort.rows import ArraySource, CohortMatrix
from gpufc.commands.glm.permuting import Permutations
from gpufc.engine.compute.resources import ComputeOptions


def permuted(
    x: np.ndarray,
    design: Design,
    count: int,
    correction: familywise.Correction | None = None,
    blocks: np.ndarray | None = None,
    device: str = "cpu",
    workers: int | None = 1,
) -> dict[str, np.ndarray]:
    """Return the permutation p-values of an array's columns, by the steps of `glm`."""
    exchange, correction = (
        Exchange.of(design, blocks, None),
        correction or familywise.LargestStatistic(),
    )
    rows = CohortMatrix.with_gaps(get_backend("cpu"), ArraySource(x))
    columns = TestedColumns.of(fits := fit_columns(rows, exchange.design), exchange)
    with tempfile.TemporaryDirectory() as folder:
        permutations = Permutations(count, 0, ComputeOptions(device, workers), Path(folder))
        null = permutations.null(columns, unit_residuals(rows, fits), exchange, correction)
    p_fwe = familywise.familywise_p(correction.scores(columns, columns.statistics), null.largest)
    return {"p_fwe": p_fwe, "p_perm": (1 + null.as_extreme) / (1 + count)}
