"""Penalised least squares for the terms' coefficients c and the effects α together.

The fit minimises Σ w·(z − B·c − D·α)² + cᵀ·P·c. Each column of B is regressed on the effects once,
with coefficients Π. After that, any response needs one solve for the effects and a small one for c.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.absorption.projection import Projection
from jaxtrans._core.design.basis import Basis, column_run, project
from jaxtrans._core.design.blocks import PANEL, Blocks
from jaxtrans._core.design.factors import Factors
from jaxtrans._core.design.placement import Design
from jaxtrans._core.joint.roughness import part_of
from jaxtrans._core.smoothers.binned import Counts, at_rows
from jaxtrans._core.smoothers.local import Matrices
from jaxtrans._jax.indexing import dot, interleave
from jaxtrans._jax.linalg import inverse
from jaxtrans._jax.loops import Index, pick, repeat
from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.stages import inner_stage, light_stage, small_stage
from jaxtrans._jax.tracing import rolled

_LEAST_SHARE = 1e-4  # so that a curve that the effects absorb keeps some penalty


def add_by_group(blocks: Blocks, basis: Basis, table: Array, group: Array, values: Array) -> Array:
    """Add each row of B, times its value, to its group's row of a flattened table."""
    start, add_runs = group * len(blocks.kind), basis.hardware.add_runs

    def add_sparse(j: Index, table: Array) -> Array:
        cell, sides = column_run(basis, j, values)
        return add_runs(table, start + cell, interleave(sides))

    def add_linear(j: Index, table: Array) -> Array:
        column = values * pick(basis.linear, j)
        return add_runs(table, start + pick(blocks.dense, j + 1), column[:, None])

    table = add_runs(table, start + blocks.dense[0], values[:, None])
    table = repeat(blocks.sparse.count, add_sparse, table) if len(basis.position) else table
    return repeat(blocks.sparse.linear, add_linear, table) if len(basis.linear) else table


class Eliminated(NamedTuple):
    """The design, with the effects taken out of it."""

    projection: Projection
    loadings: Array  # Π: (levels, coefficients)
    counts: Array  # (B − DΠ)ᵀ·W·(B − DΠ)


@inner_stage
@rolled
def eliminate(design: Design, factors: Factors, weights: Array, counts: Array) -> Eliminated:
    """`counts` is Bᵀ·W·B."""
    layout, projection = design.layout, Projection.of(factors, weights)
    levels, size = sum(factors.sizes), len(counts)

    def add(table: Array, basis: Basis, codes: list[Array], weights: Array) -> Array:
        for group in codes:
            table = add_by_group(design.blocks, basis, table, group, weights)
        return table

    rows = (design.basis, factors.codes, weights)
    sums = layout.accumulate(add, levels * size, weights.dtype, *rows).reshape(levels, size)
    if factors.cells is None:
        loadings = projection.solve(sums)
    else:
        panels = jnp.pad(sums, ((0, 0), (0, -size % PANEL))).reshape(levels, -1, PANEL)
        lanes = layout.lanes(4 * PANEL * weights.dtype.itemsize * layout.capacity)
        solved = batched_map(projection.solve, panels.swapaxes(0, 1), lanes)
        loadings = solved.swapaxes(0, 1).reshape(levels, -1)[:, :size]
    explained = dot(sums.T, loadings)
    return Eliminated(projection, loadings, counts - (explained + explained.T) / 2)


@small_stage
def within_shares(blocks: Blocks, counts: Counts, within: Array, matrices: Matrices) -> list[Array]:
    """For each smooth term, the share of the information about its curve that the effects leave.

    That is the trace of its smoother on the counts within units, over the trace on all the counts
    less one for the constant. It is small for a covariate such as age, which moves slowly.
    """
    stacks = zip(counts.own, Counts.of(blocks, within).own, matrices, strict=True)
    traces = (
        [(found.estimate * own).sum((1, 2)) for own in (left, whole)]
        for whole, left, found in stacks
    )
    return [jnp.clip(left / jnp.maximum(whole - 1, 1), _LEAST_SHARE, 1) for left, whole in traces]


@small_stage
def weakened(blocks: Blocks, penalty: Array, shares: list[Array]) -> Array:
    """With each smooth term's part times its share."""
    roots = jnp.ones_like(penalty[0])
    for tables, share in zip(blocks.tables, shares, strict=True):
        roots = roots.at[tables.index].set(jnp.sqrt(share)[:, None], mode="drop")
    return penalty * roots * roots[:, None]


@small_stage
def _scaled(blocks: Blocks, penalty: Array, mass: Array, shares: list[Array]) -> Array:
    # The effects hold the constant. The ridge serves a term that they absorb wholly.
    ridge = (1e-10 if mass.dtype == jnp.float64 else 1e-5) * mass
    return weakened(blocks, penalty, shares) + jnp.diag(ridge.at[blocks.dense[0]].set(1))


def penalty_of(
    design: Design, counts: Counts, matrices: Matrices, size: Array, shares: list[Array]
) -> Array:
    """The penalty that imitates the kernel smoother, times each term's share of information.

    A curve then keeps about the degrees of freedom that its bandwidth gives it without effects. The
    kernel smoother itself would flatten a slow covariate's curve, since its pull does not weaken.
    """
    part = part_of(design, counts, matrices, size, is_scale=False)
    return _scaled(design.blocks, part.penalty, part.mass, shares)


class Normal(NamedTuple):
    """The normal equations, ready to be solved."""

    eliminated: Eliminated
    penalty: Array
    inverse: Array  # of the counts within units plus the penalty
    freedom: Array  # each coefficient's share of the degrees of freedom


@light_stage
def inverted(counts: Array, penalty: Array) -> tuple[Array, Array]:
    """The inverse of their sum, and each coefficient's share of the degrees of freedom."""
    scale = lax.rsqrt(abs(jnp.diag(counts)) + jnp.diag(penalty))
    operator = inverse((counts + penalty) * scale * scale[:, None]) * scale * scale[:, None]
    return operator, (operator * counts).sum(1)


def normal_equations(eliminated: Eliminated, penalty: Array) -> Normal:
    return Normal(eliminated, penalty, *inverted(eliminated.counts, penalty))


class Fitted(NamedTuple):
    coefficients: Array
    effects: Array
    terms: Array  # B·c
    values: Array  # B·c + D·α


@inner_stage
@rolled
def solve(
    design: Design,
    normal: Normal,
    weights: Array,
    loads: tuple[Array, Array],
    direct: tuple[Array, Array],
) -> Fitted:
    """Solve for (Bᵀ·loads[0], Dᵀ·loads[1]) + direct. With W·z as both loads, that regresses z.

    The equations are symmetric, so this serves a gradient on its way back too. Derivatives are
    implicit. They follow the `weights`, whose values must be those that `normal` was made with.
    """
    factors, fixed = normal.eliminated.projection.factors, lax.stop_gradient(normal)
    projection, loadings, _ = fixed.eliminated

    def transposed(on_terms: Array, on_effects: Array) -> tuple[Array, Array]:
        sums = design.layout.total(lambda *at: project(design.blocks, *at), design.basis, on_terms)
        return sums, factors.sums(on_effects)

    def times(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = weights * (at_rows(design, unknowns[0]) + factors.read(unknowns[1]))
        by_term, by_level = transposed(rows, rows)
        return by_term + dot(normal.penalty, unknowns[0]), by_level

    def solved(_: object, right: tuple[Array, Array]) -> tuple[Array, Array]:
        found = dot(fixed.inverse, right[0] - dot(right[1], loadings))
        return found, projection.iterate(right[1][:, None])[:, 0] - dot(loadings, found)

    by_term, by_level = transposed(*loads)
    right = (by_term + direct[0], by_level + direct[1])
    coefficients, effects = lax.custom_linear_solve(times, right, solved, symmetric=True)
    index = at_rows(design, coefficients)
    return Fitted(coefficients, effects, index, index + factors.read(effects))
