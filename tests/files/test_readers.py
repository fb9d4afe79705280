import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._files.delimited import Dialect
from jaxtrans._files.readers import read_table

CLEAN = pd.DataFrame(
    {
        "wage": [1234.5, 20.25, np.nan, 1e6],
        "âge": [31, 45, 28, 60],
        "city": ["Köln", "Oslo", "Oslo", "Nîmes"],
    }
)
CSV = CLEAN.to_csv(index=False)
GERMAN = "wage;âge;city\n1.234,5;31;Köln\n20,25;45;Oslo\n;28;Oslo\n1.000.000;60;Nîmes\n"


@pytest.fixture
def read(tmp_path):
    def read(content, names=tuple(CLEAN), **dialect):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(tmp_path / "file"), Dialect(**dialect), list(names), list(names))

    return read


def assert_clean(frame):
    assert frame.columns.tolist() == list(CLEAN)
    np.testing.assert_array_equal(frame[["wage", "âge"]].to_numpy(float), CLEAN[["wage", "âge"]])
    assert frame.city.tolist() == CLEAN.city.tolist()


VARIANTS = {
    **{
        name: CSV.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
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
    "trailing delimiters": CSV.replace("\n", ",\n").replace("city,", "city"),
    "row names": "wage,âge,city\n"
    + "".join(f"{k},{row}\n" for k, row in enumerate(CSV.splitlines()[1:])),
    "gzip": gzip.compress(CSV.encode()),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_spelling_of_a_table_reads_the_same(name, read):
    assert_clean(read(VARIANTS[name]))


def test_workbooks_parquet_and_stata_read_the_same(read, tmp_path):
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
            pd.Timestamp("2024-02-01", tz="UTC"),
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
        ("wage,âge,city\n1,02 Jan 2024,a\n2,13 Mar 2024,b\n", "--date-format"),
        (b"PK\x03\x04broken", "Cannot read"),
        (b"PAR1broken", "Cannot read"),
        (bytes(range(256)), "not text"),
    ],
)
def test_a_broken_file_is_refused(content, message, read):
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
