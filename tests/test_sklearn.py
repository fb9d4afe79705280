import numpy as np
import polars as pol
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxtrans as jt
from jaxtrans.sklearn import TransformationRegressor
from tests.designs import mixed, model_1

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


@pytest.mark.parametrize("convert", [lambda X: X, lambda X: X.to_numpy(), pol.from_pandas])
def test_text_columns_and_any_names_are_taken_as_by_fit(convert):
    data = mixed(500)
    X = data[["x", "w", "g"]].set_axis(["उम्र", "a`b", "y"], axis=1)
    model, fit = TransformationRegressor().fit(convert(X), data.y), jt.fit(X, data.y.to_numpy())
    assert model.theta_ == fit.theta
    np.testing.assert_allclose(model.predict(convert(X)), fit.predict(X))
