import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

pytest.importorskip("sklearn")

from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxtrans as jt
from jaxtrans.sklearn import TransformationRegressor
from tests.designs import mixed, model_1
from tests.optional import as_polars, polars

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")

INAPPLICABLE = {
    "check_sample_weight_equivalence_on_dense_data": (
        "The weights are sampling weights, not counts: repeating rows changes n and so the "
        "bandwidths. The check also has more columns than rows."
    ),
}


@parametrize_with_checks([TransformationRegressor()], expected_failed_checks=lambda _: INAPPLICABLE)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_works_in_pipelines_and_searches(plain_fit):
    X, y = model_1(500)
    pipeline = make_pipeline(StandardScaler(), TransformationRegressor())
    np.testing.assert_allclose(pipeline.fit(X, y).predict(X), plain_fit.predict(X), 1e-6)
    assert cross_val_score(pipeline, X, y, cv=5).mean() == pytest.approx(0.48, abs=0.1)
    grid = {"transform": ["boxcox"], "criterion": ["pl", "md"]}
    search = GridSearchCV(TransformationRegressor(), grid, cv=5).fit(X, y)
    assert search.best_estimator_.get_params()["transform"] == "boxcox"
    assert search.best_estimator_.theta_ == pytest.approx(0.5, abs=0.3)


@pytest.mark.parametrize("convert", [lambda X: X, lambda X: X.to_numpy(), as_polars])
def test_text_columns_and_any_names_are_taken_as_by_fit(convert):
    data = mixed(500)
    X = data[["x", "w", "g"]].set_axis(["उम्र", "a`b", "y"], axis=1)
    model, fit = TransformationRegressor().fit(convert(X), data.y), jt.fit(X, data.y.to_numpy())
    assert model.theta_ == fit.theta
    np.testing.assert_allclose(model.predict(convert(X)), fit.predict(X))


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X,
        lambda X: as_polars(X.astype({"g": str})).cast({"g": polars().Categorical}),
        pa.Table.from_pandas,
        lambda X: pa.Table.from_pandas(X).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_a_category_of_integers_is_categorical(convert):
    data = mixed(500)
    X = data[["x", "w"]].assign(g=pd.Categorical(data.g.map({"a": 1, "b": 2, "c": 3})))
    model, fit = TransformationRegressor().fit(convert(X), data.y), jt.fit(X, data.y)
    assert list(model.fit_.coefficients.index) == ["g[2]", "g[3]"]
    np.testing.assert_allclose(model.predict(convert(X)), fit.predict(X))


def test_a_boolean_is_categorical_and_may_come_back_as_0_and_1():
    data = mixed(500)
    X = data[["x", "w"]].assign(g=data.g == "a")
    model = TransformationRegressor().fit(X, data.y)
    assert list(model.fit_.coefficients.index) == ["g[True]"]
    np.testing.assert_array_equal(model.predict(X.astype(float)), model.predict(X))


def test_dates_alone_do_not_depend_on_their_unit():
    X, y = model_1(500)
    dates = pd.DataFrame((1e7 * X).astype(int).astype("datetime64[s]"), columns=["a", "b"])
    model = TransformationRegressor().fit(dates, y)
    np.testing.assert_allclose(model.predict(dates.astype("datetime64[ns]")), model.predict(dates))
