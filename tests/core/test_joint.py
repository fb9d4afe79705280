"""The joint likelihood against its formula, and its derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate, stats

import jaxtrans as jt
from jaxtrans._core.estimation.joint_problem import JointProblem
from jaxtrans._core.joint import expansion, mixture
from jaxtrans._core.joint.state import likelihood_at
from jaxtrans._core.transforms.spline import PIECES
from jaxtrans._jax.linalg import solve_definite
from jaxtrans._runtime.runner import to_host
from tests.designs import central, jit


def literal_density(weights):
    """The mixture as SciPy's B-spline in asinh(e/1.5)."""
    step = np.arcsinh(mixture.REACH / 1.5) / ((mixture.SPLINES + 3) / 2)
    knots = (np.arange(-3, mixture.SPLINES + 7) - (mixture.SPLINES + 3) / 2) * step
    spline = interpolate.BSpline(knots, np.pad(weights, 3) / step, 3, extrapolate=False)
    return lambda e: np.nan_to_num(spline(np.arcsinh(e / 1.5))) / np.hypot(1.5, e)


def test_the_mixture_is_a_spline_density_with_its_own_integral():
    logs = np.random.default_rng(0).normal(size=mixture.SPLINES + 1)
    errors = np.array([-40, -24.9, -3, -0.2, 0, 0.7, 5, 24.9, 40.0])

    def both(logs, errors):
        table = mixture.table_of(logs, with_totals=True)
        return [mixture.read(f(errors), table) for f in (mixture.density, mixture.cumulative)]

    density, cumulative = jit(both)(logs, errors)
    literal = literal_density(np.exp(logs[1:]))
    fine = 1.5 * np.sinh(np.linspace(-4, 4, 400_001))
    below = integrate.cumulative_trapezoid(literal(fine), fine, initial=0)
    np.testing.assert_allclose(density, literal(errors), atol=1e-12)
    np.testing.assert_allclose(cumulative, np.interp(errors, fine, below), atol=1e-6)


def test_the_loss_is_the_likelihood_of_each_rows_interval(censored_fit):
    record = censored_fit._record
    engine, sample, rows = record.engine, record.rows.sample, record.rows
    joint, theta = engine.problem.joint, censored_fit.theta
    p, gross_law = to_host((joint.model.split(joint.here.x), joint.gross_law))
    unit, weights = float(record.predictor.anchor.unit), sample.weights / sample.weights.sum()
    log_scale = (
        np.log(rows.spread)
        - record.predictor.scale.coefficients[record.predictor.scale.shape.starts[-1]]
    )
    density = literal_density(np.exp(p.logs[1:]))
    fine = 1.5 * np.sinh(np.linspace(-4, 4, 400_001))
    below = integrate.cumulative_trapezoid(density(fine), fine, initial=0)
    cauchy, factor = (
        stats.cauchy(gross_law.centres, gross_law.widths),
        p.precision / np.exp(log_scale),
    )

    def gross(function, y):
        return np.exp(p.logs[0]) * function(np.log(y / unit)[:, None]) @ gross_law.shares

    def error(y):
        return (((y / unit) ** theta - 1) / theta - rows.fitted) * factor

    low, high = sample.bounds
    exact = density(error(low)) * factor * (low / unit) ** theta / low
    exact += gross(cauchy.pdf, low) / low
    between = np.interp(error(high), fine, below) - np.interp(error(low), fine, below)
    between += gross(cauchy.cdf, high) - gross(cauchy.cdf, low)
    expected = -weights @ np.log(np.where(low == high, exact, between))
    expected += float(joint.model.optimism) * weights @ log_scale**2
    assert 0 < np.mean(low == high) < 1
    found = engine.run(likelihood_at, joint.model, joint.here.x) - joint.model.penalty(joint.here.x)
    assert float(found) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["censored_fit", "scaled_fit", "spline_fit"])
def test_the_gradient_and_the_hessian_match_finite_differences(name, request):
    engine = request.getfixturevalue(name)._record.engine
    model, rng = engine.problem.joint.model, np.random.default_rng(0)
    best = np.asarray(engine.problem.joint.here.x)
    x = best + 0.01 * rng.normal(size=len(best))

    def at(x):
        return to_host(engine.run(expansion.quadratic, model, x))

    found = at(x)
    assert abs(at(best).gradient[model.places[0].stop :]).max() < 1e-7
    for place in filter(lambda place: place.stop > place.start, model.places):
        step = np.zeros(len(x))
        step[place] = rng.normal(size=place.stop - place.start)
        slope = central(lambda t, step=step: at(x + t * step).value, 0, 1e-6)
        bend = central(lambda t, step=step: at(x + t * step).gradient, 0, 1e-6)
        assert found.gradient @ step == pytest.approx(slope, rel=1e-5, abs=1e-8)
        np.testing.assert_allclose(found.hessian @ step, bend, atol=1e-5 * abs(bend).max())


def reweighted(fit, factors):
    engine = fit._record.engine
    problem = engine.run(JointProblem.reweighted, engine.problem, engine.place(factors))
    return problem, engine.solve(problem)


@pytest.mark.parametrize("name", ["censored_fit", "scaled_fit", "spline_fit"])
def test_the_influence_is_the_derivative_in_the_weights(name, request):
    fit = request.getfixturevalue(name)
    along = np.random.default_rng(0).normal(size=fit.n)
    change = central(lambda t: reweighted(fit, 1 + t * along)[1].theta, 0, 1e-3)
    np.testing.assert_allclose(along @ fit.influence, change, atol=2e-3 * abs(change).max())


@pytest.mark.parametrize("name", ["censored_fit", "scaled_fit"])
@pytest.mark.thorough
def test_the_coefficients_errors_are_those_of_their_derivatives_in_the_weights(name, request):
    """A cluster's score is the derivative in its weight, which makes a literal sandwich."""
    fit = request.getfixturevalue(name)
    record, engine = fit._record, fit._record.engine
    clusters = record.rows.sample.clusters

    def slopes(factors):
        model, x = engine.problem.joint.model, reweighted(fit, factors)[1].known.x
        p = model.split(np.asarray(x))
        return np.array(
            [p.mean[engine.shape.size - 1] / p.precision[0], p.scale[engine.scale_shape.size - 1]]
        )

    moves = [central(lambda t, k=k: slopes(1 + t * (clusters == k)), 0, 1e-2) for k in range(12)]
    units = [fit.reference / record.predictor.grids.linear_scale[-1]]
    units.append(1 / record.predictor.scale.grids.linear_scale[-1])
    factor = fit.n / (fit.n - record.estimate.freedom) * (12 / 11) ** 0.5
    found = [fit.coefficients["se"]["w"], fit.scale_coefficients["se"]["w"]]
    np.testing.assert_allclose(found, np.linalg.norm(moves, axis=0) * units * factor, rtol=0.02)


def test_a_definite_system_is_solved_and_any_other_gives_nan():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(70, 70)), rng.normal(size=(70, 2))
    matrix, solve = root @ root.T + np.eye(70), jit(solve_definite)
    np.testing.assert_allclose(solve(matrix, right), np.linalg.solve(matrix, right), atol=1e-10)
    assert jnp.isnan(solve(matrix - 1.5 * np.eye(70), right)).any()


def test_a_spline_rises_has_its_inverse_and_its_slope_and_contains_box_cox(spline_fit):
    spline, y = spline_fit.transform, np.geomspace(1e-3, 1e5, 200)
    theta = np.random.default_rng(0).normal(size=PIECES)

    def parts(theta):
        z = spline(theta, y)
        slope = jax.jvp(lambda y: spline(theta, y), (y,), (np.ones_like(y),))[1]
        return z, spline.inverse(theta, z), jnp.exp(spline.log_jacobian(theta, y)) / slope

    z, back, ratio = jit(parts)(theta)
    assert (np.diff(z) > 0).all()
    np.testing.assert_allclose(back, y, rtol=1e-8)
    np.testing.assert_allclose(ratio, 1, rtol=1e-9)
    seen = np.sort(spline_fit._record.rows.sample.y)
    root = jit(spline)(np.full(PIECES, 0.5), seen)
    assert np.corrcoef(root, np.sqrt(seen))[0, 1] == pytest.approx(1, abs=1e-12)
    with pytest.raises(jt.InputError, match="no knots"):
        jt.Transform.named("spline")(theta, y)
