"""The transforms that a CPU takes in pieces, against JAX's own."""

import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrans._jax import fourier

VALUES = np.random.default_rng(0).normal(size=(5, 30, 320))


def gradients(module):
    def smoothed(values):
        spectrum = module.rfft(values)
        return (module.irfft(spectrum * spectrum, len(values)) ** 3).sum()

    return jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(smoothed))))


def test_a_large_batch_has_the_values_and_the_gradients_of_the_plain_transforms():
    both = zip(gradients(fourier)(VALUES), gradients(jnp.fft)(VALUES), strict=True)
    for ours, expected in both:
        np.testing.assert_allclose(ours, expected, atol=1e-12 * abs(expected).max())


def test_no_batch_is_large_enough_to_wait_for_the_thread_pool():
    text = gradients(fourier).trace(VALUES).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"stablehlo\.fft .*?\(tensor<([\dx]+)x", text)
    sizes = [np.prod(list(map(int, shape.split("x")))) for shape in shapes]
    assert len(sizes) >= 4
    assert max(sizes) < 2**15
