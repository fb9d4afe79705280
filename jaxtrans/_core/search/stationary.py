"""The derivative of θ̂, by the implicit function theorem."""

import functools
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.search.minimise import FEW_PARAMETERS
from jaxtrans._core.search.space import Space
from jaxtrans._errors import InputError
from jaxtrans._jax.guards import sparse_jvp
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.linalg import inverse


class Minimised(Protocol):
    """A pytree of all that the loss depends on."""

    @property
    def space(self) -> Space: ...

    def loss(self, theta: Array, known: object = None) -> Array: ...


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stationary(is_smooth: bool, problem: Minimised, theta: Array, known: object) -> Array:
    """The `theta` that a search found, as a function of the problem."""
    return theta


@functools.partial(stationary.defjvp, symbolic_zeros=True)
def _stationary_jvp(is_smooth: bool, primals: tuple, tangents: tuple) -> tuple:
    """A coordinate on a bound moves with it. In every other, the score is zero and stays so."""
    problem, _, known = primals
    if not is_smooth:
        raise InputError(
            'With grid=, or a criterion such as MD(measure="empirical"), θ̂ is a step function of '
            "the data and has no useful derivative. Leave out grid=, or use a smooth criterion."
        )
    theta, space = stationary(is_smooth, *primals), problem.space
    free = (theta > space.low) & (theta < space.high)
    gradient = jax.grad if len(theta) > FEW_PARAMETERS else jax.jacfwd

    def conditions(problem: Minimised, at: Array) -> Array:
        bound = jnp.where(theta <= space.low, problem.space.low, problem.space.high)
        return jnp.where(free, gradient(problem.loss)(at, known), at - bound)

    jacobian = jax.jacfwd(conditions, 1)(problem, theta)
    _, change = sparse_jvp(lambda problem: conditions(problem, theta), (problem,), tangents[:1])
    return theta, -dot(inverse(jacobian), change)
