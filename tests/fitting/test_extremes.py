import numpy as np
import pytest

import jaxtrans as jt
from tests.designs import model_1, stored

X, Y = model_1(2000, skewed=True)
JITTER = np.random.default_rng(0).uniform(-1, 1, 2000)


def warnings_of(y, X=X, **options):
    with pytest.warns(jt.FitWarning):
        return " ".join(jt.fit(X, y, **options).warnings)


@pytest.mark.parametrize(
    ("share", "spread"), [(0.015, 0), (0.02, 0.002), (0.04, 0.01), (0.08, 0.02), (0.3, 0.02)]
)
def test_a_cap_or_a_floor_is_named_even_if_it_varies(share, spread):
    low, high = (q * (1 + spread * JITTER) for q in np.quantile(Y, [share, 1 - share]))
    assert "at the top of its range" in warnings_of(np.minimum(Y, high))
    assert "at the bottom of its range" in warnings_of(np.maximum(Y, low))


def test_a_cap_is_named_with_rows_beyond_it_or_with_rounding():
    cap = np.quantile(Y, 0.95).round()
    assert f"equal {cap:g}, at the top" in warnings_of(
        np.where(JITTER < 0.5, np.minimum(Y, cap), Y)
    )
    assert f"equal {cap:g}, at the top" in warnings_of(np.minimum(Y.round(), cap))
    assert "at the top" in warnings_of(np.where(cap < Y, 1.5 * cap, Y))
    with pytest.warns(jt.FitWarning, match=r"34 of 400 rows \(8.5%\) equal 33"):
        jt.fit_formula("y_capped ~ s(x) + z + g", stored("panel"))


@pytest.mark.parametrize("seed", range(3))
def test_clean_rounded_and_heaped_responses_are_quiet(seed):
    X, y = model_1(2000, seed, skewed=seed > 0)
    heaped = np.where(JITTER < 0, np.ceil(y / 5) * 5, y)
    coarse = np.ceil(y / 4) * 4
    assert np.unique(coarse, return_counts=True)[1].max() > 200
    for values in (y, y.round(1), np.ceil(y), coarse, heaped):
        assert jt.fit(X, values).warnings == []


def test_a_mass_in_the_middle_that_rounding_cannot_make_is_named():
    assert "mass at one value" in warnings_of(np.where(JITTER < -0.6, 20, Y))


@pytest.mark.parametrize("criterion", ["pl", "md"])
@pytest.mark.parametrize("count", [1, 3, 10, 30])
def test_missing_value_codes_are_named_however_many(criterion, count):
    rows, y = np.arange(count) * 61 + 17, Y.copy()
    y[rows] = 999999
    message = warnings_of(y, criterion=criterion)
    named = message.split("without row")[1].split(" it ")[0].lstrip("s").split(",")
    assert sorted(map(int, named)) == rows.tolist()
    assert "top of its range" not in message


@pytest.mark.parametrize("gross", [lambda y: 9999, lambda y: 100 * y, lambda y: y / 1000])
def test_gross_values_are_found_up_to_a_twentieth_of_the_rows(gross):
    assert "100 influential rows" in warnings_of(np.where(np.arange(2000) % 20, Y, gross(Y)))


def test_a_rare_group_with_a_large_effect_is_not_gross():
    rare = np.arange(2000) % 50 == 0
    data = {"a": X[:, 0], "b": X[:, 1], "rare": rare}
    assert jt.fit(data, (np.sqrt(Y) + 20 * rare) ** 2).warnings == []


def test_a_gross_row_that_does_not_move_the_estimate_is_not_said_to():
    y, weights = Y.copy(), np.ones(2000)
    y[17], weights[17] = 999999, 1e-9
    message = warnings_of(y, weights=weights)
    assert "θ̂ hardly moves without row 17" in message
    assert "rests on" not in message
