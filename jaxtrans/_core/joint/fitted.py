"""A joint fit at θ̂ on the working scale, and the covariance of its coefficients."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.joint import expansion, mixture
from jaxtrans._core.joint.likelihood import Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.state import Tangent
from jaxtrans._core.results import sandwich
from jaxtrans._core.results.outcome import Errors, Outcome, Scale
from jaxtrans._core.results.sandwich import Clusters, Meat, RowScores
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import row_stage, small_stage, stage


@small_stage
def freedom_of(model: Likelihood, at: Tangent) -> list[Array]:
    """For each part, each coefficient's share of the degrees of freedom."""
    parts = zip(model.parts, model.places.parts, strict=False)
    return [1 - (at.inverted[place, place] * part.penalty).sum(1) for part, place in parts]


@row_stage
def outcome(model: Likelihood, x: Array, freedom: list[Array]) -> Outcome:
    p, response, weights = model.split(x), model.response, model.response.weights
    unit = 1 / p.precision[0]

    def rows(p: Parameters, at: Additive, chunk: Chunk) -> tuple:
        located = model.locate(p, at, chunk)
        gross = model.rows(p, at, chunk, model.table(p)).gross
        return at, response.transform(p.theta, chunk.feature), jnp.stack(located.errors), gross

    def variance(values: Array) -> Array:
        return model.layout.mean((values - model.layout.mean(values, weights)) ** 2, weights)

    at, z, ends, gross = model.each(rows, x)
    fitted, scale, errors, size = at.mean * unit, None, None, unit
    if model.scale is not None:
        root = jnp.sqrt(model.layout.mean(jnp.exp(2 * at.scale), weights))
        table = p.scale.at[model.scale.design.blocks.dense[0]].add(-jnp.log(root))
        scale, size = Scale(jnp.exp(at.scale) / root, table, freedom[1]), unit * root
    if model.law is None:
        deviation = size * jnp.sqrt(variance(ends[:, 0]))
    else:
        points, cdf = mixture.distribution(p.logs)
        ends = None if model.ends is None else ends * size
        errors = Errors(points * size, cdf, jax.nn.softmax(p.logs)[0], gross, ends)
        deviation = size * jnp.sqrt(dot(jnp.diff(cdf), (points[1:] + points[:-1]) ** 2) / 4)
    spread = jnp.sqrt(variance(fitted) + deviation**2)
    described = (fitted, deviation, spread, *response.affine(p.theta))
    return Outcome(p.mean * unit, freedom[0], None, z - fitted, *described, scale, errors)


@stage
def _scores(model: Likelihood, x: Array, influence: list[Array]) -> RowScores:
    """The dense ones are a row's weight, its influence on θ̂, and its shared parameters' scores."""

    def scores(p: Parameters, at: Additive, chunk: Chunk, influence: list[Array]) -> RowScores:
        table, weights = model.table(p), chunk.weights

        def losses(precision: Array, at: Additive) -> Array:
            return weights * model.rows(p._replace(precision=precision), at, chunk, table).losses

        rows, ones = model.rows(p, at, chunk, table), jnp.ones(1, x.dtype)
        dense = [weights, *influence, jax.jvp(lambda v: losses(v, at), (p.precision,), (ones,))[1]]
        dense += [] if rows.gross is None else [-weights * rows.gross]
        runs = [run.times(weights) for run in rows.by_table]
        by_row = jax.grad(lambda at: losses(p.precision, at).sum())(at)
        return RowScores(jnp.stack(dense), runs, jax.tree.leaves(by_row))

    return model.each(scores, x, influence)


@small_stage
def _covariances(model: Likelihood, at: Tangent, meat: Meat) -> list[Array]:
    p, (_, precision, logs, mean, scale) = model.split(at.x), model.places
    # Each row bears its share of the term that makes the law's weights sum to one, and of the
    # scale's prior. The scores do not sum to zero without them.
    by_weight = dot(at.inverted[:, logs], jnp.exp(p.logs))[:, None]
    if model.scale is not None:
        by_weight += dot(at.inverted[:, scale], dot(model.scale.penalty, p.scale))[:, None]
    head = jnp.concatenate([-by_weight, at.drift, -at.inverted[:, precision.start : logs.stop]], 1)
    if model.law is not None:
        head = dot(head, expansion.chain_of(model, p, logs.start + 2).T)
    moves = jnp.concatenate([head, -at.inverted[:, logs.stop :]], 1)
    maps = [(moves[mean] - p.mean[:, None] * moves[precision] / p.precision) / p.precision]
    maps += [moves[scale]] * (model.scale is not None)
    return [sandwich.around(each, meat) for each in maps]


def covariances(
    model: Likelihood, at: Tangent, influence: list[Array], clusters: Clusters | None
) -> list[Array]:
    """As `Problem.covariances`."""
    scores = _scores(model, at.x, influence)
    return _covariances(model, at, sandwich.meat(model.designs, scores, clusters, model.table_size))
