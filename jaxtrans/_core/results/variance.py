"""From the jackknife's curvature and pull to the rows' influence and a covariance.

These matrices are tiny. A fit works them out on the host, with the NumPy arrays that it passes.
"""

from typing import TypeVar, cast

from jax import Array

Values = TypeVar("Values")  # an array of JAX or of NumPy

# θ̂ often rests on the few clusters with extreme responses. Below this many clusters, that leaves
# its clustered error too small, so the error of independent rows is the least that it gets.
ENOUGH_CLUSTERS = 30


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


def multiway(terms: Values, ways: int) -> Values:
    """From the signed variances of inclusion and exclusion, with those of the single `ways` first.

    It is their sum or, where that is not positive, the sum over the single ways.
    """
    signed = cast(Array, terms)
    total = signed.sum(0)
    return signed.__array_namespace__().where(total > 0, total, signed[:ways].sum(0))


def bootstrap_shrinkage(terms: Values, ways: int) -> Values:
    """The factor on the resamples' departures from θ̂, when clusters are drawn in several `ways`.

    `terms` are as for `multiway`. Weights that are products over the ways add them all with no sign
    (Owen 2007), so that two rows which share both of two clusters count three times.
    """
    signed = cast(Array, terms)
    xp = signed.__array_namespace__()
    wanted = multiway(signed, ways)
    drawn = abs(signed).sum(0)
    is_known = (drawn > 0) & xp.isfinite(drawn)
    return xp.sqrt(xp.where(is_known, wanted, 1) / xp.where(is_known, drawn, 1))


def small_sample_factor(
    rows: Values,
    freedom: Values,
    clusters: Values | None,
    levels: Values | int = 0,
    nested: Values | int = 0,
    slopes: Values | int = 0,
) -> Values:
    """On a variance, for a fit of n rows with K degrees of `freedom`.

    Leaving a row out moves a fit by n/(n − K) times its derivative, as in HC3, so K counts twice.
    The effects of some `levels` only shrink the residuals, and count once.

    Effects that are `nested` in the clusters take nothing from a cluster's total, and do not count.

    In a clustered panel, the `slopes` and the constant count once too. Without curves, that gives
    the (n − 1)/(n − K)·G/(G − 1) of other tools for panels.
    """
    n = cast(Array, rows)
    has_slopes = cast(Array, slopes) > 0
    own = cast(Array, levels) + cast(Array, slopes)
    twice = cast(Array, freedom) - cast(Array, nested) - own
    xp = twice.__array_namespace__()
    left = xp.where(own < n, n - own, n)
    factor = n / left * (left / (left - xp.clip(twice, 0, left / 2))) ** 2
    if clusters is None:
        return cast(Values, factor)
    count = cast(Array, clusters)
    return cast(Values, factor * (n - has_slopes) / n * count / (count - 1))
