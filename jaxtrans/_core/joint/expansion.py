"""The likelihood's value, gradient and Hessian.

A row's loss depends on the parameters through u: its errors, and the logarithm of its Jacobian over
the share of gross errors. With g and D its gradient and Hessian in u, and J the Jacobian of u, the
Hessian is Σ w·(Jᵀ·D·J + g·∇²u). Autodiff gives J and ∇²u, and the passes over the basis add up.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core import products
from jaxtrans._core.hardware import Hardware
from jaxtrans._core.joint.likelihood import WIDEST, Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.row_derivatives import row_derivatives
from jaxtrans._core.smoothers.binned import binned_counts, counts_between
from jaxtrans._core.stages import busy_stage, hot_stage
from jaxtrans._core.tables import Run, dot, interleave
from jaxtrans._core.tracing import flat


class Quadratic(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array


class RowSums(NamedTuple):
    """What a pass over the rows gives towards a symmetric matrix.

    Its first rows and columns are the head: some dense ones, and then the law's table.
    """

    head: Array
    border: Array  # (the parts' coefficients, the head)
    weights: list[Array]  # per row, for each part's own block and then for that between them


def by_table(hardware: Hardware, runs: list[Run], size: int) -> Array:
    """The runs' factors, added up by entry of the table."""
    table = jnp.zeros(size, runs[0].factors[0].dtype)
    for start, factors in runs:
        table = hardware.add_runs(table, start, interleave(factors))
    return table


def table_products(hardware: Hardware, runs: list[Run], weights: Array, size: int) -> Array:
    """Σ weight·v·vᵀ over the rows, where v has the runs' factors."""
    half = jnp.zeros(size * size, weights.dtype)
    for first, second in itertools.combinations_with_replacement(runs, 2):
        across = interleave(second.factors) * (weights * (0.5 if first is second else 1))[:, None]
        down = jnp.arange(len(first.factors), dtype=jnp.int32)
        at = (first.start[:, None] + down) * size + second.start[:, None]
        both = interleave(first.factors)[:, :, None] * across[:, None]
        half = hardware.add_runs(half, at.ravel(), both.reshape(at.size, -1))
    return half.reshape(size, size) + half.reshape(size, size).T


def bordered(dense: Array, mixed: Array, table: Array) -> Array:
    return jnp.block([[dense, mixed], [mixed.T, table]])


def by_part(model: Likelihood, chunk: Chunk, part: int, dense: Array, runs: list[Run]) -> Array:
    """Bᵀ times some dense columns, and times the runs' factors."""
    placed, size = (model.parts[part].design.blocks, chunk.bases[part]), model.table_size
    found = [products.with_columns(*placed, dense)]
    if runs:
        found.append(products.with_runs(*placed, runs, size).matrix(*placed, size))
    return jnp.concatenate(found, 1)


def _inner(first: list[Array], second: list[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, first, second))


def _by_columns(hardware: Hardware, runs: list[Run], size: int) -> Array:
    """`by_table` for runs whose factors are (columns, rows): (columns, size)."""
    columns = len(runs[0].factors[0])
    table = jnp.zeros(size * columns, runs[0].factors[0].dtype)
    for start, factors in runs:
        by_row = jnp.stack([factor.T for factor in factors], 1)
        table = hardware.add_runs(table, start * columns, by_row.reshape(len(start), -1))
    return table.reshape(size, columns).T


def _chunk_sums(model: Likelihood, p: Parameters, chunk: Chunk) -> RowSums:
    """The first row and column hold the value and the gradient."""
    weights, size, hardware = chunk.weights, model.table_size, model.layout.hardware
    at, k = model.read(p, chunk), len(p.theta)
    shared = jnp.concatenate([p.theta, p.precision, p.logs[:1]])

    def located(shared: Array, at: Additive) -> list[Array]:
        moved = p._replace(theta=shared[:k], precision=shared[k : k + 1])
        errors, log_slope = model.locate(moved, at, chunk)
        return [*errors, log_slope - shared[k + 1 :].sum()]

    row = hardware.apart(lambda: row_derivatives(model, p, located(shared, at), chunk), shared)
    pulls = [weights * slope for slope in row.gradient]

    def pulled(shared: Array) -> tuple[list[Array], Array]:
        u, pull_back = jax.vjp(lambda shared: located(shared, at), shared)
        return u, pull_back(pulls)[0]

    identity = jnp.eye(len(shared), dtype=shared.dtype)
    each = jax.vmap(lambda along: jax.jvp(pulled, (shared,), (along,)), out_axes=(None, 0))
    (_, gradient), (jacobian, bend) = hardware.apart(lambda: each(identity), shared)
    ones, losses = jnp.ones_like(weights), row.losses
    steps = [jax.jvp(lambda v: located(shared, at._replace(mean=v)), (at.mean,), (ones,))[1]]
    if at.scale is not None:
        steps += [jax.jvp(lambda v: located(shared, at._replace(scale=v)), (at.scale,), (ones,))[1]]

    def curved(step: list[Array]) -> list[Array]:
        return [weights * _inner(line, step) for line in row.hessian]

    def with_part(part: int, step: list[Array]) -> Array:
        """Per row, the second derivative in a part and along a step in u."""
        first = _inner(curved(steps[part]), step)
        if not part:
            return first
        # An error is proportional to exp(−s).
        second = jnp.where(abs(at.scale) <= WIDEST, _inner(pulls[:-1], step[:-1]), 0)
        return first - second

    slopes = [_inner(pulls, step) for step in steps]
    own = [with_part(part, step) for part, step in enumerate(steps)]
    if at.scale is not None:
        cost = jax.vmap(jax.value_and_grad(model.scale_cost))
        (value, slope), (_, curvature) = jax.jvp(cost, (at.scale,), (ones,))
        losses, slopes[1] = losses + value, slopes[1] + weights * slope
        own = [own[0], own[1] + weights * curvature, with_part(1, steps[0])]

    gradient -= (jnp.arange(len(shared)) > k) * weights.sum()
    bend += sum(dot(a, b.T) for a, b in zip(curved(jacobian), jacobian, strict=True))
    head = bordered(dot(weights, losses)[None, None], gradient[None], bend)
    if row.table:
        first = by_table(hardware, [run.times(-weights) for run in row.table], size)
        rest = _by_columns(hardware, row.table_along(jacobian, weights), size)
        squares = table_products(hardware, row.table, weights, size)
        head = bordered(head, jnp.concatenate([first[None], rest]), squares)
    sums = []
    for part, step in enumerate(steps):
        dense = jnp.concatenate([slopes[part][None], with_part(part, jacobian)])
        sums.append(by_part(model, chunk, part, dense, row.table_along(step, weights)))
    return RowSums(head, jnp.concatenate(sums), own)


def over_rows(model: Likelihood, function: Callable[..., RowSums], *rows: object) -> RowSums:
    """Add up `function(chunk, *rows)`, keeping its per-row weights."""

    def one(*chunk: object) -> tuple[tuple[Array, Array], list[Array]]:
        head, sums, weights = function(*chunk)
        return (head, sums), weights

    sums, weights = model.layout.total_and_each(one, model.chunks, *rows)
    return RowSums(*sums, weights)


@busy_stage
@flat
def _row_sums(model: Likelihood, x: Array) -> RowSums:
    return over_rows(model, functools.partial(_chunk_sums, model, model.split(x)))


class Matrix(NamedTuple):
    """The blocks of a symmetric matrix over a head and the parts' coefficients."""

    head: Array
    border: Array
    own: list[Array]
    between: Array | None

    def in_logs(self, model: Likelihood, p: Parameters) -> "Matrix":
        """With the head's entries of the law's table changed to the splines' log weights."""
        if model.law is None:
            return self
        chain = chain_of(model, p, len(self.head) - model.table_size)
        return self._replace(
            head=dot(chain.T, dot(self.head, chain)), border=dot(self.border, chain)
        )

    def whole(self) -> Array:
        inner = self.own[0]
        if self.between is not None:
            inner = bordered(inner, self.between, self.own[1])
        return bordered(self.head, self.border.T, inner)


def chain_of(model: Likelihood, p: Parameters, dense: int) -> Array:
    """The derivative of a head in one that has the splines' log weights for the law's table."""
    table = jax.jacfwd(lambda logs: model.table(p._replace(logs=logs)))(p.logs)[:, 1:]
    kept = jnp.eye(dense, dense + table.shape[1], dtype=table.dtype)
    return jnp.concatenate([kept, jnp.pad(table, ((0, 0), (dense, 0)))])


def counted(model: Likelihood, sums: RowSums) -> Matrix:
    designs = [part.design for part in model.parts]
    own = [binned_counts(d, w).matrix for d, w in zip(designs, sums.weights, strict=False)]
    between = counts_between(designs[0], designs[1], sums.weights[2]) if designs[1:] else None
    return Matrix(sums.head, sums.border, own, between)


@hot_stage
@flat
def _penalised(model: Likelihood, x: Array, matrix: Matrix) -> Quadratic:
    p, (*_, logs, _, _) = model.split(x), model.places
    matrix = matrix.in_logs(model, p)
    gradient = jax.grad(lambda head: model.shared_penalty(model.split(head)))
    # The table is linear in the weights, whose second derivative in their logs is their first.
    is_spline = jnp.arange(logs.stop, dtype=jnp.int32) > logs.start
    bend = jax.jacfwd(gradient)(x[: logs.stop]) + jnp.diag(
        jnp.where(is_spline, matrix.head[0, 1:], 0)
    )
    if x.dtype != jnp.float64:
        # Single precision cannot resolve the curvature in the law's empty tails.
        bend += jnp.diag(jnp.where(is_spline, 1e-6, 0).astype(x.dtype))
    own = [block + part.penalty for block, part in zip(matrix.own, model.parts, strict=True)]
    whole = matrix._replace(head=matrix.head + jnp.pad(bend, ((1, 0), (1, 0))), own=own).whole()
    pulls = [dot(part.penalty, c) for part, c in zip(model.parts, p[3:], strict=False)]
    slope = whole[0, 1:] + jnp.concatenate([gradient(x[: logs.stop]), *pulls])
    return Quadratic(whole[0, 0] + model.penalty(x), slope, whole[1:, 1:])


def quadratic(model: Likelihood, x: Array) -> Quadratic:
    return _penalised(model, x, counted(model, _row_sums(model, x)))
