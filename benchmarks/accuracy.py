"""The accuracy of θ̂: the paper's Tables 1 and 2, our defaults, and the competitors of its §5.3."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import LAWS, PAPER_BOUNDS, PAPER_GRID, over_samples, run, simulate, table

import jaxtrans as jt

THETAS = (0.0, 0.5, 1.0)
SETTINGS = [("MD", 0.3), ("MD", 0.4), ("MD", 0.5), ("PL", 0.2), ("PL", 0.3), ("PL", 0.4)]
# Table 1, in hundredths. Each model has means, standard deviations and MSEs, by setting and θ₀.
TABLE_1 = np.array([
    [[2, 53, 92, 2, 53, 92, 3, 56, 92, 0, 43, 83, -1, 43, 83, 0, 43, 83],
     [11, 40, 55, 12, 42, 58, 12, 44, 58, 7, 28, 44, 8, 29, 47, 8, 31, 49],
     [1, 16, 31, 1, 18, 34, 2, 20, 34, 1, 8, 22, 1, 9, 24, 1, 10, 27]],
    [[3, 57, 94, 3, 58, 94, 4, 60, 94, 0, 45, 87, 0, 44, 85, 0, 45, 84],
     [15, 44, 56, 16, 46, 57, 16, 47, 58, 1, 31, 46, 10, 32, 47, 10, 33, 50],
     [2, 20, 31, 3, 22, 33, 3, 23, 34, 1, 10, 23, 1, 10, 25, 1, 11, 27]],
    [[5, 60, 96, 7, 61, 96, 8, 63, 97, 0, 46, 87, 0, 45, 86, 0, 45, 86],
     [23, 47, 54, 24, 49, 57, 24, 50, 58, 15, 34, 46, 16, 36, 48, 16, 36, 49],
     [5, 23, 29, 6, 25, 33, 7, 27, 34, 2, 12, 23, 2, 13, 26, 2, 13, 26]],
]).reshape(3, 3, 6, 3) / 100  # fmt: skip
# Table 2: mean, standard deviation and MSE from 100 replications, by n and θ₀.
TABLE_2 = {
    100: [(0.01, 0.14, 0.02), (0.50, 0.53, 0.28), (0.83, 0.61, 0.40)],
    200: [(0.02, 0.06, 0.01), (0.55, 0.29, 0.09), (1.00, 0.37, 0.14)],
}


def estimator(**options: Any) -> Any:
    return over_samples(lambda X, y: jt.estimate(X, y, **options))


def table_1(samples: int) -> None:
    criteria = {"PL": jt.PL("quartic", 1.06), "MD": jt.MD("empirical")}

    def as_in_the_paper(criterion: Any) -> Any:
        def estimate(X: Any, y: Any, h: Any) -> Any:
            smoother = jt.Backfitting(degree=0, kernel="quartic", bandwidth=h)
            return jt.estimate(X, y, criterion=criterion, smoother=smoother, grid=PAPER_GRID)

        return over_samples(estimate)

    estimators = {name: as_in_the_paper(criterion) for name, criterion in criteria.items()}

    def rows() -> Iterator[list[Any]]:
        for model, (k, (name, h0)) in itertools.product((1, 2, 3), enumerate(SETTINGS)):
            row = [model, name, h0]
            for j, theta in enumerate(THETAS):
                found = estimators[name](
                    *simulate(samples, 100, "normal", theta, model), h0 * 100**-0.2
                )
                mean, sd, _ = TABLE_1[model - 1, :, k, j]
                far = abs(found.mean() - mean) > 0.12 or abs(found.std() / sd - 1) > 0.25
                row += [
                    f"{found.mean():.2f} ({found.std():.2f}){' †' * bool(far)}",
                    f"{mean:.2f} ({sd:.2f})",
                ]
            yield row

    header = ["model", "method", "h₀", *(c for t in THETAS for c in (f"θ₀ = {t:g}", "paper"))]
    table("Table 1: mean (sd). † is beyond 0.12 in the mean or 25% in the sd.", header, rows())


def defaults(samples: int) -> None:
    estimators = {c: estimator(criterion=c, bounds=PAPER_BOUNDS) for c in ("pl", "md", "gaussian")}
    rows, ratios = [], []
    for model, (j, theta) in itertools.product((1, 2, 3), enumerate(THETAS)):
        data, best = (
            simulate(samples, 100, "normal", theta, model),
            TABLE_1[model - 1, 2, :, j].min(),
        )
        mse = np.array([np.mean((f(*data) - theta) ** 2) for f in estimators.values()])
        rows.append([model, theta, best, *(f"{value:.4f}" for value in mse)])
        ratios.append(mse / best)
    means = np.exp(np.log(ratios).mean(0))
    rows.append(["ratio to the paper", "", "", *(f"**{value:.2f}**" for value in means)])
    table(
        "MSE with the defaults, n = 100",
        ["model", "θ₀", "paper's best", "PL", "MD", "Gaussian"],
        rows,
    )


def table_2(samples: int) -> None:
    smoother = jt.Backfitting(degree=0, bandwidth="cv")
    estimate = estimator(criterion=jt.MD("empirical"), smoother=smoother, grid=PAPER_GRID)
    default = estimator(criterion="md", bandwidth="cv", bounds=PAPER_BOUNDS)

    def rows() -> Iterator[list[Any]]:
        for n, (j, theta) in itertools.product(TABLE_2, enumerate(THETAS)):
            data = simulate(samples, n, "normal", theta)
            found, (mean, sd, mse) = estimate(*data), TABLE_2[n][j]
            squares = (found - theta) ** 2
            yield [
                n,
                theta,
                f"{found.mean():.2f} ({found.std():.2f})",
                f"{squares.mean():.3f} ± {squares.std() / samples**0.5:.3f}",
                f"{mean:.2f} ({sd:.2f})",
                f"{mse:.2f}",
                f"{np.mean((default(*data) - theta) ** 2):.3f}",
            ]

    header = ["n", "θ₀", "mean (sd)", "MSE", "paper", "paper's MSE", "MSE of our default MD"]
    table("Table 2: MD with cross-validated bandwidths", header, rows())


def _q4_as_printed(X: Any, y: Any) -> Any:
    """Maximise mean log Λ′ − log σ̂², which is the Gaussian likelihood without its ½."""
    jacobian = (PAPER_GRID - 1) * jnp.log(y).mean()
    loss = 2 * jt.profile(PAPER_GRID, X, y, criterion="gaussian") + jacobian
    return jnp.asarray(PAPER_GRID)[loss.argmin()]


def competitors(samples: int) -> None:
    names = {"PL": "pl", "MD": "md", "Gaussian": "gaussian", "Q₃": "iv"}
    estimators = {name: estimator(criterion=c, bounds=PAPER_BOUNDS) for name, c in names.items()}
    estimators["Q₄ as printed"] = over_samples(_q4_as_printed)

    def rows() -> Iterator[list[Any]]:
        designs = [(law, 0.0) for law in (*LAWS, "lognormal")] + [("normal", 0.7), ("gamma", 0.7)]
        for n, (law, correlation) in itertools.product((200, 2000), designs):
            data = simulate(samples, n, law, correlation=correlation)
            found = [f(*data) for f in estimators.values()]
            yield [n, law, correlation, *(f"{t.mean() - 0.5:+.3f} ({t.std():.3f})" for t in found)]

    header = ["n", "errors", "correlation", *estimators]
    table("Bias (sd) of θ̂ in model 1, θ₀ = 0.5", header, rows())


if __name__ == "__main__":
    parts = {"table1": table_1, "defaults": defaults, "table2": table_2, "competitors": competitors}
    run(__doc__, parts, 500)
