"""Kernels: those with a name, and the user's own."""

import contextlib
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxtrans._errors import InputError, check_choice
from jaxtrans._jax.closures import Elementwise, Example
from jaxtrans._jax.roles import Absent, Role
from jaxtrans._jax.trees import at_hand, constant, is_traced, record, static

Choice = str | Callable[[Array], Array]


@constant
class Named:
    """A symmetric kernel that is 1 at its peak; every use normalises it."""

    power: int | None  # of 1 − u², or None for the Gaussian
    spread: float  # the standard deviation, or that of a second-order kernel as rough as this
    root: float | None = None  # μ₄/μ₂, for the kernel (μ₄/μ₂ − u²)·K(u), which has no variance

    def shape(self, u: Array) -> Array:
        base = jnp.maximum(1 - u * u, 0) ** self.power if self.power else jnp.exp(-u * u / 2)
        return base if self.root is None else (1 - u * u / self.root) * base

    @property
    def reach(self) -> float:
        """It is negligible beyond this many bandwidths."""
        return 1.0 if self.power else 6.0

    @property
    def order(self) -> int:
        return 2 if self.root is None else 4

    @property
    def may_have_corners(self) -> bool:
        return self.power is not None


QUARTIC, GAUSSIAN = Named(2, 7**-0.5), Named(None, 1.0)
KERNELS = {
    "quartic": QUARTIC,
    "epanechnikov": Named(1, 5**-0.5),
    "triweight": Named(3, 1 / 3),
    "gaussian": GAUSSIAN,
}
_ROOTS = {2: 1 / 3, 1: 3 / 7, 3: 3 / 11, None: 3.0}  # by power
KERNELS |= {f"{n}4": Named(k.power, 0.6 * k.spread, _ROOTS[k.power]) for n, k in KERNELS.items()}


@record
class Supplied:
    """The same for a user's function, measured by quadrature."""

    function: Elementwise
    peak: Array
    end: Array  # beyond this it is negligible, and its formula may overflow
    spread: Array  # NaN if a function that could not be checked is no kernel
    order: int = static()

    reach: ClassVar[float] = 12.0
    may_have_corners: ClassVar[bool] = True

    def shape(self, u: Array) -> Array:
        inside = abs(u) < self.end
        return jnp.where(inside, self.function(jnp.where(inside, u, 0)) * (1 / self.peak), 0)


Kernel = Named | Supplied

_ROLE = Role("kernel", ("u",), "one value for each value of u")
_LEAST_SPREAD, _MOST_SPREAD = 0.1, 30.0
_FAULTS = (
    "is not finite everywhere, or has no positive integral",
    "is not symmetric about 0",
    "falls off too slowly to have a variance",
    f"has a standard deviation outside {_LEAST_SPREAD} to {_MOST_SPREAD:g}",
)


class _Measures(NamedTuple):
    peak: Array
    end: Array
    spread: Array
    is_signed: Array
    faults: Array  # a flag for each of `_FAULTS`


@jax.jit
def _measure(function: Elementwise, zero: Array) -> _Measures:
    """By the trapezoid rule in log u, which suits any scale."""
    logs, step = jnp.linspace(-20, 8, 2**14, dtype=zero.dtype, retstep=True)
    u = jnp.append(zero, jnp.exp(logs))
    both = jnp.stack([u, -u])
    sizes = jnp.nan_to_num(abs(jax.lax.stop_gradient(function(both)))).max(0)
    last = jnp.where(sizes > jnp.finfo(u.dtype).eps * sizes.max(), u, 0).max()
    end = last * jnp.exp(1.5 * step)
    values, mirrored = jnp.where(u < end, function(jnp.where(u < end, both, 0)), 0)
    peak = values.max()
    mass = values * u * step
    total, is_signed = mass.sum(), (values < -1e-6 * peak).any()
    moment = abs(mass) * u * u
    # The normal density with the same ∫K².
    as_rough = total**2 / (math.sqrt(math.pi) * (mass * values).sum())
    spread = jnp.where(is_signed, as_rough, jnp.sqrt(moment.sum() / abs(total)))
    fine = [
        jnp.isfinite(values + mirrored).all() & (total > 0),
        abs(values - mirrored).max() <= 1e-5 * peak,
        moment.sum(where=u > 20 * _MOST_SPREAD) < 0.02 * moment.sum(),
        (spread >= _LEAST_SPREAD) & (spread <= _MOST_SPREAD),
    ]
    return _Measures(peak, end, spread, is_signed, ~jnp.array(fine))


def checked_order(choice: Choice) -> int:
    """The order of a kernel, which is refused if it is none."""
    return 2 if isinstance(choice, Absent) else kernel_of(choice).order


def kernel_of(choice: Choice, dtype: DTypeLike = float) -> Kernel:
    """The kernel that a name or a function stands for, checked as far as its values are at hand."""
    if not callable(choice):
        check_choice("kernel", choice, KERNELS)
        return KERNELS[choice]
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    function = _ROLE.elementwise(choice, Example((1,), dtype))
    with contextlib.nullcontext() if is_traced(function) else jax.ensure_compile_time_eval():
        found = _measure(function, jnp.zeros((), dtype))
    known = at_hand(found)
    if known is None:
        spread = jnp.where(found.faults.any() | found.is_signed, jnp.nan, found.spread)
        return Supplied(function, found.peak, found.end, spread, 2)
    for fault, text in zip(known.faults.tolist(), _FAULTS, strict=True):
        if fault:
            raise InputError(
                f"The kernel {text}. Give a symmetric function of u = (x − X)/h that dies away "
                "within a few units of 0, such as lambda u: jnp.exp(-u**2 / 2)."
            )
    order = 4 if known.is_signed.item() else 2
    return Supplied(function, found.peak, found.end, found.spread, order)
