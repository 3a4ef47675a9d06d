"""Tables, as people really save them."""

import openpyxl
import pandas as pd
import pytest

from aeq_capacity import CapacityError, signal_limits
from aeq_capacity.formats.sheets import write_csv
from networks import solved, streets
from samples import written

CLEAN = "link_id,direction,limit\n7,1,30.5\n7,-1,20\n5,1,1800\n"
EXPECTED = [30.5, 20, 1800]


def limits_from(path):
    assignment = streets()
    assignment.set_limits(path)
    results = solved(assignment)
    return [results.Limit_AB[7], results.Limit_BA[7], results.Limit_AB[5]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(f"Límites,,\n{CLEAN}".encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        f"Ограничения\n{CLEAN}".encode("cp1251"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("direction", "Dir"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1800", "1.800"),
        CLEAN.replace("1800", '"1,800"'),
        CLEAN.replace("1800", "1\u00a0800"),
        'Morning peak; "draft\n\n Link ID , DIRECTION ,Limit (veh/h),note\n\n'
        '7.0,AB,30.5,"a, b\nc"\n,,,\n7,ba,2e1\n5,,1800,x',
        "name,link_id,direction,limit_ab,limit_ba\nA,7,0,30.5,20\nB,5,1,1800,0\nC,3,-1,,\n",
        "Link ID;Limit (AB);Limit (BA)\n7;30,5;20\n5;1800;\n",
    ],
)
def test_every_form_gives_the_clean_result(tmp_path, content):
    assert limits_from(str(written(tmp_path, content))) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('link_id,limit\n7,30\n5,"1,800"\n', r"row 3 of limits.csv \(link 5\) is '1,800', which is ambiguous"),
        ("title\n\nlink_id;limit\n7;1.800\n", r"row 4 of limits.csv .* ambiguous"),
        ("link_id,limit\n7,30\n5,1,800\n", "Row 3 of limits.csv has more cells than its header"),
        ("link_id,limit,note\n7,30,\n5,1,800,\n", "Row 3 of limits.csv has more cells"),
        ('link_id,limit,note\n7,30,"open\n5,1800,x\n', "Row 2 of limits.csv has a quotation mark"),
        ("link_id,limit\n7,#N/A\n", "row 2 .* not a number"),
        ("link_id,limit\n7,30\nTotal,30\n", "link_id in row 3"),
        ("link_id,limit_ab,limit_ba\n3,30,\n", "Put its limit under limit_ba"),
        ("link_id,directon,limit\n7,1,30\n", "column 'directon' in limits.csv, but no 'direction'"),
        ("link_id,limit_ab,limt_ba\n7,30,20\n", "Rename it to 'limit_ba'"),
        ("link_id,limit,Limit\n7,1,2\n", "two 'limit' columns"),
        ("7,30\n", "no header with a link_id"),
        ("", "no header"),
        (b"\xd0\xcf\x11\xe0old", "old Excel file"),
        (b"PK\x03\x04broken", "cannot be read as an xlsx"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(CapacityError, match=message):
        limits_from(written(tmp_path, content))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    path = tmp_path / "limits.xlsx"
    rows = [["Limits"], [], [None, "Link Id", "direction", "limit"], [None, 7, "AB", 30.5], [], [None, "7", -1, "20"]]
    assert limits_from(workbook(path, notes=[["read me"]], am=[*rows, [None, 5.0, None, 1800]])) == EXPECTED
    with pytest.raises(CapacityError, match="both sheets 'am' and 'pm'"):
        limits_from(workbook(path, am=[["link_id", "limit"], [7, 9]], pm=rows, links=[["link_id", "direction"]]))
    with pytest.raises(CapacityError, match=r"row 7 .* '=2\*900', which is not a number"):
        limits_from(workbook(path, am=[*rows, [None, 5, 1, "=2*900"]]))


def test_a_merged_cell_counts_in_each_row(tmp_path):
    rows = [["link_id", "direction", "limit"], [7, 1, 30.5], [None, -1, 20], [5, 1, 1800]]
    book = openpyxl.load_workbook(path := workbook(tmp_path / "limits.xlsx", am=rows))
    book["am"].merge_cells("A2:A3")
    book.save(path)
    assert limits_from(path) == EXPECTED


@pytest.mark.parametrize("content", ["link_id,limit\n", "link_id,limit\n7,\n"])
def test_limits_that_come_to_nothing_get_a_warning(tmp_path, content):
    with pytest.warns(UserWarning, match=r"No link has a limit: 'limits\.csv'"):
        assert pd.isna(limits_from(written(tmp_path, content))).all()


def test_signals_from_a_file_keep_their_row_numbers(tmp_path):
    path = written(tmp_path, "Link ID;Saturation Flow;Green;Cycle\n7;100;22,5;90\n99;100;45;90\n", "signals.csv")
    assert list(signal_limits(path).limit) == [25, 50]
    with pytest.raises(CapacityError, match=r"Link 99, in row 3 of signals.csv"):
        streets().set_limits(signal_limits(path))


def test_a_missing_file():
    with pytest.raises(CapacityError, match=r"no file nowhere\.csv"):
        streets().set_limits("nowhere.csv")


def test_text_stays_text_in_a_csv(tmp_path):
    write_csv(pd.DataFrame({"name": ["=1+1", "@x", 'Ñu, "B"'], "change": [-1, 2, 3]}), tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").to_dict("list") == {
        "name": ["'=1+1", "'@x", 'Ñu, "B"'],
        "change": [-1, 2, 3],
    }
