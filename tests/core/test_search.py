import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxtrans._core.search.minimise import Objective, Search, minimise
from jaxtrans._core.search.secant import Tolerance
from jaxtrans._core.search.space import Space


def solve(loss, low, high, smooth=True, **search):
    space = Space(jnp.array(low), jnp.array(high), None)

    def slope(theta, direction):
        return jax.jvp(loss, (theta,), (direction,))

    return jax.jit(
        lambda: minimise(
            Objective(jax.vmap(loss), slope, smooth), space, Search(**search), Tolerance(1e-7)
        )
    )()


def test_the_global_minimum_of_a_wavy_loss_is_found_precisely():
    found = solve(lambda t: (t[0] - 0.7137) ** 2 - jnp.cos(9 * (t[0] - 0.7137)), [-2.0], [2.0])
    assert found.converged
    assert found.theta[0] == pytest.approx(0.7137, abs=1e-8)


def test_stopping_on_the_product_of_two_steps_saves_one_and_loses_little():
    def loss(t):
        return (t[0] - 0.7137) ** 2 - jnp.cos(9 * (t[0] - 0.7137))

    objective = Objective(jax.vmap(loss), lambda t, d: jax.jvp(loss, (t,), (d,)), True)
    space = Space(jnp.array([-2.0]), jnp.array([2.0]), None)
    full, early = (minimise(objective, space, Search(), Tolerance(1e-7, p)) for p in (0.0, 1e-7))
    assert early.steps < full.steps
    assert early.theta[0] == pytest.approx(0.7137, abs=4e-7)


def test_a_minimum_beside_a_stationary_bound_is_found():
    assert solve(lambda t: (t[0] ** 2 - 0.0001) ** 2, [0.0], [1.0]).theta[0] == pytest.approx(
        0.01, abs=1e-7
    )


def test_the_search_stays_out_of_an_inadmissible_region():
    found = solve(lambda t: jnp.where(t[0] > 0.3, (t[0] - 0.32) ** 2, jnp.inf), [-2.0], [2.0])
    assert found.theta[0] == pytest.approx(0.32, abs=1e-6)


def test_a_step_function_is_refined_without_derivatives():
    found = solve(lambda t: jnp.floor(300 * abs(t[0] - 0.41)), [-2.0], [2.0], smooth=False)
    assert found.theta[0] == pytest.approx(0.41, abs=0.004)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02)])
def test_a_vector_minimum_with_an_active_bound_is_the_constrained_one(optimizer):
    # Projecting the free minimum (2, 2) into the box would give (1, 2).
    found = solve(
        lambda t: (t[0] - 2) ** 2 + 5 * (t[1] - t[0]) ** 2,
        [-1.0, -3.0],
        [1.0, 3.0],
        optimizer=optimizer,
        max_steps=3000,
    )
    assert found.converged
    assert found.theta[0] == 1
    assert found.theta[1] == pytest.approx(1, abs=1e-4)


def test_running_out_of_steps_is_reported():
    found = solve(
        lambda t: ((t - np.array([0.31, 0.12])) ** 2).sum(),
        [-1.0, -1.0],
        [1.0, 1.0],
        optimizer=optax.sgd(1e-4),
        max_steps=3,
    )
    assert not found.converged
