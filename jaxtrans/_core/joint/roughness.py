"""The penalties on the coefficients of m and of log σ, made from the smoother's own matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.blocks import DENSE, LEVEL, SMOOTH, SPARE, Blocks, entries
from jaxtrans._core.design import Design
from jaxtrans._core.loops import pick
from jaxtrans._core.rows import add_or_drop, dot
from jaxtrans._core.smoothers.base import LinearMap
from jaxtrans._core.smoothers.binned import Counts
from jaxtrans._core.smoothers.system import Matrices, overlap_penalty
from jaxtrans._core.stages import cold_stage
from jaxtrans._core.tracing import flat

# Prior standard deviations of a term of log σ: of a level's effect, and of any other as a whole.
_LEVEL_PRIOR, _TERM_PRIOR = 0.2, 1.5
_LAW_INFORMATION = 1.5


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
        mass = own.sum(-1, keepdims=True) + 1e-2 / used.sum(1, keepdims=True).clip(1)
        thrice = dot(off, dot(off, off))
        form = 2 * dot(off.mT, mass * off) + 100 * dot(thrice.mT, mass * thrice)
        total = add_or_drop(total, entries(tables.index, size), form)
    return total.reshape(size, size)


@cold_stage
@flat
def _penalties(
    blocks: Blocks,
    counts: Counts,
    matrices: Matrices,
    size: Array,
    *,
    information: float,
    is_scale: bool,
) -> tuple[Array, Array]:
    kind, same = blocks.kind, blocks.term[:, None] == blocks.term
    own = jnp.diag(counts.matrix)
    shares = jnp.where(kind >= DENSE, 0, pick(counts.matrix, blocks.dense[0]))
    mass = jnp.where(kind == SMOOTH, shares, own)
    centring = jnp.where(same, shares[:, None] * shares, 0)
    penalty = information * _roughness(blocks, counts, matrices) + centring
    least = 1e-10 if own.dtype == jnp.float64 else 1e-5
    ridge = jnp.where(kind == SPARE, 1, least * jnp.where(mass > 0, mass, 1 / size))
    if is_scale:
        prior = jnp.where(kind == LEVEL, _LEVEL_PRIOR**-2, (mass + 1e-3) * _TERM_PRIOR**-2)
        # The precision stands for the intercept of log σ.
        is_intercept = jnp.arange(len(kind), dtype=jnp.int32) == blocks.dense[0]
        ridge += jnp.where(is_intercept, 1e3, prior / size)
    else:
        penalty += overlap_penalty(blocks, shares, same)
    return penalty + jnp.diag(ridge), mass + 0.1 / size


def mean_part(design: Design, linear: LinearMap, size: Array, fits_law: bool) -> Part:
    """A row says more about m under a law that is not normal, so the penalty is then heavier."""
    given = (design.blocks, linear.counts, linear.matrices, size)
    information = _LAW_INFORMATION if fits_law else 1.0
    return Part(design, *_penalties(*given, information=information, is_scale=False))


def shrunk_part(design: Design, counts: Counts, matrices: Matrices, size: Array) -> Part:
    """For log σ, about which a normal error has an information of 2."""
    found = _penalties(design.blocks, counts, matrices, size, information=2.0, is_scale=True)
    return Part(design, *found)
