import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxtrans as jt

ROWS = pd.DataFrame({"Y": [1.5, np.nan, 0, -2], "G": ["01", "NA", "  ", "1"]})
WRITERS = {
    "sav": pyreadstat.write_sav,
    "zsav": lambda *given: pyreadstat.write_sav(*given, compress=True),
    "por": pyreadstat.write_por,
    "xpt5": lambda *given: pyreadstat.write_xport(*given, file_format_version=5),
    "xpt8": pyreadstat.write_xport,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_is_known_by_its_content_and_blank_text_is_missing(kind, read, tmp_path):
    WRITERS[kind](ROWS, path := tmp_path / "t")
    for frame in (read(path, ROWS), read(gzip.compress(path.read_bytes()), ROWS)):
        np.testing.assert_array_equal(frame.Y, ROWS.Y)
        assert frame.G.dropna().to_dict() == {1: "01", 2: "NA", 4: "1"}
        causes = {"Y": {"null in the file": 1}, "G": {"blank text": 1}}
        assert frame.attrs == {"notes": "", "causes": causes}


@pytest.mark.parametrize("kind", ["sav", "zsav", "xpt5", "xpt8"])
def test_a_file_that_was_cut_short_is_refused(kind, read, tmp_path):
    WRITERS[kind](pd.concat([ROWS] * 50), path := tmp_path / "t")
    with pytest.raises(jt.InputError, match=r"Cannot read|middle of a record"):
        read(path.read_bytes()[:-100], ROWS)


def test_spss_missing_values_and_labels_apply(read, tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"age": [30, 99, -1, -8], "g": [2, 0.5, 9, 2], "sex": ["f", "x", "m", "d"]}),
        path := tmp_path / "t.sav",
        missing_ranges={"age": [{"lo": -np.inf, "hi": -1}, 99], "g": [9], "sex": ["x"]},
        variable_value_labels={
            "age": {99: "refused"},
            "g": {0.5: "west", 2: "east", 3: "north", 9: "unknown"},
            "sex": {"f": "female", "m": "male"},
        },
    )
    frame = read(path, ["age", "g", "sex"])
    assert frame.age.dropna().tolist() == [30]
    assert frame.g.dropna().tolist() == ["east", "west", "east"]
    assert frame.g.cat.categories.tolist() == ["west", "east"]
    assert frame.sex.dropna().tolist() == ["female", "male", "d"]
    assert frame.attrs["notes"] == ""
    assert frame.attrs["causes"]["age"] == {
        "the user-missing range -inf to -1": 2,
        "the user-missing value 99, 'refused'": 1,
    }
    assert read(path, ["sex"], missing=("male", "d")).sex.dropna().tolist() == ["female"]


def test_a_labelled_indicator_stays_a_number_where_one_is_needed(read, tmp_path):
    labels = {name: {0: "alive", 1: "dead"} for name in "yg"}
    frame = pd.DataFrame(dict.fromkeys("yg", (1, 0)))
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav", variable_value_labels=labels)
    assert read(path, "yg").to_dict("list") == {"y": [1, 0], "g": ["dead", "alive"]}


@pytest.mark.parametrize(
    ("kind", "origin", "unit", "formats"),
    [
        ("sav", "1582-10-14", "s", "DATE11 ADATE10 EDATE10 SDATE10 MOYR8 QYR8 WKYR10 DATETIME20"),
        ("xpt8", "1960-01-01", "D", "DATE9. YYMMDD10. DDMMYYP10. MONYY7. YYQ6. YEAR4. E8601DA10."),
        ("xpt8", "1960-01-01", "s", "DATETIME20.3 DTDATE9. E8601DT19."),
    ],
)
def test_every_kind_of_date_is_one_and_a_duration_is_seconds(
    kind, origin, unit, formats, read, tmp_path
):
    days = np.array(["1955-08-01", "NaT", "9999-12-01"], "M8[s]")
    displays = {f"d{k}": display for k, display in enumerate(formats.split())}
    elapsed = (days - np.datetime64(origin)) / np.timedelta64(1, unit)
    frame = pd.DataFrame(dict.fromkeys(displays, elapsed) | {"t": [60.0, 90000, 0]})
    WRITERS[kind](frame, path := tmp_path / "t", variable_format=displays | {"t": "TIME8"})
    found = read(path, frame)
    assert found.t.tolist() == [60, 90000, 0]
    for name in displays:
        np.testing.assert_array_equal(found[name].to_numpy("M8[s]"), days)


@pytest.mark.parametrize("kind", ["sav", "xpt8"])
def test_text_in_a_code_page_is_noted_unless_that_is_given(kind, read, tmp_path):
    WRITERS[kind](pd.DataFrame({"g": ["Łódź", "Plzen"]}), path := tmp_path / "t")
    assert (read(path, "g").g[1], read(path, "g").attrs["notes"]) == ("Łódź", "")
    content = path.read_bytes().replace("Łódź".encode(), "Łódź".encode("cp1250") + b"   ")
    frame = read(content, "g", encoding="cp1250")
    assert (frame.g[1], frame.attrs["notes"]) == ("Łódź", "")
    assert "set --encoding" in read(content, "g").attrs["notes"]


def test_what_cannot_be_read_says_what_to_do(read, tmp_path, monkeypatch):
    pyreadstat.write_xport(ROWS, path := tmp_path / "t.xpt")
    with pytest.raises(jt.InputError, match="2 SAS data sets"):
        read(path.read_bytes() + path.read_bytes()[240:], ROWS)
    with pytest.raises(jt.InputError, match="CPORT"):
        read(b"**COMPRESSED** " * 5, ROWS)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    monkeypatch.delitem(sys.modules, "jaxtrans._files.spss_sas")
    with pytest.raises(jt.InputError, match=r"Cannot load the reader.*pyreadstat.*Install it"):
        read(path, ROWS)
