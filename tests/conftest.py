import os
import shutil
from pathlib import Path

import locket
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from gpufc.backend import get_backend

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Test processes run side by side, and BLAS threads that wait for a core spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1, "blas")

ROOT = Path(__file__).parent.parent
# These run the commands many times over, for what other tests have already drawn.
UNDRAWN = (
    *("engine/test_histories.py", "engine/test_naming", "engine/test_keeping"),
    *("commands/test_cohort_records", "commands/test_declarations"),
    *("commands/test_glm_designs", "commands/test_predict_sites"),
)


@pytest.fixture(autouse=True)
def quick_outputs(request, monkeypatch):
    """Waiting for the disk and rendering figures would take a fifth of the tests' time."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    if request.path.relative_to(ROOT / "tests").as_posix().startswith(UNDRAWN):
        monkeypatch.setattr(
            "matplotlib.figure.Figure.savefig", lambda _, to, **__: to.write(b"PNG")
        )
        monkeypatch.setattr("matplotlib.figure.Figure.draw_without_rendering", lambda _: None)
        monkeypatch.setattr("nilearn.plotting.plot_connectome", lambda *_, **__: None)


@pytest.fixture(scope="session")
def shared():
    """The folder of real files and reference results."""
    folder = Path(os.environ.get("GPUFC_TEST_DATA", ROOT.parent / "shared")).absolute()
    if not (folder / "data").is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"no test data in {folder}; set GPUFC_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    """Each device in turn. "cuda" is a real GPU where there is one, and else the emulator."""
    if request.param == "cpu":
        yield "cpu"
        return
    from tests.emulator import cuda_device

    with cuda_device():
        yield "cuda"


@pytest.fixture
def backend(device):
    return get_backend(device)


@pytest.fixture
def node(tmp_path, monkeypatch):
    """Simulated GPUs for the processes that a test starts."""
    from tests.emulator import Node

    return Node(tmp_path / "node", monkeypatch)


@pytest.fixture
def study(tmp_path):
    """A simulated fMRIPrep folder of one run, to which a test can add more."""
    from tests.studies import Study

    return Study(tmp_path)


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder that `gpufc demo` made. A test that changes it takes `copy_of_demo`."""
    from tests.studies import cli

    base = tmp_path_factory.getbasetemp()
    out = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "demo"
    with locket.lock_file(f"{out}.lock"):  # once for all test processes
        if not (out / "done").exists():
            done = cli("demo", out, "--device", "cpu")
            assert done.returncode == 0 and "report.html" in done.stdout, done.stderr
            (out / "done").touch()
    return out


@pytest.fixture
def copy_of_demo(demo, tmp_path):
    return shutil.copytree(
        demo, tmp_path / "out", ignore=shutil.ignore_patterns("sub-*.tsv", "fmriprep", "surface")
    )


@pytest.fixture(scope="session")
def abide(data, tmp_path_factory):
    """ABIDE NYU: its OUT, the table of phenotypes, and each person's edges and row of it."""
    import numpy as np
    import pandas as pd

    from tests.oracles import fisherz
    from tests.studies import run_regional

    series, table = (
        np.load(data / "abide/abide_NYU_cc200.npz"),
        data / "abide/Phenotypic_V1_0b_preprocessed1.csv",
    )
    series = {name: series[name] for name in sorted(series)}
    out = run_regional(tmp_path_factory.mktemp("abide"), series, atlas=data / "abide/CC200.nii.gz")
    with np.errstate(invalid="ignore", divide="ignore"):
        edges = np.array([fisherz(x)[np.triu_indices(200, 1)] for x in series.values()])
    return out, table, edges, pd.read_csv(table).set_index("FILE_ID").loc[list(series)]


@pytest.fixture(scope="session")
def six_sites(data):
    """ABIDE's six sites, on every second region: each person's edges, and their phenotypes."""
    from benchmarks.abide import fisherz, series_and_people

    series, people = series_and_people(data)
    return fisherz(x[:, ::2] for x in series.values()), people
