"""A joint fit at θ̂ on the working scale, and the covariance of its coefficients."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.joint import expansion, mixture
from jaxtrans._core.joint.likelihood import Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.state import Tangent
from jaxtrans._core.smoothers.binned import Clusters, cross_tabulate
from jaxtrans._core.stages import cold_stage, stage, warm_stage
from jaxtrans._core.tables import Run, dot
from jaxtrans._core.tracing import flat


class Scale(NamedTuple):
    """σ(X), divided by its root mean square."""

    rows: Array
    coefficients: Array  # of its logarithm
    freedom: Array


class Errors(NamedTuple):
    """The estimated law of (z − m)/σ(X)."""

    points: Array
    cdf: Array  # at the points
    gross_share: Array
    gross: Array  # per row, the probability that it is a gross error
    ends: Array | None  # per row, those of its interval


class Results(NamedTuple):
    coefficients: Array
    residuals: Array
    fitted: Array
    scale: Array  # of the errors
    spread: Array  # of the transformed response
    level: Array
    slope: Array
    varying: Scale | None
    errors: Errors | None


@cold_stage
@flat
def freedom_of(model: Likelihood, at: Tangent) -> list[Array]:
    """For each part, each coefficient's share of the degrees of freedom."""
    parts = zip(model.parts, model.places[3:], strict=False)
    return [1 - (at.undone[place, place] * part.penalty).sum(1) for part, place in parts]


@warm_stage
@flat
def results(model: Likelihood, x: Array, freedom: list[Array]) -> Results:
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
    affine = response.affine(p.theta)
    return Results(p.mean * unit, z - fitted, fitted, deviation, spread, *affine, scale, errors)


class _Scores(NamedTuple):
    """Each row's weighted score."""

    dense: Array  # (columns, rows): its weight, its influence on θ̂, and its shared parameters'
    table: list[Run]
    parts: list[Array]  # in η and in s


def _scores(model: Likelihood, x: Array, chunk: Chunk, influence: list[Array]) -> _Scores:
    p, weights = model.split(x), chunk.weights
    at, table = model.read(p, chunk), model.table(p)

    def losses(precision: Array, at: Additive) -> Array:
        return weights * model.rows(p._replace(precision=precision), at, chunk, table).losses

    rows, ones = model.rows(p, at, chunk, table), jnp.ones(1, x.dtype)
    dense = [weights, *influence, jax.jvp(lambda v: losses(v, at), (p.precision,), (ones,))[1]]
    dense += [] if rows.gross is None else [-weights * rows.gross]
    runs = _times(rows.by_table, weights)
    by_row = jax.grad(lambda at: losses(p.precision, at).sum())(at)
    return _Scores(jnp.stack(dense), runs, jax.tree.leaves(by_row))


def _times(runs: list[Run], values: Array) -> list[Run]:
    return [run.times(values) for run in runs]


@stage
@flat
def _row_products(model: Likelihood, x: Array, influence: list[Array]) -> expansion.RowSums:
    hardware = model.layout.hardware

    def one(chunk: Chunk, influence: list[Array]) -> expansion.RowSums:
        (dense, runs, parts), size = _scores(model, x, chunk, influence), model.table_size
        head = dot(dense, dense.T)
        if runs:
            border = jax.vmap(lambda v: expansion.by_table(hardware, _times(runs, v), size))(dense)
            own = expansion.table_products(hardware, runs, jnp.ones_like(chunk.weights), size)
            head = expansion.bordered(head, border, own)
        sums = [
            expansion.by_part(model, chunk, j, dense * v, _times(runs, v))
            for j, v in enumerate(parts)
        ]
        weights = [v * v for v in parts] + [parts[0] * v for v in parts[1:]]
        return expansion.RowSums(head, jnp.concatenate(sums), weights)

    return expansion.over_rows(model, one, influence)


@stage
def _cluster_products(
    model: Likelihood, x: Array, influence: list[Array], clusters: Clusters
) -> Array:
    layout, block, size = model.layout, clusters.block(model.layout, len(x)), model.table_size
    scores = layout.each(functools.partial(_scores, model, x), model.chunks, influence)

    def head(scores: _Scores, index: Array, inside: Array) -> Array:
        sums = layout.hardware.tally(block, index, (scores.dense * inside).T)
        if not scores.table:
            return sums
        runs = [Run(index * size + start, v) for start, v in _times(scores.table, inside)]
        tables = expansion.by_table(layout.hardware, runs, block * size).reshape(block, -1)
        sums = jnp.concatenate([sums, tables], 1)
        return dot(sums, expansion.chain_of(model, model.split(x), len(scores.dense)))

    def totals(index: Array, inside: Array) -> Array:
        sums = [layout.total(head, scores, index, inside).T]
        for part, values in zip(model.parts, scores.parts, strict=True):
            sums.append(cross_tabulate(part.design, values * inside, index.astype(x.dtype), block))
        return jnp.concatenate(sums)

    return clusters.products(totals, block, jnp.pad(x, (1, 0)))


@cold_stage
@flat
def _sandwich(model: Likelihood, at: Tangent, meat: expansion.Matrix | Array) -> list[Array]:
    p, (_, precision, logs, mean, scale) = model.split(at.x), model.places
    meat = meat.in_logs(model, p).whole() if isinstance(meat, expansion.Matrix) else meat
    # Each row bears its share of the term that makes the law's weights sum to one, and of the
    # scale's prior. The scores do not sum to zero without them.
    by_weight = dot(at.undone[:, logs], jnp.exp(p.logs))[:, None]
    if model.scale is not None:
        by_weight += dot(at.undone[:, scale], dot(model.scale.penalty, p.scale))[:, None]
    moves = jnp.concatenate([-by_weight, at.drift, -at.undone[:, len(p.theta) :]], 1)
    maps = [(moves[mean] - p.mean[:, None] * moves[precision] / p.precision) / p.precision]
    maps += [moves[scale]] * (model.scale is not None)
    return [dot(dot(each, meat), each.T) for each in maps]


def covariances(
    model: Likelihood, at: Tangent, influence: list[Array], clusters: Clusters | None
) -> list[Array]:
    """Of m's coefficients on the working scale, and of those of log σ.

    A row moves them through its scores at a fixed θ, and through its `influence` on θ̂.
    """
    if clusters is not None:
        return _sandwich(model, at, _cluster_products(model, at.x, influence, clusters))
    return _sandwich(model, at, expansion.counted(model, _row_products(model, at.x, influence)))
