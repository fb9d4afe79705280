"""How the arguments of a censoring are read, and when a loss of rows is worth a warning."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._api.arrays import rows_of
from jaxtrans._api.fit_functions import formula_sample
from jaxtrans._core.transforms.censoring import ends_of
from jaxtrans._runtime.options import Options
from tests.designs import mixed
from tests.optional import polars

INF, NAN = np.inf, np.nan
EXACT = np.arange(1.0, 11)
NEUTRAL = {"y": EXACT, "upper": EXACT, "event": 1, "top": INF, "bottom": -INF, "rounded": 0}


def padded(rows):
    """Some rows, followed by exact ones."""
    return {k: np.r_[v, np.broadcast_to(NEUTRAL[k], 10)] for k, v in rows.items()}


def sample(data, formula="y ~ 1", weights=None, **limits):
    options = Options.parse({"censoring": jt.Censoring(**limits) if limits else None})
    return formula_sample(formula, data, weights, None, options)[0]


def in_a_fit(y, **limits):
    found = sample({"y": y}, **limits)
    assert (found.n_missing, found.conflicts) == (0, [])
    return found.bounds


def in_a_pure_function(y, weights=None, **limits):
    options = Options.parse({"censoring": jt.Censoring(**limits)})
    rows = rows_of(None, y, weights, options, transformed=True)
    return ends_of(rows.y, rows.limits, jax.numpy)


READERS = [in_a_fit, in_a_pure_function, jax.jit(in_a_pure_function)]
# The first case's intervals are those of R's Surv(y, upper, type = "interval2").
CASES = {
    "missing ends": (
        {"y": [1, NAN, 2, 1], "upper": [NAN, 2, 2, 3]},
        [(1, INF), (-INF, 2), (2, 2), (1, 3)],
    ),
    "missing caps": ({"y": [5, 5], "top": [NAN, 5]}, [(5, 5), (5, INF)]),
    "missing floors": ({"y": [5, 5], "bottom": [NAN, 5]}, [(5, 5), (-INF, 5)]),
    "missing widths": ({"y": [5, 5], "rounded": [NAN, 2]}, [(5, 5), (4, 6)]),
    "events that mark the exact rows": (
        {"y": [1, 2, 3, NAN, 4], "upper": [2, 2, INF, 4, NAN], "event": [0, 1, 0, 0, 1]},
        [(1, 2), (2, 2), (3, INF), (-INF, 4), (4, 4)],
    ),
    "events within brackets": (
        {"y": [1, 2, 3], "upper": [2, NAN, INF], "event": [1, 0, 0]},
        [(1, 2), (2, INF), (3, INF)],
    ),
}


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("case", CASES)
def test_each_row_gets_the_interval_that_is_meant(case, read):
    rows, expected = CASES[case]
    np.testing.assert_array_equal(np.transpose(read(**padded(rows)))[:-10], expected)


@pytest.mark.parametrize(
    "hold",
    [
        list,
        lambda listed: pd.Series(listed, dtype="Int64"),
        lambda listed: polars().Series(listed),
        lambda listed: np.ma.masked_equal(np.nan_to_num(np.array(listed, float)), 0),
    ],
)
def test_nulls_of_any_kind_are_open_ends(hold):
    y, upper = padded({"y": [1], "upper": [NAN]}).values()
    column = hold([None, *upper[1:]])
    for read in READERS[:2]:
        np.testing.assert_array_equal(read(y, upper=column)[1], [INF, *EXACT])


def test_a_row_with_neither_end_is_dropped_and_no_other_is_counted():
    data = padded({"y": [NAN, NAN, NAN, 1], "upper": [NAN, INF, 2, NAN]})
    gaps = sample(data, upper="upper").gaps
    assert gaps.message == "Dropped 2 of 14 rows for missing values: 2 in y; 1 in upper."


@pytest.mark.parametrize("kind", ["top", "bottom", "upper", "rounded", "event"])
def test_an_argument_that_is_missing_throughout_is_refused(kind):
    for read in READERS[:2]:
        for values in (NAN, np.full(10, NAN)):
            with pytest.raises(jt.InputError, match=f"{kind} (is empty|has missing values)"):
                read(EXACT, **{kind: values})


CONFLICTS = {
    "censored, but upper is finite": {"y": [1, 2], "upper": [2, 3], "event": [1, 0]},
    "In 1 row, event says that the response is censored": {"y": [2], "upper": [2], "event": [0]},
    "was seen, but upper is infinite": {"y": [2], "upper": [INF], "event": [1]},
    "above the cap, but upper closes": {"y": [2], "upper": [3], "top": [2]},
}


@pytest.mark.parametrize("message", CONFLICTS)
def test_an_argument_that_overrules_another_warns(message):
    data = padded(CONFLICTS[message])
    found = sample(data, **{kind: kind for kind in data if kind != "y"})
    assert [message in conflict for conflict in found.conflicts] == [True]
    assert [ends[-11] for ends in found.bounds] == [2, INF]
    with pytest.warns(jt.FitWarning, match=message):
        in_a_pure_function(**data)


def test_a_row_of_weight_zero_does_not_change_how_events_are_read():
    data = padded({"y": [1, 2], "upper": [2, 3], "event": [0, 1]})
    weights = np.r_[1, 0, np.ones(10)]
    assert sample(data, weights=weights, upper="upper", event="event").bounds[1][0] == 2
    assert [read(**data, weights=weights)[1][0] for read in READERS[1:]] == [2, 2]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("narrow", [np.float32, lambda v: np.float32(v).astype(float)])
def test_a_limit_is_reached_in_the_lesser_precision(narrow, read):
    # In float32, 60.1 is rounded down and 0.1 up.
    y = np.r_[60.1, 0.1, 60.09999, 0.1000001, EXACT]
    for response, top, bottom in [(narrow(y), 60.1, 0.1), (y, narrow(60.1), narrow(0.1))]:
        low, high = read(response, top=top, bottom=bottom)
        assert [list(np.flatnonzero(np.isinf(ends))) for ends in (high, low)] == [[0], [1]]
    for lower, upper in [(narrow(y), y), (y, narrow(y))]:
        np.testing.assert_array_equal(*read(lower, upper=upper))


def test_a_float32_column_reaches_its_cap_through_an_expression():
    found = sample({"y": np.float32([60.1, *EXACT])}, "I(y/7) ~ 1", top=60.1 / 7)
    assert np.isinf(found.bounds[1]).sum() == 1


def test_narrow_brackets_of_large_whole_numbers_stay_brackets():
    y = 2.0**30 + 128 * EXACT
    np.testing.assert_array_equal(in_a_fit(y, upper=y + 1), [y, y + 1])


@pytest.mark.parametrize(
    ("codes", "advice"),
    [(["alive", "dead"], "== 'dead'"), (["c", "u"], r"\('c', 'u'\).*== \.\.\."), ([1, 2], "== 2")],
)
def test_events_in_another_coding_are_told_what_to_write(codes, advice):
    events = np.tile(codes, 5)
    for column in (events, pd.Categorical(events)):
        with pytest.raises(jt.InputError, match=advice) as caught:
            sample({"y": EXACT, "e": column}, event="e")
        assert "event=(data['e'] == " in str(caught.value)
    with pytest.raises(jt.InputError, match=advice):
        in_a_pure_function(EXACT, event=events)


@pytest.mark.parametrize(
    "left",
    ["Surv(y, e)", "survival::Surv(y, e == 2)", 'Surv(y, u, type="interval2")', "y | cens(e)"],
)
def test_a_survival_formula_is_pointed_to_censoring(left):
    with pytest.raises(jt.InputError, match=r"censoring=jt\.Censoring\(event="):
        sample(mixed(50), f"{left} ~ x")


@pytest.mark.parametrize(
    ("formula", "options"), [("g ~ x", {}), ("y ~ x", {"weights": "g"}), ("y ~ x", {"top": "g"})]
)
def test_only_a_covariate_is_advised_to_become_a_category(formula, options):
    with pytest.raises(jt.InputError, match=r"g must be numeric.*command line\)\.$"):
        sample(mixed(50), formula, **options)


DATA = mixed(2000).assign(weight=1.0, e=np.arange(2000) % 3 > 0)
MODEL = "y ~ s(x) + w + g"


@pytest.mark.parametrize("column", ["w", "g", "weight"])
@pytest.mark.parametrize(
    "lost", [DATA.y > 45, DATA.y < 15, ~DATA.y.between(*DATA.y.quantile([0.03, 0.97]))]
)
def test_a_loss_of_rows_that_selects_on_y_is_a_doubt(column, lost):
    gaps = sample(DATA.assign(**{column: DATA[column].mask(lost)}), MODEL, "weight").gaps
    assert gaps.may_be_a_mistake
    assert f"lack {column} differ from the rest in y" in gaps.message


@pytest.mark.parametrize(
    "lost", [DATA.index % 7 == 0, DATA.x > 0.27, DATA.g == "b", (DATA.x > 0.2) & (DATA.g == "b")]
)
def test_a_loss_at_random_or_by_other_covariates_is_only_counted(lost):
    for column in ("w", "y"):
        gaps = sample(DATA.assign(**{column: DATA[column].mask(lost)}), MODEL).gaps
        assert (gaps.dropped, gaps.may_be_a_mistake) == (lost.sum(), False)


def test_missing_events_and_missing_times_of_the_censored_are_doubts():
    gaps = sample(DATA.assign(e=np.where(DATA.e, 1, NAN)), MODEL, event="e").gaps
    assert gaps.may_be_a_mistake
    assert "If a missing e means" in gaps.message
    gaps = sample(DATA.assign(y=DATA.y.where(DATA.e)), MODEL, event="e").gaps
    assert "lack y differ from the rest in e" in gaps.message


def test_a_fit_announces_a_selective_loss():
    with pytest.warns(jt.FitWarning, match="Dropping rows by their response"):
        jt.fit_formula(MODEL, DATA.assign(w=DATA.w.mask(DATA.y > 50)))
