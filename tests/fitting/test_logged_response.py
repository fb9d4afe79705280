"""A ratio or a per cent is of y, whether or not the formula takes its logarithm."""

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    size = np.exp(rng.normal(1, 1, 2000))
    union = rng.integers(0, 2, 2000)
    y = np.exp(6 + 0.4 * np.log(size) + 0.25 * union + 0.3 * rng.normal(size=2000))
    return pd.DataFrame({"y": y, "size": size, "union": union})


def relative_effects(response, theta, data, method):
    fit = jt.fit_formula(f"{response} ~ log(size) + union", data, grid=[theta])
    ratios = fit.contrast("union", 0, 1, ["mean", 0.5], ratio=True, method=method)
    elasticities = fit.marginal_effects(kind="elasticity", intervals=True, method=method)
    return pd.concat([ratios, elasticities])


@pytest.mark.parametrize("method", ["corrected", "model"])
@pytest.mark.parametrize("response", ["log(y)", "I(log10(y))", "log2(y)", "log1p(y)", "asinh(y)"])
def test_the_same_model_written_twice_gives_the_same_effects(data, response, method):
    expected = relative_effects("y", 0, data, method)
    found = relative_effects(response, 1, data, method)
    assert list(found.index) == ["mean", 0.5, "size", "union"]
    # log(1 + y) is not quite log y, which leaves a few hundredths of an error.
    assert (abs(found.estimate - expected.estimate) < 0.1 * expected.se).all()
    np.testing.assert_allclose(found.se, expected.se, 0.05)


def test_a_rescaled_logarithm_has_differences_but_no_ratios(data):
    fit = jt.fit_formula("I(100 * log(y)) ~ log(size) + union", data, grid=[1])
    difference = fit.contrast("union", 0, 1).iloc[0]
    assert difference.lower < 25 < difference.upper
    with pytest.raises(jt.InputError, match="on a log scale"):
        fit.contrast("union", 0, 1, ratio=True)
    with pytest.raises(jt.InputError, match="on a log scale"):
        fit.marginal_effects(kind="percent")
