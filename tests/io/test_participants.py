import numpy as np
import pandas as pd
import pytest

from gpufc.errors import InputError
from gpufc.io.tables.participant_columns import complete
from gpufc.io.tables.participants import Occasion, PeopleTable, read_participants


@pytest.mark.parametrize("name", ["p.tsv", "p.csv", "p.xlsx"])
def test_people_are_matched_by_id(tmp_path, name, caplog):
    ids = ["sub-03", 1, "02", "sub-9", "5"]
    table = pd.DataFrame(
        {" Participant ID": ids, "Age": [3.5, 1, -9999, 9, 5], "sex": [*"Mm", "F", "F", "NA"]}
    )
    if name == "p.xlsx":
        table.to_excel(tmp_path / name, index=False, startrow=2)
    else:
        options = (
            {"sep": "\t", "encoding": "utf-16"} if name == "p.tsv" else {"sep": ";", "decimal": ","}
        )
        table.to_csv(tmp_path / name, index=False, **options)
    people = read_participants(tmp_path / name, ["01", "02", "03", "04", "05"])
    np.testing.assert_array_equal(people.numbers("age"), [1, np.nan, 3.5, np.nan, 5])
    columns, kept = complete(people, ["age", "sex"])
    assert kept.tolist() == [True, False, True, False, False] and len(set(columns["sex"])) == 1
    for words in ("-9999", "no row in", "no 'age'", "no 'sex'", ": 04."):
        assert words in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,age\nsub-01,1\n01,2", "lines 2 and 3"),
        ("id,age\n7,1\n07,2", "lines 3 and 2"),
        ("id,age\n1,1", "may be 01, 001"),
        ("id,age\n8,1", "No ID"),
        ("who,age\n01,1", "no column of IDs"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_participants(tmp_path / "p.csv", ["01", "001", "07"])


def test_another_code_page_is_refused(tmp_path):
    (tmp_path / "p.csv").write_text("id,site\n01,Москва", "cp1251")
    with pytest.raises(InputError, match="save it as UTF-8"):
        read_participants(tmp_path / "p.csv", ["01"])


@pytest.mark.parametrize(
    ("cells", "levels", "warning"),
    [
        (["Zu\u0308rich", "Z\u00fcrich"], ["Z\u00fcrich"] * 2, None),
        (["New\xa0York", "New York", "new  york\u200b"], ["New York"] * 3, None),
        (["control.", "control"], ["control"] * 2, "line 2: 'control.' counts as 'control'"),
        (["ASD", "asd ;"], ["ASD"] * 2, "line 3: 'asd ;' counts as 'ASD'"),
        (["ASD", ".", "n/a."], ["ASD", None, None], "line 3: '.' counts as missing"),
        (["ASD", "ASD?"], None, "line 3: 'ASD?' differs from 'ASD'"),
        (["non-smoker", "non smoker"], None, "a level of its own"),
        (["A+", "A-", "A", "Inc.", "<5", "5"], None, None),
    ],
)
def test_spellings_of_a_category(tmp_path, caplog, cells, levels, warning):
    rows = "".join(f"{n}\t{cell}\n" for n, cell in enumerate(cells))
    (tmp_path / "p.tsv").write_text(f"id\tgroup\n{rows}", "utf-8")
    people = read_participants(tmp_path / "p.tsv", [str(n) for n in range(len(cells))])
    assert people.column("group").tolist() == (levels or cells)
    assert warning in caplog.text if warning else not caplog.text


def test_a_table_that_names_the_visit_too(tmp_path):
    (path := tmp_path / "people.csv").write_text("id,age\nHCA1_V1_MR,40\n1000_20227_2_0,50\n")
    assert read_participants(path, ["1000", "HCA1"]).numbers("age").tolist() == [50, 40]
    assert read_participants(path, ["HCA1V1MR"]).numbers("age").tolist() == [40]
    path.write_text("id,age\nHCA1_V1_MR,40\nHCA1_V2_MR,42\n")
    with pytest.raises(InputError, match="one row for each person"):
        read_participants(path, ["HCA1"])


def column_of(tmp_path, cells, name="x", missing=()):
    rows = "".join(f"{n}\t{cell}\n" for n, cell in enumerate(cells))
    (tmp_path / "p.tsv").write_text(f"id\tx\n{rows}", "utf-8")
    units = [[Occasion(str(n))] for n in range(len(cells))]
    return PeopleTable(tmp_path / "p.tsv", missing).matched(units).column(name).tolist()


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        ([85, 99, 111, 130, 999, 777, -1], [-1, 777, 999]),
        ([1, 2, 1, 9], [9]),
        ([0, 1, 2, -818], [-818]),
        ([30, 45, 70, 88], []),
        ([-1, 1, 1, -1], []),
        ([-1, 0, 1], []),
        ([600, 999, 1400], []),
    ],
)
def test_codes_far_from_the_other_values_are_named(tmp_path, caplog, cells, codes):
    assert column_of(tmp_path, cells) == cells
    assert [int(record.message.split()[-1][:-1]) for record in caplog.records] == codes


def test_declared_codes_and_numbers_as_categories(tmp_path):
    cells = ["1", "2.0", "999.0", "Refused", "7"]
    found = column_of(tmp_path, cells, "C(x)", ["999", "x=refused", "y=7"])
    assert found == ["1", "2", None, None, "7"]


@pytest.mark.parametrize(
    ("cells", "is_pointed_out"),
    [
        *((pair.split(","), True) for pair in ("M,male", "Female,F", "ctrl,Control", "N,no")),
        (["HC", "healthy control"], True),
        *((pair.split(","), False) for pair in ("male,female", "AD,ADHD", "UM_1,UM_12", "A,AB")),
    ],
)
def test_abbreviations_are_pointed_out(tmp_path, caplog, cells, is_pointed_out):
    assert column_of(tmp_path, cells) == cells
    assert ("may be short for" in caplog.text) == is_pointed_out


def test_a_table_on_a_later_sheet(tmp_path, caplog):
    with pd.ExcelWriter(path := tmp_path / "p.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="Blank")
        pd.DataFrame({"Field": ["id", "age"]}).to_excel(book, sheet_name="Read me", index=False)
        pd.DataFrame({"id": [1], "sex": ["F"]}).to_excel(book, sheet_name="Sex", index=False)
        for sheet, age in ("Age", 30), ("Old", 20):
            pd.DataFrame({"id": [1], "age": [age]}).to_excel(book, sheet_name=sheet, index=False)
    assert PeopleTable(path, names=["C(age)"]).matched([[Occasion("1")]]).numbers("age") == [30]
    assert "the sheet 'Age'. To read 'Old'" in caplog.text


def test_rows_of_sessions_and_tasks(tmp_path, caplog):
    rows = "1,1,rest,20,F\n1,1,film,22,\n1,ses-02,rest,30,\n2,1,rest,40,M\n2,,rest,,\n"
    (tmp_path / "p.csv").write_text(f"id,visit,task,x,sex\n{rows}")
    table = PeopleTable(tmp_path / "p.csv")
    assert table.matched([[Occasion("2", "1")]]).rows == [(3,)]  # a blank session is none
    assert table.occasions()[:2] == [("1", "02", "rest"), ("1", "1", "film")]
    units = [
        [Occasion("1", "1", "film")],
        [Occasion("1", "1", "rest"), Occasion("1", "2", "rest")],
        [Occasion("1")],  # whose rows cannot be told
        [Occasion("2")],
        [Occasion("2", "2")],
    ]
    np.testing.assert_array_equal(table.matched(units).numbers("x"), [22, 25, np.nan, 40, np.nan])
    assert table.matched(units).column("sex").tolist() == [None, "F", "F", "M", None]
    assert complete(table.matched(units), ["x"], ["x"])[1].tolist() == [1, 0, 0, 1, 0]
    assert "differ in 'x'" in caplog.text


@pytest.mark.parametrize(
    ("cells", "groups"),
    [("1.1 1.10 2", 3), (f"{10**17 + 1} {10**17 + 2}", 2), ("1 01 1.0 10", 2), ("F1 f1", 1)],
)
def test_groups_are_not_joined_in_silence(tmp_path, caplog, cells, groups):
    rows = "".join(f"{n}\t{cell}\n" for n, cell in enumerate(cells.split()))
    (tmp_path / "p.tsv").write_text(f"id\tx\n{rows}")
    people = read_participants(tmp_path / "p.tsv", [str(n) for n in range(len(cells.split()))])
    assert len(set(people.column("x", is_grouping=True))) == groups
    assert ("counts as" in caplog.text) == (groups == 1)
