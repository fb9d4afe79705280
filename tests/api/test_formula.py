import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._api.fitting import formula_sample
from jaxtrans._data.formula import parse
from jaxtrans._runtime.options import Options

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    RNG.uniform(1, 2, (60, 7)), columns=["y", "x", "Solar.R", "wind speed", "âge", "yield", "<b>"]
)
DATA["g"], DATA["flag"], DATA["k"] = (
    RNG.choice(["a", "b", "c"], 60),
    RNG.uniform(size=60) > 0.5,
    np.arange(60) % 3,
)


def sample(formula, data=DATA, weights=None):
    return formula_sample(formula, data, weights, None, Options.parse({}))[0]


def test_names_may_have_dots_spaces_accents_and_symbols():
    found = sample("y ~ s(Solar.R) + s(`wind speed`) + s(a\u0302ge) + s(yield) + s(Q('<b>'))")
    np.testing.assert_array_equal(np.transpose(found.x.smooth), DATA.iloc[:, 2:7])


def test_expressions_follow_arithmetic():
    found = sample("log(y) ~ I(2*(x+1)^2) + np.sqrt(x) + I(x > 1.5) + I(g == 'b') + s(log(x/2))")
    x = DATA.x
    np.testing.assert_allclose(
        found.x.linear, [2 * (x + 1) ** 2, np.sqrt(x), x > 1.5, DATA.g == "b"]
    )
    np.testing.assert_allclose([found.y, *found.x.smooth], np.log([DATA.y, x / 2]))


def test_interactions_are_coded_as_in_r():
    assert sample("y ~ x*g").terms.linear_names == ["x", "x:g[b]", "x:g[c]"]
    assert sample("y ~ x:g").terms.linear_names == ["x:g[a]", "x:g[b]", "x:g[c]"]
    found = sample("y ~ flag*C(k)")
    assert found.x.levels == (2, 3)
    np.testing.assert_array_equal(found.x.linear, [DATA.flag & (DATA.k == k) for k in (1, 2)])


def test_a_dot_is_every_other_column():
    found = sample("y ~ . - k", DATA[["y", "x", "g", "k", "yield"]], weights="yield")
    assert [variable.label for variable in found.terms.variables] == ["g", "x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(Solar.r)", "Did you mean 'Solar.R'"),
        ("y ~ wind speed", "backticks"),
        ("s(x)", "needs a response"),
        ("y ~ s(x", "never closed"),
        ("y ~ x +", "do not make a formula"),
        ("y ~ x - 1", "always has an intercept"),
        ("y ~ s(x, k=3)", "bandwidth="),
        ("y ~ s(x):g", "interaction"),
        ("y ~ s(y)", "also appears"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ s(C(k))", "categorical"),
    ],
)
def test_a_bad_formula_says_what_is_wrong(formula, message):
    with pytest.raises(jt.InputError, match=message):
        sample(formula)


@pytest.mark.parametrize(
    "term", ["open('f')", "I(x.__class__())", "I([x][0])", "eval('1')", "I((lambda: 1)())"]
)
def test_a_formula_cannot_run_code(term):
    with pytest.raises(jt.InputError):
        parse(f"y ~ {term}", list(DATA), [])
