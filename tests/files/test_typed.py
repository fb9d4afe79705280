import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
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


@pytest.mark.parametrize("name", ["t.parquet", "."])
@pytest.mark.parametrize("store_schema", [False, True])
def test_spark_timestamps_keep_their_year(name, store_schema, read, tmp_path):
    times = np.array(["9999-12-31", "0001-01-01", "2020-02-29T01:02:03.000004"], "M8[us]")
    how = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
    pq.write_table(pa.table({"t": times}), tmp_path / "t.parquet", **how)
    np.testing.assert_array_equal(read(tmp_path / name, "t").t.to_numpy("M8[us]"), times)


@pytest.mark.parametrize("name", ["t.parquet", "."])
def test_a_page_that_fails_its_checksum_is_refused(name, read, tmp_path):
    how = {"compression": None, "write_statistics": False, "write_page_checksum": True}
    pq.write_table(pa.table({"y": [1.5, 2.5]}), file := tmp_path / "t.parquet", **how)
    assert read(tmp_path / name, "y").y.tolist() == [1.5, 2.5]
    file.write_bytes(file.read_bytes().replace(np.float64(2.5).tobytes(), np.float64(9).tobytes()))
    with pytest.raises(jt.InputError, match=r"checksum.*damaged"):
        read(tmp_path / name, "y")


def old_stata(path, encoding, version, words=("Łódź", "Śląsk")):
    """Names, text and labels as the bytes of `encoding`, which pandas does not write."""
    marks = ["AAAAAAAAAA", "BBBBBBBBBB"]
    frame = pd.DataFrame({"city": marks, "g": [2, 1], "day": pd.to_datetime(["2020-01-31"] * 2)})
    frame.assign(AAAAAAAAAA=[1.5, 2.5]).to_stata(
        path,
        version=version,
        convert_dates={"day": "td"},
        value_labels={"g": dict(enumerate(marks, 1))},
    )
    content = path.read_bytes()
    for mark, word in zip(marks, words, strict=True):
        content = content.replace(mark.encode(), word.encode(encoding).ljust(10, b"\0"))
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize("encoding", ["cp1250", "utf-8"])
def test_stata_text_is_read_in_the_encoding_that_is_given(version, encoding, read, tmp_path):
    path = old_stata(tmp_path / "t.dta", encoding, version)
    frame = read(path, ["city", "g", "day", "Łódź"], encoding=encoding)
    assert frame.city.tolist() == frame.g.tolist()[::-1] == ["Łódź", "Śląsk"]
    assert (frame["Łódź"].tolist(), frame.day[1]) == ([1.5, 2.5], pd.Timestamp("2020-01-31"))
    assert frame.attrs["notes"] == ""


def test_the_encoding_of_an_old_stata_file_is_found_as_that_of_text_is(read, tmp_path):
    frame = read(old_stata(path := tmp_path / "t.dta", "utf-8", 114), ["city"])
    assert (frame.city.tolist(), frame.attrs["notes"]) == (["Łódź", "Śląsk"], "")
    frame = read(old_stata(path, "cp1250", 114), ["city", "Łódź"])
    assert (frame.city[2], "as cp1250" in frame.attrs["notes"]) == ("Śląsk", True)
    frame = read(old_stata(path, "cp1252", 114, ["Sete", "Cœuvres"]), ["city"])
    assert (frame.city[2], "as cp1252" in frame.attrs["notes"]) == ("Cœuvres", True)
    assert read(path, ["day"]).attrs["notes"] == ""
    with pytest.raises(jt.InputError, match=r"city has the text.*not utf-8.*--encoding"):
        read(path, ["city"], encoding="utf-8")
    with pytest.raises(jt.InputError, match="Unknown --encoding"):
        read(path, ["city"], encoding="klingon")
