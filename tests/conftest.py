import os
from pathlib import Path

import pytest
from hypothesis import settings

from gpufc.backend import get_backend

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent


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


@pytest.fixture(params=["cpu", "cuda"])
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
def study(tmp_path):
    """A simulated fMRIPrep folder of one run, to which a test can add more."""
    from tests.studies import Study

    return Study(tmp_path)
