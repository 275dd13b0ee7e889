"""Run a command of this environment, and all its children, under the simulated driver."""

import os
import sys

from tests.driver import build
from tests.driver.library import ROOT


def _put_first(variable, *folders):
    entries = [*map(str, folders), os.environ.get(variable)]
    os.environ[variable] = os.pathsep.join(filter(None, entries))


def main(command):
    if not command:
        sys.exit("Usage: python -m tests.driver COMMAND...")
    os.environ.update(
        SIMULATED_GPU_DRIVER="1",
        SIMULATED_GPU_LIBRARY=str(build.build_library()),
        SIMULATED_GPU_KERNELS=str(build.kernel_folder()),
        # CuPy will cache PTX as if it were machine code, which a real GPU must never be given.
        CUPY_CACHE_DIR=str(build.cache_folder() / "cupy"),
    )
    _put_first("PATH", os.path.dirname(sys.executable))
    _put_first("PYTHONPATH", build.HERE / "site", ROOT)
    try:
        os.execvp(command[0], command)
    except OSError as error:
        sys.exit(f"Cannot run {command[0]}: {error.strerror}")


if __name__ == "__main__":
    main(sys.argv[1:])
