"""The manual's examples run, and its tables and links are complete."""

import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import gpufc
from benchmarks.abide import series_and_people
from gpufc.backend.cuda import table
from gpufc.cli import app, printing
from gpufc.io.strategy_files import load_strategies
from gpufc.io.tables.manifests import read_manifest
from gpufc.scan.denoising.presets import PRESETS
from gpufc.scan.denoising.strategy import KEYS
from tests.conftest import ROOT
from tests.studies import read_tsv

PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.M | re.S)


@pytest.mark.parametrize(
    ("page", "language"),
    [(p, kind) for p in PAGES for kind in ("bash", "python") if blocks(p, kind)],
)
def test_examples_run(page, language, demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    script = "\n".join(blocks(page, language))
    if language == "python":
        exec(script, {})
        return
    # The shell expands each command, and this process runs it, to save starting Python each time.
    listing = 'gpufc() { printf "%s\\t" "$@"; echo; }\n'
    lines = subprocess.check_output(["bash", "-euc", listing + script], text=True).splitlines()
    assert len(lines) == len(re.findall("^gpufc ", script, re.M))
    monkeypatch.setattr(printing, "show_log", lambda: None)
    for line in lines:
        done = CliRunner().invoke(app, line.split("\t")[:-1], catch_exceptions=False)
        assert done.exit_code == 0, done.output


def test_examples_on_other_data_parse(tmp_path):
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    lines = [
        shlex.split(line, comments=True) for line in text.splitlines() if line.startswith("gpufc ")
    ]
    assert len(lines) > 8
    for _, name, *words in lines:
        typer.main.get_command(app).commands[name].make_context(name, words)
    (tmp_path / "a.toml").write_text(*blocks("strategies", "toml"))
    (tmp_path / "a.csv").write_text(*blocks("registration", "csv"))
    assert load_strategies([tmp_path / "a.toml"])[0].fd_threshold == 0.2
    assert len(read_manifest(str(tmp_path / "a.csv"))[0].files) == 6


def test_nothing_is_left_out():
    for page, names in (
        ("strategies", [*KEYS, *PRESETS]),
        ("python", gpufc.__all__),
        ("performance", table.KERNELS),
    ):
        assert [n for n in names if not re.search(rf"[`.]{n}\b", PAGES[page].read_text())] == []
    for path in PAGES.values():
        for link in re.findall(r"\]\(([^)#]+)", path.read_text()):
            assert (path.parent / link).exists(), link


def test_the_study_of_six_sites(data, tmp_path):
    (tmp_path / "rois").mkdir()
    for name, x in series_and_people(data)[0].items():
        header = "\t".join(f"#{number + 1}" for number in range(200))
        np.savetxt(
            tmp_path / f"rois/{name}_rois_cc200.1D", x, "%.5f", "\t", header=header, comments=""
        )
    shutil.copy(data / "abide/CC200.nii.gz", tmp_path)
    shutil.copy(next(data.glob("abide/Pheno*.csv")), tmp_path / "people.csv")
    script = re.sub(r"--permutations \d+", "--permutations 99", "".join(blocks("abide", "shell")))
    command = f'gpufc() {{ {shlex.quote(sys.executable)} -m gpufc "$@"; }}\n'
    subprocess.run(["bash", "-euc", command + script], cwd=tmp_path, check=True)
    summary, components, scores = (
        read_tsv(tmp_path / f"out/group/{name}.tsv").iloc[0]
        for name in ("glm-network/summary", "glm-network/components", "predict-DX_GROUP/scores")
    )
    page = PAGES["abide"].read_text()
    assert f"All {summary.tested:,} edges are tested, each on at least {summary.fewest_n}" in page
    assert f"{components.edges} edges that are weaker" in page and components.sign == "negative"
    assert f"sites is {scores.auc:.2f}" in page and components.p_fwe == scores.p == 0.01
