"""Every example in a docstring runs, and the public interface explains itself."""

import doctest
import importlib
import inspect
import pydoc
import re
import shutil

import pytest

import gpufc
from tests.conftest import ROOT

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("gpufc/**/*.py"))
    if ">>> " in path.read_text()
]


def public_callables():
    for name in gpufc.__all__:
        if inspect.isfunction(thing := getattr(gpufc, name)):
            yield pytest.param(thing, id=name)
    for name, member in vars(gpufc.Results).items():
        if inspect.isfunction(member) and name[0] != "_":
            yield pytest.param(member, id=f"Results.{name}")


def documented(thing):
    section = re.search(r"Parameters\n-+\n(.*?)(\n\n\w[\w ]+\n---|$)", inspect.getdoc(thing), re.S)
    headings = re.findall(r"^(\w[\w, ]*) : \S.*\n    \S", section[1], re.M)
    return [name for heading in headings for name in heading.split(", ")]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_run(module, demo, tmp_path, monkeypatch):
    shutil.copytree(
        demo, tmp_path / "demo", ignore=shutil.ignore_patterns("sub-*.tsv", "sourcedata")
    )
    (tmp_path / "demo/sourcedata").symlink_to(demo / "sourcedata")
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed


@pytest.mark.parametrize("function", list(public_callables()))
def test_a_function_has_its_arguments_its_result_and_an_example(function):
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    assert sorted(documented(function)) == sorted(names)
    assert re.search(r"Returns\n-+\n\S.*Examples\n-+\n.*>>> ", inspect.getdoc(function), re.S)
    shown = pydoc.render_doc(function, renderer=pydoc.plaintext)
    assert "**options" not in shown and "%(" not in shown and "Annotated" not in shown


@pytest.mark.parametrize("kind", [gpufc.Strategy, gpufc.EdgeSVR, gpufc.PearsonKRR, gpufc.Results])
def test_a_class_has_its_arguments(kind):
    assert sorted(documented(kind)) == sorted(inspect.signature(kind).parameters)
