"""The manual's examples run, and its tables and links are complete."""

import re
import shlex
import shutil
import subprocess

import pytest
import typer
from typer.testing import CliRunner

import gpufc
from gpufc.backend.cuda import table
from gpufc.cli import app, printing
from gpufc.io.strategy_files import load_strategies
from gpufc.io.tables.manifests import read_manifest
from gpufc.scan.denoising.presets import PRESETS
from gpufc.scan.denoising.strategy import KEYS
from tests.conftest import ROOT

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
