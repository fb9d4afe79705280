"""The work that is timed on a card, with the most important first."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from common import additive_data, as_a_program
from panels import panel

import jaxtrans as jt
from jaxtrans._jax.hardware import MOST_LANES

WAGES = Path(__file__).resolve().parents[1] / "examples" / "cps1988.csv"
FORMULA = "y ~ s(x1) + s(x2) + s(x3)"
RESAMPLES = 999
_PILOT_ROWS = 30_000


class Work(NamedTuple):
    """A call to time, and how two devices' results are compared."""

    call: Callable[[], Any]
    values: Callable[[Any], Any]  # from its result
    errors: Callable[[Any], Any]  # the standard errors in which those values' gaps are measured


class Job(NamedTuple):
    """`prepare(rows, **options)` makes the data, which is not timed."""

    prepare: Callable[..., Work]
    rows: int
    dtype: str = "float64"
    lanes: int = 1  # how many copies of its rows it works on at once

    @property
    def is_large(self) -> bool:
        """Whether it may take tens of gigabytes."""
        return self.rows * self.lanes > 2 * 10**7

    def work(self, batching: str) -> Work:
        return self.prepare(self.rows, batching=batching, dtype=self.dtype)


def _frame(rows: int) -> pd.DataFrame:
    X, y = additive_data(rows, 3)
    return pd.DataFrame(X, columns=["x1", "x2", "x3"]).assign(y=y)


def _fitting(call: Callable[[], jt.Fit]) -> Work:
    return Work(call, lambda fit: [fit.theta, fit.se], lambda fit: fit.se)


def _contrast(fitted: jt.Fit) -> np.ndarray:
    """The estimate and its standard error."""
    return fitted.contrast("x1", -0.25, 0.25)[["estimate", "se"]].to_numpy()[0]


def _summarised(formula: str, data: pd.DataFrame, **options: Any) -> jt.Fit:
    found = jt.fit_formula(formula, data, **options)
    str(found.summary())
    return found


def readme(rows: int, **options: Any) -> Work:
    wages = pd.read_csv(WAGES, nrows=rows)
    formula = "wage ~ s(education) + s(experience) + parttime"
    return _fitting(lambda: _summarised(formula, wages, **options))


def fit(rows: int, **options: Any) -> Work:
    """From NumPy, with the standard error."""
    X, y = additive_data(rows, 3)
    return _fitting(lambda: jt.fit(X, y, **options))


def estimate(rows: int, **options: Any) -> Work:
    """From rows that are on the device already."""
    X, y = (jax.device_put(each.astype(options["dtype"])) for each in additive_data(rows, 3))

    def error(_: jax.Array) -> float:
        pilot = jt.fit(*additive_data(_PILOT_ROWS, 3))
        return pilot.se * (_PILOT_ROWS / rows) ** 0.5

    return Work(lambda: jt.estimate(X, y, **options), np.asarray, error)


def gradient(rows: int, **options: Any) -> Work:
    """Of θ̂ in y. Its gaps are measured in the standard deviation of its entries."""
    X, y = jax.device_put(additive_data(rows, 3))
    program = jax.jit(jax.grad(lambda y, X: jt.estimate(X, y, **options)))
    return Work(lambda: as_a_program(program, y, X), np.asarray, np.std)


def bootstrap(method: str, rows: int, **options: Any) -> Work:
    fitted = jt.fit(*additive_data(rows, 3), **options)
    return Work(
        lambda: fitted.bootstrap(RESAMPLES, seed=0, method=method, progress=False),
        lambda found: found.thetas,
        lambda found: found.se,
    )


def capped(rows: int, **options: Any) -> Work:
    X, y = additive_data(rows, 3)
    cap = float(np.quantile(y, 0.85))
    seen = np.minimum(y, cap)
    return _fitting(lambda: jt.fit(X, seen, censoring=jt.Censoring(top=cap), **options))


def absorbed(rows: int, **options: Any) -> Work:
    data = panel(0, rows, 8, firms=rows // 100, firm_spread=0.5)
    return _fitting(lambda: jt.fit_formula("y ~ s(x1) + s(x2) | worker + firm", data, **options))


def zeros(rows: int, **options: Any) -> Work:
    """With its summary. θ̂ owes nothing to the logit, so a contrast is compared instead."""
    data = _frame(rows)
    data["y"] *= np.random.default_rng(rows).logistic(size=rows) < 0.8 + 2 * data.x1
    return Work(
        lambda: _summarised(FORMULA, data, zeros=True, **options),
        _contrast,
        lambda found: _contrast(found)[1],
    )


def interactions(rows: int, **options: Any) -> Work:
    data = _frame(rows)
    data["y"] = (np.sqrt(data.y) + 2 * data.x1 * data.x2) ** 2
    return _fitting(lambda: jt.fit_formula(FORMULA, data, interactions=True, **options))


def prediction(rows: int, **options: Any) -> Work:
    """A mean at every row. Its gaps are measured in the error of the mean of y."""
    data = _frame(rows)
    fitted = jt.fit_formula(FORMULA, data, **options)
    return Work(lambda: fitted.predict(data), np.asarray, lambda _: data.y.sem())


def contrast(rows: int, **options: Any) -> Work:
    fitted = jt.fit_formula(FORMULA, _frame(rows), **options)
    return Work(lambda: _contrast(fitted), np.asarray, lambda found: found[1])


def marginal(rows: int, **options: Any) -> Work:
    """Of all three columns."""
    fitted = jt.fit_formula(FORMULA, _frame(rows), **options)
    return Work(
        lambda: fitted.marginal_effects(intervals=True),
        lambda effects: effects[["estimate", "se"]],
        lambda effects: effects[["se"]],
    )


def interval(rows: int, **options: Any) -> Work:
    """For the mean at every row. Its gaps are measured in a quarter of its width."""
    data = _frame(rows)
    fitted = jt.fit_formula(FORMULA, data, **options)
    return Work(
        lambda: np.asarray(fitted.predict_interval(data, of="mean")),
        np.asarray,
        lambda ends: np.ptp(ends, axis=1, keepdims=True) / 4,
    )


def _gain(fitted: jt.Fit, data: pd.DataFrame) -> Callable[[jt.Model, jax.Array], jax.Array]:
    """The model's own form of `_contrast`."""
    lower, upper = jax.device_put([fitted.encode(data.assign(x1=x1)) for x1 in (-0.25, 0.25)])
    return lambda model, weights: weights @ (model.mean(upper) - model.mean(lower))


def model_means(rows: int, **options: Any) -> Work:
    """As `prediction`, from rows that are on the device already."""
    data = _frame(rows)
    fitted = jt.fit_formula(FORMULA, data, **options)
    given = jax.device_put((fitted.model, fitted.encode(data)))
    return Work(lambda: as_a_program(jt.Model.mean, *given), np.asarray, lambda _: data.y.sem())


def statistic_error(rows: int, **options: Any) -> Work:
    """Of a contrast, with the whole fit, from rows that are on the device already."""
    data = _frame(rows)
    fitted = jt.fit_formula(FORMULA, data, **options)
    x, y = jax.device_put((fitted.encode(), data.y.to_numpy()))
    gain = _gain(fitted, data)
    return Work(lambda: jt.standard_error(x, y, statistic=gain, **options), np.asarray, np.asarray)


def statistic_bootstrap(rows: int, **options: Any) -> Work:
    data = _frame(rows)
    fitted = jt.fit_formula(FORMULA, data, **options)
    gain = _gain(fitted, data)
    return Work(
        lambda: fitted.bootstrap(RESAMPLES, seed=0, statistic=gain, progress=False),
        lambda resamples: resamples.values,
        lambda resamples: resamples.se,
    )


JOBS = {
    "readme": Job(readme, 28_155),
    "estimate-1e7": Job(estimate, 10**7),
    "fit-1e7": Job(fit, 10**7),
    "bootstrap": Job(functools.partial(bootstrap, "pairs"), 10**5, lanes=MOST_LANES),
    "fit-1e8": Job(fit, 10**8),
    "fit-1e6": Job(fit, 10**6),
    "estimate-1e6": Job(estimate, 10**6),
    "gradient": Job(gradient, 10**6),
    "multiplier": Job(functools.partial(bootstrap, "multiplier"), 10**6),
    "prediction": Job(prediction, 10**6),
    "contrast": Job(contrast, 10**6),
    "marginal": Job(marginal, 10**6),
    "interval": Job(interval, 10**6),
    "model": Job(model_means, 10**6),
    "statistic": Job(statistic_error, 10**6),
    "statistic-bootstrap": Job(statistic_bootstrap, 10**4, lanes=MOST_LANES),
    "md": Job(functools.partial(fit, criterion="md"), 10**6),
    "scale": Job(functools.partial(fit, scale=True), 10**6),
    "cap": Job(capped, 10**6),
    "panel": Job(absorbed, 10**6),
    "zeros": Job(zeros, 10**6),
    "interactions": Job(interactions, 10**5),
    "spline": Job(functools.partial(fit, transform="spline"), 10**6),
    "estimate-1e7-float32": Job(estimate, 10**7, "float32"),
    "fit-1e7-float32": Job(fit, 10**7, "float32"),
    "estimate-1e6-float32": Job(estimate, 10**6, "float32"),
    "fit-1e6-float32": Job(fit, 10**6, "float32"),
    "estimate-1e8": Job(estimate, 10**8),
    "fit-1e8-float32": Job(fit, 10**8, "float32"),
    "estimate-1e8-float32": Job(estimate, 10**8, "float32"),
}
