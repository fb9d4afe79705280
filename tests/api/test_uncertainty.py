"""The pure influence, standard error and bootstrap."""

import functools

import jax
import numpy as np
import pytest

import jaxtrans as jt
from tests.designs import close, gaussian, jit, least_squares, mixed, model_1

KEY = jax.random.key(0)
PLAIN = {"criterion": jt.Criterion(gaussian), "smoother": jt.Smoother(least_squares)}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.thorough
def test_they_equal_the_fits_with_weights_clusters_absent_rows_and_a_lone_level():
    data = mixed(500).assign(weight=np.arange(500) % 7, cluster=(499 - np.arange(500)) // 9 * 3)
    data.loc[data.cluster == 30, "weight"], data.loc[1, "g"] = 0, "lone"
    with pytest.warns(jt.FitWarning, match=r"no standard error for g\[lone\]"):
        fit = jt.fit_formula("y ~ s(x) + w + g", data, weights="weight", clusters="cluster")
    x = jt.Covariates(data.x, data.w, np.unique(data.g, return_inverse=True)[1], levels=(4,))

    @jit
    def everything(y, clusters):
        given = {"weights": data.weight, "clusters": clusters}
        return jt.standard_error(x, y, **given), jt.bootstrap(KEY, x, y, 3, **given)

    se, thetas = everything(data.y.to_numpy(), data.cluster.to_numpy())
    assert se == close(fit.se, rel=1e-6)
    np.testing.assert_allclose(thetas, fit.bootstrap(3, KEY).thetas, atol=1e-6)


def test_influence_and_the_other_methods_equal_the_fits():
    data, options = mixed(500), {"criterion": "gaussian"}
    fit, x = jt.fit_formula("y ~ x + w", data, **options), jt.Covariates(linear=data[["x", "w"]])
    np.testing.assert_allclose(jt.influence(x, data.y, **options), fit.influence, atol=1e-9)
    for method in ("multiplier", "residual"):
        expected = fit.bootstrap(5, KEY, method=method).thetas
        np.testing.assert_allclose(jt.bootstrap(KEY, x, data.y, 5, method, **options), expected)


def test_a_multiplier_resample_gives_each_clusters_influence_a_sign():
    cluster = np.arange(500) % 3
    with pytest.warns(jt.FitWarning, match="3 clusters"):
        fit = jt.fit(*model_1(500), clusters=cluster)
    totals = np.bincount(cluster, fit.influence)
    totals *= fit.se / np.linalg.norm(totals)
    signs = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
    drawn = fit.bootstrap(400, 0, method="multiplier").thetas
    gaps = abs(drawn[:, None] - fit.theta - signs @ totals)
    assert gaps.min(1).max() < 1e-12
    assert (gaps < 1e-12).any(0).all()


def test_multiplier_resamples_have_the_standard_error_as_their_spread(plain_fit):
    boot = plain_fit.bootstrap(9999, 0, method="multiplier")
    assert boot.se == pytest.approx(plain_fit.se, rel=0.03)  # four simulation errors
    np.testing.assert_allclose(boot.confint(method="percentile"), plain_fit.confint(), atol=0.015)


@pytest.mark.thorough
def test_nested_vmaps_over_keys_and_data_sets_are_loops_and_keep_to_the_memory():
    budget, samples = 2**22, [model_1(500, seed) for seed in range(40)]
    X, y = map(np.stack, zip(*samples, strict=True))
    one = functools.partial(jt.bootstrap, n_resamples=50, batching="gpu", memory=budget, **PLAIN)
    keys = jax.random.split(KEY, 3)
    program = (
        jit(jax.vmap(jax.vmap(one, (0, None, None)), (None, 0, 0))).lower(keys, X, y).compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < budget
    found = program(keys, X, y)
    assert found.shape == (40, 3, 50)
    for sample, key in [(0, 0), (39, 1)]:
        np.testing.assert_allclose(found[sample, key], one(keys[key], *samples[sample]), atol=1e-7)


@pytest.mark.thorough
def test_the_standard_error_maps_over_data_sets_has_a_gradient_and_is_nan_for_bad_data():
    X, y = model_1(200)
    along, bad = y * np.random.default_rng(0).normal(size=200), np.r_[-1, y[1:]]
    both = jit(jax.vmap(jax.value_and_grad(lambda y: jt.standard_error(X, y, **PLAIN))))
    values, gradients = both(np.stack([y, y + 1e-5 * along, y - 1e-5 * along, bad]))
    assert gradients[0] @ along == close((values[1] - values[2]) / 2e-5, rel=1e-4)
    assert np.isnan(values[3])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 9), {}, "jax.random.key"),
        ((KEY, 0), {}, "n_resamples"),
        ((KEY, 9, "wild"), {}, "multiplier"),
        ((KEY, 9, "residual"), {"clusters": np.arange(200) % 9}, "breaks up clusters"),
        ((KEY, 9), {"clusters": ["a"] * 200}, "one value"),
        ((KEY, 9), {"clusters": [None, "b"] + ["a"] * 198}, "missing"),
    ],
)
def test_bad_requests_are_refused(arguments, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.bootstrap(arguments[0], *model_1(200), *arguments[1:], **options)
