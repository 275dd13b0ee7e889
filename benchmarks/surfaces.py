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
from benchmarks.harness import Against, Bench, Measure, Result, agree, command, in_turn, timed
from gpufc.io.atlases.pint_templates import read_template

# ciftify runs all 50 iterations on seeds 2, 3 and 4, which cycle; 5 and 6 converge.
_SEED = int(os.environ.get("GPUFC_PINT_SEED", 2))
_START_UP = """
import gc; gc.disable()
import nibabel, numba, scipy.linalg, scipy.sparse, typer
numba.core.registry.cpu_target.target_context.refresh()  # as loading any kernel does
gc.freeze()
"""


def _steadied(measure: Measure) -> Measure:
    """Make each round a median, where the peer's one run averages over minutes of drift."""
    return lambda: in_turn(measure)[0]


def _write_template(csv: Path) -> Path:
    start = read_template(None)
    networks = np.unique(start.networks, return_inverse=True)[1] + 2
    columns = {"hemi": start.hemis, "NETWORK": networks, "roiidx": range(1, 81)}
    pd.DataFrame(columns | {"tvertex": start.vertices}).to_csv(csv, index=False)
    return csv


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
    start_up = partial(command, sys.executable, "-c", _START_UP)
    measures = [_steadied(start_up), _steadied(bench.afresh("pint", scan, *words))]
    if bench.peers and shutil.which("ciftify_PINT_vertices"):
        files = scan, left, right, _write_template(bench.scratch / "t.csv"), bench.scratch / "c"
        measures.append(partial(command, "ciftify_PINT_vertices", "--pcorr", *files))
    limit, ours, *theirs = in_turn(*measures, slow_seconds=np.inf)
    table, peer = pd.read_csv(next(bench.scratch.rglob("*_pint.tsv")), sep="\t"), None
    if theirs:
        peer = Against("ciftify", *theirs)
        agree((pd.read_csv(bench.scratch / "c_summary.csv").pvertex != table.vertex).sum(), 0)
    work = f"`pint`: 180 frames; {table.outcome[0]} at iteration {table.iterations[0]}"
    yield Result(work, ours, peer, Against("starting its libraries", limit), "80x")

    x, models = np.zeros((180, 2, 32_492), np.float32), image.header.get_axis(1)
    for side, name in enumerate(("LEFT", "RIGHT")):
        own = models.name == f"CIFTI_STRUCTURE_CORTEX_{name}"
        x[:, side, models.vertex[own]] = image.dataobj[:, own]
    search = timed(
        lambda: gpufc.personalise_rois(x.reshape(180, -1), left, right, device=bench.device)
    )
    yield Result("The search alone", *in_turn(search), peer)
