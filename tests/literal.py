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
