"""A call of a pure function that needs the whole fitted model, and not only θ̂."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._api import arrays, curves, pairs
from jaxtrans._api.calls import Call, call_of
from jaxtrans._api.model_inputs import ColumnPattern, ModelInputs, PartInputs
from jaxtrans._core.binary.logit import Logit
from jaxtrans._core.design.factors import biases_likelihood
from jaxtrans._core.design.placement import Covariates, Design
from jaxtrans._core.estimation import preparation
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.inference.refitting import ProblemRows, Regressions, can_probe, probe_of
from jaxtrans._core.interactions.widening import Crossing
from jaxtrans._core.model.error_law import MASSES, ErrorLaw
from jaxtrans._core.model.fitted_model import FittedModel, FittedPart, LevelNoise
from jaxtrans._core.model.regression_function import FittedProducts, RegressionFunction
from jaxtrans._core.model.transformation import Transformation
from jaxtrans._core.smoothers.nonadditive import Mean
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


# The rest runs inside a program.


def _products(crossing: Crossing) -> FittedProducts:
    axes, tables, kept, centring, means, _ = crossing
    numbers = jnp.stack([kept.first, kept.second]).astype(means.dtype)
    return FittedProducts(axes, tables, numbers, centring, means, jnp.zeros_like(means))


def _blank_part(call: Call, x: Covariates, design: Design, size: int) -> FittedPart:
    """With zeros for its coefficients."""
    dtype = call.data.y.dtype
    weights = call.weights / call.weights.max()
    weights = jnp.where(weights > 0, weights, 0)
    codes = jnp.concatenate([x.categorical, x.absorbed], 1).T
    noise = []
    for column, levels in zip(codes, x.levels + x.absorbed_levels, strict=True):
        tally = call.plan.layout.hardware.tally
        sums = (tally(levels, jnp.clip(column, 0, levels - 1), w) for w in (weights, weights**2))
        noise.append(LevelNoise.of(*sums))
    effects = tuple(jnp.zeros(levels, dtype) for levels in x.absorbed_levels)
    function = RegressionFunction(design.placement, jnp.zeros(size, dtype), effects=effects)
    return FittedPart(function, call.linear_sizes(x), tuple(noise))


def _blank_model(
    call: Call, rest: ModelCall, regressions: Regressions, crossing: Crossing | None, theta: Array
) -> FittedModel:
    """All that a model takes from the covariates alone."""
    problem = regressions.mean
    inputs = rest.inputs
    mean = _blank_part(call, call.data.x, problem.design, inputs.mean.shape.size)
    if crossing is not None:
        mean = mean._replace(function=mean.function._replace(products=_products(crossing)))
    if not problem.model.form.is_additive:
        structure = Mean(problem.model.form, inputs.mean.shape, *problem.response.affine(theta))
        mean = mean._replace(function=mean.function._replace(structure=structure))
    scale = logit = None
    if call.data.scale is not None and inputs.scale is not None:
        scale = _blank_part(call, call.data.scale, problem.designs[1], inputs.scale.shape.size)
    if rest.logit is not None and regressions.logit is not None and inputs.logit is not None:
        design = regressions.logit.design
        logit = _blank_part(rest.logit, rest.logit.data.x, design, inputs.logit.shape.size)
    transformation = Transformation(problem.response.family, theta, problem.response.anchor)
    law = ErrorLaw(jnp.zeros(len(MASSES), theta.dtype), 0.0, 1.0)
    return FittedModel(transformation, law, mean, scale, logit)


def _law(call: Call, regressions: Regressions, theta: Array, atoms: Array) -> ErrorLaw[Array]:
    """As `Record.law`."""
    problem = regressions.search.problem
    size = problem.weights.size
    freedom = problem.freedom(theta)
    if call.data.x.absorbed_levels:
        freedom *= size / problem.weights.rows  # weights do not change the levels' share
    varying = regressions.mean.outcome(theta).varying
    scale = None
    if varying is not None and (x := call.data.scale) is not None:
        terms = sum(part.shape[1] for part in (x.smooth, x.surfaces, x.categorical, x.linear))
        scale = (curves.terms_of(call.data.x).smooth + terms, varying.freedom.sum())
    return ErrorLaw.of(atoms, size, freedom, scale, is_smooth=problem.model.rule.fits_law)


class Estimated(NamedTuple):
    theta: Array
    known: object  # as in a `Solution`
    regressions: Regressions  # `at` θ̂
    model: FittedModel
    every_row: Problem  # the one whose rows are all of them


@jax.jit
def estimated(call: Call, rest: ModelCall) -> Estimated:
    prepared = preparation.prepare(call.plan, call.split(), call.search)
    theta, known = prepared.problem.estimate(call.search)
    regressions = Regressions(ProblemRows(prepared.problem))
    if rest.may_have_lone_rows:
        is_informative = prepared.problem.weights.present
        prepared = preparation.prepare(call.plan, call.split(for_theta=False), call.search)
        whole = ProblemRows(prepared.problem)
        regressions = regressions._replace(whole=whole, is_informative=is_informative)
    every_row = prepared.problem
    if can_probe(every_row):
        regressions = regressions._replace(probe=probe_of(every_row.design, theta))
    if rest.logit is not None:
        data = rest.logit.split(for_theta=False)
        every_row = preparation.prepare(rest.logit.plan, data, rest.logit.search).problem
        event = jnp.where(every_row.weights.present, data.observed.y - 1, 0)
        positions = call.plan.layout.split(jnp.arange(len(call.data.y), dtype=jnp.int32))
        regressions = regressions._replace(
            search=regressions.search._replace(positions=positions),
            whole=regressions.whole and regressions.whole._replace(positions=positions),
            logit=Logit.of(every_row, event),
        )
    regressions = regressions.at(theta, known)
    blank = _blank_model(call, rest, regressions, prepared.crossing, theta)
    model = regressions.refitted(blank, theta)
    model = model._replace(law=_law(call, regressions, theta, model.law.atoms))
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, theta.dtype), model)
    return Estimated(theta, known, regressions, model, every_row)


def guarded(call: Call, rest: ModelCall, values: Array) -> Array:
    """As `Call.guard`."""
    values = call.guard(values, jnp.nan)
    return values if rest.logit is None else rest.logit.guard(values, jnp.nan)
