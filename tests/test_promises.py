"""What a released version offered and stored keeps working.

`stored/interface*.txt` and the examples beside them, all of simulated data, may be added to, and
never changed. `python -m tests.test_promises` prints today's interface.
"""

import dataclasses
import inspect
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
import zarr

import gpufc
from gpufc.cli import app
from gpufc.cohort.identity import Fingerprint
from gpufc.cohort.inference.linear import LinearTest
from gpufc.cohort.motion import QcFc
from gpufc.scan.denoising.presets import PRESETS
from gpufc.scan.denoising.strategy import KEYS
from gpufc.scan.measures.personalisation import Personalised
from tests import oracles
from tests.studies import read_tsv

STORED = Path(__file__).with_name("stored")


def arguments(function):
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        default = "" if one.default is one.empty else f"={one.default!r}".replace(" ", "")[:24]
        yield f"{place}:" * (one.kind is not one.KEYWORD_ONLY) + one.name + default


def interface():
    found = {"presets": PRESETS, "keys": KEYS}
    for name in gpufc.__all__:
        thing = getattr(gpufc, name)
        found[name] = (
            [base.__name__ for base in thing.__bases__]
            if name.endswith("Error")
            else arguments(thing)
        )
    for name, member in vars(gpufc.Results).items():
        if name[0] != "_":
            found[f"Results.{name}"] = arguments(member) if callable(member) else ["property"]
    for kind in (gpufc.Summary, Fingerprint, QcFc, LinearTest, Personalised):
        found[kind.__name__] = [field.name for field in dataclasses.fields(kind)]
    for name, command in typer.main.get_command(app).commands.items():
        found[f"gpufc-{name}"] = [flag for one in command.params for flag in one.opts]
    return {name: list(words) for name, words in found.items()}


def test_the_pinned_interface_is_kept():
    today = interface()
    pins = "".join(path.read_text() for path in sorted(STORED.glob("interface*.txt")))
    for line in pins.splitlines():
        name, *pinned = line.split()
        # The options that commands on scans share are pinned without their default of none.
        bare = {word.removesuffix("=None").removesuffix("=False") for word in today[name]}
        assert set(pinned) <= {*today[name], *bare}, name
        required = [word for word in today[name] if "=" not in word and word not in pinned]
        assert not required or not inspect.isfunction(getattr(gpufc, name, None)), name


@pytest.fixture
def expected():
    return np.load(STORED / "expected-1.npz")


def test_scans_of_version_1(expected, tmp_path):
    (tmp_path / "s.toml").write_text('[s]\nbase = "none"\nregressors = ["trans_x", "csf"]')
    (tmp_path / "m.toml").write_text('[m]\nbase = "none"\nfwhm_mm = 30')
    for subject, strategy in (
        ("volume", tmp_path / "s.toml"),
        ("surface", tmp_path / "m.toml"),
        ("regions", "none"),
    ):
        gpufc.run(
            STORED / "scans-1.zarr",
            tmp_path / subject,
            participant_label=subject,
            denoise=strategy,
            device="cpu",
        )
        oracles.assert_within_sd(
            gpufc.open_results(tmp_path / subject).series(f"sub-{subject}"), expected[subject]
        )


def test_results_and_models_of_version_1(expected, tmp_path):
    out = shutil.copytree(STORED / "results-1", tmp_path / "out")
    results = gpufc.open_results(out)
    assert results.runs.status.tolist() == ["ok"] * 7 + ["failed", "ok"]
    np.testing.assert_array_equal(results.edges(atlas="regions").compute(), expected["edges"])
    np.testing.assert_array_equal(results.array("sub-volume", "lag"), expected["lag"])
    np.testing.assert_array_equal(results.array("sub-0", "strength"), expected["strength"])
    assert results.metadata("sub-0")["NumberOfVolumes"] == len(results.series("sub-0")) == 20
    table = gpufc.predict(out, apply=STORED / "model-1.npz")
    np.testing.assert_allclose(table.predicted, expected["predicted"])


def test_what_version_1_finished_stays_finished(tmp_path):
    top = shutil.copytree(STORED / "finished-1", tmp_path / "moved")
    scans, out, atlas = top / "fmriprep", top / "out", top / "atlas-Six_dseg.nii.gz"
    for path in top.rglob("*"):
        os.utime(path, (10**9, 10**9))  # as when they were run
    options = {"device": "cpu", "workers": 1, "tables": False}
    before = gpufc.open_results(out).edges(atlas="Six", variant="plain").compute()
    # The notch spans the Nyquist frequency, which has been corrected since.
    summary = gpufc.run(scans, out, atlas=atlas, denoise=top / "mine.toml", **options)
    assert (summary.ok, summary.skipped) == (4, 2)
    assert gpufc.graph(out, variant="plain", cost=0.5).skipped == 2
    assert gpufc.lag(scans, out, atlas=atlas, denoise="6p", **options).skipped == 2
    assert gpufc.seed(scans, out, seed=f"{atlas}:1", denoise="6p", **options).skipped == 2
    assert gpufc.ingest(scans, top / "scans.zarr", workers=1).skipped == 1
    next(scans.rglob("sub-1*bold.nii.gz")).write_bytes(b"damaged")
    assert gpufc.run(scans, out, atlas=atlas, denoise=top / "mine.toml", **options).failed == 2
    results = gpufc.open_results(out)
    np.testing.assert_array_equal(results.edges(atlas="Six", variant="plain").compute(), before[1:])
    assert results.series("sub-1", atlas="Six", variant="plain").shape == (24, 6)
    assert json.loads((out / "group/graph/cohort.json").read_text())["Results"][0]["People"] == [
        "2"
    ]


def test_results_of_version_2(tmp_path):
    out = shutil.copytree(STORED / "results-2", tmp_path / "out")
    expected, results = np.load(STORED / "expected-2.npz"), gpufc.open_results(out)
    np.testing.assert_array_equal(results.edges(atlas="Six").compute(), expected["edges"])
    np.testing.assert_array_equal(results.array("sub-0", "reho", atlas="Six"), expected["reho"])
    options = {"device": "cpu", "workers": 1}
    assert gpufc.sweep(out, out, grid={"base": ["6p", "9p"]}, dry_run=True, **options).empty
    # The scans are gone, so this comes from the means.
    assert gpufc.run(out, out, denoise="9p", **options).ok == 3
    oracles.assert_within_sd(gpufc.open_results(out).series("sub-0", variant="9p"), expected["9p"])


@pytest.mark.parametrize("version", [2, 3])
def test_what_later_versions_finished_stays_finished(tmp_path, version):
    top = shutil.copytree(
        STORED / "finished-2", tmp_path / "moved", ignore=shutil.ignore_patterns("out")
    )
    out = shutil.copytree(STORED / f"finished-{version}/out", top / "out")
    for path in top.rglob("*") if version == 2 else ():  # version 3 needs no times
        os.utime(path, (10**9, 10**9))
    expected = np.load(STORED / f"finished-{version}/expected.npz")["edges"]
    np.testing.assert_array_equal(gpufc.open_results(out).edges().compute(), expected)
    options = {"atlas": top / "atlas-Six_dseg.nii.gz", "denoise": top / "mine.toml"}
    options |= {"device": "cpu", "workers": 1, "tables": False}
    assert gpufc.run(top / "fmriprep", out, **options).skipped == 3
    assert gpufc.graph(out, cost=0.5).skipped == 3
    assert set(gpufc.status(out).state) <= {"finished", ""}
    gpufc.remove(out, participant_label="1")
    np.testing.assert_array_equal(gpufc.open_results(out).edges().compute(), expected[1:])


def test_a_model_of_version_2(tmp_path):
    out, expected = (
        shutil.copytree(STORED / "results-1", tmp_path / "out"),
        np.load(STORED / "expected-3.npz"),
    )
    table = gpufc.predict(out, apply=STORED / "model-2.npz", participants=STORED / "people-3.csv")
    for column in ("predicted", "gap_corrected", "in_training"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-6)


def test_group_results_of_the_first_release_are_added_to(tmp_path, caplog):
    out = shutil.copytree(STORED / "results-1", tmp_path / "out")
    shutil.copytree(STORED / "group-1", out / "group", dirs_exist_ok=True)
    given = {"participants": STORED / "people-3.csv", "atlas": "regions", "device": "cpu"}
    path = out / "group/glm-age/summary.tsv"
    before = read_tsv(path)
    gpufc.glm(out, formula="age", test="age", summary="mean", permutations=9, **given)
    pd.testing.assert_frame_equal(read_tsv(path)[list(before)][1:].reset_index(drop=True), before)
    [model] = (out / "group/predict-age").glob("*.npz")
    table = gpufc.predict(out, apply=model, **given)
    trained = read_tsv(model.with_name("predictions.tsv"))
    np.testing.assert_allclose(table.predicted[table.in_training], trained.predicted)


def test_a_dense_connectome_of_version_1(expected):
    group = zarr.open_group(STORED / "dense-1.zarr", mode="r")
    assert (group.attrs["format"], group.attrs["version"]) == ("gpufc-dense", 1)
    np.testing.assert_allclose(group["fisherz"][:], oracles.fisherz(expected["voxels"]), atol=1e-4)


def test_other_zarr_readers_open_the_results(expected):
    [(_, pack), *_] = sorted(
        zarr.open_group(STORED / "results-1/results.zarr", mode="r")["results/sub-0"].arrays()
    )
    offset, [size] = pack.attrs["entries"][0]["arrays"]["fisherz"]
    np.testing.assert_array_equal(pack[offset : offset + size][:10], expected["edges"][0])


if __name__ == "__main__":
    for name, words in interface().items():
        print(name, *words)
