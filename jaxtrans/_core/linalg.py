"""The one dense factorisation that the core uses."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxtrans._core.rows import dot

_SMALL = 320


def _gauss_jordan(matrix: Array) -> Array:
    """Inversion in place by exchange steps, each on the largest entry left in its column."""
    index = jnp.arange(len(matrix))

    def exchange(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used_at = state
        column = table[:, k]
        r = jnp.where(used_at < 0, abs(column), -1).argmax()
        row = jnp.where(index == k, 1, table[r]) / column[r]
        cleared = jnp.where((index[:, None] == r) | (index == k), 0, table)
        factors = jnp.where(index == r, -1, column)
        return cleared - factors[:, None] * row, jnp.where(index == r, k, used_at)

    table, used_at = lax.fori_loop(0, len(matrix), exchange, (matrix, jnp.full_like(index, -1)))
    return jnp.zeros_like(table).at[used_at].set(table[:, used_at])


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse, whose derivatives take matrix products and no further factorisation.

    On a CPU, LAPACK is kept for large matrices, because its threads spin on the cores that the
    passes over the rows need. It takes one matrix at a time: jaxlib's batched calls wait on the
    thread pool that they run in, so as many of them at once as there are cores never return.
    """
    if len(matrix) == 1:
        return 1 / matrix
    on_cpu = _gauss_jordan if len(matrix) <= _SMALL else sequential_vmap(jnp.linalg.inv)
    return lax.platform_dependent(matrix, cpu=on_cpu, default=jnp.linalg.inv)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -dot(dot(result, tangents[0]), result)
