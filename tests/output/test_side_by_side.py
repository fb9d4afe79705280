"""Several models in one table."""

import re

import numpy as np
import pytest

import jaxtrans as jt
from tests.designs import mixed
from tests.output.test_tex import needs_pdflatex, overflows


@pytest.fixture(scope="module")
def short():
    data = mixed(2000).rename(columns={"w": "<b>$w_1|"})
    return jt.fit_formula("y ~ x + `<b>$w_1|` | g", data, grid=[0])


def cells(table):
    rows = (re.split(r"(?<!\\)\|", line)[1:-1] for line in table.to_markdown().splitlines())
    return [[cell.strip() for cell in row] for row in rows if row]


def test_a_table_has_each_models_own_numbers(mixed_fit, short):
    rows = cells(jt.table([mixed_fit, short], ["Long", "Short"]))
    named = {
        row[0]: (row[1:], below[1:]) for row, below in zip(rows, [*rows[1:], [""]], strict=True)
    }
    (estimate, absent), (se, _) = named["w"]
    expected = mixed_fit.coefficients.loc["w"]
    assert (estimate, absent, se) == (
        f"{expected.estimate:.2f}" + r"\*" * 3,
        "",
        f"({expected.se:.2f})",
    )
    assert named["θ"] == ([f"{mixed_fit.theta:.3f}", "0"], [f"({mixed_fit.se:.3f})", "(fixed)"])
    assert named["g fixed effects"][0] == ["No", "Yes"]
    assert named["n"][0] == ["2,000"] * 2
    assert rows[0] == ["", "Long", "Short"]


def test_keep_and_drop_take_names_terms_and_patterns(mixed_fit):
    def shown(**selection):
        names = [row[0].replace("\\", "") for row in cells(jt.table(mixed_fit, **selection))[2:]]
        return list(filter(None, names[: names.index("θ")]))

    assert shown(keep=["w", "g"]) == ["w", "g[b]", "g[c]"]
    assert shown(drop="g[b]") == ["g[c]", "w", "s(x)"]
    assert shown(keep="^[gs]", drop="s(x)") == ["g[b]", "g[c]"]
    with pytest.raises(jt.InputError, match="No model has a term or a coefficient 'age'"):
        shown(keep="age")
    with pytest.raises(jt.InputError, match="2 values for 1 model"):
        jt.table([mixed_fit], ["a", "b"])
    with pytest.raises(jt.InputError, match="list of fitted models"):
        jt.table("fit")
    with pytest.raises(jt.InputError, match="as one list"):
        jt.table(mixed_fit, mixed_fit)


def test_names_stay_text_in_every_format(short):
    table = jt.table({"50% & <i>": short})
    assert "<b>$w_1|" in repr(table) and "50% & <i>" in str(table)
    assert r"50\% \& $<$i$>$" in table.to_latex() and r"\$w\_1$|$" in table.to_latex()
    assert "&lt;b&gt;" in table._repr_html_() and not re.search("<[bi]>", table.to_html())
    assert {len(row) for row in cells(table)} == {2} and "<" not in table.to_markdown()


DATA = mixed(2000)


def fitted(formula, data=DATA, **options):
    return jt.fit_formula(formula, data, grid=[0.5], **options)


def columns_of(table):
    """For each row of coefficients, the numbers of the models that have an entry in it."""
    rows = [row for row in cells(table)[2:] if row[0]]
    rows = rows[: [row[0] for row in rows].index("θ")]
    return {
        name.replace("\\", ""): [k for k, cell in enumerate(own, 1) if cell] for name, *own in rows
    }


def test_each_base_has_rows_of_its_own_in_every_format_and_after_loading(tmp_path):
    fitted("y ~ g + w*x", DATA[DATA.g != "a"]).save(tmp_path / "part.jxt")
    table = jt.table([fitted("y ~ g + x*w"), jt.load(tmp_path / "part.jxt")])
    assert columns_of(table) == {
        "g[b] (against a)": [1],
        "g[c] (against a)": [1],
        "g[c] (against b)": [2],
        "x": [1, 2],
        "w": [1, 2],
        "x:w": [1, 2],
    }
    for text in (table, table.to_latex(), table.to_html()):
        assert "(against b)" in text and "measure different things" in " ".join(text.split())


def test_spellings_of_one_model_share_every_row_and_need_no_note():
    fits = [fitted("y ~ g*w + s(x, m)"), fitted('y ~ w*C(g, base="a") + s(m, x)')]
    table = jt.table(fits)
    names = ["g[b]", "g[c]", "w", "g[b]:w", "g[c]:w", "s(x, m)"]
    assert columns_of(table) == {name: [1, 2] for name in names}
    assert "different" not in table and "aside" not in table
    for spelling in ("g:w", "w:g", 'w:C(g, base="a")'):
        assert list(columns_of(jt.table(fits, keep=spelling))) == ["g[b]:w", "g[c]:w"]


def test_bases_are_named_in_interactions_and_in_the_slopes_that_they_set():
    fits = list(map(fitted, ["y ~ g*w", 'y ~ C(g, base="b")*w', "y ~ g/w"]))
    assert columns_of(jt.table(fits, keep=["w", "g[c]:w"])) == {
        "w (at g = a)": [1],
        "w (at g = b)": [2],
        "g[c]:w (against g = a)": [1],
        "g[c]:w (against g = b)": [2],
        "g[c]:w": [3],
    }
    assert columns_of(jt.table(fits[::2], keep="g[c]:w")) == {
        "g[c]:w (against g = a)": [1],
        "g[c]:w": [2],
    }


def test_a_polynomials_columns_share_a_row_only_on_the_same_rows():
    fits = [fitted("y ~ poly(x, 2)"), fitted("y ~ poly(x, 3)", DATA[::-1])]
    assert columns_of(jt.table(fits)) == {
        "poly(x)[1]": [1, 2],
        "poly(x)[2]": [1, 2],
        "poly(x)[3]": [2],
    }
    both = {"All": fits[0], "Left": fitted("y ~ poly(x, 2)", DATA[DATA.x < 0.4])}
    assert columns_of(jt.table(both, keep="poly(x, 2)[1]")) == {
        "poly(x, 2)[1] (rows of All)": [1],
        "poly(x, 2)[1] (rows of Left)": [2],
    }


def test_the_logits_base_is_named_if_it_is_not_that_of_m():
    data = DATA.assign(y=DATA.y * (DATA.index % 3 > 0))
    table = jt.table(fitted("y ~ g + x + w", data, zeros='C(g, base="c")'), keep="g[b]")
    assert re.search(
        r"(?s)Transformed.*g\[b\] \(against a\).*Log odds.*g\[b\] \(against c\)", table
    )


def test_rows_that_were_set_aside_are_counted_below_n(mixed_fit, censored_fit):
    data = DATA.assign(unit=np.where(DATA.index < 7, DATA.index + 20, DATA.index % 15))
    table = jt.table([mixed_fit, fitted("y ~ x + w | unit", data), censored_fit])
    rows = {name: own for name, *own in cells(table)}
    assert rows["Set aside: alone in a level"] == ["", "7", ""]
    assert rows["Set aside: gross errors"] == ["", "", str(len(censored_fit.set_aside))]
    assert "n includes the rows that were set aside" in table.to_html()


@pytest.fixture(scope="module")
def long():
    data = DATA.assign(k=DATA.index % 28, y=DATA.y * (DATA.index % 3 > 0))
    return fitted("y ~ C(k) + w", data, zeros=True)


def test_a_long_table_continues_with_its_header_and_keeps_errors_with_their_estimates(long):
    pages = jt.table([long], ["Only"]).to_latex().split(r"\begin{table}")[1:]
    assert len(pages) > 2
    for page in pages:
        assert re.search(r"Only \\\\\n\\hline\n\\multicolumn.*\n[^ ]", page)
        assert page.count(r"\\") < 37
    assert "".join(pages).count("C(k)") == 2 * 27
    assert ["Standard errors" in page for page in pages].count(True) == 1


@pytest.mark.thorough
@needs_pdflatex
def test_long_and_wide_tables_fit_their_pages(long, mixed_fit, tmp_path):
    tables = [jt.table([long, mixed_fit]), jt.table([mixed_fit] * 14), long.summary()]
    assert overflows("".join(table.to_latex() for table in tables), tmp_path) == []
