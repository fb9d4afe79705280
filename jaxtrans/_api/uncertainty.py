"""The pure functions for uncertainty. Under `vmap` they take the lanes in turns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtrans._api import sampling_errors
from jaxtrans._api.calls import Call, call_of, run
from jaxtrans._api.fixed_effects import is_panel
from jaxtrans._api.model import Model, traced_statistic
from jaxtrans._api.model_calls import model_call_of
from jaxtrans._api.model_program import guarded_model
from jaxtrans._api.pure import checked, for_search
from jaxtrans._api.sampling_errors import Resampling, StatisticCall, Uncertainty
from jaxtrans._core.inference import corners
from jaxtrans._core.inference.draws import seed_of
from jaxtrans._core.inference.resampling import choose_method
from jaxtrans._errors import InputError, warn
from jaxtrans._fitting.inference.bootstrap import undefined_values
from jaxtrans._jax.guards import in_turns, without_derivative
from jaxtrans._jax.tracing import core_settings
from jaxtrans._jax.trees import is_traced
from jaxtrans._runtime.options import MOST_RESAMPLES, checked_key, whole_number

_REFITS = (
    "A bootstrap that refits has no derivative here, since each resample's search stops early. Use "
    'method="multiplier" or jt.standard_error, which have one.'
)


@core_settings()
def influence(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    clusters: Any = None,
    statistic: Any = None,
    **options: Any,
) -> Array:
    """Per row, approximately θ̂ minus θ̂ without that row, or the same for a statistic.

    Args:
        X: the covariates, as for `loss`.
        y: (n,) responses.
        weights: (n,) sampling weights.
        clusters: as in `standard_error`. They change a row's influence only by way of any
            interactions.
        statistic: as in `standard_error`.
        **options: as in `standard_error`.

    Returns:
        An array with an axis for the rows, and then the shape of θ̂ or of the statistic. It is zero
        for a row of weight 0.

    Examples:
        >>> jt.influence(X, y).shape
        (2000,)
    """
    call, asked = _calls(X, y, weights, options, clusters, statistic)
    return _checked(run(_bounded(sampling_errors.influence), _for_jackknife(call), asked), asked)


@core_settings()
def standard_error(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    clusters: Any = None,
    statistic: Any = None,
    **options: Any,
) -> Array:
    """The standard error of θ̂, as in `Fit.se`, or of a statistic, by the infinitesimal jackknife.

    Args:
        X: the covariates, as for `loss`.
        y: (n,) responses.
        weights: (n,) sampling weights.
        clusters: a label per row, which may be a traced number; or a list of such columns, to
            cluster in several ways. The default is the absorbed factor with the most levels, if it
            has 10. Many units are always one way.
        statistic: a function `(model, weights)` of a `Model` and of the rows' weights, which sum to
            one. It returns an array, and is written with `jax.numpy`. To average over the rows,
            multiply by those weights, so that the error allows for the rows being a sample.
        **options: as for `estimate` or, with a statistic, as for `estimate_model`.

    Returns:
        An array with the shape of θ̂ or of the statistic. It is differentiable.

    Examples:
        >>> bool(0 < jt.standard_error(X, y) < 0.1)
        True

        That of the gain in the mean from raising the second covariate by a tenth:

        >>> raised = X + np.array([0, 0.1])
        >>> gain = lambda model, weights: weights @ (model.mean(raised) - model.mean(X))
        >>> bool(0 < jt.standard_error(X, y, statistic=gain) < 0.02)
        True
    """
    call, asked = _calls(X, y, weights, options, clusters, statistic)
    program = _bounded(sampling_errors.standard_error)
    return _checked(run(program, _for_jackknife(call), asked), asked)


@core_settings()
def bootstrap(
    key: Array,
    X: Any,
    y: Any,
    n_resamples: int,
    method: str | None = None,
    *,
    weights: Any = None,
    clusters: Any = None,
    statistic: Any = None,
    **options: Any,
) -> Array:
    """Re-estimate θ or a statistic on resamples of the rows, or of any clusters in each way.

    Args:
        key: a JAX key. `Fit.bootstrap` with it as the seed draws the same resamples.
        X: the covariates, as for `loss`.
        y: (n,) responses.
        n_resamples: how many; it cannot be traced.
        method: "pairs", "recentred", "residual" or "multiplier", as for `Fit.bootstrap`.
        weights: (n,) sampling weights.
        clusters: as in `standard_error`.
        statistic: as in `standard_error`. It gets each resample's model and weights.
        **options: as in `standard_error`.

    Returns:
        An array with an axis for the resamples, and then the shape of θ̂ or of the statistic. A
        failed resample is NaN.

    Examples:
        >>> jt.bootstrap(jax.random.key(0), X, y, 20).shape
        (20,)
    """
    seed = seed_of(checked_key("key", key))
    count = whole_number("n_resamples", n_resamples, 1, MOST_RESAMPLES)
    call, asked = _calls(X, y, weights, options, clusters, statistic)
    for_search(call).plan.model.check_weighting()
    method = choose_method(
        method,
        call.plan.model.rule,
        clustered=bool(call.clusters),
        censored=call.data.limits is not None,
        has_statistic=asked is not None,
    )
    if method == "multiplier" or len(call.clusters) + is_panel(call.data.x) > 1:
        _for_jackknife(call)
    repeats = 1 + count // (100 if method == "multiplier" else 4)
    program = _bounded(sampling_errors.bootstrap, method)
    values = run(program, call, asked, Resampling(method, count), seed, repeats=repeats)
    if is_traced(values):
        return values
    if asked is not None:
        for message in undefined_values(np.asarray(values)):
            warn(message)
        return values
    failed = int(np.isnan(values).reshape(count, -1).any(1).sum())
    if failed == count:
        raise InputError(
            "No resample gave an estimate. The sample is too small for this model, θ is not "
            "identified, or the criterion is not finite; see what jt.fit or jt.estimate says."
        )
    if failed:
        warn(f"{failed} of {count} resamples gave no estimate, and are NaN.")
    return values


def _calls(
    X: Any, y: Any, weights: Any, options: dict[str, Any], clusters: Any, statistic: Any
) -> tuple[Call, StatisticCall | None]:
    if statistic is None:
        return call_of(X, y, weights, options, clusters=clusters), None
    call, rest = model_call_of(X, y, weights, options, clusters)
    shapes = jax.eval_shape(functools.partial(run, guarded_model), for_search(call), rest)
    function = traced_statistic(statistic, Model(shapes, rest.inputs), len(call.data.y))
    return call, StatisticCall(function, rest)


def _for_jackknife(call: Call) -> Call:
    model = call.plan.model
    model.check_weighting()
    model.smoothing.check_derivative()
    model.rule.check_jackknife()
    return call


def _checked(found: Uncertainty, asked: StatisticCall | None) -> Array:
    theta, values, has_corners = found
    checked(theta)
    if not is_traced(has_corners) and has_corners:
        warn(corners.WARNING)
    if is_traced(values) or np.isfinite(values).all():
        return values
    if asked is None:
        raise InputError(
            "The criterion has no finite curvature at θ̂: it is flat there, or its derivatives are "
            "NaN. θ may not be identified; see jt.profile, or what jt.fit says."
        )
    warn(
        "Some results are NaN. The statistic is not finite there, as for a coefficient that the "
        "data do not identify or a level that has no rows, or it has no finite derivative."
    )
    return values


@functools.cache
def _bounded(function: Callable[..., Any], method: str | None = None) -> Callable[..., Any]:
    """The function, under a `vmap` that keeps to the memory budget."""
    refits = method not in (None, "multiplier")
    program = jax.jit(without_derivative(function, _REFITS) if refits else function)

    @functools.wraps(function)
    def bounded(call: Call, *args: object) -> object:
        return in_turns(program, call.sample_lanes, last_is_free=method is not None)(call, *args)

    return bounded
