"""The error law and the law of y, against their formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxtrans._core.model.error_law import MASSES, ErrorLaw, atoms_of
from jaxtrans._core.model.normal_mixture import NormalMixture
from jaxtrans._core.model.response_law import ResponseLaw
from jaxtrans._core.model.transformation import Transformation
from jaxtrans._core.transforms import Anchor
from jaxtrans._core.transforms.boxcox import BoxCox
from jaxtrans._jax.hardware import CPU
from tests.designs import central, jit

RNG = np.random.default_rng(0)
RESIDUALS = {
    "skewed": np.sort(0.3 * (RNG.gamma(3, size=3000) - 3)),
    "long tails": np.sort(0.1 * RNG.standard_t(2, 300_000)),
}


def law_of(name):
    values = RESIDUALS[name]
    law = ErrorLaw.of(atoms_of(values, np.ones(len(values))), len(values), 10.0)
    return jax.tree.map(jnp.asarray, law)


def boxcox(theta):
    return Transformation(BoxCox(), jnp.array([theta]), Anchor(*jnp.array([1, 1, 0.2, 3])))


def test_an_atom_is_the_mean_of_its_stratum_in_numpy_and_in_single_precision():
    rng = np.random.default_rng(1)
    values = np.sort(rng.lognormal(size=200))
    weights = rng.integers(0, 4, 200).astype(float)
    after = np.cumsum(weights) / weights.sum()
    before = after - weights / weights.sum()
    edges = np.r_[0, np.cumsum(MASSES)][:, None]
    overlap = (np.minimum(edges[1:], after) - np.maximum(edges[:-1], before)).clip(0)
    expected = overlap @ values / overlap.sum(1)
    np.testing.assert_allclose(atoms_of(values, weights), expected, rtol=1e-8)
    single = jit(atoms_of)(values.astype("float32"), weights.astype("float32"))
    np.testing.assert_allclose(single, expected, rtol=3e-4)


@pytest.mark.card
@pytest.mark.parametrize("name", RESIDUALS)
def test_the_mixture_and_its_table_are_the_sum_over_the_kernels(name):
    mixture = NormalMixture.of(law_of(name), CPU)
    probabilities = np.array([1e-4, 0.01, 0.3, 0.5, 0.9, 0.999])

    @jit
    def results(mixture):
        return [
            (errors := law.quantile(jnp.array(probabilities)), law.cdf(errors), law.density(errors))
            for law in (mixture, mixture.table())
        ]

    kernels = stats.norm(np.asarray(mixture.centres), np.asarray(mixture.widths))
    for errors, cdf, density in results(mixture):
        at = np.asarray(errors)[:, None]
        np.testing.assert_allclose(kernels.cdf(at) @ MASSES, probabilities, atol=1e-7)
        np.testing.assert_allclose(cdf, probabilities, atol=1e-7)
        np.testing.assert_allclose(density, kernels.pdf(at) @ MASSES, rtol=2e-3)


@pytest.mark.parametrize("theta", [0.0, 0.5, -0.3])
def test_many_means_are_read_from_a_table_and_a_row_without_a_law_spoils_no_other(theta):
    law = law_of("skewed")
    centres = jnp.linspace(-0.5, 1, 400).at[3].set(jnp.nan)

    def means(theta, nodes):
        return ResponseLaw(boxcox(theta), centres).means(law, nodes, CPU).values

    @jit
    def results(theta):
        slope = jax.grad(lambda theta: jnp.nansum(means(theta, 256)))(theta)
        expected = central(lambda theta: jnp.nansum(means(theta, 256)), theta, 1e-7)
        return means(theta, 256), means(theta, 400), slope, expected

    read, summed, slope, expected = results(theta)
    assert np.flatnonzero(np.isnan(read)).tolist() == [3]
    # Where Λ is bounded, the limit on y makes corners. A cubic misses one by up to an eighth of a
    # step times its change of slope, and that change is about 1.
    error = 1.5 / 256 / 8 if theta < 0 else 1e-7
    np.testing.assert_allclose(read, summed, error)
    assert slope == pytest.approx(float(expected), rel=1e-5)
    if theta == 0:
        literal = np.exp(centres) * np.exp(RESIDUALS["skewed"]).mean()
        np.testing.assert_allclose(summed, literal, rtol=1e-4)
