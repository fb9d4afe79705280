"""From the jackknife's curvature and pull to the rows' influence and a covariance.

These matrices are tiny. A fit works them out on the host, with the NumPy arrays that it passes.
"""

from typing import TypeVar, cast

from jax import Array

Values = TypeVar("Values")  # an array of JAX or of NumPy


def invert_curvature(curvature: Values) -> Values:
    """The inverse, with each principal curvature taken as positive; on a bound it need not be."""
    matrix = cast(Array, curvature)
    xp = matrix.__array_namespace__()
    usable, info = xp.isfinite(matrix).all(), xp.finfo(matrix.dtype)
    if len(matrix) == 1:
        return xp.where(usable, 1 / abs(matrix), xp.inf)
    matrix = xp.where(usable, matrix, xp.eye(len(matrix), dtype=matrix.dtype))
    scale = 1 / xp.sqrt(xp.maximum(abs(xp.diag(matrix)), 1e8 * info.tiny))
    values, vectors = xp.linalg.eigh((matrix + matrix.T) / 2 * scale * scale[:, None])
    inverse = (vectors / xp.maximum(abs(values), 45 * info.eps)) @ vectors.T
    return xp.where(usable, inverse * scale * scale[:, None], xp.inf)


def influence_of(curvature: Values, pull: Values) -> Values:
    """Per row, about θ̂ minus θ̂ without that row: (rows, parameters)."""
    rows, inverse = cast(Array, pull), cast(Array, invert_curvature(curvature))
    # NumPy's matrix product is slow for one column.
    return cast(Values, rows * inverse[0] if len(inverse) == 1 else rows @ inverse)


def small_sample_factor(
    rows: Values,
    freedom: Values,
    clusters: Values | None,
    levels: Values | int = 0,
    nested: Values | int = 0,
) -> Values:
    """Leaving a row out moves a fit by 1/(1 − leverage) times its derivative, as in HC3.

    Among the degrees of freedom, the effects of some `levels` only shrink the residuals, so they
    count once. Those that are `nested` in the clusters take nothing from a cluster's total.
    """
    every, own, count = cast(Array, rows), cast(Array, levels), cast(Array, clusters)
    used = cast(Array, freedom) - own - cast(Array, nested)
    n, used = every - own * (own < every), used * (used > 0)
    is_most = used > n / 2
    factor = every / n * (n / (n - is_most * n / 2 - (1 - is_most) * used)) ** 2
    return cast(Values, factor if clusters is None else factor * count / (count - 1))
