"""Whether θ̂ converges at the root-n rate, and the components are recovered, in every model."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import PAPER_BOUNDS, boxcox_inverse, errors, run, table

import jaxtrans as jt
from jaxtrans._api.calls import call_of
from jaxtrans._core.design import basis

SIZES = (500, 8000)
_INTEGRATION = {"smoother": jt.MarginalIntegration()}
_PRODUCT = {"structure": "multiplicative"}
# Each model's options, and its mean given two positive components.
MODELS: dict[str, tuple[dict[str, Any], Callable[..., Any]]] = {
    "additive": ({}, lambda a, b: 3 * a + 3 * b),
    "additive, marginal integration": (_INTEGRATION, lambda a, b: 3 * a + 3 * b),
    "multiplicative": (_PRODUCT, lambda a, b: 4 * a * b),
    "multiplicative, marginal integration": (_PRODUCT | _INTEGRATION, lambda a, b: 4 * a * b),
    "exp(Σ)": ({"structure": jt.Structure.additive(jnp.exp)}, lambda a, b: np.exp(a + 0.6 * b)),
    "√∏": ({"structure": jt.Structure.multiplicative(jnp.sqrt)}, lambda a, b: (40 * a * b) ** 0.5),
    "m₁·(1 + m₂²)": (
        # A constant could move between the factors if neither had its mean fixed.
        {"structure": jt.Structure(lambda a, b: a * (1 + b**2), means=(None, 1.0))},
        lambda a, b: 3 * a * (1 + b**2),
    ),
    "sinh–arcsinh": ({"transform": "sinh_arcsinh"}, lambda a, b: 3 * a + 3 * b - 7.5),
}


def _fit(options: dict[str, Any], X: Any, y: Any) -> tuple[Any, Any]:
    """θ̂ and the components at the rows, without the standard errors that jt.fit would add."""
    call = call_of(X, y, None, options)
    problem = call.problem()
    theta = problem.estimate(call.search)[0]
    chunk = jax.tree.map(lambda rows: rows[0], problem.design.basis)
    return theta, jnp.stack(
        basis.components(call.plan.shape, chunk, problem.evaluate(theta).regression.coefficients)
    )


def _errors_of(name: str, criterion: str, n: int, samples: int) -> tuple[float, float]:
    """The RMSE of θ̂, and the root share of the components' variance that is missed."""
    options, mean = MODELS[name]
    vector = "transform" in options
    options = options | {"criterion": criterion} | ({} if vector else {"bounds": PAPER_BOUNDS})
    fit, rng = jax.jit(functools.partial(_fit, options)), np.random.default_rng([n, *name.encode()])
    squares, missed = [], []
    for _ in range(samples):
        X = rng.uniform(size=(n, 2))
        truth = 1 + 0.8 * np.sin(3 * X[:, 0]), 0.5 + 1.5 * X[:, 1] ** 2
        z = mean(*truth) + 0.5 * errors(rng, "gamma", n)
        y = np.sinh((np.arcsinh(z) + 0.4) / 0.7) if vector else boxcox_inverse(z)
        theta, parts = fit(X, y)
        squares.append(np.sum((theta - np.array((0.4, 0.7) if vector else 0.5)) ** 2))
        missed += [1 - np.corrcoef(a, b)[0, 1] ** 2 for a, b in zip(parts, truth, strict=True)]
    return np.sqrt(np.mean(squares)), np.sqrt(np.mean(missed))


def rates(samples: int) -> None:
    def rows() -> Iterator[list[Any]]:
        for name in MODELS:
            for criterion in ("pl", "md"):
                (small, rough), (large, fine) = (
                    _errors_of(name, criterion, n, samples) for n in SIZES
                )
                rate = np.log(large / small) / np.log(SIZES[1] / SIZES[0])
                yield [
                    name,
                    criterion.upper(),
                    f"{small:.3f}",
                    f"{large:.4f}",
                    f"{rate:.2f}",
                    f"{rough:.3f}",
                    f"{fine:.3f}",
                ]

    header = ["model", "", "RMSE, n = 500", "8,000", "exponent", "component error, 500", "8,000"]
    table("Convergence with Gamma(3) errors", header, rows())


if __name__ == "__main__":
    run(__doc__, {"rates": rates}, 40)
