"""How time zones, blank text and the frames of other libraries are read."""

import dataclasses
import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxtrans as jt
from jaxtrans._api.fit_functions import array_sample, formula_sample
from jaxtrans._data.table import Table
from jaxtrans._runtime.options import Options
from tests.designs import mixed
from tests.optional import as_polars

DATA = mixed(60)
TIMES = pd.Series(pd.date_range("2023-03-01", periods=60, freq="7h"))
TOKYO = TIMES.dt.tz_localize("Asia/Tokyo")


def sample(formula, data, weights=None, clusters=None):
    return formula_sample(formula, data, weights, clusters, Options.parse({}))[0]


def arrow_backed(frame):
    return pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)


def encoded(terms, data):
    x = terms.encode(terms.evaluate(Table.of(data, "data")))
    return x.smooth + x.linear + x.categorical


def days(fitted, new):
    """The new column's numbers, less those of the fit's."""
    found = sample("y ~ s(t)", DATA.assign(t=fitted))
    return encoded(found.terms, {"t": new})[0] - found.x.smooth[0]


@pytest.mark.parametrize("hold", [pd.DataFrame, as_polars, pa.table, arrow_backed])
@pytest.mark.parametrize(
    "new", [TIMES, TOKYO.dt.tz_convert("Europe/Paris"), *map(TIMES.dt.as_unit, ["ms", "ns"])]
)
def test_new_timestamps_are_read_on_the_clock_of_the_fit(new, hold):
    found = sample("y ~ s(t, period=1) + t", hold(DATA.assign(t=TOKYO)))
    expected = encoded(found.terms, {"t": TOKYO})
    np.testing.assert_allclose(encoded(found.terms, hold(new.to_frame("t"))), expected, 0, 1e-9)
    np.testing.assert_allclose(found.x.linear[0][0], 19417 - 9 / 24, 0, 1e-9)


@pytest.mark.parametrize(
    "zone", ["UTC", "America/Havana", datetime.timezone(-datetime.timedelta(hours=3.5))]
)
def test_naive_times_of_any_type_are_local_to_the_fit(zone):
    for new in (TIMES.to_numpy(), [t.to_pydatetime() for t in TIMES], TIMES.dt.to_period("h")):
        np.testing.assert_allclose(days(TIMES.dt.tz_localize(zone), new), 0, atol=1e-9)


def test_zoned_times_for_a_naive_fit_warn_unless_they_are_utc():
    assert not days(TIMES, TIMES.dt.tz_localize("UTC")).any()
    with pytest.warns(jt.FitWarning, match="no time zone in the fit, but is in Asia/Tokyo"):
        np.testing.assert_allclose(days(TIMES, TOKYO), -9 / 24)


def test_dates_for_a_fit_to_numbers_warn():
    with pytest.warns(jt.FitWarning, match="t was a number in the fit"):
        days(DATA.x, TIMES)


OFFSETS = [t.tz_localize(f"+0{1 + k % 2}:00") for k, t in enumerate(TIMES)]


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (TIMES.dt.tz_localize("Europe/Paris"), [pd.Timestamp("2023-10-29 02:30")], "or repeat"),
        (TIMES.dt.tz_localize("Europe/Paris"), [pd.Timestamp("2023-03-26 02:30")], "skip or"),
        (OFFSETS, TIMES, "had time zones in the fit, but has none here"),
        ([*TIMES[:30], *TOKYO[30:]], TIMES, "mixes timestamps"),
        (TOKYO, TIMES - TIMES[0], "held dates in the fit, but holds durations"),
        (TIMES - TIMES[0], TIMES, "held durations in the fit, but holds dates"),
        (TOKYO, ["2023-03-01 06:00"], "holds text here.*pd.to_datetime"),
    ],
)
def test_times_that_cannot_be_placed_are_refused(fitted, new, message):
    with pytest.raises(jt.InputError, match=message):
        days(fitted, new)


def test_an_expression_cannot_mix_naive_and_zoned_times():
    with pytest.raises(jt.InputError, match="combines end, which has a time zone, with start"):
        sample("y ~ I(end - start)", DATA.assign(start=TIMES, end=TOKYO))


BLANK = DATA.g.mask(DATA.index < 4, pd.Series(["", " ", "\t\u00a0", None]))


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ C(g)", "y ~ x:g", 'y ~ I(g == "a")'])
@pytest.mark.parametrize(
    "hold",
    [pd.Series, lambda g: g.astype(object), lambda g: g.astype("category"), as_polars, pa.array],
)
def test_blank_text_is_missing(formula, hold):
    found = sample(formula, {"y": DATA.y, "x": DATA.x, "g": hold(BLANK)})
    assert list(found.rows) == list(range(4, 60))
    assert all(levels == ["a", "b", "c"] for levels in found.terms.levels.values())
    assert "4 in g (missing in 1, blank text in 3)" in found.gaps.message
    assert found.gaps.may_be_a_mistake


def test_blank_text_is_missing_among_clusters_numbers_and_bytes():
    found = sample("y ~ x", DATA.assign(g=BLANK), clusters="g")
    assert (found.n, found.n_clusters) == (56, 3)
    assert sample("y ~ g", DATA.assign(g=BLANK.str.encode("latin-1"))).n == 56
    assert (
        sample("y ~ s(x)", DATA.assign(x=DATA.x.astype(object).mask(DATA.index < 4, " "))).n == 56
    )
    with pytest.raises(jt.InputError, match=r"g is empty.*blank text"):
        sample("y ~ g", DATA.assign(g=""))


def test_blank_text_is_predicted_as_missing(mixed_fit):
    with pytest.warns(jt.FitWarning, match="NaN for 2 rows with a missing g"):
        found = mixed_fit.predict({"x": 0, "w": 0, "g": ["", "  ", "a"]})
    assert list(np.isnan(found)) == [True, True, False]


def test_blank_text_is_a_value_where_a_formula_or_a_saved_model_names_it():
    data = DATA.assign(g=DATA.g.replace("b", ""))
    assert sample('y ~ I(g == "")', data).x.linear[0].sum() == (DATA.g == "b").sum()
    assert list(sample('y ~ C(g, base="")', data).terms.levels.values()) == [["", "a", "c"]]
    terms = sample("y ~ g", DATA).terms
    older = dataclasses.replace(terms, levels=dict.fromkeys(terms.levels, ("a", "", "c")))
    np.testing.assert_array_equal(encoded(older, data), encoded(terms, DATA))


class Streamed:
    """A frame that offers only Arrow's protocol, as a database's result does."""

    def __init__(self, frame):
        self.__arrow_c_stream__ = pa.table(frame).__arrow_c_stream__


class Indexed:
    """A frame that offers only its names and its columns."""

    def __init__(self, frame):
        self.columns, self._frame = list(frame), frame

    def __getitem__(self, name):
        return self._frame[name].array


@pytest.mark.parametrize(
    "hold",
    [
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        lambda frame: pa.Table.from_pandas(frame).to_reader(7),
        lambda frame: as_polars(frame).lazy(),
        arrow_backed,
        Streamed,
        Indexed,
    ],
)
def test_frames_of_other_libraries_keep_their_names_and_types(hold):
    X = DATA[["x", "g"]].assign(t=TOKYO, k=pd.Categorical(list("123") * 20), flag=DATA.w > 0)
    X = X.assign(x=X.x.mask(X.index == 5)).set_axis(np.arange(60) ** 2)
    expected, found = (
        array_sample(each, DATA.y.to_numpy(), None, None, Options.parse({}))
        for each in (X, hold(X))
    )
    assert found[1] == expected[1] == "y ~ s(x) + s(t) + g + k + flag"
    assert found[0].terms == expected[0].terms
    np.testing.assert_array_equal(found[0].x.smooth, expected[0].x.smooth)
    np.testing.assert_array_equal(found[0].x.categorical, expected[0].x.categorical)


def test_an_arrow_table_is_predicted_by_name(mixed_fit):
    new = DATA[["g", "w", "x"]].query("abs(x) < 0.45 and abs(w) < 2")
    np.testing.assert_array_equal(mixed_fit.predict(pa.table(new)), mixed_fit.predict(new))
    with pytest.raises(jt.InputError, match="Several columns are named 'x'"):
        mixed_fit.predict(pa.table(new).append_column("x", pa.array(new.w)))


def test_the_terms_keep_the_name_of_the_weights():
    given = ["m", ["m"], DATA.m, 2 * DATA.m, None]
    assert [sample("y ~ x", DATA, w).terms.weights for w in given] == ["m", "m", "m", None, None]
