"""Held-out prediction of CPS1988 wages, beside a log-linear and an untransformed additive model."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import run, table

import jaxtrans as jt

REST = "ethnicity + smsa + region + parttime"
SMOOTH = f"wage ~ s(education) + s(experience) + {REST}"
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "jaxtrans": (SMOOTH, {}),
    "log-linear, experience squared": (
        f"wage ~ education + experience + I(experience^2) + {REST}",
        {"grid": [0]},
    ),
    "untransformed additive": (SMOOTH, {"grid": [1]}),
}
QUANTILES = np.linspace(0.05, 0.95, 19)


def held_out(folds: int) -> None:
    data = pd.read_csv(Path(__file__).parents[1] / "examples" / "cps1988.csv")
    fold, wage = np.random.default_rng(0).permutation(len(data)) % folds, data.wage.to_numpy()

    def rows() -> Iterator[list[Any]]:
        for name, (formula, options) in MODELS.items():
            predicted = np.zeros((len(data), len(QUANTILES)))
            for k in range(folds):
                fit = jt.fit_formula(formula, data[fold != k], **options)
                predicted[fold == k] = fit.predict_quantile(data[fold == k], QUANTILES)
            gap = wage[:, None] - predicted
            pinball = np.maximum(QUANTILES * gap, (QUANTILES - 1) * gap).mean()
            inside, width = (gap[:, 0] >= 0) & (gap[:, -1] <= 0), np.ptp(predicted, axis=1)
            yield [name, f"{100 * inside.mean():.1f}%", f"{width.mean():.0f}", f"{pinball:.2f}"]

    header = ["model", "coverage of 90% intervals", "mean width, $", "pinball loss, $"]
    table(f"CPS1988, {folds}-fold", header, rows())


if __name__ == "__main__":
    run(__doc__, {"wages": held_out}, 5)
