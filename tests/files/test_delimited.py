import csv
import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._files.text import delimited, records
from tests.designs import FILES

CLEAN = pd.DataFrame(
    {
        "wage": [1234.5, 20.25, np.nan, 1e6],
        "âge": [31, 45, 28, 60],
        "city": ["Köln", "Oslo", "Oslo", "Nîmes"],
    }
)
CSV = CLEAN.to_csv(index=False)
GERMAN = "wage;âge;city\n1.234,5;31;Köln\n20,25;45;Oslo\n;28;Oslo\n1.000.000;60;Nîmes\n"


def assert_clean(frame):
    assert frame.columns.tolist() == list(CLEAN)
    np.testing.assert_array_equal(frame[["wage", "âge"]].to_numpy(float), CLEAN[["wage", "âge"]])
    assert frame.city.tolist() == CLEAN.city.tolist()


VARIANTS = {
    **{
        name: CSV.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{
        f"missing {text}": CSV.replace("\n,", f"\n{text},")
        for text in ("NA", ".", "n/a", "#N/A", "-", " ")
    },
    "tabs": CSV.replace(",", "\t"),
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "padded": CSV.replace(",", " , "),
    "decimal commas": GERMAN,
    "grouped": CSV.replace("1234.5", '"1,234.5"').replace("1000000.0", '"$1,000,000"'),
    "spaces in numbers": GERMAN.replace(".", "\u00a0"),
    "title": "Wages, 1988\nSource: a survey,,\n\n" + CSV,
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "separator hint": "sep=;\n" + GERMAN,
    "empty rows": CSV.replace("Oslo\n", "Oslo\n\n,,\n"),
    "footnote": CSV + "\nSource: a survey\n",
    "padded footnote": CSV + ',,\nSource: a survey,,\n,"Rounded, in dollars",\n,,\n',
    "footnote with commas": CSV + "\nSource: a survey, 1988\n",
    "title with a stray quote": '"Wages\n' + CSV,
    "quoted after spaces": CSV.replace(",Oslo", ', "Oslo"'),
    "aligned": CSV.replace("\n,", "\nNA,").replace(",", "   ").replace("\n", " \n  "),
    "trailing delimiters": CSV.replace("\n", ",\n").replace("city,", "city"),
    "row names": "wage,âge,city\n"
    + "".join(f"{k},{row}\n" for k, row in enumerate(CSV.splitlines()[1:])),
    "gzip": gzip.compress(CSV.encode()),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_spelling_of_a_table_reads_the_same(name, read):
    assert_clean(read(VARIANTS[name]))


def test_workbooks_parquet_and_stata_read_the_same(read, tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["a survey"]}).to_excel(book, sheet_name="notes", index=False)
        CLEAN.to_excel(book, sheet_name="rows", index=False, startrow=2, startcol=1)
    CLEAN.to_parquet(tmp_path / "t.parquet")
    CLEAN.astype({"city": "category"}).to_stata(
        tmp_path / "t.dta", write_index=False, version=118, value_labels={"âge": {60: "60 or more"}}
    )
    for name in ("t.xlsx", "t.parquet", "t.dta"):
        assert_clean(read((tmp_path / name).read_bytes()))


def test_the_names_in_the_formula_settle_the_code_page(read):
    assert read("цена,x\n1,2\n3,4\n".encode("cp1251"), ["цена"])["цена"].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("content", "flag", "answer", "expected"),
    [
        ("a;b\n1.234;1\n2.500;2\n", "--decimal", {"decimal": ","}, 1234),
        ('a,b\n"1,234",1\n950,2\n', "--decimal", {"decimal": "."}, 1234),
        (
            "a,b\n01/02/2024,1\n03/04/2024,2\n",
            "--date-format",
            {"date_format": "%d/%m/%Y"},
            pd.Timestamp("2024-02-01"),
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(content, flag, answer, expected, read):
    with pytest.raises(jt.InputError, match=flag):
        read(content, "ab")
    assert read(content, "ab", **answer).a.iloc[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("wage,âge,city\n", "no rows"),
        (CSV.replace("20.25,", "20,25,"), "Line 3.*4 cell"),
        (CSV.replace("20.25,", ""), "Line 3.*2 cell"),
        (CSV + "Total,164,\n", "summary"),
        (CSV + ",999,Total\n", "summary"),
        ("wage,âge,city\n1,02 Jan 2024,a\n2,13 Mar 2024,b\n", "--date-format"),
        (b"PK\x03\x04broken", "Cannot read"),
        (b"PAR1broken", "Cannot read"),
        (bytes(range(256)), "not text"),
    ],
)
def test_a_broken_file_is_refused(content, message, read):
    if content[:2] == b"PK":
        pytest.importorskip("openpyxl")
    with pytest.raises(jt.InputError, match=message):
        read(content)


def test_a_stray_word_is_reported_with_its_line_or_declared_missing(read):
    content = GERMAN.replace("45", "unknown")
    with pytest.raises(jt.InputError, match="'unknown' in row 3"):
        jt.fit_formula("wage ~ âge", read(content))
    assert read(content, missing=("unknown", "60"))["âge"].isna().tolist() == [
        False,
        True,
        False,
        True,
    ]


@pytest.fixture(params=[37, 2**22], ids=["small blocks", "one block"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", request.param)


REMARKS = ["", "ok", "a,b", 'say "hi"', "two\nlines", "three\n\nlines, here", '"', "\0", "é"]


@pytest.mark.parametrize("seed", range(6))
def test_whatever_a_csv_writer_writes_is_read_back_with_its_lines(seed, blocks, read):
    rng, text, lines = np.random.default_rng(seed), io.StringIO(), []
    table = pd.DataFrame({"y": rng.normal(size=300), "x": rng.integers(9, size=300)})
    table.insert(seed % 3, "remark", rng.choice(np.array(REMARKS, object), 300))
    writer = csv.writer(text, delimiter=",;\t"[seed // 2], lineterminator=["\n", "\r\n"][seed % 2])
    writer.writerow(table)
    for row in table.itertuples(index=False):
        lines.append(text.getvalue().count("\n") + 1)
        writer.writerow(row)
    frame = read(text.getvalue(), ["y", "x", "remark"])
    assert frame.index.tolist() == lines
    np.testing.assert_array_equal(frame[["y", "x"]], table[["y", "x"]])
    assert frame.remark.fillna("").tolist() == table.remark.tolist()


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize(
    "strays",
    [{5: '"'}, {5: '"', 6: '"'}, {5: '"', 250: '"'}, {299: '"a'}, {5: '"a', 9: '"b'}, {5: '7" a'}],
)
def test_an_unbalanced_quote_swallows_no_line(strays, column, blocks, read):
    rows = [["y", "x"], *([f"{k}.5", str(k)] for k in range(300))]
    for k, row in enumerate(rows, -1):
        row.insert(column, strays.get(k, "ok"))
    frame = read("".join(",".join(row) + "\n" for row in rows), "yx")
    assert frame.x.tolist() == list(range(300))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("stray", ['"', '5" pipe'])
def test_a_stray_quote_may_lie_among_cells_that_span_lines(stray, end, blocks, read):
    remarks = [stray if k == 9 else ["ok", f'"two{end}lines"'][k > 20] for k in range(6000)]
    rows = "".join(f"{remark},{k}.5,{k}{end}" for k, remark in enumerate(remarks))
    frame = read(f'"Wages{end}g,y,x{end}{rows}', "yx")
    assert frame.x.tolist() == list(range(6000))
    assert frame.index[-1] == rows.count(end) + 1


@pytest.mark.parametrize("column", range(3))
def test_a_long_cell_may_reach_across_blocks(column, read, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 2**14)
    essay = "A line of an essay, with a comma.\n\n" * 700 + "The end."
    table = pd.DataFrame({"y": np.arange(300) + 0.5, "x": range(300)})
    table.insert(column, "g", [essay if k % 25 == 24 else "ok" for k in range(300)])
    frame = read(table.to_csv(index=False), "yxg")
    assert frame.to_dict("list") == table.to_dict("list")


def test_rows_inside_a_balanced_quote_are_the_users_to_settle(read):
    content = 'y,x,remark\n1,1,ok\n2,2,"big\n3,3,ok\n4,4,5"\n5,5,ok\n'
    with pytest.raises(jt.InputError, match=r"Line 3.*line 5.*--multiline"):
        read(content, "yx")
    assert read(content, "yx", multiline="no").x.tolist() == [1, 2, 3, 4, 5]
    assert read(content, "yx", multiline="yes").x.tolist() == [1, 2, 5]


def test_ditto_marks_keep_their_rows(read):
    frame = read(FILES / "ditto.tsv", "yxg")
    assert len(frame) == 120
    assert "Line 22" in frame.attrs["notes"]


@pytest.mark.parametrize("line", ["7", "7,7", "7,7,7,7", "a note", '"7,7'])
def test_a_line_of_the_wrong_width_is_named_wherever_it_is(line, blocks, read):
    rows = ["1,2,3"] * 700
    with pytest.raises(jt.InputError, match="Line 102 "):
        read("\n".join(["y,x,z", *rows[:100], line, *rows[100:]]), "yx")


def test_a_last_line_that_is_cut_short_is_not_taken_for_a_note(read):
    with pytest.raises(jt.InputError, match="Line 4 "):
        read("y,x,z\n1,2,3\n4,5,6\n7.", "yx")


def test_a_last_row_with_only_its_category_is_a_row(read):
    assert read("y,g\n1,a\n2,b\n,a\n", "yg").g.tolist() == ["a", "b", "a"]
    assert len(read("x,g\n1,a\n\n2,b\n,\n\n", "xg", keep_empty=True)) == 4


def test_only_the_lines_near_an_irregular_one_pass_through_python(read, monkeypatch):
    seen = []
    real = records.Body._add_rows
    monkeypatch.setattr(
        records.Body, "_add_rows", lambda body, rows: seen.extend(rows) or real(body, rows)
    )
    rows = '1.5,"a, b",2\n' * 20_000
    assert len(read(f'y,g,x\n{rows}1,"c\nd",3\n{rows}Source: a survey\n', "yx")) == 40_001
    assert [row.cells for row in seen] == [["Source: a survey"]]
    assert len(read(f'y,g,x\n{rows}1,",3\n{rows}', "yx")) == 40_001
    assert 1 < len(seen) < 8000


def test_an_unused_column_cannot_stop_a_read(read):
    junk = [b"\xff\xfe\x00", b"01/02/2020", b"x" * 300_000, b"1.234", b"Total"]
    rows = b"".join(b"%b;%d;K\xc3\xb6ln-S\xc3\xbcd;a\n" % (v, k * k) for k, v in enumerate(junk))
    frame = read(b"junk;y;g;junk\n" + rows, "yg")
    assert (frame.y.tolist(), set(frame.g)) == ([0, 1, 4, 9, 16], {"Köln-Süd"})


def test_a_stray_byte_is_named_with_its_line(read):
    with pytest.raises(jt.InputError, match=r"g has text that is not utf-8, on line 3.*again"):
        read("y,g\n1,Köln-Süd\n2,Nîmes".encode() + b"\x92s\n", "yg")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(encoding, read):
    frame = read(("y,g\n" + "1,Oslo\n" * 200_000 + "2,Köln\n").encode(encoding), "yg")
    assert frame.g.iloc[[0, -1]].tolist() == ["Oslo", "Köln"]
    assert ("set --encoding" in frame.attrs["notes"]) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("encoding", "name", "cities"),
    [
        ("cp1252", "größe", ["Köln", "Nîmes", "São Paulo"]),
        ("cp1250", "město", ["Plzeň", "Příbram", "Brno"]),
        ("cp1251", "город", ["Москва", "Казань", "Омск"]),
        ("cp1253", "πόλη", ["Αθήνα", "Πάτρα", "Βόλος"]),
        ("cp1254", "şehir", ["İzmir", "Muğla", "Ankara"]),
        ("cp1255", "עיר", ["חיפה", "אילת", "ירושלים"]),
        ("cp1256", "مدينة", ["دمشق", "بغداد", "عمان"]),
        ("cp1257", "pilsēta", ["Rīga", "Liepāja", "Cēsis"]),
        ("cp874", "เมือง", ["กรุงเทพ", "เชียงใหม่", "ภูเก็ต"]),
        ("cp932", "地域", ["東京", "大阪", "京都"]),
        ("cp936", "地区", ["北京", "上海", "广州"]),
        ("cp949", "지역", ["서울", "부산", "대구"]),
        ("cp950", "地區", ["臺北", "高雄", "新竹"]),
    ],
)
def test_a_few_words_among_many_numbers_tell_the_encoding(encoding, name, cities, read):
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=3000), name: cities * 1000})
    frame = read(table.to_csv(index=False).encode(encoding), ["y", name])
    assert frame[name].tolist() == cities * 1000
    assert "set --encoding" in frame.attrs["notes"]


def test_gaps_are_counted_by_their_text(read):
    content = "y,g\n1,NA\n-,EU\n,NA\n-99,\nn/a,AS\n2,EU\n"
    causes = read(content, "yg", missing=("-99.0",)).attrs["causes"]
    assert causes["g"] == {"the text 'NA'": 2, "empty": 1}
    assert causes["y"] == {"the text '-'": 1, "empty": 1, "the text 'n/a'": 1, "the code -99": 1}
    assert read(content, "yg", keep=("NA",)).g.iloc[0] == "NA"


def test_a_date_format_wins_over_a_number(read):
    days = read(FILES / "compact_dates.csv", ["y", "day"], date_format="%Y%m%d").day
    assert (days.diff()[1:] == pd.Timedelta(days=3)).all()
    frame = read(
        "y,day,k\n1012020,1012020,5\n2012020,25122020,7\n", ["y", "day", "k"], date_format="%d%m%Y"
    )
    assert (frame.day.dt.month.tolist(), frame.y.iloc[0], frame.k.iloc[0]) == ([1, 12], 1012020, 5)
    with pytest.raises(jt.InputError, match="'20200231' is not"):
        read(
            "day\n" + "".join(f"202002{k}\n" for k in [*range(10, 29), 31]),
            ["day"],
            date_format="%Y%m%d",
        )


def test_long_identifiers_stay_distinct(read):
    for first in (2**60, 10**22):
        assert read(f"y,id\n1,{first}\n2,{first + 1}\n3,\n", ["y", "id"]).id.nunique() == 2


@pytest.mark.parametrize(("offset", "zone"), [("", None), ("Z", "UTC"), ("+09:00", "UTC")])
def test_times_have_a_zone_only_if_the_text_gives_one(read, offset, zone):
    found = read(f"a,b\n2024-02-01 06:00{offset},1\n2024-02-02 07:00{offset},2\n", "ab").a
    assert (found.dt.tz and str(found.dt.tz)) == zone
