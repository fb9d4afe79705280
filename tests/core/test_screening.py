"""A large search skips points of the grid, but never the best one."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._core.estimation.screening import Screen
from tests.designs import model_1

N = 132_000
GRID = np.linspace(-2, 2, 33)


def taken(sampled, exact):
    """The losses that a search ends with, if the samples' mean is `sampled`."""
    noise = np.random.default_rng(0).normal(0, 1e-3, (33, 8))
    screen, losses = Screen.of(jnp.asarray(sampled[:, None] + noise)), np.full(33, np.nan)
    while (wanted := np.flatnonzero(screen.wanted(losses))).size:
        best = wanted[np.argmin(np.asarray(screen.rise)[wanted])]
        losses[best] = exact[best]
    return losses


def test_one_clear_basin_takes_five_points():
    losses = taken((GRID - 0.5) ** 2, (GRID - 0.5) ** 2)
    assert GRID[np.isfinite(losses)].tolist() == [0.25, 0.375, 0.5, 0.625, 0.75]


def test_a_second_minimum_wins_even_if_the_samples_put_it_clearly_higher():
    sampled = np.minimum((GRID - 1) ** 2, (GRID + 1) ** 2 + 0.2)
    losses = taken(sampled, np.minimum((GRID - 1) ** 2 + 0.1, (GRID + 1) ** 2))
    assert GRID[np.nanargmin(losses)] == -1


def test_samples_that_all_rows_do_not_bear_out_are_set_aside():
    exact = np.where(GRID == -1.75, -1, 0.01 * (GRID - 0.5) ** 2)
    assert GRID[np.nanargmin(taken((GRID - 0.5) ** 2, exact))] == -1.75


def test_a_flat_profile_is_taken_whole():
    assert np.isfinite(taken(np.zeros(33), 1e-6 * GRID**2)).all()


def skipped(fit):
    return int(np.isnan(fit._record.estimate.losses).sum())


@pytest.mark.thorough
@pytest.mark.parametrize("criterion", ["pl", "md"])
def test_the_profile_is_completed_when_it_is_wanted(criterion, tmp_path):
    X, y = model_1(N, skewed=True)
    fit, other = (jt.fit(X, y, criterion=criterion) for _ in range(2))
    assert skipped(fit) > 16
    fit.save(tmp_path / "model")
    whole = np.asarray(jt.profile(GRID, X, y, criterion=criterion))
    for each in (fit, jt.load(tmp_path / "model"), pickle.loads(pickle.dumps(other))):
        np.testing.assert_allclose(each.profile.loss, whole, atol=1e-4)
    assert abs(fit.theta - GRID[whole.argmin()]) < 0.125


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.parametrize("trouble", ["gross rows", "heavy rows", "sorted rows"])
def test_rows_that_a_sample_could_miss_still_decide_the_estimate(trouble):
    (X, y), weights = model_1(N), np.ones(N)
    if trouble == "gross rows":
        y[[5, 70_001, 99_999]] = 1e9
    elif trouble == "heavy rows":
        y[:300], weights[:300] = 20 * np.log(y[:300] + 1), 1e4
    else:
        X, y = X[np.argsort(y)], np.sort(y)
    fit = jt.fit(X, y, weights=weights)
    assert np.nanargmin(fit._record.estimate.losses) == fit.profile.loss.argmin()
    assert abs(fit.theta - GRID[fit.profile.loss.argmin()]) <= 0.125


@pytest.mark.thorough
def test_two_nearly_equal_minima_are_told_apart_by_all_of_the_rows():
    """A sample's standard error is 0.03, and the two basins' exponents differ by half of that."""
    X, y = model_1(N)
    best = jt.estimate(X, y)

    def estimate(side):
        def value(t, y):
            power = best + 0.2 * (t**2 - 1) ** 2 + 0.015 * (1 + side * jnp.tanh(9 * t)) / 2
            return (y**power - 1) / power

        return jt.estimate(X, y, transform=jt.Transform(value, (-2, 2)))

    assert [estimate(1.0), estimate(-1.0)] == pytest.approx([-1, 1], abs=0.05)
