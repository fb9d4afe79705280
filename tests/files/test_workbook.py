import datetime

import openpyxl
import pytest

import jaxtrans as jt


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
