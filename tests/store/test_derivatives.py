import csv

import numpy as np
import pytest

from gpufc.store.derivatives import matrix_bytes, table_bytes
from tests.studies import one


def cells(content):
    return list(csv.reader(content.decode().splitlines(), delimiter="\t"))


@pytest.mark.parametrize("name", ["=SUM(1,2)", "+x", "-x", "@x", "-1+2", '=A1&"b"', "\uff1dA1"])
def test_a_formula_stays_text(name):
    safe, content = f"'{name}", table_bytes([name], [[f"\t {name}"]])
    header, *rows = cells(content)
    assert (header, rows) == ([safe], [[safe]])
    assert table_bytes(header, rows) == content
    assert cells(matrix_bytes(np.array([[-0.5]]), [name], [name])) == [
        ["Node", safe],
        [safe, "-0.5"],
    ]


def test_numbers_and_plain_text_are_untouched():
    texts = ["-0.5", "+3", "-1e-07", "-.5", "-inf", "-", "a=b", "n/a"]
    assert cells(table_bytes(texts, [texts])) == [texts, texts]
    assert table_bytes(["a"], [[-2], [-0.25], [-np.inf]]) == b"a\n-2\n-0.25\n-inf\n"


def test_the_store_keeps_the_true_name(study):
    names = study.folder / "atlas-Six_dseg.tsv"
    names.write_text(names.read_text().replace("P1", "=SUM(1,2)"))
    study.run(denoise="none")
    assert study.results.parcels("sub-01").name[0] == "=SUM(1,2)"
    assert one(study.out, "sub-*/**/*timeseries.tsv").read_text().startswith("'=SUM(1,2)\t")
    for path in study.out.rglob("*.tsv"):
        assert not any(cell.startswith("=") for row in cells(path.read_bytes()) for cell in row)
