"""The likelihood's value, gradient and Hessian.

A row's loss depends on the parameters through u: its errors, and the logarithm of its Jacobian over
the share of gross errors. With g and D its gradient and Hessian in u, and J the Jacobian of u, the
Hessian is Σ w·(Jᵀ·D·J + g·∇²u). Autodiff gives J and ∇²u, and the passes over the basis add up.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.joint.likelihood import WIDEST, Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.row_derivatives import row_derivatives
from jaxtrans._core.results.bordered import (
    Blockwise,
    RowSums,
    bordered,
    by_part,
    by_table,
    over_rows,
    table_products,
)
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import inner_stage, light_stage


class Quadratic(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array


def _inner(first: list[Array], second: list[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, first, second))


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
        if at.scale is None or not part:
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
        first = by_table(hardware, [run.times(-weights[None]) for run in row.table], size)
        rest = by_table(hardware, row.table_along(jacobian, weights), size)
        squares = table_products(hardware, row.table, weights, size)
        head = bordered(head, jnp.concatenate([first, rest]), squares)
    sums = []
    for part, step in enumerate(steps):
        dense = jnp.concatenate([slopes[part][None], with_part(part, jacobian)])
        placed = (model.parts[part].design.blocks, chunk.bases[part])
        sums.append(by_part(placed, dense, row.table_along(step, weights), size))
    return RowSums(head, jnp.concatenate(sums), own)


@inner_stage
def _row_sums(model: Likelihood, x: Array) -> RowSums:
    chunk_sums = functools.partial(_chunk_sums, model, model.split(x))
    return over_rows(model.layout, chunk_sums, model.chunks)


def chain_of(model: Likelihood, p: Parameters, dense: int) -> Array:
    """The derivative of a head in one that has the splines' log weights for the law's table."""
    table = jax.jacfwd(lambda logs: model.table(p._replace(logs=logs)))(p.logs)[:, 1:]
    kept = jnp.eye(dense, dense + table.shape[1], dtype=table.dtype)
    return jnp.concatenate([kept, jnp.pad(table, ((0, 0), (dense, 0)))])


@light_stage
def _penalised(model: Likelihood, x: Array, matrix: Blockwise) -> Quadratic:
    p, logs = model.split(x), model.places.logs
    if model.law is not None:
        chain = chain_of(model, p, len(matrix.head) - model.table_size)
        head = dot(chain.T, dot(matrix.head, chain))
        matrix = matrix._replace(head=head, border=dot(matrix.border, chain))
    gradient = jax.grad(lambda head: model.shared_penalty(model.split(head)))
    # The table is linear in the weights, whose second derivative in their logs is their first.
    is_spline = jnp.arange(logs.stop, dtype=jnp.int32) > logs.start
    bend = jax.jacfwd(gradient)(x[: logs.stop])
    bend += jnp.diag(jnp.where(is_spline, matrix.head[0, 1:], 0))
    if x.dtype != jnp.float64:
        # Single precision cannot resolve the curvature in the law's empty tails.
        bend += jnp.diag(jnp.where(is_spline, 1e-6, 0).astype(x.dtype))
    own = [block + part.penalty for block, part in zip(matrix.own, model.parts, strict=True)]
    whole = matrix._replace(head=matrix.head + jnp.pad(bend, ((1, 0), (1, 0))), own=own).whole()
    pulls = [dot(part.penalty, c) for part, c in zip(model.parts, p.parts, strict=False)]
    slope = whole[0, 1:] + jnp.concatenate([gradient(x[: logs.stop]), *pulls])
    return Quadratic(whole[0, 0] + model.penalty(x), slope, whole[1:, 1:])


def quadratic(model: Likelihood, x: Array) -> Quadratic:
    return _penalised(model, x, Blockwise.of(model.designs, _row_sums(model, x)))
