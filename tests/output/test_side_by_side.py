"""Several models in one table."""

import re

import pytest

import jaxtrans as jt
from tests.designs import mixed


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
