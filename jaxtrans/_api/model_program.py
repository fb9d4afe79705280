"""The program that estimates a whole model from the arrays of a pure function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._api import curves
from jaxtrans._api.calls import Call
from jaxtrans._api.model_calls import ModelCall
from jaxtrans._core.binary.logit import Logit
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


def guarded_model(call: Call, rest: ModelCall) -> FittedModel:
    model = estimated(call, rest).model
    function = model.mean.function
    # Every result depends on one of these.
    sizes = [len(model.transformation.theta), len(function.coefficients)]
    both = jnp.concatenate([model.transformation.theta, function.coefficients])
    theta, coefficients = lax.split(guarded(call, rest, both), sizes)
    return model._replace(
        transformation=model.transformation._replace(theta=theta),
        mean=model.mean._replace(function=function._replace(coefficients=coefficients)),
    )
