"""The linear system that ties the terms of a model together."""

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.basis import Shape, term_numbers
from jaxtrans._core.linalg import inverse
from jaxtrans._core.rows import dot
from jaxtrans._core.smoothers.local import TermMatrices


def _parametric(shape: Shape, counts: Array, ridge: float) -> list[Array]:
    """Least squares for each categorical term, and then for the dense block."""
    matrices = []
    for term in range(shape.smooth, len(shape.sizes)):
        mass = jnp.diagonal(counts)[shape.block(term)]
        matrices.append(jnp.diag(jnp.where(mass > 0, 1 / jnp.where(mass > 0, mass, 1), 0)))
    dense = counts[shape.starts[-1] :, shape.starts[-1] :]
    diagonal = jnp.diagonal(dense)
    # Several intercepts, one per component of a general G, need not be identified.
    loose = jnp.arange(len(dense)) < (shape.intercepts if shape.intercepts > 1 else 0)
    damping = jnp.where(loose, 0.01, ridge).astype(counts.dtype)
    damped = dense + jnp.diag(jnp.where(diagonal > 0, damping * diagonal, 1))
    return [*matrices, inverse(damped)]


def _block_diagonal(shape: Shape, blocks: list[Array]) -> Array:
    starts = zip(shape.starts, blocks, strict=True)
    return jnp.concatenate(
        [jnp.pad(block, ((0, 0), (at, shape.size - at - len(block)))) for at, block in starts]
    )


def solve_terms(
    shape: Shape,
    counts: Array,
    smooth: list[TermMatrices],
    *,
    coupled: bool = True,
    literal: bool = False,
    centring: Array | None = None,
) -> Array:
    """The matrix that takes the binned response r = Bᵀ·W·z to the coefficients.

    Term j is fitted to its partial residuals ρ_j = r_j − Σ_{k≠j} N_jk·M_k·ρ_k, where N is `counts`
    and M_k is term k's `smoothed` matrix; so ρ = (I + N_off·M)⁻¹·r. The system would be singular
    by one constant per term, so every term but the intercept is centred. It is also singular if
    terms are collinear, which damping N_off very slightly turns into an even split between them.

    Unless `coupled`, the smooth terms do not see one another. If `literal`, components are centred
    under the kernel density, as in the literature; otherwise on the rows, so that the residuals
    average zero. `centring` holds the counts to centre by, if they are not `counts`.
    """
    ridge = 1e-9 if counts.dtype == jnp.float64 else 1e-5
    parametric = _parametric(shape, counts, ridge * (1e-3 if counts.dtype == jnp.float64 else 0.1))
    estimate = _block_diagonal(shape, [m for group in smooth for m in group.estimate] + parametric)
    smoothed = _block_diagonal(shape, [m for group in smooth for m in group.smoothed] + parametric)

    terms = term_numbers(shape)
    same = terms[:, None] == terms
    sparse = same & (terms < len(shape.sizes))
    mass = jnp.where(sparse, counts if centring is None else centring, 0).sum(1)
    total = (same * mass).sum(1)
    shares = mass / jnp.where(total > 0, total, 1)
    estimate = estimate - same * dot(shares, smoothed if literal else estimate)
    smoothed = smoothed - same * dot(shares, smoothed)

    apart = same if coupled else same | ((terms[:, None] < shape.smooth) & (terms < shape.smooth))
    system = jnp.eye(shape.size, dtype=counts.dtype)
    system = system + dot(jnp.where(apart, 0, (1 - ridge) * counts), smoothed)
    return dot(estimate, inverse(system))
