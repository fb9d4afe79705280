import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._core.estimation import adjoint
from jaxtrans._core.estimation.backfitted import Backfitted
from tests.designs import mixed

DATA = mixed(500).assign(u=np.arange(500) % 17, weight=1 + np.arange(500) % 3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x) + s(u) + w + g", {}),
        ("y ~ s(x) + s(w, u) + g", {"criterion": "md"}),
        ("y ~ s(x) + w", {"bandwidth": 0.3, "transform": "arcsinh"}),
    ],
)
def test_the_staged_jackknife_is_the_change_in_the_score(formula, options):
    fit = jt.fit_formula(formula, DATA, weights="weight", **options)
    engine, theta, step = fit._record.engine, np.array([fit.theta]), 1e-5

    def score(factors, theta=theta):
        moved = engine.run(Backfitted.reweighted, engine.problem, engine.place(factors))
        return float(engine.run(Backfitted.loss_and_slope, moved, theta, np.ones(1))[1])

    curvature, pull = engine.sensitivity(theta, adjoint.in_stages)
    ones = np.ones(500)
    bend = (score(ones, theta + step) - score(ones, theta - step)) / (2 * step)
    assert curvature.item() == pytest.approx(bend, rel=1e-4)
    for change in np.random.default_rng(0).normal(size=(3, 500)):
        slope = (score(1 + step * change) - score(1 - step * change)) / (2 * step)
        assert -change @ pull[:, 0] == pytest.approx(slope, rel=1e-4)


def test_it_equals_autodiff_through_the_whole_fit():
    fit = jt.fit_formula("y ~ s(x) + w + g", DATA, weights="weight")
    engine, theta = fit._record.engine, np.array([fit.theta])
    whole = engine.resized("exact").sensitivity(theta, adjoint.in_one_program)
    for staged, expected in zip(engine.sensitivity(theta), whole, strict=True):
        np.testing.assert_allclose(staged, expected, 1e-7, 1e-12)
