"""A call of a pure function that needs the whole fitted model, and not only θ̂."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrans._api import arrays, curves, pairs
from jaxtrans._api.calls import Call, call_of
from jaxtrans._api.model_inputs import ColumnPattern, ModelInputs, PartInputs
from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._core.transforms import censoring
from jaxtrans._data import validation, zeros
from jaxtrans._errors import InputError
from jaxtrans._fitting.redundancy import singletons
from jaxtrans._fitting.two_part.zero_part import logit_settings
from jaxtrans._jax.trees import at_hand, is_traced, record, static
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.sizing import plan


@record
class ModelCall:
    """What goes with the call for θ̂."""

    logit: Call | None
    inputs: ModelInputs = static()
    may_have_lone_rows: bool = static()  # if so, m has a regression of its own, on all of the rows


def _are_positive(y: Any, weights: Any, options: Options) -> Any:
    """1 for a positive row and 0 for a zero. A negative y that is being traced gives NaN."""
    given = {} if options.censoring is None else censoring.given(options.censoring)
    kinds = [kind for kind in ("upper", "event") if not isinstance(given.get(kind, ""), str)]
    limits = {kind: arrays.numeric(kind, given[kind]) for kind in kinds}
    for kind, values in limits.items():
        validation.check_length(kind, values.size if values.ndim else len(y), len(y))
    if (known := at_hand((y, weights, limits))) is not None:
        values, own, ends = jax.tree.map(np.asarray, known)
        used = np.where(own != 0, values, 1)
        if not zeros.find("y", used, ends, {"event": "event"}).any():
            raise InputError("y has no zeros. Leave out zeros=.")
    xp: Any = jnp if is_traced((y, limits)) else np
    is_zero = (y == 0) & (limits.get("upper", y) == 0)
    return xp.where(y < 0, np.nan, ~is_zero).astype(xp.result_type(y, np.float32))


def _with_zeros(
    X: Any, y: Any, weights: Any, given: dict[str, Any], clusters: Any
) -> tuple[Call, Call]:
    """The calls for the positive rows, and for the logit."""
    options = Options.parse(given, also=("weights",))
    y, weights = arrays.response_of("y", y, weights)
    weights = np.ones(len(y), np.int8) if weights is None else weights
    positive = _are_positive(y, weights, options)
    xp: Any = jnp if is_traced((positive, weights)) else np
    kept = xp.where(positive == 0, 0, weights)
    call = call_of(X, y, kept, given | {"zeros": None}, clusters=clusters)
    own = arrays.own_terms(options, "zeros", X)
    x = X if own is True else own
    for each in (X, x):
        levels = max(arrays.covariates_of(each, len(y)).absorbed_levels, default=0)
        if biases_likelihood(levels, len(y)):
            raise zeros.panel_refusal("the absorbed factor", levels)
    x = arrays.as_categories(x, len(y))
    settings = logit_settings(options) | {"dtype": call.data.y.dtype}
    return call, call_of(x, 1 + positive, weights, settings, clusters=call.clusters or None)


def _may_have_lone_rows(call: Call) -> bool:
    codes, levels = call.factors
    if not levels and not call.data.x.linear.shape[1]:
        return False
    known = at_hand((codes, call.data.x.linear, call.weights))
    if known is None:
        return True
    is_present = np.asarray(known[2]) > 0
    columns, linear = (np.asarray(part)[is_present].T for part in known[:2])
    groupings = list(zip(columns, levels, strict=True))
    kept = singletons.rows_in_company(groupings, list(linear), is_present.sum(), Hosts())
    return kept is not None


def _inputs(X: Any, call: Call, logit: Call | None, options: Options) -> ModelInputs:
    rows = len(call.data.y)
    pattern = ColumnPattern.of(X, rows)
    assert call.plan.shape is not None

    def part(option: str, shape: Any) -> PartInputs:
        own = arrays.own_terms(options, option, X)
        if own is True:
            return PartInputs(pattern, shape)
        return PartInputs(ColumnPattern.of(own, rows), shape, option)

    scale = paired = None
    if call.data.scale is not None:
        scale = part("scale", plan.scale_shape(curves.terms_of(call.data.scale), call.plan.shape))
    if call.data.paired is not None and call.plan.pairing is not None:
        shape = pairs.candidates_among(call.data.paired).shape
        owners = tuple(call.plan.pairing.owner.tolist())
        paired = dataclasses.replace(part("interactions", shape), owners=owners)
    mean = PartInputs(pattern, call.plan.shape, absorbed=call.absorbed)
    odds = None if logit is None else part("zeros", logit.plan.shape)
    return ModelInputs(call.plan.layout.hardware, mean, paired, scale, odds)


def model_call_of(
    X: Any, y: Any, weights: Any, given: dict[str, Any], clusters: Any
) -> tuple[Call, ModelCall]:
    options = Options.parse(given, also=("weights",))
    logit = None
    if options.zeros is None:
        call = call_of(X, y, weights, given, clusters=clusters)
    else:
        call, logit = _with_zeros(X, y, weights, given, clusters)
    if not call.plan.model.smoothing.is_linear:
        raise InputError(
            "A jt.Smoother gives only fitted values, and a model needs terms to predict from. Use "
            "jt.Backfitting(), or ask only about θ̂."
        )
    return call, ModelCall(logit, _inputs(X, call, logit, options), _may_have_lone_rows(call))
