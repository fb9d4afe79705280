"""The pure functions under the caller's jit, vmap and grad."""

import jax
import numpy as np
import pytest

import jaxtrans as jt
from tests.designs import close, jit, model_1

X, Y = model_1(200, skewed=True)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 200)


@pytest.mark.thorough
def test_vmap_over_data_sets_and_weights_is_a_loop():
    batch = [(*model_1(200, seed), np.roll(WEIGHTS, seed)) for seed in range(3)]
    found = jit(jax.vmap(lambda X, y, w: jt.estimate(X, y, weights=w)))(
        *map(np.stack, zip(*batch, strict=True))
    )
    np.testing.assert_allclose(
        found, [jt.estimate(X, y, weights=w) for X, y, w in batch], atol=1e-8
    )


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "md"}, {"criterion": "iv"}, {"structure": "multiplicative"}]
)
@pytest.mark.thorough
def test_theta_derivatives_match_finite_differences(options):
    def loss(theta):
        return jt.loss(theta, X, Y, **options)

    evaluate = jit(jax.vmap(lambda t: jax.jvp(jax.value_and_grad(loss), (t,), (np.float64(1),))))
    (values, slopes), (_, bends) = evaluate(np.array([0.3, 0.3 + 1e-4, 0.3 - 1e-4, 0, 1e-4, -1e-4]))
    for at in (0, 3):
        assert slopes[at] == close((values[at + 1] - values[at + 2]) / 2e-4, rel=1e-4)
        assert bends[at] == close((slopes[at + 1] - slopes[at + 2]) / 2e-4, rel=1e-3)


def test_results_follow_the_dtype_of_the_inputs():
    single = jt.estimate(X.astype("f4"), Y.astype("f4"))
    assert single.dtype == np.float32
    assert single == close(jt.estimate(X, Y, weights=np.ones(200)), abs=2e-3)


def test_bad_data_is_an_error_when_seen_and_infinite_under_a_trace():
    with pytest.raises(jt.InputError, match="outside the domain"):
        jt.loss(0.5, X, -Y)
    loss = jit(lambda X, y, w: jt.loss(0.5, X, y, weights=w, criterion="gaussian"))
    assert np.isfinite(loss(X, Y, WEIGHTS))
    for arguments in [
        (X, -Y, WEIGHTS),
        (np.where(X > 0.49, np.nan, X), Y, WEIGHTS),
        (X, Y, WEIGHTS - 0.6),
    ]:
        assert loss(*arguments) == np.inf


@pytest.mark.parametrize("criterion", ["pl", pytest.param("md", marks=pytest.mark.thorough)])
def test_weight_zero_is_an_absent_row_in_any_chunking(criterion):
    junk = np.full((1900, 2), np.nan), np.full(1900, -1.0), np.zeros(1900)
    padded = [np.concatenate(pair) for pair in zip(junk, (X, Y, 1000 * WEIGHTS), strict=True)]
    found = jt.estimate(*padded[:2], weights=padded[2], criterion=criterion, memory=2**20)
    assert found == close(jt.estimate(X, Y, weights=WEIGHTS, criterion=criterion), abs=1e-7)
