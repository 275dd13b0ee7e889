"""Functional connectomes for whole cohorts, on CPUs and GPUs.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpufc.errors import DeviceError, GpufcError, InputError

if TYPE_CHECKING:
    from gpufc.arrays.series import clean, connectome, parcellate
    from gpufc.io.results import open_results
    from gpufc.workflows.ingest import ingest
    from gpufc.workflows.run import run

__version__ = "0.1.0"

__all__ = [
    "DeviceError",
    "GpufcError",
    "InputError",
    "clean",
    "connectome",
    "ingest",
    "open_results",
    "parcellate",
    "run",
]

# Imported at first use, so that `gpufc --help` does not wait for NumPy, Numba or Dask.
_HOMES = {
    "clean": "arrays.series",
    "connectome": "arrays.series",
    "parcellate": "arrays.series",
    "open_results": "io.results",
    "ingest": "workflows.ingest",
    "run": "workflows.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpufc' has no attribute {name!r}")
    return getattr(import_module(f"gpufc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
