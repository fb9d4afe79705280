"""The sums that a GPU makes in copies of a table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrans._jax import atomics

pytestmark = pytest.mark.card
SIZE = 50


def rows(count, *lanes, width=4):
    rng = np.random.default_rng(count)
    shape = (*lanes, count)
    return rng.integers(0, SIZE - width + 1, shape, np.int32), rng.normal(size=(*shape, width))


def literal(index, values):
    table = np.zeros(SIZE)
    for start, run in zip(index, values, strict=True):
        table[start : start + len(run)] += run
    return table


@pytest.mark.parametrize("count", [1, 77, 5000])
def test_sums_are_those_of_a_loop_in_every_lane(count):
    index, values = rows(count, 3)
    for axes, first in [((0, 0), index), ((None, 0), index[0])]:
        found = jax.vmap(lambda i, v: atomics.add_runs(SIZE, i, v), axes)(first, values)
        expected = map(literal, np.broadcast_to(first, index.shape), values)
        np.testing.assert_allclose(found, list(expected), atol=1e-12)


def test_derivatives_agree_with_finite_differences_even_at_a_zero():
    index, values = rows(40)
    values[::3] = 0
    along = np.random.default_rng(0).normal(size=values.shape)

    def loss(values):
        return jnp.sin(atomics.read_runs(atomics.add_runs(SIZE, index, values), index, 2)).sum()

    def difference(function):
        return (function(values + 1e-6 * along) - function(values - 1e-6 * along)) / 2e-6

    gradient = jax.jit(jax.grad(loss))
    np.testing.assert_allclose((gradient(values) * along).sum(), difference(jax.jit(loss)), 1e-6)
    bend = jax.jit(lambda: jax.jvp(gradient, (values,), (along,))[1])()
    np.testing.assert_allclose(bend, difference(gradient), atol=1e-5)


def test_single_precision_rows_are_summed_in_double_precision_without_x64():
    count, value = 2_000_000, np.float32(0.1)
    with jax.enable_x64(False):
        add = jax.jit(lambda i, v: atomics.add_runs(1, i, v))
        found = add(np.zeros(count, np.int32), np.full((count, 1), value))
    assert found.dtype == np.float32
    assert found[0] == pytest.approx(count * float(value), 1e-7)


def test_padding_rows_touch_no_entry(monkeypatch):
    index, values = rows(100)
    values[60:], addresses, where = 0, [], jnp.where

    def noting(*arguments):
        addresses.append(where(*arguments))
        return addresses[-1]

    monkeypatch.setattr(jnp, "where", noting)
    atomics.add_runs(SIZE, jnp.asarray(index), jnp.asarray(values))
    inside = np.asarray(addresses[0]) < SIZE * atomics.copies_of(SIZE, values.size)
    assert inside[:60].all()
    assert not inside[60:].any()
