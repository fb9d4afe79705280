"""The one dense factorisation that the core uses."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxtrans._core.loops import Count, pick
from jaxtrans._core.rows import dot, take
from jaxtrans._core.tracing import rolled

_SMALL = 384


def _gauss_jordan(matrix: Array, used: Array) -> Array:
    """Inversion in place by exchange steps, each on the largest entry left in its column."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def exchange(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used_at = state
        column = pick(table, k, 1)
        r = jnp.where(used_at < 0, abs(column), -1).argmax().astype(jnp.int32)
        row = jnp.where(index == k, 1, pick(table, r)) * (1 / pick(column, r))
        cleared = jnp.where((index[:, None] == r) | (index == k), 0, table)
        factors = jnp.where(index == r, -1, column)
        return cleared - factors[:, None] * row, jnp.where(index == r, k, used_at)

    table, used_at = lax.fori_loop(
        jnp.int32(0), used, exchange, (matrix, jnp.where(index < used, -1, index))
    )
    rows = (used_at == index[:, None]).argmax(1).astype(jnp.int32)
    return take(table.ravel(), rows[:, None] * len(table) + used_at)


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
