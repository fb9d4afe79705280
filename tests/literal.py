"""Slow, literal versions of the formulas, which the fast paths are tested against."""

import numpy as np

KERNELS = {
    "quartic": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
    "epanechnikov": lambda u: 3 / 4 * np.maximum(1 - u**2, 0),
    "triweight": lambda u: 35 / 32 * np.maximum(1 - u**2, 0) ** 3,
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
    "gaussian4": lambda u: (3 - u**2) / 2 * np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
}


def boxcox(theta, y):
    return np.log(y) if theta == 0 else (y**theta - 1) / theta


def _local_fit(x, z, weights, h, degree, kernel, points=201):
    """On a grid: the local fit, and its kernel average at each row."""
    grid = np.linspace(x.min(), x.max(), points)
    rule = np.r_[0.5, np.ones(points - 2), 0.5]
    gaps = x - grid[:, None]
    K = KERNELS[kernel](gaps / h)
    K = K / (rule @ K)
    powers = gaps[..., None] ** np.arange(degree + 1)
    left = (K * weights)[..., None] * powers
    beta = np.linalg.solve(left.swapaxes(1, 2) @ powers, (left.swapaxes(1, 2) @ z)[..., None])
    return np.interp(x, grid, beta[:, 0, 0]), rule @ (K * (powers @ beta)[..., 0])


def backfit(X, z, h, degree, kernel, weights=None, linear=None):
    """Smooth backfitting by iteration, with an optional least-squares block."""
    n, d = X.shape
    weights = np.ones(n) if weights is None else weights
    dense = np.column_stack([np.ones(n)] + ([] if linear is None else [linear]))
    fitted, smoothed, root = np.zeros((d, n)), np.zeros((d, n)), np.sqrt(weights)
    for _ in range(25):
        rest = (z - smoothed.sum(0)) * root
        parametric = dense @ np.linalg.lstsq(dense * root[:, None], rest)[0]
        for j in range(d):
            partial = z - parametric - smoothed.sum(0) + smoothed[j]
            own, average = _local_fit(X[:, j], partial, weights, h, degree, kernel)
            level = np.average(average, weights=weights)
            fitted[j], smoothed[j] = own - level, average - level
    return parametric + fitted.sum(0)


def varying_backfit(X, factors, z, h, periods, dense, weights, points=201):
    """Local linear smooth backfitting of Σ u_j·f_j(x_j), some f_j cyclic, and a dense block."""
    root, (fitted, smoothed) = np.sqrt(weights), np.zeros((2, *X.T.shape))
    rule = np.r_[0.5, np.ones(points - 2), 0.5]
    for _ in range(60):
        parametric = dense @ np.linalg.lstsq(dense * root[:, None], (z - smoothed.sum(0)) * root)[0]
        for j, (x, u, period) in enumerate(zip(X.T, factors.T, periods, strict=True)):
            ends = (0, period) if period else (x[u != 0].min(), x[u != 0].max())
            grid, x = np.linspace(*ends, points), x % period if period else x.clip(*ends)
            gaps = regressor = x - grid[:, None]
            if period:
                gaps = gaps - period * np.round(gaps / period)
                regressor = gaps * (1 - (2 * gaps / period) ** 2)
            K = KERNELS["quartic"](gaps / h)
            K = K / (rule @ K)
            powers = np.stack([np.broadcast_to(u, gaps.shape), u * regressor], -1)
            left = ((K * weights)[..., None] * powers).swapaxes(1, 2)
            partial = z - parametric - smoothed.sum(0) + smoothed[j]
            beta = np.linalg.solve(left @ powers, (left @ partial)[..., None])
            average = rule @ (K * (powers @ beta)[..., 0])
            level = u * ((weights * u) @ average / (weights @ u**2))
            fitted[j], smoothed[j] = u * np.interp(x, grid, beta[:, 0, 0]) - level, average - level
    return parametric + fitted.sum(0)


def marginal_effects(X, z, h, degree):
    """Each covariate's regression under the weights f̂₋ⱼ/f̂, at the rows."""
    K = KERNELS["quartic"]((X[:, None] - X) / h)
    ratios = [np.delete(K, j, 2).prod(2).sum(1) / K.prod(2).sum(1) for j in range(X.shape[1])]
    return np.array(
        [_local_fit(x, z, r, h, degree, "quartic")[0] for x, r in zip(X.T, ratios, strict=True)]
    )


def density(at, e, kernel, factor):
    """Equation (7)."""
    g = factor * e.std(ddof=1) * len(e) ** -0.2
    return KERNELS[kernel]((at[:, None] - e) / g).mean(1) / g


def pl(theta, y, e, kernel, factor):
    """Minus equation (8), over n."""
    return -np.mean(np.log(density(e, e, kernel, factor)) + (theta - 1) * np.log(y))


def default_pl(theta, y, e):
    """The default density of docs/method.md."""
    z = (e - e.mean()) / e.std()
    square = (z / 2.5) ** 2
    u, slope = z / (1 + square) ** 0.25, (1 + square / 2) / (1 + square) ** 1.25
    g = 1.3 * len(e) ** -0.25
    binning = (g / 7) ** 2 / 3

    def kde(at, width):
        width = np.sqrt(width**2 + binning)
        return KERNELS["gaussian"]((at[:, None] - u) / width).mean(1) / width

    grid = np.arange(u.min() - 6 * g, u.max() + 6 * g, g / 10)
    pilot = kde(grid, 0.7 * g) + 1e-300
    variance = u.var() + (0.7 * g) ** 2 + binning
    negentropy = np.log(2 * np.pi * np.e * variance) / 2 + (pilot * np.log(pilot)).sum() * g / 10
    f = kde(u, g * (0.2 + 0.8 * np.exp(-4.5 * negentropy))) * slope / e.std()
    return -np.mean(np.log(f) + (theta - 1) * np.log(y))


def empirical_md(X, e, weights):
    """Equation (10)."""
    weights = weights / weights.sum()
    below_x, below_e = (X[:, None] >= X).all(2), e[:, None] >= e
    moments = (below_x & below_e) @ weights - (below_x @ weights) * (below_e @ weights)
    return weights @ moments**2


def marginal_md(X, e, location_free):
    """The default measure of docs/method.md, on exact ranks and quantiles."""

    def steps_at(ranks):
        levels = (np.arange(15) + 0.5) / 15
        logits = np.log((ranks + 0.002) / (1.002 - ranks))[:, None]
        return 1 / (1 + np.exp(-(1.25 * np.log(levels / (1 - levels)) - logits) / 0.4))

    ranks, shift = (np.argsort(np.argsort(e)) + 0.5) / len(e), 0.1 * e.std()
    steps = steps_at(ranks)
    spread = steps.std(0)
    steps = (steps - steps.mean(0)) / spread
    if location_free:
        up, down = (steps_at(np.interp(e + s, np.sort(e), np.sort(ranks))) for s in (shift, -shift))
        slope = (up - down).mean(0) / spread
        steps = steps - steps.mean(1, keepdims=True) * slope / slope.mean()
    ramp = 0.5 / np.sqrt(len(e))
    ends = [np.quantile(X, np.arange(1, 15) / 15 + side, axis=0).T for side in (-ramp, ramp)]
    below = np.clip((ends[1] - X[..., None]) / (ends[1] - ends[0]), 0, 1).reshape(len(e), -1)
    return np.mean((below.T @ steps / len(e)) ** 2)


def dummies(*factors):
    return np.hstack([codes[:, None] == np.unique(codes) for codes in map(np.asarray, factors)])


def residual_maker(columns, weights):
    root = np.sqrt(weights)[:, None]
    return np.eye(len(root)) - columns @ np.linalg.pinv(root * columns, 1e-10) * root.T


def within_loss(theta, X, y, weights, factors):
    """The within criterion for linear terms X. The first of the factors marks the units."""
    w, D = weights / weights.sum(), dummies(*factors)
    M, z = residual_maker(np.hstack([X, D]), w), (y**theta - 1) / theta
    slopes = np.linalg.lstsq(np.sqrt(w)[:, None] * np.hstack([X, D]), np.sqrt(w) * z, 1e-10)[0]
    in_unit = np.equal.outer(factors[0], factors[0])
    in_cell = np.all([np.equal.outer(codes, codes) for codes in factors], 0)

    def bounded(e):
        return e / np.sqrt(1 + e**2 / 4)

    def about(same, values):
        return values - same @ values / same.sum(1)

    def scales(values, w):
        points, mass = np.polynomial.hermite_e.hermegauss(150)
        normal = np.average(bounded(points) ** 2, weights=mass)
        plain = robust = np.sqrt(np.average(values**2, weights=w))
        for _ in range(2):
            robust *= np.sqrt(np.average(bounded(values / robust) ** 2, weights=w) / normal)
        return plain, robust

    def deviations(same):
        rows = same.sum(1)
        e = about(same, M @ z) * np.sqrt(rows / np.maximum(rows - 1, 1))
        plain, robust = scales(e, w * (rows > 1))
        return e / robust, plain / robust

    def by_size(values):
        size = np.minimum(in_cell.sum(1), 32)
        return values - np.equal.outer(size, size) @ (w * values) / (np.equal.outer(size, size) @ w)

    moving, means = about(in_unit, X @ slopes[: X.shape[1]]), z - about(in_unit, z) - w @ z
    scale = scales(means, w)[1]
    q = M @ (moving * (moving + 2 * scale * bounded(means / scale)))
    e, excess = deviations(in_unit)
    a = about(in_unit, bounded(e))
    additivity = w @ (a * q) / np.sqrt(w @ a**2 * (w @ q**2))

    # Each row's leverage in the pooled regression is taken as its weight times the columns.
    pooled = np.column_stack([np.ones(len(y)), X])
    pilot = (y**0.0012 - 1) / 0.0012
    level = by_size(pilot - residual_maker(pooled, w) @ pilot / (1 - w * pooled.shape[1]))
    e, paired = deviations(in_cell)[0], w * (in_cell.sum(1) > 1)
    root = 1 / np.sqrt(1 + e**2 / 4)
    square = by_size(
        bounded(e) ** 2 - bounded(e) * (paired @ (2 * e * root**4)) / (paired @ root**3)
    )
    spread = paired @ (square * level) / np.sqrt(paired @ square**2 * (w @ level**2))
    return excess**2 * (additivity**2 + spread**2)


def clustered_errors(X, z, weights, factors, ways):
    """Slopes beside fixed effects, with the errors and the small-sample factor that fixest uses."""
    within = residual_maker(dummies(*factors), weights) @ X
    bread = np.linalg.inv(within.T * weights @ within)
    slopes = bread @ within.T @ (weights * z)
    residuals = residual_maker(np.hstack([X, dummies(*factors)]), weights) @ z
    scores = within * (weights * residuals)[:, None] @ bread
    share_one = np.any([np.equal.outer(way, way) for way in ways], 0)

    def is_nested(codes):
        return any(len({*zip(codes, way, strict=True)}) == len({*codes}) for way in ways)

    k = X.shape[1] + 1 + sum(len({*codes}) - 1 for codes in factors if not is_nested(codes))
    n, clusters = len(z), min(len({*way}) for way in ways)
    factor = (n - 1) / (n - k) * clusters / (clusters - 1)
    return slopes, np.sqrt(factor * np.diag(scores.T @ share_one @ scores))
