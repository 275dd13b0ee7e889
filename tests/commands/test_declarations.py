"""A new map needs only its command and a line in the registry, as docs/architecture.md says."""

import re
import sys
from types import ModuleType

import nibabel as nib
import numpy as np
from typer.testing import CliRunner

import gpufc
from gpufc.cli import app, printing
from gpufc.commands import COMMANDS, load_command
from gpufc.engine.derived import source_entry
from gpufc.store.results.result_store import ResultStore
from tests.conftest import ROOT
from tests.studies import Study


def test_the_map_of_the_recipe_is_run_reported_and_tested(tmp_path, monkeypatch):
    [source] = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs/architecture.md").read_text(), re.M | re.S
    )
    module = ModuleType("gpufc.commands.spread")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(COMMANDS, "spread", ("spread", "Map the SD."))
    monkeypatch.setattr(printing, "show_log", lambda: None)
    exec(source, vars(module))
    study = Study(tmp_path, [f"sub-{n}" for n in range(4)])
    words = ["spread", str(study.root), str(study.out), "--denoise", "none", "--device", "cpu"]
    assert "4 ok" in CliRunner().invoke(app, words, catch_exceptions=False).output
    expected = np.array([np.where(study.mask, r.values.std(axis=3), np.nan) for r in study.runs])
    stored = study.results.array("sub-2", "sd")
    np.testing.assert_allclose(stored, expected[2].ravel("F"), 1e-4)
    [file] = gpufc.glm(study.out, measure="sd", formula="1", test="intercept").file
    np.testing.assert_allclose(nib.load(file).get_fdata()[..., 4], expected.mean(axis=0), 1e-4)
    assert "SD over time was mapped." in (study.out / "report.html").read_text()


def test_every_stored_array_is_declared(study):
    study.run(aggregate=["mean", "eigen"], kind=["partial", "fisherz"])
    options = {"device": "cpu", "tables": False}
    gpufc.lag(study.root, study.out, atlas=study.atlas, voxels=True, **options)
    gpufc.seed(study.root, study.out, seed=study.atlas, **options)
    gpufc.graph(study.out, cost=0.5)
    store = ResultStore(study.out)
    assert {entry.key.command for entry in store} == {"run", "lag", "seed", "graph"}
    for entry in store:
        of_frames = {"fd", "keep", "flagged", "motion"}
        assert entry.arrays.keys() - of_frames <= load_command(entry.key.command).arrays.keys()
        assert (source_entry(store, entry) is entry) == (entry.key.command != "graph")


def test_help_shows_defaults_and_no_types():
    for name in COMMANDS:
        shown = CliRunner().invoke(app, [name, "--help"], env={"COLUMNS": "200"}).output
        assert "--help" in shown and "bool" not in shown.lower()
        assert name != "lag" or "Default: 4.0." in shown
