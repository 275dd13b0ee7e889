"""Functional connectomes for whole cohorts, on CPUs and GPUs.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpufc.errors import DeviceError, GpufcError, InputError
from gpufc.version import __version__ as __version__

if TYPE_CHECKING:
    from gpufc.arrays.estimators import EdgeSVR, PearsonKRR
    from gpufc.arrays.pairs import (
        graph_measures,
        lag_projection,
        normalise_structural,
        seed_maps,
        time_delays,
    )
    from gpufc.arrays.people import (
        fingerprint,
        i2c2,
        linear_test,
        paired_tests,
        qcfc,
        repeated_anova,
        typicality,
    )
    from gpufc.arrays.series import clean, connectome, parcellate
    from gpufc.arrays.surfaces import personalise_rois
    from gpufc.commands.compare import compare
    from gpufc.commands.glm import glm
    from gpufc.commands.graph import graph
    from gpufc.commands.ingest import ingest
    from gpufc.commands.lag import lag
    from gpufc.commands.pint import pint
    from gpufc.commands.predict import predict
    from gpufc.commands.report_runs import report_runs
    from gpufc.commands.run import run
    from gpufc.commands.seed import seed
    from gpufc.store.results.access import open_results


__all__ = [
    "DeviceError",
    "EdgeSVR",
    "GpufcError",
    "InputError",
    "PearsonKRR",
    "clean",
    "compare",
    "connectome",
    "fingerprint",
    "glm",
    "graph",
    "graph_measures",
    "i2c2",
    "ingest",
    "lag",
    "lag_projection",
    "linear_test",
    "normalise_structural",
    "open_results",
    "paired_tests",
    "parcellate",
    "personalise_rois",
    "pint",
    "predict",
    "qcfc",
    "repeated_anova",
    "report_runs",
    "run",
    "seed",
    "seed_maps",
    "time_delays",
    "typicality",
]

# Imported at first use, so that `gpufc --help` does not wait for NumPy, Numba or Dask.
_HOMES = {
    "arrays.series": "clean connectome parcellate",
    "arrays.people": "fingerprint i2c2 paired_tests qcfc repeated_anova typicality linear_test",
    "store.results.access": "open_results",
    "commands.compare": "compare",
    "commands.ingest": "ingest",
    "commands.report_runs": "report_runs",
    "commands.run": "run",
    "arrays.pairs": "graph_measures lag_projection normalise_structural seed_maps time_delays",
    "commands.lag": "lag",
    "commands.seed": "seed",
    "commands.graph": "graph",
    "arrays.surfaces": "personalise_rois",
    "commands.pint": "pint",
    "arrays.estimators": "EdgeSVR PearsonKRR",
    "commands.glm": "glm",
    "commands.predict": "predict",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"gpufc.{module}"), name)
    raise AttributeError(f"module 'gpufc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
