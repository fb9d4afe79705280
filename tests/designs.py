"""Simulated data and the paths of real data."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from tests.compiling import DEVICE

ROOT = Path(__file__).parents[1]
FILES = ROOT / "tests" / "data" / "files"


def stored(name):
    return pd.read_csv(ROOT / "tests" / "data" / f"{name}.csv")


def example(name):
    return pd.read_csv(ROOT / "examples" / f"{name}.csv")


def regression(X):
    return 6.5 + 5 * X[:, 0] ** 2 + 2 * np.sin(np.pi * X[:, 1])


def from_boxcox(z):
    """The inverse of Box–Cox at θ = 0.5."""
    return (1 + z / 2) ** 2


def model_1(n, seed=0, skewed=False):
    """Equation (14) of the paper, with θ = 0.5."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-0.5, 0.5, (n, 2))
    e = (rng.gamma(3, size=n) - 3) / 3**0.5 if skewed else rng.normal(size=n).clip(-3, 3)
    return X, from_boxcox(regression(X) + 1.5 * e)


def mixed(n, seed=0):
    """A smooth, a linear and a categorical term, with θ = 0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(-0.5, 0.5, n), "w": rng.normal(size=n)})
    data["g"] = rng.choice(["a", "b", "c"], n)
    data["m"] = (
        9 + 2 * np.sin(np.pi * data.x) + 0.5 * data.w + data.g.map({"a": 0, "b": 1, "c": -1})
    )
    return data.assign(y=from_boxcox(data.m + rng.normal(size=n).clip(-3, 3)))


def with_zeros(n, seed=0):
    """`mixed` with a 0/1 column, and a third of zeros by a logit; `chance` is P(y > 0)."""
    data, rng = mixed(n, seed), np.random.default_rng([seed, 1])
    data["d"] = rng.integers(0, 2, n)
    data["chance"] = 1 / (1 + np.exp(-0.5 - np.sin(5 * data.x) - 0.4 * data.w - 0.6 * data.d))
    return data.assign(y=data.y * (rng.random(n) < data.chance), cluster=np.arange(n) % 80)


def awkward():
    """A formula and rows with redundant terms, a level with one row, a gap, a cap and codes."""
    data = mixed(2000)
    data = data.assign(
        y=data.y.clip(upper=45), copy=data.g == "a", year=(2000 + 5 * data.w).round()
    )
    data.loc[3, "g"], data.loc[4, "x"], data.loc[[5, 6, 1500], "y"] = "lone", np.nan, 999999
    return "y ~ s(x) + s(exp(x)) + g + copy + year + I(year^2) + I(year^3)", data


def close(expected, **tolerance):
    """pytest.approx, for a JAX scalar."""
    return pytest.approx(float(expected), **tolerance)


def central(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


def gaussian(residuals, X, weights, log_jacobian):
    return jnp.log(weights @ residuals**2) / 2 - log_jacobian


def least_squares(X, z, weights, ridge=0.0):
    B = jnp.column_stack([jnp.ones_like(z), X])
    return B @ jnp.linalg.solve(B.T * weights @ B + ridge * jnp.eye(B.shape[1]), B.T * weights @ z)


@functools.cache
def _quick_options():
    known = {
        "xla_backend_optimization_level": 0,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
    }
    older_emitters = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs).lower(1.0).compile(older_emitters)
    except jax.errors.JaxRuntimeError:
        return known
    return known | older_emitters


def jit(function):
    """The caller's own jit. These programs run once, so the caller asks for a quick compilation."""
    return jax.jit(function, compiler_options=_quick_options() if DEVICE == "cpu" else None)


def unequal(n, seed=0):
    """`mixed`, with skewed errors whose log spread is 0.8·x + 0.15·w; θ is 0.5."""
    data, rng = mixed(n, seed), np.random.default_rng([seed, 1])
    data["sigma"] = np.exp(0.8 * data.x + 0.15 * data.w)
    data["y"] = from_boxcox(data.m + data.sigma * (rng.gamma(3, size=n) - 3) / 3**0.5)
    return data.assign(weight=rng.uniform(0.5, 2, n), cluster=np.arange(n) % 12)


def bent(n, seed=0):
    """`mixed`, with a Λ that no power follows: log y = 0.4·z + 0.25·sin z."""
    data = mixed(n, seed)
    z = data.m + np.random.default_rng([seed, 2]).normal(size=n)
    return data.assign(z=z, y=np.exp(0.4 * z + 0.25 * np.sin(z)))


def grouped(n, seed=0):
    """`mixed`, with a curve of its own in level b, a daily cycle, and a calendar year."""
    data, rng = mixed(n, seed), np.random.default_rng([seed, 3])
    data = data.assign(hour=rng.uniform(0, 72, n), year=rng.integers(1990, 2021, n))
    data["m"] += (data.g == "b") * 8 * data.x**2 + np.cos(data.hour * np.pi / 12)
    data["m"] += ((data.year - 2005) / 15) ** 3
    return data.assign(y=from_boxcox(data.m + rng.normal(size=n).clip(-3, 3)))


GROUPED = 'y ~ s(x, by=g) + s(hour, period=24) + poly(year, 3) + C(g, base="c") + w'


def laws(rng, units, periods, treated=None, persistence=0.8):
    """A balanced panel with θ = 0, in which a law of no effect comes halfway to some units."""
    errors = rng.normal(size=(periods, units))
    for t in range(1, periods):
        errors[t] = persistence * errors[t - 1] + (1 - persistence**2) ** 0.5 * errors[t]
    unit, period = np.divmod(np.arange(units * periods), periods)
    law = (unit < (treated or units // 2)) & (period >= periods // 2)
    x = rng.normal(size=len(unit))
    effects = 0.5 * rng.normal(size=units)[unit] + 0.3 * rng.normal(size=periods)[period]
    y = np.exp(2 + effects + 0.3 * x + 0.2 * errors.T.ravel())
    return pd.DataFrame({"unit": unit, "period": period, "law": 1 * law, "x": x, "y": y})


def workers(n=2000, seed=0, periods=4, firms=60, drift=0.0):
    """A panel with Gamma errors, in which a fifth of the rows are at another firm; θ is 0.5.

    The logarithm of the errors' spread, and m with it, grows by `drift` in each period.
    """
    rng = np.random.default_rng([seed, 2])
    worker, period = np.divmod(np.arange(n), periods)
    effect, usual = rng.normal(size=n)[worker], rng.integers(0, firms, n)[worker]
    firm = np.where(rng.random(n) < 0.2, rng.integers(0, firms, n), usual)
    data = pd.DataFrame({"worker": worker, "firm": firm, "period": period})
    data["x"], data["w"] = 0.6 * effect + 0.8 * rng.normal(size=n), rng.normal(size=n)
    data["g"], data["region"] = rng.choice(["a", "b", "c"], n), rng.integers(0, 40, n)
    data["effects"] = effect + 0.4 * rng.normal(size=firms)[firm]
    data["m"] = (
        12 + data.effects + 1.5 * np.tanh(data.x) + 0.6 * data.w + (0.2 + 4 * drift) * period
    )
    e = (rng.gamma(3, size=n) - 3) / 3**0.5 * np.exp(drift * (period - period.mean()))
    return data.assign(y=from_boxcox(data.m + 0.7 * e), weight=rng.uniform(0.5, 2, n))


def interacting(n, seed=0, strength=1.0):
    """`mixed`, with skewed errors and a daily cycle. x × w and hour × g interact; θ is 0.5."""
    data, rng = mixed(n, seed), np.random.default_rng([seed, 5])
    data["hour"] = rng.uniform(0, 72, n)
    wave, level = np.cos(data.hour * np.pi / 12), (data.g == "a") - (data.g == "b") * 1.0
    data["pairs"] = strength * (1.5 * data.x * data.w + 0.5 * wave * level)
    data["m"] += wave + data.pairs
    return data.assign(y=from_boxcox(data.m + 0.7 * (rng.gamma(3, size=n) - 3) / 3**0.5))


INTERACTING = "y ~ s(x) + s(hour, period=24) + w + g"
