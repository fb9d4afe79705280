"""A new family, criterion or smoother is one definition and one entry in its table of names."""

import json
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._cli import main
from jaxtrans._core.criteria import CRITERIA, CriterionOptions, Rule
from jaxtrans._core.smoothers import SMOOTHERS
from jaxtrans._core.smoothers.smoothing import LinearMap, SmootherOptions, Smoothing
from jaxtrans._core.transforms import FAMILIES
from jaxtrans._core.transforms.family import BuiltIn
from jaxtrans._jax.stages import stage
from jaxtrans._jax.trees import record, setting
from tests.designs import mixed


class Power(BuiltIn):
    name = "power"
    domain = (0.0, np.inf)

    def value(self, theta, y):
        return y**theta

    def bounds(self, anchor):
        return 0.05, 2.0


@setting
class Squares(CriterionOptions):
    pass


@record
class SquaresRule(Rule[None]):
    name: ClassVar[str] = "squares"
    title: ClassVar[str] = "least squares"
    settings: ClassVar[type] = Squares

    def loss(self, state, residuals):
        return jnp.log(residuals.scale) - residuals.log_jacobian


@setting
class Ridge(SmootherOptions):
    penalty: float = 1e-4


@stage
def ridge_map(counts, penalty):
    operator = jnp.linalg.inv(counts.matrix + penalty * jnp.eye(len(counts.matrix)))
    return LinearMap.of(operator, counts)


@record
class RidgeSmoothing(Smoothing):
    penalty: float = 0.0

    name: ClassVar[str] = "ridge"
    settings: ClassVar[type] = Ridge

    def for_model(self, settings, sizes):
        return RidgeSmoothing(self.given, self.local, self.choice, self.sized, settings.penalty)

    def linear_map(self, design, widths, weights, counts):
        return ridge_map(counts, self.penalty)


def test_they_work_from_the_command_line_and_in_a_saved_model(monkeypatch, tmp_path, capsys):
    for table, entry in [(FAMILIES, Power()), (CRITERIA, SquaresRule), (SMOOTHERS, RidgeSmoothing)]:
        monkeypatch.setitem(table, entry.name, entry)
    data, rows, model = mixed(500), str(tmp_path / "rows.csv"), str(tmp_path / "model")
    data.to_csv(rows, index=False)
    flags = ["--transform", "power", "--criterion", "squares", "--smoother", "ridge"]
    assert main(["fit", rows, "y ~ x + w + g", *flags, "--save", model, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = jt.fit_formula("y ~ x + w + g", data, criterion="gaussian")
    assert (found["theta"], found["se"]) == pytest.approx((expected.theta, expected.se), rel=0.01)
    assert "least squares" in jt.load(model).summary()
    np.testing.assert_allclose(jt.load(model).predict(data), expected.predict(data), 0.01)
    assert main(["fit", rows, "y ~ x + w", *flags, "--structure", "multiplicative"]) == 2
    assert "cannot fit a multiplicative structure" in capsys.readouterr().err
