"""One call gives one warning about its rows, and that says what became of them."""

import numpy as np
import pytest

import jaxtrans as jt
from tests.designs import mixed, with_zeros

DATA = mixed(2000).assign(h=lambda data: np.where(data.index % 2 & (data.g != "c"), "v", "u"))


def warned(call, *arguments, **options):
    """The result, and the only warning."""
    with pytest.warns(jt.FitWarning) as caught:
        result = call(*arguments, **options)
    (warning,) = caught
    assert warning.filename == __file__
    return result, str(warning.message)


@pytest.fixture(scope="module")
def with_empty_cell():
    return warned(jt.fit_formula, "y ~ s(x) + w + I(w^2) + g*h + w:g", DATA, grid=[0.5])[0]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("predict", {}),
        ("predict", {"kind": "median"}),
        ("predict", {"kind": "transformed"}),
        ("predict_interval", {}),
        ("predict_interval", {"of": "mean"}),
        ("predict_quantile", {"q": 0.5}),
        ("cdf", {"y": 30}),
        ("density", {"y": 30}),
        ("sample", {}),
    ],
)
def test_each_cause_is_given_once_and_none_for_rows_that_are_nan(with_empty_cell, method, options):
    rows = {
        "x": [np.nan, 9, 2, 0],
        "w": [50, 50, 0, 6],
        "g": ["c", "c", "a", "b"],
        "h": ["v", "v", "u", "u"],
    }
    result, message = warned(getattr(with_empty_cell, method), rows, **options)
    assert np.isnan(result.reshape(4, -1)).all(1).tolist() == [True, True, False, False]
    assert "NaN for 1 row with a missing x." in message
    assert "NaN for 1 row that the data cannot determine" in message
    assert message.count("outside the fitted range") == 1
    assert message.count("in 1 row") == 2 and "as is w (" in message
    assert "I(w^2)" not in message and "g[b]" not in message


def test_a_row_that_is_nan_in_one_part_is_not_doubted_in_another():
    fit = jt.fit_formula("y ~ s(x) + w + g", with_zeros(2900), zeros="s(x) + w + d")
    rows = {"x": [9, 0], "w": [50, 0], "g": ["a", None], "d": [np.nan, 1]}
    assert warned(fit.predict, rows)[1] == "The result is NaN for 2 rows with a missing g, d."

    rows |= {"x": [0, 0], "w": [0, 0]}
    for kind, name in [("positive", "d"), ("transformed", "g")]:
        result, message = warned(fit.predict, rows, kind)
        assert message == f"The result is NaN for 1 row with a missing {name}."
        assert np.isnan(result).sum() == 1


def test_limits_on_the_result_join_the_same_warning(mixed_fit):
    _, message = warned(mixed_fit.predict, {"x": 0, "w": -100, "g": "a"}, "median")
    assert "w is outside" in message and "below the range of Λ" in message


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, data: fit.average(data=data).estimate,
        lambda fit, data: fit.average(0.5, at={"g": "b"}, data=data).estimate,
        lambda fit, data: fit.contrast("g", "a", "b", data=data).estimate,
        lambda fit, data: fit.marginal_effects(data),
    ],
)
def test_an_average_says_that_it_leaves_out_incomplete_rows(mixed_fit, call):
    rows = DATA[:50].copy()
    rows.loc[:1, ["x", "w"]] = [np.nan, 99]
    result, message = warned(lambda: call(mixed_fit, rows))
    assert message == "The average leaves out 2 rows with a missing x."
    assert result.tolist() == pytest.approx(call(mixed_fit, rows[2:]).tolist())


def test_an_average_says_that_it_leaves_out_undetermined_rows(with_empty_cell):
    rows = DATA[:50]
    result, message = warned(with_empty_cell.average, at={"h": "v"}, data=rows)
    assert f"leaves out {(rows.g == 'c').sum()} rows that the data cannot determine" in message
    assert "NaN" not in message
    assert result.equals(with_empty_cell.average(at={"h": "v"}, data=rows[rows.g != "c"]))
    with pytest.raises(jt.InputError, match=r"nothing to average over.*50 rows that the data"):
        with_empty_cell.average(at={"h": "v", "g": "c"}, data=rows)


def test_a_contrast_speaks_once_of_rows_that_both_sides_share(mixed_fit):
    _, message = warned(mixed_fit.contrast, "g", "a", "b", data=DATA[:50].assign(w=5))
    assert message.count("outside the fitted range") == 1
