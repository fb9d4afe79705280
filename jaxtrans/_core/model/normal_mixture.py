"""The law of a new error: a mixture of normal kernels, one at each atom of the residuals.

A few points are summed over the kernels. For many, a cubic table of the same function is quicker.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxtrans._core.design.nodes import count_below
from jaxtrans._core.model.error_law import ErrorLaw
from jaxtrans._core.transforms.family import invert
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import clamp, dot, take

_KNOTS = 4096
_REACH = 8  # widths, beyond which a kernel has no mass
_HALVINGS = 4  # of a cell, in the search for a quantile
_FAR_SHARE = 1e-6  # of the density, which falls like Student's t and so is never zero


def _with_far_tails(density: Array, errors: Array, deviation: Array) -> Array:
    far = 2 / math.pi / deviation * (1 / (1 + (errors / deviation) ** 2)) ** 2
    return (1 - _FAR_SHARE) * density + _FAR_SHARE * far


class NormalMixture(NamedTuple):
    centres: Array
    widths: Array
    mass: Array
    deviation: Array
    hardware: Hardware

    @classmethod
    def of(cls, law: ErrorLaw[Array], hardware: Hardware) -> "NormalMixture":
        """The kernels are drawn in, so that smoothing adds no variance."""
        mass = law.mass
        mean = law.average(law.atoms)
        variance = law.average((law.atoms - mean) ** 2)
        shrinkage = jnp.sqrt(jnp.where(variance > 0, variance / (variance + law.bandwidth**2), 1))
        factor = law.inflation * shrinkage
        # The tails that are allowed for fall like those of Student's law with 4 degrees of freedom.
        beyond = jnp.minimum(jnp.cumsum(mass), jnp.cumsum(mass)[::-1]) - mass / 2
        errors = (law.atoms - mean) * jnp.maximum(law.tail / beyond, 1) ** 0.25
        # Sparse atoms in a tail stand for the stretch between them.
        gaps = jnp.asarray(jnp.gradient(errors))
        widths = jnp.hypot(jnp.maximum(law.bandwidth, gaps / 2), law.scale_error * errors)
        centres = mean + errors * factor
        deviation = jnp.sqrt(law.average(centres**2)) + law.bandwidth
        return cls(centres, widths * factor, mass, deviation, hardware)

    def _gaps(self, errors: Array) -> Array:
        errors = clamp(errors, *lax.stop_gradient(self._ends()))
        return (errors[..., None] - self.centres) / self.widths

    def _ends(self) -> tuple[Array, Array]:
        reach = _REACH * self.widths
        return (self.centres - reach).min(), (self.centres + reach).max()

    def _cdf(self, errors: Array) -> Array:
        return dot(ndtr(self._gaps(errors)), self.mass)

    def _density(self, errors: Array) -> Array:
        heights = self.mass / self.widths / math.sqrt(2 * math.pi)
        return dot(jnp.exp(-(self._gaps(errors) ** 2) / 2), heights)

    def cdf(self, errors: Array) -> Array:
        if errors.size > _KNOTS:
            return self.table().cdf(errors)
        return self._cdf(errors)

    def density(self, errors: Array) -> Array:
        if errors.size > _KNOTS:
            return self.table().density(errors)
        return _with_far_tails(self._density(errors), errors, self.deviation)

    def quantile(self, probabilities: Array) -> Array:
        # Bisection takes a step for each bit.
        if probabilities.size * 64 > _KNOTS:
            return self.table().quantile(probabilities)
        errors = invert(self._cdf, probabilities, (-math.inf, math.inf), jnp.zeros(()))
        return clamp(errors, *lax.stop_gradient(self._ends()))

    def _knots(self) -> Array:
        """Points half a width apart around each kernel, on a lattice that the narrowest sets.

        If there are too many, they are thinned evenly. If too few, the last one is repeated.
        """
        halves = jnp.arange(-2 * _REACH, 2 * _REACH + 1, dtype=self.widths.dtype) / 2
        around = (self.centres + self.widths * halves[:, None]).ravel()
        step = self.widths.min() / 16
        points = jnp.sort(jnp.round(around / step)) * step
        ranks = jnp.cumsum(jnp.pad(jnp.diff(points) > 0, (1, 0)), dtype=jnp.int32)
        wanted = jnp.arange(_KNOTS, dtype=jnp.int32)
        wanted = jnp.minimum(wanted * jnp.maximum(ranks[-1], _KNOTS - 1) // (_KNOTS - 1), ranks[-1])
        return take(points, count_below(self.hardware, ranks.astype(step.dtype), wanted - 0.5))

    def table(self) -> "CdfTable":
        knots = NormalMixture._knots(lax.stop_gradient(self))
        cdf = self._cdf(knots)
        return CdfTable(knots, cdf, self._density(knots), self.deviation, self.hardware)


class _Cubic(NamedTuple):
    """A distribution function within one cell of a table, from 0 to 1 along it."""

    start: Array
    width: Array
    below: Array
    rise: Array
    first_slope: Array
    last_slope: Array

    def at(self, t: Array) -> Array:
        bend = (1 - t) * (self.first_slope - self.rise) - t * (self.last_slope - self.rise)
        return self.below + t * (self.rise + (1 - t) * bend)

    def slope(self, t: Array) -> Array:
        return jax.jvp(self.at, (t,), (jnp.ones(t.shape, t.dtype),))[1]


class CdfTable(NamedTuple):
    """Hermite's interpolation of a `NormalMixture`, with the same methods."""

    knots: Array
    values: Array
    slopes: Array
    deviation: Array
    hardware: Hardware

    def _cubic(self, edges: Array, points: Array) -> _Cubic:
        """That of the cell in which each point lies among the edges."""
        cell = count_below(self.hardware, *lax.stop_gradient((edges[1:-1], points)))
        widths = jnp.maximum(jnp.diff(self.knots), jnp.finfo(edges.dtype).tiny ** 0.5)
        slopes = (self.slopes[:-1] * widths, self.slopes[1:] * widths)
        cells = (self.knots[:-1], widths, self.values[:-1], jnp.diff(self.values), *slopes)
        return _Cubic(*(self.hardware.take(each, cell) for each in cells))

    def _placed(self, errors: Array) -> tuple[_Cubic, Array]:
        cubic = self._cubic(self.knots, errors)
        inside = clamp(errors, self.knots[0], self.knots[-1])
        return cubic, (inside - cubic.start) / cubic.width

    def cdf(self, errors: Array) -> Array:
        cubic, t = self._placed(errors)
        inside = clamp(cubic.at(t), 0, 1)
        return jnp.where(errors <= self.knots[0], 0, jnp.where(errors >= self.knots[-1], 1, inside))

    def density(self, errors: Array) -> Array:
        cubic, t = self._placed(errors)
        return _with_far_tails(jnp.maximum(cubic.slope(t) / cubic.width, 0), errors, self.deviation)

    def quantile(self, probabilities: Array) -> Array:
        cubic = self._cubic(self.values, probabilities)
        t = jnp.zeros_like(cubic.start)
        for halving in range(1, _HALVINGS + 1):
            further = t + 2**-halving
            t = jnp.where(cubic.at(further) <= probabilities, further, t)
        # Over so short a stretch, the function is straight to about eight digits.
        below = cubic.at(t)
        rise = jnp.maximum(cubic.at(t + 2**-_HALVINGS) - below, jnp.finfo(t.dtype).eps ** 2)
        t += clamp((probabilities - below) / rise, 0, 1) * 2**-_HALVINGS
        return cubic.start + t * cubic.width


SmoothLaw = NormalMixture | CdfTable
