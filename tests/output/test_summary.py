import contextlib
import html
import io
import pickle
import re

import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._output.tables import number_format
from tests.designs import mixed, model_1

NAME, LEVEL = r"a_b|$x^2$ & <i>50%", "[*]\\input{f}\n#"


@pytest.fixture(scope="module")
def summary():
    data = mixed(2000).replace({"g": {"b": LEVEL}}).rename(columns={"w": NAME})
    data = data.assign(y=5000 * data.y, rooms=(8 * data.x).round() + 5)
    return jt.fit_formula(f"y ~ s(rooms) + `{NAME}` + C(g, base='c')", data).summary()


@pytest.mark.parametrize(
    ("values", "se", "expected"),
    [
        ([-25561.3, 681.83], [3120.5, 95.2], ["-25,561", "682"]),
        ([0.04912, -0.00004], [0.0113, 0.02], ["0.049", "0.000"]),
        ([1.23456, 20000], [0.05, 900], ["1.23", "20,000.00"]),
        ([3e-12, 1], [1e-12, 1], ["3.000e-12", "1.000e+00"]),
        ([12.3456], [np.inf], ["12.35"]),
    ],
)
def test_a_column_has_one_format_with_the_digits_of_its_errors(values, se, expected):
    assert list(map(number_format(np.array(values), np.array(se)), values)) == expected


def test_large_numbers_have_no_exponent_and_bases_are_named(summary):
    assert not re.search(r"\de[-+]\d", summary)
    assert re.search(r"at a typical value of \d{3},\d00", summary)
    assert re.search(r"C\(g, base='c'\)\[c\] +base", summary)
    assert re.search(r"Joint tests of no effect\n.*\nC\(g, base='c'\) +2 ", summary)


def test_a_bandwidth_below_the_step_of_a_covariate_is_not_shown(summary, mixed_fit):
    assert re.search(r"s\(rooms\) +\d\.\d +– +<0.0001", summary)
    assert f"{mixed_fit.bandwidth['s(x)']:.3f}" in mixed_fit.summary()


def test_latex_keeps_names_as_text(summary):
    text = summary.to_latex()
    assert r"a\_b$|$\$x\textasciicircum{}2\$ \& $<$i$>$50\% &" in text
    assert r"{[}{*}{]}\textbackslash{}input\{f\} \#" in text
    assert text.isascii()
    for columns, body in re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end", text, re.S):
        rows = [row for row in body.splitlines() if row.endswith(r"\\")]
        assert {len(re.split(r"(?<!\\)&", row)) for row in rows} == {len(columns)}


def test_markdown_keeps_names_as_text(summary):
    text = summary.to_markdown()
    assert r"| a\_b\|&#36;x^2&#36; &amp; &lt;i&gt;50% |" in text
    for table in (block for block in text.split("\n\n") if block.startswith("|")):
        assert len({len(re.split(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1
    assert pickle.loads(pickle.dumps(summary)).to_markdown() == text


@pytest.fixture(scope="module")
def polish():
    data = mixed(2000).replace({"g": {"b": "Śląskie", "c": "≥65 Ж"}}).rename(columns={"w": "wąż"})
    fit = jt.fit_formula("y ~ s(x) + wąż + g", data)
    fit.warnings = ["θ̂ is on a bound of Θ."]
    return fit


def printed(value, encoding):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        print(value, end="", flush=True)
    return stream.buffer.getvalue().decode(encoding).replace("\r", "")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_everything_prints_on_a_stream_that_lacks_its_characters(polish, encoding):
    summary = polish.summary()
    text = printed(summary, encoding)
    assert "- theta-hat is on a bound of Theta." in text
    assert "Nearest conventional power" in text
    rows = [line for line in text.splitlines() if re.match(r"g\[(\\u015al|>=65 \\u0416)|w\\", line)]
    assert (len(rows), len(set(map(len, rows)))) == (3, 1)
    assert r"w\u0105\u017c" in printed(polish, encoding)
    assert "≥65 Ж" in html.unescape(printed(summary.to_markdown(), encoding))
    assert r"$\geq$65 \v{Z}" in printed(summary.to_latex(), encoding)


def test_symbols_are_spelt_out_only_where_they_could_not_be_written(polish, monkeypatch):
    monkeypatch.setattr("locale.getpreferredencoding", lambda _: "utf-8")
    assert printed(polish.summary(), "utf-8") == polish.summary()
    monkeypatch.setattr("locale.getpreferredencoding", lambda _: "cp1250")
    assert "theta-hat" in printed(polish.summary(), "utf-8")
    assert "g[Śląskie]" in printed(polish.summary(), "cp1250")


@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_a_fit_by_instruments_says_that_they_only_choose_theta():
    summary = " ".join(str(jt.fit(*model_1(500), criterion="iv").summary()).split())
    assert "instruments for θ alone" in summary
    assert "The slopes and curves are not instrumented" in summary
