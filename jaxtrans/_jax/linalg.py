"""The dense factorisations that the core uses."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxtrans._jax.indexing import dot, take
from jaxtrans._jax.loops import Count, pick
from jaxtrans._jax.tracing import flat, rolled

_SMALL = 768
_PANEL = 16


def _gauss_jordan(matrix: Array, used: Array) -> Array:
    """Inversion in place by exchange steps, each on the largest entry left in its column.

    The steps are taken on a panel of columns, which then updates the rest by a matrix product.
    """
    size = len(matrix) + -len(matrix) % _PANEL
    index, lane = jnp.arange(size, dtype=jnp.int32), jnp.arange(_PANEL, dtype=jnp.int32)[:, None]
    panels = lax.div(used + (_PANEL - 1), jnp.int32(_PANEL))

    def sweep(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used_at = state
        first = number * _PANEL

        @flat
        def exchange(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            panel, used_at = state
            column = pick(panel, k)
            r = jnp.where(used_at < 0, abs(column), -1).argmax().astype(jnp.int32)
            row = jnp.where(lane == k, 1, pick(panel, r, 1)[:, None]) / pick(column, r)
            cleared = jnp.where((index == r) | (lane == k), 0, panel)
            factors = jnp.where(index == r, -1, column)
            return cleared - row * factors, jnp.where(index == r, first + k, used_at)

        panel = lax.dynamic_slice_in_dim(table, first, _PANEL, allow_negative_indices=False)
        panel, used_at = rolled(lax.fori_loop)(
            jnp.int32(0), jnp.int32(_PANEL), exchange, (panel, used_at)
        )
        pivots = used_at == first + lane
        moved = dot(dot(table, pivots.T.astype(table.dtype)), panel)
        table = jnp.where(used_at >= first, 0, table) + moved
        return lax.dynamic_update_slice_in_dim(
            table, panel, first, 0, allow_negative_indices=False
        ), used_at

    # The table is transposed, which makes a panel's columns contiguous.
    spare = (index[:, None] == index) & (index >= len(matrix))
    table = jnp.where(spare, 1, jnp.pad(matrix.T, (0, size - len(matrix))))
    table, used_at = lax.fori_loop(jnp.int32(0), panels, sweep, (table, jnp.full_like(index, -1)))
    used_at = jnp.where(used_at < 0, index, used_at)
    rows = (used_at == index[: len(matrix), None]).argmax(1).astype(jnp.int32)
    return take(table.ravel(), used_at[: len(matrix)] * size + rows[:, None])


def inverse(matrix: Array, used: Count | None = None) -> Array:
    """The inverse, whose derivatives take matrix products and no further factorisation.

    Beyond its first `used` rows and columns, the matrix must be the identity.
    """
    return _inverse(matrix, jnp.asarray(len(matrix) if used is None else used, jnp.int32))


@jax.custom_jvp
def _inverse(matrix: Array, used: Array) -> Array:
    """On a CPU, LAPACK is kept for large matrices, because its threads spin on the cores that the
    passes over the rows need. It takes one matrix at a time: jaxlib's batched calls wait on the
    thread pool that they run in, so as many of them at once as there are cores never return.
    """
    if len(matrix) == 1:
        return 1 / matrix

    @rolled
    def factorised(matrix: Array, _: Array) -> Array:
        return jnp.linalg.inv(matrix)

    on_cpu = _gauss_jordan if len(matrix) <= _SMALL else sequential_vmap(factorised)
    return lax.platform_dependent(matrix, used, cpu=on_cpu, default=factorised)


@_inverse.defjvp
def _inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    result = _inverse(*primals)
    return result, -dot(dot(result, tangents[0]), result)


def _eliminated(matrix: Array, right: Array) -> Array:
    """Gauss–Jordan elimination by blocks. A positive definite matrix needs no pivoting."""
    size, width = len(matrix), 2 * _PANEL
    index = jnp.arange(size + -size % width, dtype=jnp.int32)
    lane = index[:width]

    @flat
    def exchange(k: Array, block: Array) -> Array:
        column = pick(block, k, 1)
        pivot = pick(column, k)
        row = jnp.where(lane == k, 1, pick(block, k)) / jnp.where(pivot > 0, pivot, jnp.nan)
        cleared = jnp.where((lane == k)[:, None] | (lane == k), 0, block)
        return cleared - jnp.where(lane == k, -1, column)[:, None] * row

    @flat
    def sweep(number: Array, table: Array) -> Array:
        def cut(values: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(
                values, number * width, width, axis, allow_negative_indices=False
            )

        rows = cut(table, 0)
        inverted = rolled(lax.fori_loop)(jnp.int32(0), jnp.int32(width), exchange, cut(rows, 1))
        own = (index[:, None] == number * width + lane).astype(table.dtype)
        return table - dot(cut(table, 1) - own, dot(inverted, rows))

    spare = len(index) - size
    padded = jnp.where((index[:, None] == index) & (index >= size), 1, jnp.pad(matrix, (0, spare)))
    table = jnp.concatenate([padded, jnp.pad(right, ((0, spare), (0, 0)))], 1)
    table = rolled(lax.fori_loop)(jnp.int32(0), jnp.int32(len(index) // width), sweep, table)
    return table[:size, len(index) :]


def solve_definite(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right; NaN unless the matrix is positive definite. See `_inverse` on LAPACK."""

    @rolled
    def factorised(matrix: Array, right: Array) -> Array:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
        return solve(solve(right), transpose_a=True)

    # Elimination by blocks loses too many digits for single precision.
    is_small = len(matrix) <= _SMALL // 2 and matrix.dtype == jnp.float64
    on_cpu = _eliminated if is_small else sequential_vmap(factorised)
    return rolled(lax.platform_dependent)(matrix, right, cpu=on_cpu, default=factorised)
