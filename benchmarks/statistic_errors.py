"""The jackknife's and the bootstrap's errors of a statistic: their ratio, and their coverage."""

import jax
import jax.numpy as jnp
import numpy as np
from common import boxcox_inverse, errors, run, table

import jaxtrans as jt

ROWS = 2000
RESAMPLES = 199
NAMES = ["a coefficient", "a curve's value", "the 0.9 quantile at a row", "a contrast of means"]


def regression(x: jt.Covariates) -> np.ndarray:
    return 9 + 2 * np.sin(np.pi * x.smooth) + 0.5 * x.linear[:, 0] + 0.6 * x.linear[:, 1]


def covariates(rng: np.random.Generator, rows: int) -> jt.Covariates:
    """The treatment, which comes last, is more likely where the smooth covariate is high."""
    smooth = rng.uniform(-0.5, 0.5, rows)
    treated = rng.uniform(-1, 1, rows) < smooth
    return jt.Covariates(smooth, np.column_stack([rng.normal(size=rows), treated]))


def treated_as(x: jt.Covariates, value: float) -> jt.Covariates:
    return jt.Covariates(x.smooth, jnp.asarray(x.linear).at[:, 1].set(value))


POINTS = jt.Covariates(np.array([0.25, 0.0]), np.zeros((2, 2)))


def truth(law: str) -> np.ndarray:
    rng = np.random.default_rng(0)
    x = covariates(rng, 4_000_000)
    noise = errors(rng, law, len(x.smooth))
    means = [boxcox_inverse(regression(treated_as(x, v)) + noise).mean() for v in (1, 0)]
    at, origin = regression(POINTS)
    return np.array(
        [0.6, at - origin, boxcox_inverse(at + np.quantile(noise, 0.9)), np.subtract(*means)]
    )


@jax.jit
def results(key: jax.Array, x: jt.Covariates, y: jax.Array) -> jax.Array:
    """The estimates, and their errors of each kind."""

    def statistic(model: jt.Model, weights: jax.Array) -> jax.Array:
        at, origin = model.regression(POINTS)
        gain = weights @ (model.mean(treated_as(x, 1)) - model.mean(treated_as(x, 0)))
        return jnp.stack([model.coefficients[1], at - origin, model.quantile(POINTS, 0.9)[0], gain])

    estimates = statistic(jt.estimate_model(x, y), jnp.full(ROWS, 1 / ROWS))
    resamples = jt.bootstrap(key, x, y, RESAMPLES, statistic=statistic)
    jackknife = jt.standard_error(x, y, statistic=statistic)
    return jnp.stack([estimates, jackknife, resamples.std(0, ddof=1)])


def coverage(samples: int) -> None:
    def rows():
        for law in ("normal", "gamma"):
            each = []
            for sample in range(samples):
                rng = np.random.default_rng([sample, *law.encode()])
                x = covariates(rng, ROWS)
                y = boxcox_inverse(regression(x) + errors(rng, law, ROWS))
                each.append(results(jax.random.key(sample), x, y))
            estimates, jackknife, bootstrap = np.swapaxes(each, 0, 1)
            misses = abs(estimates - truth(law))
            for j, name in enumerate(NAMES):
                covered = (
                    f"{np.mean(misses[:, j] < 1.96 * se[:, j]):.1%}"
                    for se in (jackknife, bootstrap)
                )
                yield [law, name, f"{np.mean(bootstrap[:, j] / jackknife[:, j]):.2f}", *covered]

    header = ["errors", "statistic", "bootstrap over jackknife", "jackknife", "bootstrap"]
    table(f"Coverage of 95% intervals, {samples} samples of {ROWS:,} rows", header, rows())


if __name__ == "__main__":
    run(__doc__, {"coverage": coverage}, 400)
