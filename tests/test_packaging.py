"""A wheel and a git URL each install, and run outside the checkout with their kernels."""

import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT

CHECK = """import gpufc
from gpufc.backend.cuda import table
print(gpufc.__file__)
print(*sorted(path.name for path in table.folder().iterdir()))"""


def python(*words, **options):
    return subprocess.check_output([sys.executable, *map(str, words)], text=True, **options)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_works(source, study):
    target, wanted = study.folder / "site", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        python("-m", "build", "--outdir", study.folder / "dist", ROOT)  # by way of the sdist
        [wanted] = (study.folder / "dist").glob("*-py3-none-any.whl")
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    python("-m", "pip", "install", "--quiet", "--no-deps", "--target", target, wanted)
    env = {
        **os.environ,
        "PYTHONPATH": str(target),
        "NUMBA_DISABLE_JIT": "1",
    }  # quicker, for so little
    elsewhere = {"cwd": study.folder, "env": env}
    home, kernels = python("-c", CHECK, **elsewhere).splitlines()
    assert home.startswith(str(target))
    assert kernels.split() == sorted(path.name for path in (ROOT / "kernels").iterdir())
    words = "run", study.root, study.out, "--atlas", study.atlas, "--device", "cpu"
    assert (target / "gpufc/io/atlases/pint_template.tsv").exists()
    assert "1 ok" in python(target / "bin" / "gpufc", *words, **elsewhere)
