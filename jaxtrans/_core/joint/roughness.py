"""The penalties on the coefficients of m and of log σ, made from the smoother's own matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.blocks import LEVEL, SMOOTH, SPARE, Blocks, entries, masses
from jaxtrans._core.design.placement import Design
from jaxtrans._core.smoothers.binned import Counts
from jaxtrans._core.smoothers.local import Matrices
from jaxtrans._core.smoothers.system import overlap_penalty
from jaxtrans._jax.indexing import add_or_drop, dot
from jaxtrans._jax.stages import small_stage

# Prior standard deviations of a term of log σ: of a level's effect, and of any other as a whole.
_LEVEL_PRIOR, _TERM_PRIOR = 0.2, 1.5
SCALE_INFORMATION = 2.0  # of a normal error about log σ


class Part(NamedTuple):
    """One additive function in a likelihood, whose loss gains ½·cᵀ·penalty·c."""

    design: Design
    penalty: Array
    mass: Array  # of each coefficient: the scale on which its steps are damped


def _roughness(blocks: Blocks, counts: Counts, matrices: Matrices) -> Array:
    """With R·c what the kernel smoother takes off a table c, the form 2·|R·c|² + 100·|R³·c|².

    Penalised least squares then keeps the frequencies that the smoother keeps, and leaves alone
    what it reproduces, such as a straight line.
    """
    size = len(counts.matrix)
    total = jnp.zeros(size * size, counts.matrix.dtype)
    for tables, own, found in zip(blocks.tables, counts.own, matrices, strict=True):
        nodes, used = own.shape[-1], (tables.index < size)[..., None]
        off = jnp.where(used, jnp.eye(nodes, dtype=own.dtype) - dot(found.estimate, own), 0)
        # An empty node takes the smoother's value there.
        mass = own.sum(-1, keepdims=True)
        total_mass = mass.sum(1, keepdims=True).clip(1e-6)
        mass += 1e-2 * total_mass / used.sum(1, keepdims=True).clip(1)
        thrice = dot(off, dot(off, off))
        form = 2 * dot(off.mT, mass * off) + 100 * dot(thrice.mT, mass * thrice)
        total = add_or_drop(total, entries(tables.index, size), form)
    return total.reshape(size, size)


def _seams(blocks: Blocks, used: Array) -> Array:
    """The form that holds the two ends of each cycle together."""
    index = jnp.arange(len(blocks.kind), dtype=jnp.int32) - blocks.sparse.start[:, None]
    first, last = (index == 0).astype(used.dtype), index == used[:, None].astype(jnp.int32) - 1
    gaps = jnp.where(blocks.sparse.period[:, None] > 0, jnp.where(last, -1, first), 0)
    # Any stiffer, and its rounding error would hide the last of Newton's steps.
    return (100 if used.dtype == jnp.float64 else 1) * dot(gaps.T, gaps)


@small_stage
def _penalties(
    blocks: Blocks, used: Array, counts: Counts, matrices: Matrices, size: Array, *, is_scale: bool
) -> tuple[Array, Array]:
    kind, same = blocks.kind, blocks.term[:, None] == blocks.term
    own, information = jnp.diag(counts.matrix), SCALE_INFORMATION if is_scale else 1.0
    mass, shares = masses(blocks, counts.matrix)
    centring = jnp.where(same, shares[:, None] * shares, 0)
    penalty = information * _roughness(blocks, counts, matrices) + centring + _seams(blocks, used)
    tiny = 1e-10 if own.dtype == jnp.float64 else 1e-5
    # Were a wholly censored level any freer, rounding would swamp the errors of the other levels.
    least = jnp.where(kind == LEVEL, max(tiny, 1e-6), tiny).astype(own.dtype)
    ridge = jnp.where(kind == SPARE, 1, least * jnp.where(mass > 0, mass, 1 / size))
    if is_scale:
        spread = jnp.where(kind == SMOOTH, shares, own) + 1e-3
        prior = jnp.where(kind == LEVEL, _LEVEL_PRIOR**-2, spread * _TERM_PRIOR**-2)
        # The precision stands for the intercept of log σ.
        is_intercept = jnp.arange(len(kind), dtype=jnp.int32) == blocks.dense[0]
        ridge += jnp.where(is_intercept, 1e3, prior / size)
    else:
        penalty += overlap_penalty(blocks, shares, same)
        ridge = ridge if blocks.ridge is None else ridge + blocks.ridge
    return penalty + jnp.diag(ridge), mass + 0.1 / size


def part_of(
    design: Design, counts: Counts, matrices: Matrices, size: Array, *, is_scale: bool
) -> Part:
    given = (design.blocks, design.placement.axes.used, counts, matrices, size)
    return Part(design, *_penalties(*given, is_scale=is_scale))
