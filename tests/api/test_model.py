"""`jt.Model`, from a fit and from `jt.estimate_model`."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests import designs
from tests.designs import ROOT, central, close, jit, mixed, model_1

KEY = jax.random.key(0)
X, Y = model_1(500)
PLAIN = "y ~ s(x) + w + g"
KINDS = {
    "plain": (PLAIN, mixed, {}),
    "scale": (PLAIN, designs.unequal, {"scale": "s(x) + w"}),
    "cap": (PLAIN, mixed, {"censoring": jt.Censoring(top=45)}),
    "zeros": (PLAIN, designs.with_zeros, {"zeros": "w + d"}),
    "groups": (designs.GROUPED, designs.grouped, {}),
    "surface": ("y ~ s(x, w) + g", mixed, {}),
    "structure": ("y ~ s(x) + s(w)", mixed, {"structure": "multiplicative"}),
    "interactions": (designs.INTERACTING, designs.interacting, {"interactions": True}),
    "panel": ("y ~ s(x) + w + g | worker + firm", designs.workers, {}),
}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.FitWarning)
        yield


def fitted(kind):
    formula, rows, options = KINDS[kind]
    data = rows(2000)
    if kind == "cap":
        data["y"] = data.y.clip(upper=45)
    return jt.fit_formula(formula, data, **options), data


def pure_options(kind):
    """The terms of a scale or of a logit are in what `encode` gives."""
    options = KINDS[kind][2]
    return options | {name: True for name in ("scale", "zeros") if name in options}


@jit
def results(model, x, y):
    return {
        "theta": model.theta,
        "coefficients": model.coefficients,
        "regression": model.regression(x),
        "mean": model.mean(x),
        "quantiles": model.quantile(x, [0.4, 0.9]),
        "cdf": model.cdf(x, y),
        "density": jnp.exp(model.log_prob(x, y)),
    }


def assert_predicts_as(model, fit, new, y, rtol=1e-5):
    expected = {
        "theta": fit.theta,
        "coefficients": fit.coefficients["transformed"],
        "regression": fit.predict(new, "transformed"),
        "mean": fit.predict(new),
        "quantiles": fit.predict_quantile(new, [0.4, 0.9]),
        "cdf": fit.cdf(new, y),
        "density": fit.density(new, y),
    }
    for name, values in results(model, fit.encode(new), y).items():
        np.testing.assert_allclose(values, expected[name], rtol, 1e-7, err_msg=name)


@pytest.mark.card
def test_a_fits_model_predicts_as_the_fit_does(mixed_fit):
    new = mixed(300, seed=1)
    assert_predicts_as(mixed_fit.model, mixed_fit, new, new.y.to_numpy())


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_is_the_same_from_a_fit_and_from_arrays(kind):
    fit, data = fitted(kind)
    new = data.head(300)
    assert_predicts_as(fit.model, fit, new, new.y.to_numpy())
    assert jax.eval_shape(fit.model.mean, fit.encode(data[:0])).shape == (0,)
    model = jt.estimate_model(fit.encode(), data.y, **pure_options(kind))
    assert_predicts_as(model, fit, new, new.y.to_numpy(), 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("version", ["1", "3", "3_spline", "6", "7", "8"])
def test_a_released_file_gives_a_model(version):
    fit = jt.load(ROOT / "tests" / "data" / f"version{version}.jxt")
    model = pickle.loads(pickle.dumps(fit.model))
    np.testing.assert_allclose(model.coefficients, fit.coefficients["transformed"], 1e-10)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))


def test_a_model_saved_without_its_rows_encodes_and_predicts(mixed_fit, tmp_path):
    mixed_fit.save(tmp_path / "fit.jxt")
    loaded = jt.load(tmp_path / "fit.jxt")
    new = mixed(300, seed=1)
    assert_predicts_as(loaded.model, loaded, new, new.y.to_numpy())


def test_a_model_holds_no_rows_and_only_floats(mixed_fit):
    leaves = jax.tree.leaves(mixed_fit.model)
    assert max(leaf.size for leaf in leaves) <= 512
    assert {leaf.dtype for leaf in leaves} == {np.dtype(float)}


def test_a_row_without_a_prediction_is_nan_and_leaves_the_others_derivatives_finite(mixed_fit):
    new = pd.DataFrame({"x": [0.1, np.nan, 0.2], "w": [0.0, 1.0, 1.0], "g": ["a", "b", None]})
    with pytest.warns(jt.FitWarning, match="missing"):
        x = mixed_fit.encode(new)

    def first_mean(model, smooth):
        means = model.mean(dataclasses.replace(x, smooth=smooth))
        return means[0], means

    slopes, means = jit(jax.grad(first_mean, (0, 1), has_aux=True))(mixed_fit.model, x.smooth)
    assert np.isnan(means).tolist() == [False, True, True]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    expected = central(lambda v: mixed_fit.predict({"x": v, "w": 0, "g": "a"})[0], 0.1, 1e-6)
    np.testing.assert_allclose(slopes[1][:, 0], [expected, 0, 0], 1e-6)


def test_every_rows_slope_is_that_on_one_side_at_the_ends_and_on_a_node_too():
    data = mixed(2000).assign(x=lambda rows: (rows.x * 20).round())
    fit = jt.fit_formula(PLAIN, data, bandwidth=4)  # each value of x is a node
    x = fit.encode()

    def total(smooth, linear):
        return fit.model.mean(dataclasses.replace(x, smooth=smooth, linear=linear)).sum()

    slopes = jit(jax.grad(total, (0, 1)))(x.smooth, x.linear)
    for name, own in zip("xw", slopes, strict=True):
        moved = [fit.predict(data.assign(**{name: data[name] + h})) for h in (-1e-6, 0, 1e-6)]
        sides = np.diff(moved, axis=0) / 1e-6
        assert np.isclose(own[:, 0], sides, 1e-4, 1e-6).any(0).all()


def test_draws_follow_the_distribution_function(zeros_fit):
    model = zeros_fit.model
    x = zeros_fit.encode(designs.with_zeros(5000, seed=1))

    @jit
    def draws(key):
        y = model.sample(key, x)
        return y, model.cdf(x, y), model.cdf(x, 0.0)

    y, shares, chance = map(np.asarray, draws(KEY))
    assert np.mean(y == 0) == pytest.approx(chance.mean(), abs=0.02)
    within = ((shares - chance) / (1 - chance))[y > 0]
    np.testing.assert_allclose(np.quantile(within, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.025)


@pytest.mark.parametrize(
    ("use", "reason"),
    [
        (lambda model, x: model.mean(x.smooth), "0 linear columns, and the model was fitted to 1"),
        (lambda model, x: model.mean(0.5), "single number"),
        (lambda model, x: model.quantile(x, 1.5), "between 0 and 1"),
        (lambda model, x: model.cdf(x, [1.0, 2.0]), "y has 2"),
        (lambda model, x: model.sample(0, x), "key"),
        (lambda model, x: model.mean(dataclasses.replace(x, scale=None)), "scale= has covariates"),
    ],
)
def test_a_model_refuses_what_it_cannot_read(scaled_fit, use, reason):
    with pytest.raises(jt.InputError, match=reason):
        use(scaled_fit.model, scaled_fit.encode(mixed(5)))


@pytest.mark.parametrize(
    ("x", "y", "options", "reason"),
    [
        (X, Y, {"zeros": True}, "y has no zeros"),
        (X, np.r_[-1, 0, Y[2:]], {"zeros": True}, "negative value"),
        (X, np.r_[0, Y[1:]], {"zeros": "x"}, "no names for a formula"),
        (
            jt.Covariates(X, absorbed=np.arange(500) // 4),
            np.r_[0, Y[1:]],
            {"zeros": True},
            "logit with an effect for each",
        ),
        (X, Y, {"smoother": jt.Smoother(designs.least_squares)}, "needs terms to predict from"),
    ],
)
def test_estimate_model_refuses_with_a_reason(x, y, options, reason):
    with pytest.raises(jt.InputError, match=reason):
        jt.estimate_model(x, y, **options)


def test_a_frame_whose_columns_are_in_another_order_is_refused():
    frame = pd.DataFrame(X, columns=["a", "b"])
    model = jax.eval_shape(lambda: jt.estimate_model(jt.Covariates(linear=frame), Y, grid=[0]))
    with pytest.raises(jt.InputError, match="another order than the model's, which is a, b"):
        model.mean(jt.Covariates(linear=frame[["b", "a"]]))


def test_traced_labels_need_their_number_of_levels():
    with pytest.raises(jt.InputError, match="give Covariates their absorbed_levels"):
        jax.eval_shape(lambda g: jt.estimate_model(jt.Covariates(X, absorbed=g), Y), np.arange(500))


@pytest.mark.card
def test_with_theta_fixed_and_only_lines_it_is_least_squares_on_the_logarithm():
    rng = np.random.default_rng(0)
    codes = np.r_[3, rng.integers(0, 3, 499)]  # level 3 has one row, and level 4 has none
    weights = rng.uniform(size=500)
    linear = np.column_stack([X, codes == 1, 2 * X[:, 1]])
    x = jt.Covariates(linear=linear, categorical=codes, levels=(5,))
    model = jt.estimate_model(x, Y, weights=weights, criterion="gaussian", grid=[0])
    columns = np.column_stack([np.eye(4)[codes], X])
    root = np.sqrt(weights)
    literal = np.linalg.lstsq(columns * root[:, None], np.log(Y) * root)[0]
    levels = literal[1:4] - literal[0]
    # The dummy repeats level 1, and the last column repeats the second.
    expected = [np.nan, *levels[1:], np.nan, literal[4], np.nan, np.nan, np.nan]
    np.testing.assert_allclose(model.coefficients, expected, 1e-6)
    # Only a slight ridge separates repeated columns, which leaves five digits.
    np.testing.assert_allclose(model.regression(x), columns @ literal, atol=1e-4)
    assert np.isnan(model.regression(dataclasses.replace(x, categorical=codes * 0 + 4))).all()


@pytest.mark.thorough
def test_absorbed_labels_are_matched_by_value_and_an_unseen_one_is_nan():
    data = designs.workers()
    labels = 10**12 - 7 * data.worker.to_numpy()
    model = jt.estimate_model(jt.Covariates(data.x, data.w, absorbed=labels), data.y)
    fit = jt.fit_formula("y ~ s(x) + w | worker", data)
    new = data.iloc[[1999, 5, 800]]
    x = jt.Covariates(new.x.to_numpy(), new.w.to_numpy(), absorbed=labels[new.index] + [0, 0, 1])
    expected = np.r_[fit.predict(new)[:2], np.nan]
    np.testing.assert_allclose(model.mean(x), expected, 1e-6)
    np.testing.assert_allclose(jit(jt.Model.mean)(model, x), expected, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["plain", "scale", "zeros", "panel"])
def test_derivatives_through_the_fit_match_finite_differences(kind):
    fit, data = fitted(kind)
    x = fit.encode()
    new = fit.encode(data.head(20))
    y = data.y.to_numpy()
    rng = np.random.default_rng(1)
    moves = rng.normal(size=(3, 2000))

    def summary(step):
        moved = dataclasses.replace(x, linear=x.linear + step[0] * moves[0, :, None])
        responses = y * jnp.exp(0.1 * step[1] * moves[1])
        weights = jnp.exp(step[2] * moves[2])
        model = jt.estimate_model(moved, responses, weights=weights, **pure_options(kind))
        held_out = model.log_prob(new, y[:20]).mean()
        return held_out + (model.mean(new) + model.quantile(new, 0.8)).mean() / 30

    both = jit(jax.value_and_grad(summary))
    start = jnp.full(3, 0.01)  # away from the ties that equal weights would make
    expected = [central(lambda h, e=e: both(start + h * e)[0], 0.0, 1e-6) for e in np.eye(3)]
    np.testing.assert_allclose(both(start)[1], expected, 2e-3, 1e-5)


@pytest.mark.thorough
def test_vmap_gives_a_model_for_each_sample_and_bad_data_give_nan():
    ys = np.stack([Y, Y**0.8, np.r_[np.nan, Y[1:]]])

    @jit
    def medians(ys):
        models = jax.vmap(lambda y: jt.estimate_model(X, y))(ys)
        return models.theta, jax.vmap(lambda model: model.quantile(X[:4], 0.5))(models)

    thetas, values = medians(ys)
    assert np.isnan(thetas).tolist() == [False, False, True]
    for y, own in zip(ys[:2], values, strict=False):
        np.testing.assert_allclose(own, jt.fit(X, y).predict(X[:4], "median"), 1e-5)
    assert np.isnan(values[2]).all()


@pytest.mark.card
@pytest.mark.thorough
def test_single_precision_is_within_a_small_share_of_an_error():
    fit, data = fitted("zeros")
    x = fit.encode()
    with jax.enable_x64(False):
        model = jt.estimate_model(x, data.y, zeros=True)
        means = model.mean(x)
        assert means.dtype == model.log_prob(x, data.y).dtype == np.float32
        assert model.theta == close(fit.theta, abs=fit.se / 20)
        np.testing.assert_allclose(means, fit.predict(), atol=data.y.sem() / 20)
        np.testing.assert_allclose(fit.model.mean(x), fit.predict(), 1e-4)
