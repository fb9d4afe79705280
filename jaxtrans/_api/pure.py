"""The pure functions: arrays in, arrays out, under the caller's jit, vmap and grad.

Values that are at hand are checked. Under a trace they are not, and bad data gives a loss of +∞
and an estimate of NaN, whose derivatives are NaN too.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._api.calls import Call, call_of, run
from jaxtrans._api.model import Model
from jaxtrans._api.model_calls import model_call_of
from jaxtrans._api.model_program import guarded_model
from jaxtrans._core.criteria.rule import Assumes
from jaxtrans._core.estimation import preparation
from jaxtrans._core.inference.score import Score, score_pieces
from jaxtrans._errors import InputError, count
from jaxtrans._jax.guards import without_derivative
from jaxtrans._jax.tracing import core_settings
from jaxtrans._jax.trees import is_traced
from jaxtrans._runtime.options import theta_rows

_STEPS = (
    'This criterion is a step function of the residuals, as MD(measure="empirical") is, or cannot '
    "be differentiated in forward mode, so the loss has no useful derivative. Use a smooth one, "
    'such as criterion="md".'
)


@core_settings()
def loss(theta: Any, X: Any, y: Any, *, weights: Any = None, **options: Any) -> Array:
    """The criterion at θ, to be minimised. For PL it is minus the mean log-likelihood.

    Like the other pure functions, it computes in the dtype of its inputs, which is float32 unless
    JAX's 64-bit mode is on. Values that are at hand are checked. Under a trace they cannot be, and
    bad data gives a loss of +∞.

    Args:
        theta: a number, or a vector for a family with several parameters.
        X: (n, d) with one smooth term per column, a `Covariates`, or None for no covariates.
        y: (n,) responses.
        weights: (n,) sampling weights.
        **options: those of `fit`, such as `transform`, `criterion`, `smoother` and `censoring`.
            Here `scale` and `interactions` are True, an array of smooth terms or a `Covariates`,
            and `smoother` may be your own `Smoother`.

    Returns:
        A scalar, which is differentiable in θ, the data and every continuous option.

    Examples:
        >>> bool(jt.loss(0.0, X, y) < jt.loss(1.0, X, y))
        True
    """
    call = call_of(X, y, weights, options)
    function = _loss if call.plan.model.rule.is_smooth else _stepped_loss
    return run(function, call, _one_theta(theta, call))


@core_settings()
def profile(thetas: Any, X: Any, y: Any, *, weights: Any = None, **options: Any) -> Array:
    """The `loss` at each of several θ, with the work that does not depend on θ done once.

    Args:
        thetas: (points,), or (points, parameters).
        X: the covariates, as for `loss`.
        y: (n,) responses.
        weights: (n,) sampling weights.
        **options: as for `loss`.

    Returns:
        The (points,) losses, with +∞ where Λ_θ overflows or does not increase.

    Examples:
        >>> int(jt.profile(jnp.array([-1.0, 0.0, 1.0]), X, y).argmin())
        1
    """
    call = call_of(X, y, weights, options)
    rows = theta_rows("thetas", thetas, call.plan.model.family)
    function = _profile if call.plan.model.rule.is_smooth else _stepped_profile
    return run(function, call, jnp.asarray(rows, call.data.y.dtype))


@core_settings()
def estimate(X: Any, y: Any, *, weights: Any = None, **options: Any) -> Array:
    """θ̂, the minimum of the `loss` over Θ.

    For a smooth criterion it is differentiable in the data and in every continuous option.

    Args:
        X: the covariates, as for `loss`.
        y: (n,) responses.
        weights: (n,) sampling weights.
        **options: as for `loss`. The search follows `bounds`, `grid`, `optimizer` and `max_steps`.

    Returns:
        A scalar, or a vector for a family with several parameters. Under a trace, bad data gives
        NaN.

    Examples:
        How θ̂ responds to each y:

        >>> jax.grad(lambda y: jt.estimate(X, y))(jnp.asarray(y)).shape
        (2000,)
    """
    return checked(run(_estimate, for_search(call_of(X, y, weights, options))))


@core_settings()
def estimate_model(
    X: Any, y: Any, *, weights: Any = None, clusters: Any = None, **options: Any
) -> Model:
    """The whole fitted model: θ̂, the regression and the law of the errors.

    It is differentiable wherever `estimate` is, and with a single value in `grid`.

    Args:
        X: the covariates, as for `loss`.
        y: (n,) responses.
        weights: (n,) sampling weights.
        clusters: as in `standard_error`. They change the model only by way of any interactions.
        **options: as for `estimate`; and `zeros`, which takes what `scale` does.

    Returns:
        A `Model`. Under a trace, bad data gives one whose results are NaN.

    Examples:
        How the median at the first row responds to each y:

        >>> median = lambda y: jt.estimate_model(X, y).quantile(X[:1], 0.5)[0]
        >>> jax.grad(median)(jnp.asarray(y)).shape
        (2000,)
    """
    call, rest = model_call_of(X, y, weights, options, clusters)
    fitted = run(guarded_model, for_search(call), rest)
    checked(fitted.transformation.theta)
    return Model(fitted, rest.inputs)


def for_search(call: Call) -> Call:
    if call.search.grid is None:
        call.plan.model.smoothing.check_derivative()
    return call


def checked(theta: Array) -> Array:
    """Refuse a NaN that is at hand."""
    if not is_traced(theta) and np.isnan(theta).any():
        raise InputError(
            "No θ in the search gives a finite criterion: the transformation overflows, is "
            "undefined or is not increasing on y, or a function of your own returns NaN. Check the "
            "function, or narrow the bounds. With several absorbed factors, the solver for their "
            "effects may not have converged; jt.fit would say so."
        )
    return theta


@core_settings()
def score(theta: Any, X: Any, y: Any, *, weights: Any = None, **options: Any) -> Score:
    """PL's score, equation (11) of the paper, and its pieces for each row, on the scale of Λ_θ.

    Args:
        theta: a number, or a vector for a family with several parameters.
        X: the covariates, as for `loss`.
        y: (n,) responses.
        weights: (n,) sampling weights.
        **options: as for `loss`, but the criterion must be PL and there can be no scale.

    Returns:
        A named tuple. `score` is −∂loss/∂θ, the weighted mean of the rows' `contributions`
        [f′·(Λ̇ − ṁ) + ḟ]/f + Λ̇′/Λ′, where a dot is a derivative in θ. The pieces for each row are
        `residuals`, `lambda_dot`, `m_dot`, `f`, `f_prime` and `f_dot`.

    Examples:
        >>> bool(jt.score(0.5, X, y).score < 0)  # the likelihood falls as θ leaves 0
        True
    """
    is_usual = options.get("criterion") is None and options.get("censoring") is None
    call = call_of(X, y, weights, options | {"criterion": "pl"} if is_usual else options)
    if call.plan.model.rule.assumes is not Assumes.KERNEL_DENSITY or call.plan.scale is not None:
        raise InputError(
            "score is defined for PL without a scale. Otherwise use jax.grad(jt.loss)."
        )
    return run(_score, call, _one_theta(theta, call))


@core_settings()
def smooth(X: Any, z: Any, smoother: Any = None, weights: Any = None, **options: Any) -> Array:
    """The additive regression of z on X, with no transformation.

    Args:
        X: the covariates, as for `loss`.
        z: (n,) responses, of any sign.
        smoother: a `Backfitting`, which is the default, a `MarginalIntegration` or a `Smoother`.
        weights: (n,) sampling weights. Rows of weight 0 are left out of the fit, and predicted.
        **options: `bandwidth`, `memory`, `batching` and `mesh`, as for `fit`.

    Returns:
        The (n,) fitted values.

    Examples:
        >>> bool(np.corrcoef(jt.smooth(X, np.log(y)), m)[0, 1] > 0.98)
        True
    """
    for name in options.keys() - {"bandwidth", "memory", "batching", "mesh"}:
        raise InputError(f"smooth has no option {name!r}; it takes bandwidth, memory and mesh.")
    call = call_of(X, z, weights, {**options, "smoother": smoother}, transformed=False)
    return run(_smooth, call)


def _loss(call: Call, theta: Array) -> Array:
    return call.guard(call.problem().loss(theta), jnp.inf, theta)


def _profile(call: Call, thetas: Array) -> Array:
    return call.guard(call.problem().profile(thetas), jnp.inf, thetas)


_stepped_loss = without_derivative(_loss, _STEPS)
_stepped_profile = without_derivative(_profile, _STEPS)


def _estimate(call: Call) -> Array:
    problem = call.problem()
    return call.guard(problem.model.family.member(problem.estimate(call.search)[0]), jnp.nan)


def _score(call: Call, theta: Array) -> Score:
    total, *rows = score_pieces(call.problem(), theta)
    return Score(*(call.guard(part, jnp.nan, theta) for part in [total, *map(call.rows, rows)]))


def _smooth(call: Call) -> Array:
    fitted = preparation.smooth(call.plan, call.split(for_theta=False))
    return call.guard(call.rows(fitted), jnp.nan)


def _one_theta(theta: Any, call: Call) -> Array:
    family = call.plan.model.family
    theta = jnp.asarray(theta, call.data.y.dtype)
    if theta.size != family.n_parameters:
        raise InputError(
            f"{family.name} has {count(family.n_parameters, 'parameter')} but theta has "
            f"{theta.size} values. For the loss at several θ, use jt.profile."
        )
    return theta.reshape(-1)
