"""Kernels by name."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Kernel(NamedTuple):
    """A symmetric kernel, up to a constant factor: every use normalises it."""

    shape: Callable[[Array], Array]
    reach: float  # negligible beyond this many bandwidths
    spread: float  # the standard deviation, or that of a second-order kernel as rough as this
    order: int = 2


def _polynomial(power: int) -> Callable[[Array], Array]:
    return lambda u: jnp.maximum(1 - u * u, 0) ** power


def _gaussian(u: Array) -> Array:
    return jnp.exp(-u * u / 2)


def _fourth_order(base: Kernel, root: float) -> Kernel:
    """(μ₄/μ₂ − u²)·K(u), whose second moment is zero; `root` is μ₄/μ₂."""
    return Kernel(lambda u: (1 - u * u / root) * base.shape(u), base.reach, 0.6 * base.spread, 4)


KERNELS = {
    "quartic": Kernel(_polynomial(2), 1.0, 7**-0.5),
    "epanechnikov": Kernel(_polynomial(1), 1.0, 5**-0.5),
    "triweight": Kernel(_polynomial(3), 1.0, 1 / 3),
    "gaussian": Kernel(_gaussian, 6.0, 1.0),
}
KERNELS |= {
    f"{name}4": _fourth_order(KERNELS[name], root)
    for name, root in [
        ("quartic", 1 / 3),
        ("epanechnikov", 3 / 7),
        ("triweight", 3 / 11),
        ("gaussian", 3.0),
    ]
}
