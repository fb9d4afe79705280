"""The likelihood's value, gradient and Hessian.

Autodiff gives each row's derivatives in its η and s, in the few parameters that all rows share, and
in its entries of the law's table. The passes of the additive smoother add those up.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core import basis as passes
from jaxtrans._core.hardware import Hardware
from jaxtrans._core.joint.likelihood import Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.mixture import Run
from jaxtrans._core.smoothers.binned import binned_counts, counts_between
from jaxtrans._core.stages import busy_stage, hot_stage
from jaxtrans._core.tables import dot, interleave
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
    by_part: list[Array]  # for each part: (its coefficients, the head)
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
        for j, factor in enumerate(first.factors):
            at = (first.start + j) * size + second.start
            half = hardware.add_runs(half, at, factor[:, None] * across)
    return half.reshape(size, size) + half.reshape(size, size).T


def bordered(dense: Array, mixed: Array, table: Array) -> Array:
    return jnp.block([[dense, mixed], [mixed.T, table]])


def by_part(
    model: Likelihood, chunk: Chunk, part: int, dense: list[Array], runs: list[Run]
) -> Array:
    """Bᵀ times some dense columns, and times the runs' factors."""
    blocks, basis = model.parts[part].design.blocks, chunk.bases[part]
    found = [passes.project_columns(blocks, basis, dense)]
    if runs:
        found.append(passes.project_runs(blocks, basis, runs, model.table_size))
    return jnp.concatenate(found, 1)


def _chunk_sums(model: Likelihood, p: Parameters, chunk: Chunk) -> RowSums:
    """The first row and column hold the value and the gradient."""
    table, weights, size = model.table(p), chunk.weights, model.table_size
    hardware = model.layout.hardware
    shared = [p.theta, p.precision, p.logs[:1]][: 2 + (model.law is not None)]
    arguments = [*shared, *jax.tree.leaves(model.read(p, chunk))]

    def loss(arguments: list[Array]) -> tuple[Array, list[Run]]:
        moved = p._replace(**dict(zip(p._fields, arguments[: len(shared)], strict=False)))
        rows = model.rows(moved, Additive(*arguments[len(shared) :]), chunk, table)
        return (weights * rows.losses).sum(), [run.times(weights) for run in rows.by_table]

    derivatives = jax.value_and_grad(loss, has_aux=True)
    (value, runs), gradient = derivatives(arguments)

    def along(j: int, tangent: Array) -> tuple[list[Run], list[Array]]:
        """One argument at a time, so that autodiff skips whatever does not depend on it."""

        def moved(value: Array) -> tuple:
            return derivatives([*arguments[:j], value, *arguments[j + 1 :]])

        (_, moves), bends = jax.jvp(moved, (arguments[j],), (tangent,))[1]
        return [run._replace(factors=m.factors) for run, m in zip(runs, moves, strict=True)], bends

    def column(runs: list[Run], by_argument: list[Array]) -> tuple[Array, list[Array]]:
        """Its entries in the head, and for each part its rows."""
        head = by_argument[: len(shared)] + ([by_table(hardware, runs, size)] if runs else [])
        return jnp.concatenate(head), by_argument[len(shared) :]

    columns = [column(runs, gradient)]
    for j, argument in enumerate(shared):
        if len(argument) == 1:
            columns.append(column(*along(j, jnp.ones(1, argument.dtype))))
            continue
        identity = jnp.eye(len(argument), dtype=argument.dtype)
        heads, rows = jax.vmap(lambda tangent, j=j: column(*along(j, tangent)))(identity)
        columns += [(head, [part[i] for part in rows]) for i, head in enumerate(heads)]
    heads = jnp.stack([head for head, _ in columns])
    top = jnp.concatenate([jnp.append(value, heads[0, : len(columns) - 1])[:, None], heads], 1)
    if runs:
        # A row's likelihood is linear in the table, so this block is an outer product.
        unweighted = model.rows(p, Additive(*arguments[len(shared) :]), chunk, table).by_table
        dense, mixed = top[:, : len(columns)], top[:, len(columns) :]
        top = bordered(dense, mixed, table_products(hardware, unweighted, weights, size))
    sums, own = [], []
    for part in range(len(model.parts)):
        moves, bends = along(len(shared) + part, jnp.ones_like(weights))
        sums.append(by_part(model, chunk, part, [rows[part] for _, rows in columns], moves))
        own.append(bends[len(shared) :])
    return RowSums(top, sums, [own[j][j] for j in range(len(own))] + [b[0] for b in own[1:]])


def over_rows(model: Likelihood, function: Callable[..., RowSums], *rows: object) -> RowSums:
    """Add up `function(chunk, *rows)`, keeping its per-row weights."""

    def one(*chunk: object) -> tuple[tuple[Array, list[Array]], list[Array]]:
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


@busy_stage
@flat
def counted(model: Likelihood, sums: RowSums) -> Matrix:
    designs = [part.design for part in model.parts]
    own = [binned_counts(d, w).matrix for d, w in zip(designs, sums.weights, strict=False)]
    between = counts_between(designs[0], designs[1], sums.weights[2]) if designs[1:] else None
    return Matrix(sums.head, jnp.concatenate(sums.by_part), own, between)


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
