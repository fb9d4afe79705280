"""A label is never a number, and may lie in a frame's index."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxtrans as jt
from jaxtrans._api.fit_functions import array_sample
from jaxtrans._runtime.options import Options
from tests.api.test_columns import sample
from tests.designs import mixed
from tests.optional import as_polars

UNITS = np.arange(600) // 6
DATA = mixed(600)


@pytest.mark.parametrize("convert", [lambda frame: frame, as_polars, pa.Table.from_pandas])
@pytest.mark.parametrize("dtype", ["Int64", "UInt64"])
def test_a_null_merges_no_long_labels(convert, dtype):
    data = DATA.assign(id=pd.array(UNITS + 10**17, dtype))
    data.loc[5, "id"] = pd.NA
    found = sample("y ~ x | id", convert(data), clusters="id")
    assert (found.n, found.n_clusters) == (599, 100)
    assert found.x.factors[0].size == 100


@pytest.mark.parametrize(("first", "dtype"), [(10**17, "float64"), (10**8, "float32")])
@pytest.mark.parametrize(
    ("formula", "clusters"), [("y ~ x | id", None), ("y ~ x + C(id)", None), ("y ~ x", "id")]
)
def test_labels_that_floats_have_merged_are_refused(first, dtype, formula, clusters):
    data = DATA.assign(id=(UNITS + first).astype(dtype))
    with pytest.raises(jt.InputError, match=f"id holds labels as {dtype}.*merged"):
        sample(formula, data, clusters=clusters)


def test_new_rows_with_merged_labels_are_refused():
    data = mixed(2000).assign(g=np.arange(2000) % 3 * 10 + 10**17)
    fit = jt.fit_formula("y ~ s(x) + w + C(g)", data)
    with pytest.raises(jt.InputError, match="g holds labels as float64"):
        fit.predict(data.astype({"g": float}))


def test_large_floats_that_lie_far_apart_are_labels():
    data = DATA.assign(id=1e17 * (1 + UNITS))
    assert sample("y ~ x | id", data).x.factors[0].size == 100


@pytest.mark.parametrize("forms", [["{:05d}"], ["{}", "0{}"], ["{}.1", "{}.10"], ["{}", "2A{}"]])
def test_text_of_digits_after_the_bar_is_a_label(forms):
    labels = [forms[unit % len(forms)].format(unit // len(forms)) for unit in UNITS]
    found = sample("y ~ x | id", DATA.assign(id=labels))
    assert found.x.factors[0].size == 100


def test_the_levels_of_an_index_are_columns_only_when_named():
    indexed = DATA.assign(id=UNITS, year=np.arange(600) % 6).set_index(["id", "year"])
    found = sample("y ~ x | id + year", indexed, clusters="id")
    assert sorted(way.size for way in found.x.factors) == [6, 100]
    assert found.n_clusters == 100
    assert sample("y ~ .", indexed).terms.columns == sample("y ~ .", DATA).terms.columns


def test_an_indexed_frame_gives_the_results_of_a_flat_one():
    flat = mixed(2000).assign(id=np.arange(2000) // 4)
    indexed = flat.set_index(["g", "id"])
    expected, fit = (jt.fit_formula("y ~ s(x) + w + g", d, clusters="id") for d in (flat, indexed))
    np.testing.assert_array_equal(fit.predict(indexed), expected.predict(flat))
    pd.testing.assert_frame_equal(fit.average(by="g"), expected.average(by="g"))
    X = indexed[["x", "w"]]
    found, _ = array_sample(X, indexed.y, None, "id", Options.parse({}))
    assert (found.terms.columns, found.n_clusters) == (["x", "w"], 500)


def fitted_to(labels):
    data = mixed(2000)
    data["g"] = data.g.map(dict(zip("abc", labels, strict=True)))
    return jt.fit_formula("y ~ s(x) + w + C(g)", data), data[:1]


@pytest.mark.parametrize(
    ("labels", "given"),
    [
        (["01", "02", "03"], 1),
        (["1", "2", "3"], "1.0"),
        (["0,5", "1", "2"], "0.5"),
        (["TRUE", "FALSE", "other"], True),
        (["2020-01-01", "2020-01-02", "2020-01-03"], pd.Timestamp("2020-01-01")),
    ],
)
def test_a_label_is_known_as_another_program_has_read_or_written_it(labels, given):
    fit, row = fitted_to(labels)
    assert fit.predict(row.assign(g=given)) == fit.predict(row.assign(g=labels[0]))


def test_new_text_is_not_taken_for_a_label_that_is_the_same_number():
    fit, row = fitted_to(["1.10", "1.2", "1.3"])
    with pytest.raises(jt.InputError, match=r"'1.1', which the fit never saw. It saw '1.10'"):
        fit.predict(row.assign(g="1.1"))


def test_a_label_that_may_have_lost_its_spelling_in_the_fit_matches_with_a_warning():
    fit, row = fitted_to(["7", "8", "2A7"])
    with pytest.warns(jt.FitWarning, match="'007', which the fit never saw. It was taken for '7'"):
        found = fit.predict(row.assign(g="007"))
    assert found == fit.predict(row.assign(g="7"))
