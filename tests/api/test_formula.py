import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._api.fit_functions import formula_sample
from jaxtrans._data.language.formula import parse
from jaxtrans._data.table import Table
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
        ("y ~ relevel(factor(g), ref='b')", "not supported.*base="),
        ("y ~ C(g, Treatment('b'))", "not supported.*base="),
        ("y ~ C(g, Sum)", "not supported"),
        ("y ~ bs(x, df=4)", r"write s\(x\)"),
        ("y ~ splines::ns(x, 3)", r"write s\(x\)"),
        ("y ~ x | g | w", "one . at the end"),
        ("y ~ x | g^w", "only columns joined by.*ngroup"),
        ("y ~ x | s(w)", "only columns joined by"),
        ("y ~ x |", "only columns joined by"),
        ("y ~ x + (1 | g)", "Random effects are not supported"),
        ("y ~ 2*x", r"inside I"),
        ("y ~ " + "(" * 2000 + "x" + ")" * 2000, "do not make a formula"),
    ],
    ids=lambda text: text[:40],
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


@pytest.mark.parametrize("name", ["उम्र", "อายุ", "வயது", "年齢", "גִּיל", "سال\u200cها", "x१", "१"])
def test_a_name_may_be_in_any_script(name):
    found = sample(f"y ~ s({name}) + log({name}):g", DATA.rename(columns={"x": name}))
    np.testing.assert_array_equal(found.x.smooth[0], DATA.x)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("a*b*c", "a b c a:b a:c b:c a:b:c"),
        ("(a + b + c)^2 - a:c", "a b c a:b b:c"),
        ("(a + b)^999", "a b a:b"),
        ("(a + b)/c", "a b a:b:c"),
        ("b:a + a:b + c - 1 + 1", "c b:a"),
    ],
)
def test_operators_expand_as_in_r(formula, terms):
    found = parse(f"y ~ {formula}", [], []).terms
    assert [":".join(f.label for f in term) for term in found] == terms.split()


@pytest.mark.parametrize("formula", [".^10", ".*.*.*.", "*".join(f"x{j}" for j in range(30))])
def test_a_formula_of_too_many_terms_is_refused(formula):
    with pytest.raises(jt.InputError, match="over 6,000 terms"):
        parse(f"y ~ {formula}", [f"x{j}" for j in range(30)], [])


def test_a_second_category_beside_the_same_slope_has_contrasts():
    assert sample("y ~ g:x + flag:x").terms.linear_names[2:] == ["g[c]:x", "flag[True]:x"]
    # x:g spans x, but not g.
    assert len(sample("y ~ x:g + g:flag").terms.linear_names) == 3 + 6
    assert sample("y ~ as.factor(k)").x.levels == (3,)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_float32_is_compared_and_labelled_in_its_own_precision(dtype):
    dose = pd.Series(np.tile(np.float32([0.1, 0.2, 0.7]), 20)).astype(dtype)
    formula = "y ~ C(dose) + I(dose > 0.2) + I(2*dose == 0.4) + floor(10*dose)"
    found = sample(formula, DATA.assign(dose=dose))
    assert list(found.terms.levels.values()) == [["0.1", "0.2", "0.7"]]
    expected = [[0, 0, 1], [0, 1, 0], [1, 2, 7]]
    assert np.array(found.x.linear)[:, :3].tolist() == expected
    # A row that leaves its frame is widened.
    again = found.terms.encode(found.terms.evaluate(Table.of({"dose": dose[:3].tolist()}, "")))
    assert (np.array(again.linear).tolist(), again.categorical[0].tolist()) == (expected, [0, 1, 2])
