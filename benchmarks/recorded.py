"""Record what users get from many kinds of model, to see what a change to the code moves.

Run `recorded.py write FILE` before the change, and `recorded.py compare FILE` after it.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import table

import jaxtrans as jt

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

from tests import designs

PLAIN = "y ~ s(x) + w + g"
PANEL = "y ~ s(x) + w + g | worker"


def models() -> Iterator[tuple[str, str, pd.DataFrame, dict[str, Any]]]:
    """For each: its name, its formula, its rows and its options."""
    mixed = designs.mixed(2000)
    unequal = designs.unequal(2000)
    zeros = designs.with_zeros(2000)
    workers = designs.workers()
    capped = unequal.assign(y=unequal.y.clip(upper=42))
    bounded = mixed.assign(y=(1 - mixed.y / 100) ** -2)
    yield "plain", PLAIN, mixed, {}
    yield "md", PLAIN, mixed, {"criterion": "md"}
    yield "gaussian", PLAIN, mixed, {"criterion": "gaussian"}
    yield "fixed", PLAIN, mixed, {"grid": [0.0]}
    yield "bounded", PLAIN, bounded, {}
    yield "bounded with a scale", PLAIN, bounded, {"scale": True}
    yield "yeo-johnson", PLAIN, mixed.assign(y=mixed.y - 25), {"transform": "yeo_johnson"}
    yield "two parameters", PLAIN, mixed, {"transform": "shifted_boxcox"}
    yield "weights and clusters", PLAIN, unequal, {"weights": "weight", "clusters": "cluster"}
    yield "scale", PLAIN, unequal, {"scale": "s(x) + w"}
    yield "ml", PLAIN, unequal, {"criterion": "ml"}
    yield "cap", PLAIN, capped, {"censoring": jt.Censoring(top=42)}
    yield "cap with a scale", PLAIN, capped, {"censoring": jt.Censoring(top=42), "scale": True}
    yield "spline", PLAIN, designs.bent(2000), {"transform": "spline"}
    yield "zeros", PLAIN + " + d", zeros, {"zeros": True}
    yield "zeros with a scale", PLAIN, zeros, {"zeros": "w + d", "scale": "w"}
    yield "groups and cycles", designs.GROUPED, designs.grouped(2000), {}
    yield "surface", "y ~ s(x, w) + g", mixed, {}
    yield "multiplicative", "y ~ s(x) + s(w)", mixed, {"structure": "multiplicative"}
    yield "integration", "y ~ s(x) + s(w)", mixed, {"smoother": jt.MarginalIntegration()}
    yield "interactions", designs.INTERACTING, designs.interacting(2000), {"interactions": True}
    yield "panel", PANEL, workers, {}
    yield "two factors", PANEL + " + firm", workers, {"weights": "weight"}
    yield "redundant", PLAIN + " + I(2 * w)", mixed, {}
    yield "many rows", PLAIN, designs.mixed(150_000), {}


def results(fit: jt.Fit, data: pd.DataFrame) -> Iterator[tuple[str, Any, Any]]:
    """For each: its name, its values, and the standard errors in which a move is measured."""
    new = data.head(20_000)
    y = new.y.to_numpy()
    error = data.y.sem()
    yield "theta", [fit.theta, fit.se], np.where(fit.se > 0, fit.se, 1)
    yield "mean", fit.predict(new), error
    yield "quantiles", fit.predict_quantile(new, [0.05, 0.5, 0.95]), error
    yield "cdf", fit.cdf(new, y), 0.5 / len(data) ** 0.5
    yield "log density", np.log(fit.density(new, y)), 1 / len(data) ** 0.5
    intervals = fit.predict_interval(new.head(100), of="median")
    yield "intervals", intervals, np.ptp(intervals, axis=1, keepdims=True) / 4
    frames = {
        "coefficients": fit.coefficients,
        "contrast": fit.contrast("w", 0, 1, of=[0.25, lambda y: y > np.median(data.y)]),
        "model's contrast": fit.contrast("w", 0, 1, of=0.5, method="model"),
    }
    if not fit._record.estimate.n_censored:
        frames["effects"] = fit.marginal_effects(intervals=True)
        if not fit.fixed_effects:
            intervals = fit.predict_interval(new, of="mean")
            yield "means' intervals", intervals, np.ptp(intervals, axis=1, keepdims=True) / 4
    for name, frame in frames.items():
        yield name, frame[["estimate", "se"]].to_numpy(), frame[["se"]].to_numpy()


def fitted() -> Iterator[tuple[str, list[tuple[str, Any, Any]]]]:
    for name, formula, data, options in models():
        yield name, list(results(jt.fit_formula(formula, data, **options), data))


def largest_move(values: Any, before: np.ndarray, errors: Any) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        moves = abs(values - before) / errors
    is_same = (values == before) | (np.isnan(values) & np.isnan(before))
    return float(np.nan_to_num(np.where(is_same, 0, moves), nan=np.inf).max(initial=0))


def moves(file: Path) -> Iterator[list[str]]:
    recorded = np.load(file)
    for model, own in fitted():
        sizes = {
            name: largest_move(np.asarray(values), recorded[f"{model}: {name}"], errors)
            for name, values, errors in own
        }
        yield [model, ", ".join(f"{name} {s:.0e}" for name, s in sizes.items() if s > 1e-6)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["write", "compare"])
    parser.add_argument("file", type=Path, help="its name ends in .npz")
    arguments = parser.parse_args()
    if arguments.action == "write":
        arrays = {f"{model}: {name}": values for model, own in fitted() for name, values, _ in own}
        np.savez(arguments.file, **arrays)
    else:
        table("Moves of over 10⁻⁶ standard errors", ["model", "results"], moves(arguments.file))
