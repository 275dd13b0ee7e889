import subprocess
import sys

import numpy as np

import gpufc
from tests import emulator
from tests.studies import cli, runs_table


def test_help_imports_nothing_heavy():
    code = "import sys, gpufc.cli; print(*{'numpy', 'numba', 'dask', 'zarr'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""
    assert "ingest" in cli("--help").stdout


def test_cuda_without_a_gpu_is_an_error(study):
    words = ("run", study.root, study.out, "--atlas", study.atlas, "--device", "cuda")
    done = cli(*words, env={"CUDA_VISIBLE_DEVICES": ""})
    assert done.returncode == 2 and "--device cpu" in done.stderr
    assert not study.out.exists()


def test_doctor_tests_both_devices():
    done = cli("doctor", env=emulator.environment())
    assert done.returncode == 0
    results = [line.split() for line in done.stdout.splitlines() if line.rstrip().endswith(" ok")]
    devices = [words[0] for words in results]
    assert devices.count("cpu") == devices.count("cuda") > 5


def test_ingest_makes_the_originals_needless(study):
    study.add("sub-02_task-rest")
    store = study.folder / "scans.zarr"
    assert cli("ingest", study.root, store).returncode == 0
    assert gpufc.ingest(study.root, store).skipped == 2
    study.run(out=study.folder / "direct")
    study.root.rename(study.folder / "gone")
    assert cli("run", store, study.out, "--atlas", study.atlas).returncode == 0
    direct = gpufc.open_results(study.folder / "direct")
    np.testing.assert_array_equal(study.results.edges().compute(), direct.edges().compute())


def test_the_demo_has_its_planted_networks(demo):
    table = runs_table(demo)
    assert set(table.status) == {"ok"} and table.session.nunique() == 2
    results = gpufc.open_results(demo)
    networks = results.parcels(results.names(variant="36p")[0], variant="36p").network.to_numpy()
    rows, columns = np.triu_indices(len(networks), 1)
    mean, within = (
        results.edges(variant="36p").mean(axis=0).compute(),
        networks[rows] == networks[columns],
    )
    assert mean[within].mean() > mean[~within].mean() + 0.2
