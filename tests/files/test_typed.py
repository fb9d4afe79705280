import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._files import stata
from tests.designs import FILES

TEXT = pd.DataFrame(
    {
        "y": np.float32([1.5, -99.9, np.nan, 4]),
        "code": ["001", "1", "1.0", "001"],
        "g": ["NA", "null", None, "2020-01-01"],
        "day": [20200101, 20200104, 20200107, 20200110],
    }
)


@pytest.fixture(params=["parquet", "dta"])
def path(request, tmp_path, monkeypatch):
    monkeypatch.setattr(stata, "_CELLS_AT_ONCE", 12)
    if request.param == "parquet":
        TEXT.to_parquet(tmp_path / "t.parquet")
    else:
        TEXT.to_stata(tmp_path / "t.dta", write_index=False)
    return tmp_path / f"t.{request.param}"


def test_text_is_text_and_only_nulls_are_missing(path, read):
    frame = read(path, TEXT)
    assert frame.code.tolist() == TEXT.code.tolist()
    assert frame.g.isna().tolist() == frame.y.isna().tolist() == [False, False, True, False]
    assert frame.y.dtype == np.float32


def test_flags_add_missing_values_and_dates(path, read):
    frame = read(path, TEXT, missing=("NA", "-99.9"), date_format="%Y%m%d")
    assert frame.attrs["causes"] == {
        "y": {"null in the file": 1, "the code -99.9": 1},
        "g": {"null in the file": 1, "the text 'NA'": 1},
    }
    assert frame.day.dt.day.tolist() == [1, 4, 7, 10]


def test_stata_labels_apply_column_by_column(read):
    assert sorted(read(FILES / "labels.dta", "yg").g.cat.categories) == ["north", "south", "west"]


def test_a_labelled_code_among_numbers_is_reported(read, tmp_path):
    labels = {"age": {99: "refused"}, "g": {1: "other", 2: "west", 3: "other"}}
    pd.DataFrame({"age": [30, 99, 41], "g": [3, 2, 1]}).to_stata(
        path := tmp_path / "t.dta", value_labels=labels
    )
    frame = read(path, ["age", "g"])
    assert "99 ('refused') in 1 row" in frame.attrs["notes"]
    assert frame.g.tolist() == ["other (3)", "west", "other (1)"]
    for mark in ("99", "refused"):
        frame = read(path, ["age"], missing=(mark,))
        assert (frame.age.isna().tolist(), frame.attrs["notes"]) == ([False, True, False], "")


def test_stata_years_are_years_and_its_other_periods_are_dates(read, tmp_path):
    assert read(FILES / "years.dta", ["year"]).year.between(1980, 2030).all()
    units = ["tc", "td", "tw", "tm", "tq", "th"]
    days = pd.to_datetime(pd.Series(["1955-08-17", None, "2021-12-30"]))
    frame = pd.DataFrame(dict.fromkeys(units, days))
    frame.to_stata(path := tmp_path / "t.dta", convert_dates=dict(zip(units, units, strict=True)))
    found, expected = (f[units].to_numpy("M8[s]") for f in (read(path, units), pd.read_stata(path)))
    np.testing.assert_array_equal(found, expected)


def test_parquet_keeps_what_pandas_wrote(read, tmp_path):
    frame = pd.DataFrame(
        {
            "g": pd.Categorical(["b", "a"], ["b", "a"]),
            "month": pd.period_range("2020-01", periods=2, freq="M"),
            "id": pd.array([2**60 + 1, None]),
        },
        pd.RangeIndex(5, 7, name="t"),
    )
    frame.to_parquet(tmp_path / "t.parquet")
    found = read(tmp_path / "t.parquet", ["t", *frame]).reset_index(drop=True)
    pd.testing.assert_frame_equal(
        found, frame.reset_index(), check_like=True, check_categorical=False
    )
    assert list(found.g.cat.categories) == ["b", "a"]


def test_a_folder_of_parquet_parts_is_one_table(read, tmp_path):
    for k in range(12):
        (folder := tmp_path / "parts" / f"g={'NA' if k < 11 else 'ZZ'}").mkdir(
            parents=True, exist_ok=True
        )
        part = pd.DataFrame({"y": [k + 0.5 if k else 0], "unused": [[k] if k % 2 else "a"]})
        part.to_parquet(folder / f"part-{k}.parquet")
    (tmp_path / "parts" / "_SUCCESS").touch()
    (tmp_path / "parts" / "README.md").write_text("About")
    frame = read(tmp_path / "parts", "yg")
    assert frame.y.tolist() == [0, *np.arange(1.5, 12)]
    assert frame.g.tolist() == ["NA"] * 11 + ["ZZ"]
    part[["unused"]].to_parquet(folder / "part-12.parquet")
    with pytest.raises(jt.InputError, match=r"part-12.*no column 'y'"):
        read(tmp_path / "parts", "yg")
    (folder / "part-12.parquet").write_bytes(b"")
    with pytest.raises(jt.InputError, match="Cannot read"):
        read(tmp_path / "parts", "yg")
