import csv
import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gpufc.errors import InputError
from gpufc.io import text
from gpufc.io.tables import delimited
from gpufc.io.tables.delimited import read_table
from gpufc.io.text import read_json, read_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_text(file, encoding, end):
    assert read_text(file(f"Zoë{end}5 €{end}".encode(encoding))) == "Zoë\n5 €\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04", "Save the table as CSV"),
        (b"/annex/objects/MD5E-s1", "datalad get"),
        (b"ab\0\0\0\1", "is not text"),
        ("é\n".encode() + b"\xe9\n", "line 2, is not UTF-8"),
        ("", "is empty"),
        ("{,}", "not valid JSON"),
        ("[]", "no JSON object"),
    ],
)
def test_unreadable_text(file, content, message):
    with pytest.raises(InputError, match=f"table.txt.*{message}"):
        read_json(file(content))


def test_absent_text(tmp_path):
    (tmp_path / "link").symlink_to("nowhere")
    for name, message in (("link", "datalad get"), ("none", "not exist"), ("", "cannot be read")):
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)


@pytest.mark.parametrize("expect", [(), ("id",)])
@pytest.mark.parametrize(
    "content",
    [
        "id\tx\na\t1.5\nb\tn/a\n",
        "ID ; X\na ; 1,5\n;\nb ; NA\n",
        'sep=,\n"id","x"\na,"1,5"\nb,\n',
        "Id list\n\nid, x\na, 1.5\nb, nan\n",
        "Title,,\nid,x,\na,1.5,\nb,#N/A,\n",
        "# by hand\n  id   x\n  a    1.5\n  b    n/a\n",
        "id\tx\na\t15e-1\nb\t\t\t\n",
    ],
)
def test_forms(file, content, expect):
    table = read_table(file(content), expect=expect)
    assert [column.lower() for column in table.columns] == ["id", "x"]
    assert table.text("id") == ["a", "b"]
    assert_array_equal(table.numbers("x"), [1.5, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n,,\n", "is empty"),
        ("1\t2\n3\t4\n", "Add a header row"),
        ("x\tx\n1\t2\n", "two columns named 'x'"),
        ("x\ty\n1\t2\n3\n", "line 3, has 1 cells"),
        ("x,y\n1,5,2\n", "line 2, has 3 cells"),
        ('x,y\n1,"2\n3,4\n', "line 2: a quote"),
        ("x\ty\n\n1\tabc\n", "line 3, column 'y': 'abc' is not a number"),
        ("x\ty\n1\t1_000\n", "not a number"),
        ("x\ty\n1\t1,234\n", "thousands"),
        ("x;y\n0,5;1.234\n", "thousands"),
        ("x;y\n1;1,5\n2;1.5\n", "only points"),
        (",x\n0,1.5\n", "no name"),
    ],
)
def test_unclear_tables_are_refused(file, content, message):
    with pytest.raises(InputError, match=f"table.txt.*{message}"):
        read_table(file(content), expect=["x"]).matrix()


@pytest.mark.parametrize("header", ["", "a b c\n", "#1 #2 #3\n", "# a b c\n", "0 1 2\n"])
@pytest.mark.parametrize("mark", ".,")
def test_header_is_detected(file, header, mark):
    table = read_table(file(header + "0.5 1 2\n3 4.5 -5.0\n".replace(".", mark)), header=None)
    assert_array_equal(table.matrix(), [[0.5, 1, 2], [3, 4.5, -5]])


def test_one_column(file):
    assert_array_equal(read_table(file("x\n0,5\n1\n"), expect=["x"]).numbers("x"), [0.5, 1])
    with pytest.raises(InputError, match="two numbers, or one"):
        read_table(file("0,5\n1,5\n"), header=None)


def test_lines_and_names(file):
    table = read_table(file('Title\n\n a  b ,X,x\n"1\n2",,\n\n3,,\n'))
    assert (table.lines, table.find("c", "A B"), table.find("c")) == ((4, 7), "a  b", None)
    with pytest.raises(InputError, match="either could be"):
        table.find("x")


@pytest.mark.parametrize(("module", "limit"), [(text, "TEXT_BYTES"), (delimited, "TABLE_CELLS")])
def test_limits(file, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(InputError, match="the limit is 5"):
        read_table(file("a b\n1 2\n3 4\n"))


@settings(max_examples=200)
@given(
    rows=st.lists(
        st.tuples(st.text('xé ,;"\t\n', max_size=8), st.floats(allow_infinity=False)),
        min_size=1,
        max_size=6,
    ),
    delimiter=st.sampled_from("\t;,"),
    encoding=st.sampled_from(ENCODINGS),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Name list\n", "Study, wave 2\n\n"]),
)
def test_round_trip(file, rows, delimiter, encoding, quoting, title):
    content, mark = io.StringIO(), "," if delimiter == ";" else "."
    cells = [(f"a{name}", repr(value).replace(".", mark)) for name, value in rows]
    csv.writer(content, delimiter=delimiter, quoting=quoting).writerows([("name", "y"), *cells])
    table = read_table(file((title + content.getvalue()).encode(encoding)), expect=["name"])
    assert table.text("name") == [name.strip() for name, _ in cells]
    assert_array_equal(table.numbers("y"), [value for _, value in rows])


@settings(max_examples=500)
@given(
    st.binary(max_size=20) | st.text('x10.,;"#\t \n\x0c', max_size=30),
    st.sampled_from([True, False, None]),
    st.sampled_from([(), ("x",)]),
)
def test_any_file_is_read_or_refused(file, content, header, expect):
    with suppress(InputError):
        read_table(file(content), header=header, expect=expect).matrix()


@pytest.mark.parametrize(
    "name",
    [
        "abide/NYU_0050952_rois_cc200.1D",
        "afni-qc-demo/dfile.r01.1D",
        "nipype/fsl_mcflirt_movpar.txt",
    ],
)
def test_real_numbers(data, name):
    assert_array_equal(read_table(data / name, header=None).matrix(), np.loadtxt(data / name))
