"""PINT beside ciftify, on simulated signal over the real surfaces of the test data.

The peer needs `ciftify_PINT_vertices` and `wb_command` on the PATH. ciftify needs an environment
of its own, with numpy<1.24, pandas<2 and nibabel<4.
"""

import os
import runpy
import shutil
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import gpufc
from benchmarks.harness import Against, Bench, Result, agree, command, in_turn, timed
from gpufc.io.atlases.pint_templates import read_template

# ciftify runs all 50 iterations on seeds 2, 3 and 4, which cycle; 5 and 6 converge.
_SEED = int(os.environ.get("GPUFC_PINT_SEED", 2))
_START_UP = """
import gc; gc.disable()
import nibabel, numba, scipy.linalg, scipy.sparse, typer
numba.core.registry.cpu_target.target_context.refresh()  # as loading any kernel does
gc.freeze()
"""


def pint(bench: Bench) -> Iterator[Result]:
    shared = Path(os.environ.get("GPUFC_TEST_DATA", "../shared")).absolute()
    if not shared.is_dir():
        print(f"PINT is left out: there is no test data in {shared}.")
        return
    left, right = sorted(shared.glob("data/ciftify/*.surf.gii"))
    simulate = runpy.run_path(str(shared / "reference/pint/simulate.py"))["simulate"]
    image = simulate(left, right, next(shared.glob("data/cabnp/*.dlabel.nii")), _SEED)
    image.to_filename(scan := bench.scratch / "scan.dtseries.nii")
    words = "--left-surface", left, "--right-surface", right, "--denoise", "none"
    start_up, ours = in_turn(
        partial(command, sys.executable, "-c", _START_UP), bench.afresh("pint", scan, *words)
    )
    table, peer = pd.read_csv(next(bench.scratch.rglob("*_pint.tsv")), sep="\t"), None
    if bench.peers and shutil.which("ciftify_PINT_vertices"):
        start = read_template(None)
        columns = {
            "hemi": start.hemis,
            "NETWORK": np.unique(start.networks, return_inverse=True)[1] + 2,
        }
        pd.DataFrame(columns | {"roiidx": range(1, 81), "tvertex": start.vertices}).to_csv(
            csv := bench.scratch / "t.csv", index=False
        )
        peer = Against(
            "ciftify",
            command(
                "ciftify_PINT_vertices", "--pcorr", scan, left, right, csv, bench.scratch / "c"
            ),
        )
        agree((pd.read_csv(bench.scratch / "c_summary.csv").pvertex != table.vertex).sum(), 0)
    work = f"`pint`: 180 frames; {table.outcome[0]} at iteration {table.iterations[0]}"
    yield Result(work, ours, peer, Against("starting its libraries", start_up), "80x")

    x, models = np.zeros((180, 2, 32_492), np.float32), image.header.get_axis(1)
    for side, name in enumerate(("LEFT", "RIGHT")):
        own = models.name == f"CIFTI_STRUCTURE_CORTEX_{name}"
        x[:, side, models.vertex[own]] = image.dataobj[:, own]
    search = timed(
        lambda: gpufc.personalise_rois(x.reshape(180, -1), left, right, device=bench.device)
    )
    yield Result("The search alone", *in_turn(search), peer)
