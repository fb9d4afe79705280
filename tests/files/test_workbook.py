import datetime
import io
import re
import zipfile

import pytest

import jaxtrans as jt

openpyxl = pytest.importorskip("openpyxl")
xlsxwriter = pytest.importorskip("xlsxwriter")


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [["Wages"], [], ["y", "x", "g"], *([k + 0.5, k * k, "ab"[k % 2]] for k in range(8))]:
        book.active.append(row)
    return book


@pytest.fixture
def saved(book, read, tmp_path):
    def saved(names="yxg", **dialect):
        book.save(tmp_path / "t.xlsx")
        return read(tmp_path / "t.xlsx", names, **dialect)

    return saved


def test_each_kind_of_gap_is_named(book, saved):
    sheet = book.active
    sheet.merge_cells("C4:C6")
    sheet["B5"], sheet["B6"], sheet["B7"], sheet["B8"] = "#DIV/0!", "=1+1", "-", None
    frame = saved()
    assert frame.x.isna().tolist() == [False, True, True, True, True, False, False, False]
    assert frame.attrs["causes"] == {
        "x": {
            "error cells, #DIV/0!": 1,
            "formulas with no stored value": 1,
            "the text '-'": 1,
            "empty": 1,
        },
        "g": {"merged cells": 2},
    }


def test_notes_below_the_table_are_left_out(book, saved):
    for row in [[], ["Source:", "a survey"], [None, "Rounded"]]:
        book.active.append(row)
    frame = saved()
    assert (frame.index.tolist(), frame.x.dtype.kind) == (list(range(4, 12)), "i")
    assert "line 13" in frame.attrs["notes"]


def test_a_row_of_totals_is_refused(book, saved):
    book.active.append([32, 140])
    book.active.insert_cols(1)
    book.active["A12"] = "Total"
    with pytest.raises(jt.InputError, match=r"Row 12.*summary"):
        saved()


def test_a_hidden_sheet_is_read_only_by_name(book, saved):
    old = book.copy_worksheet(book.active)
    old.title, old["A4"] = "old", 77
    with pytest.raises(jt.InputError, match="2 sheets"):
        saved()
    old.sheet_state = "hidden"
    assert (saved().y[4], saved(sheet="old").y[4]) == (0.5, 77)


def test_dates_may_have_gaps_or_be_typed_as_numbers(book, saved):
    for k in range(8):
        book.active[f"B{k + 4}"] = datetime.datetime(2020, 1, k + 1) if k else "-"
        book.active[f"C{k + 4}"] = 20200101 + k
    frame = saved(date_format="%Y%m%d")
    assert frame.x.dt.day.fillna(1).tolist() == frame.g.dt.day.tolist() == list(range(1, 9))


def test_a_column_may_hold_nothing_but_dates(book, saved):
    days = [datetime.datetime(2020, 1, k + 1) for k in range(8)]
    for k, day in enumerate(days):
        book.active[f"B{k + 4}"] = day
    assert saved().x.tolist() == days


def calculated(values, settings=None):
    """x has formulas with these stored values; `settings` replace those of the calculation."""
    with xlsxwriter.Workbook(stream := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["y", "x", "array", "day"])
        sheet.write_column(1, 0, [1.5, 0, 2.5, 3.5])
        sheet.write_array_formula("C2:C5", "{=2*A2:A5}")
        for row, value in enumerate(values, 1):
            sheet.write_formula(row, 1, f"=2*A{row + 1}", None, value)
            sheet.write_formula(row, 3, "=TODAY()", book.add_format({"num_format": "yyyy-mm-dd"}))
        sheet.write(4, 1, 0)
    with zipfile.ZipFile(stream) as old, zipfile.ZipFile(edited := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            new.writestr(name, text if settings is None else re.sub("<calcPr.*?>", settings, text))
    return edited.getvalue()


STALE = [
    '<calcPr calcId="191029" fullCalcOnLoad="true"/>',
    '<calcPr calcMode="manual" calcOnSave="0"/>',
    '<calcPr calcCompleted="0"/>',
]


@pytest.mark.parametrize("settings", [None, "", *STALE])
def test_zeros_that_stand_for_results_are_missing_and_typed_zeros_are_not(settings, read):
    frame = read(calculated([0, 0, 0], settings), ["y", "x", "array", "day"])
    assert (frame.y.tolist(), frame.x.dropna().to_dict()) == ([1.5, 0, 2.5, 3.5], {5: 0})
    cause = "formulas that were never calculated"
    causes = frame.attrs["causes"]
    assert (causes["x"], causes["array"], causes["day"][cause]) == ({cause: 3}, {cause: 4}, 3)


def test_results_that_were_calculated_or_given_are_read_in_silence(read):
    by_excel = ['<calcPr calcId="191029"/>', '<calcPr calcId="191029" calcMode="manual"/>']
    for values, settings in [([3, 1, 5], None), *(([0, 0, 0], s) for s in by_excel)]:
        frame = read(calculated(values, settings), "yx")
        assert (frame.x.tolist(), frame.attrs) == ([*values, 0], {"notes": "", "causes": {}})


@pytest.mark.parametrize("settings", [None, *STALE])
def test_results_that_are_in_doubt_are_read_with_a_note(settings, read):
    frame = read(calculated([3, 0, 5], settings), "yx")
    assert frame.x.tolist() == [3, 0, 5, 0]
    assert ("out of date" if settings else "1 of its 3 formulas") in frame.attrs["notes"]
    assert read(calculated([3, 0, 5], settings), "y").attrs["notes"] == ""


def test_zeros_that_libreoffice_may_have_kept_are_noted(read):
    settings = '<calcPr iterateCount="100" refMode="A1" iterate="false"/>'
    assert "3 of its 3 formulas" in read(calculated([0, 0, 0], settings), "yx").attrs["notes"]
    assert read(calculated([3, 0, 5], settings), "yx").attrs["notes"] == ""
