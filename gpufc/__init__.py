"""Functional connectomes for whole cohorts, on CPUs and GPUs.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpufc.errors import DeviceError, GpufcError, InputError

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
    from gpufc.io.results import open_results
    from gpufc.workflows.compare import compare
    from gpufc.workflows.glm import glm
    from gpufc.workflows.graph import graph
    from gpufc.workflows.ingest import ingest
    from gpufc.workflows.lag import lag
    from gpufc.workflows.pint import pint
    from gpufc.workflows.predict import predict
    from gpufc.workflows.report import report_runs
    from gpufc.workflows.run import run
    from gpufc.workflows.seed import seed

__version__ = "0.1.0"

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
    "io.results": "open_results",
    "workflows.compare": "compare",
    "workflows.ingest": "ingest",
    "workflows.report": "report_runs",
    "workflows.run": "run",
    "arrays.pairs": "graph_measures lag_projection normalise_structural seed_maps time_delays",
    "workflows.lag": "lag",
    "workflows.seed": "seed",
    "workflows.graph": "graph",
    "arrays.surfaces": "personalise_rois",
    "workflows.pint": "pint",
    "arrays.estimators": "EdgeSVR PearsonKRR",
    "workflows.glm": "glm",
    "workflows.predict": "predict",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"gpufc.{module}"), name)
    raise AttributeError(f"module 'gpufc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
