"""Every public function takes each of its arrays and numbers in CuPy, and gives the same result."""

import dataclasses
import inspect

import numpy as np
import pytest
from scipy.sparse import csr_matrix

import gpufc
from gpufc.backend import get_backend, off_device
from tests import emulator

pytestmark = pytest.mark.cuda

_rng = np.random.default_rng(0)
X, Y = _rng.standard_normal((2, 40, 12))
AGE, KEEP, MATRIX = _rng.random(40), np.arange(2, 40), np.abs(np.corrcoef(X.T))
BAND = {"tr": 2.0, "high_pass": 0.02, "low_pass": 0.1, "keep": KEEP}
LAGS = {"x": X, "y": Y, "tr": 2.0, "max_lag": 4.0, "keep": KEEP}
CALLS = {
    "alff": {"x": X, **BAND},
    "falff": {"x": X, **BAND},
    "clean": {"x": X, "confounds": Y[:, :2], "detrend": 1, "filter_order": 2, **BAND},
    "despike": {"x": X},
    "reho": {"x": X, "neighbours": MATRIX > 0.2},
    "parcellate": {"x": X, "labels": np.arange(12) // 4},
    "connectome": {"x": X},
    "time_delays": LAGS,
    "lag_projection": LAGS,
    "seed_maps": {"x": X, "seeds": Y},
    "graph_measures": {"matrix": MATRIX, "costs": np.array([0.2, 0.5])},
    "normalise_structural": {"counts": MATRIX, "centroids_mm": Y.T[:, :3], "volumes": AGE[:12]},
    "fingerprint": {"a": X, "b": Y},
    "i2c2": {"a": X, "b": Y},
    "qcfc": {"edges": X, "fd": AGE, "covariates": Y[:, :2], "distances": AGE[:12]},
    "typicality": {"edges": X},
    "combat": {"values": X, "site": np.arange(40) % 2, "covariates": Y[:, :2]},
    "linear_test": {"values": X, "design": Y[:, :3], "test": np.array([1, 2])},
    "paired_tests": {"values": X[:, :2], "names": ["a", "b"], "test_over_train": 0.25},
    "repeated_anova": {"values": X},
}
ESTIMATORS = {
    "EdgeSVR": ({"features": 5, "svr_c": 0.5, "svr_epsilon": 0.1, "kernel_width": 2.0}, {}),
    "PearsonKRR": ({"penalties": np.array([0.1, 1]), "seed": 3}, {"groups": np.arange(40) // 2}),
}


@pytest.fixture
def cupy():
    with emulator.cuda_device():
        yield get_backend("cuda").xp


def in_cupy(cupy, arguments, names):
    return arguments | {name: cupy.asarray(arguments[name]) for name in names}


def numbers(result):
    if dataclasses.is_dataclass(result):
        result = vars(result)
    if hasattr(result, "select_dtypes"):
        result = result.select_dtypes("number")
    parts = result.values() if isinstance(result, dict) else [result]
    return np.concatenate([np.ravel(off_device(part)) for part in parts if part is not None])


def test_every_function_of_arrays_is_tried():
    public = {name: getattr(gpufc, name) for name in gpufc.__all__}
    of_arrays = {name for name, thing in public.items() if ".arrays." in thing.__module__}
    assert of_arrays == {*CALLS, *ESTIMATORS, "personalise_rois"}  # whose test needs meshes
    for name in of_arrays - ESTIMATORS.keys():
        assert inspect.unwrap(public[name]) is not public[name], "it lacks @takes_cupy"


@pytest.mark.parametrize("name", CALLS)
def test_functions(name, cupy):
    function, arguments = getattr(gpufc, name), CALLS[name]
    expected, movable = numbers(function(**arguments)), [key for key in arguments if key != "names"]
    for names in [movable, *([key] for key in movable)]:
        found = numbers(function(**in_cupy(cupy, arguments, names)))
        np.testing.assert_allclose(found, expected, 1e-3, 1e-4, err_msg=str(names))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators(name, cupy):
    settings, more = ESTIMATORS[name]
    given = {"X": X, "y": AGE, **more}
    expected = getattr(gpufc, name)(**settings).fit(**given).predict(Y)
    for names in [given, *([key] for key in given)]:
        model = getattr(gpufc, name)(**in_cupy(cupy, settings, settings))
        found = model.fit(**in_cupy(cupy, given, names)).predict(cupy.asarray(Y))
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_one_edge_leaves_a_constant_kernel_and_so_a_constant_prediction(cupy):
    found, expected = (gpufc.EdgeSVR(features=1, device=d).fit(X, AGE) for d in ("cuda", "cpu"))
    np.testing.assert_allclose(found.predict(Y), expected.predict(Y), atol=2e-3)


def test_the_numbers_of_a_command(cupy, study):
    study.run(workers=cupy.asarray(1))
    assert gpufc.graph(study.out, cost=cupy.asarray([0.3, 0.5])).ok == 1


if emulator.HAS_DRIVER:  # the stand-ins have no sparse matrices

    def test_sparse_neighbours(cupy):
        from cupyx.scipy import sparse

        neighbours = csr_matrix(1.0 * (MATRIX > 0.2))
        found = gpufc.reho(cupy.asarray(X), sparse.csr_matrix(neighbours))
        np.testing.assert_allclose(found.get(), gpufc.reho(X, neighbours), atol=1e-6)
