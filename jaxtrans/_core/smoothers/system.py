"""The linear system that ties the terms of a model together.

Term j is fitted to its partial residuals ρ_j = r_j − Σ_{k≠j} N_jk·M_k·ρ_k, where r = Bᵀ·W·z, N is
the counts and M_k is term k's `smoothed` matrix; so ρ = (I + N_off·M)⁻¹·r. The system would be
singular by one constant per term, so every table is centred; the constant of a curve with a factor
is that factor's own term. It is also singular if terms are collinear. A fit then adds one
constraint for each way in which the terms can offset one another, as a penalty that is zero at the
solution. Failing that, damping N_off very slightly gives the right fitted values, though not the
right derivatives in the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.blocks import DENSE, LEVEL, LOOSE, SMOOTH, Blocks, entries, masses
from jaxtrans._core.smoothers.local import Matrices
from jaxtrans._jax.indexing import add_or_drop, dot
from jaxtrans._jax.linalg import inverse
from jaxtrans._jax.stages import light_stage, small_stage

_PENALTY = 0.01  # any size gives the same solution; this one is that of the counts


class Solved(NamedTuple):
    operator: Array  # from r to the coefficients
    transposed: Array  # the operator's transpose
    inverse: Array  # from r to ρ
    freedom: Array  # each coefficient's share of the degrees of freedom

    @classmethod
    def of(cls, operator: Array, inverse: Array, counts: Array) -> "Solved":
        return cls(operator, operator.T, inverse, (operator * counts.T).sum(1))


def overlap_penalty(blocks: Blocks, shares: Array, same: Array) -> Array:
    """The quadratic form that holds twins equal, and smooth terms free of a trend."""
    index = jnp.arange(len(shares), dtype=jnp.int32)
    identity = index[:, None] == index
    held = (blocks.twin[:, None] == index) & ~identity
    links = (held | held.T).astype(shares.dtype)
    # Binning makes lines cancel only nearly. Weighting by the rows spreads what is left over.
    first, second = blocks.trend.astype(shares.dtype) * shares
    trends = jnp.where(same, first[:, None] * first + second[:, None] * second, 0)
    return _PENALTY * jnp.where(identity, links.sum(1), -links) + trends


def _equations(
    blocks: Blocks, counts: Array, smooth: Matrices, centring: Array, coupled: bool, literal: bool
) -> tuple[Array, Array, Array]:
    """The matrices that take ρ to the coefficients and to what other terms see, and N_off."""
    kind, same = blocks.kind, blocks.term[:, None] == blocks.term
    ridge, slight = (1e-9, 1e-12) if counts.dtype == jnp.float64 else (1e-5, 1e-6)
    is_smooth, is_dense = kind == SMOOTH, kind > LEVEL

    # Levels, intercepts and linear columns are fitted by least squares.
    identity = jnp.eye(len(counts), dtype=bool)
    own = jnp.where(identity, counts, 0).sum(1)
    damped = jnp.where(kind == LOOSE, 1.01 * own, jnp.where(kind == DENSE, (1 + slight) * own, own))
    damped = damped if blocks.ridge is None else damped + blocks.ridge
    usable = ~is_smooth & (own > 0)
    parametric = jnp.where(identity, jnp.where(usable, 1 / jnp.where(usable, damped, 1), 0), 0)

    def diagonal(stacks: list[Array]) -> Array:
        matrix = parametric.ravel()
        for tables, stack in zip(blocks.tables, stacks, strict=True):
            matrix = add_or_drop(matrix, entries(tables.index, len(counts)), stack)
        return matrix.reshape(counts.shape)

    estimate, smoothed = (diagonal([stack[part] for stack in smooth]) for part in (0, 1))
    _, shares = masses(blocks, centring)
    estimate = estimate - jnp.where(same, dot(shares, smoothed if literal else estimate), 0)
    smoothed = smoothed - jnp.where(same, dot(shares, smoothed), 0)

    apart = same if coupled else same | (is_smooth[:, None] & is_smooth)
    between = jnp.where(is_dense[:, None] & is_dense, counts, (1 - ridge) * counts)
    return estimate, smoothed, jnp.where(apart, 0, between) + overlap_penalty(blocks, shares, same)


@light_stage
def solve_terms(
    blocks: Blocks,
    counts: Array,
    smooth: Matrices,
    centring: Array,
    *,
    coupled: bool,
    literal: bool,
) -> Solved:
    """Solve the system for every r at once.

    Unless `coupled`, the smooth terms do not see one another. If `literal`, components are centred
    under the kernel density, as in the literature; otherwise on the rows, so that the residuals
    average zero. `centring` holds the counts to centre by.
    """
    estimate, smoothed, between = _equations(blocks, counts, smooth, centring, coupled, literal)
    system = jnp.eye(len(counts), dtype=counts.dtype) + dot(between, smoothed)
    inverted = inverse(system, blocks.size)
    return Solved.of(dot(estimate, inverted), inverted, counts)


@small_stage
def solve_pullback(
    blocks: Blocks,
    counts: Array,
    smooth: Matrices,
    solved: Solved,
    left: list[Array],
    right: list[Array],
    *,
    literal: bool,
) -> tuple[Array, Matrices]:
    """The gradient of Σ_k left_k·operator·right_k in the counts and the smooth terms' matrices.

    With Lagrange multipliers for the system, ρ stays fixed, and no square matrices are multiplied.
    """
    u = jnp.stack(left)
    partial, multipliers = dot(solved.inverse, jnp.stack(right, 1)), dot(u, solved.operator)

    def lagrangian(counts: Array, smooth: Matrices) -> Array:
        estimate, smoothed, between = _equations(blocks, counts, smooth, counts, True, literal)
        constraint = multipliers.T * dot(between, dot(smoothed, partial))
        return (u.T * dot(estimate, partial) - constraint).sum()

    return jax.grad(lagrangian, (0, 1))(counts, smooth)
