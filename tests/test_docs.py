"""The manual's examples run, and its tables and links are complete."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import typer

import gpufc
from gpufc.backend.cuda import table
from gpufc.cli import app
from gpufc.io.manifest import read_manifest
from gpufc.io.strategies import load_strategies
from gpufc.scan.presets import PRESETS
from gpufc.scan.strategy import KEYS
from tests.conftest import ROOT

PAGES = {path.stem: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.M | re.S)


@pytest.mark.parametrize(
    ("page", "language"),
    [(p, kind) for p in PAGES for kind in ("bash", "python") if blocks(p, kind)],
)
def test_examples_run(page, language, demo, tmp_path):
    shutil.copytree(demo, tmp_path / "demo")
    program = ["bash", "-eu"] if language == "bash" else [sys.executable]
    env = {**os.environ, "PATH": os.path.dirname(sys.executable) + os.pathsep + os.defpath}
    script = "\n".join(blocks(page, language))
    done = subprocess.run(
        [*program, "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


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
