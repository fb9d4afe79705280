"""The parameter set Θ, as the image of a unit cube."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.transforms import Anchor, Family
from jaxtrans._core.transforms.family import End

LINE_POINTS = 33
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
_MOST_POINTS = 32 * len(_PRIMES)


class Space(NamedTuple):
    """A box, searched evenly or, above `resolution`, on a log scale."""

    low: Array
    high: Array
    resolution: Array | None

    def _even(self, theta: Array) -> Array:
        """θ on the scale on which it is searched evenly."""
        return theta if self.resolution is None else jnp.arcsinh(theta / self.resolution)

    def theta(self, u: Array) -> Array:
        """From the unit cube to θ."""
        even = self._even(self.low) * (1 - u) + self._even(self.high) * u
        return even if self.resolution is None else self.resolution * jnp.sinh(even)

    def snapped(self, u: Array) -> Array:
        """`theta`, with the faces of the cube taken to the bounds exactly."""
        return jnp.where(u <= 0, self.low, jnp.where(u >= 1, self.high, self.theta(u)))

    def settled(self, u: Array, tolerance: float) -> Array:
        """`snapped`, for the end of a search that may have stopped just short of a face."""
        near = 10 * tolerance
        return self.snapped(jnp.where(u < near, 0, jnp.where(u > 1 - near, 1, u)))

    def unit(self, theta: Array) -> Array:
        """From θ to the unit cube."""
        low, high, theta = map(self._even, (self.low, self.high, theta))
        return (theta - low) / (high - low)

    def stretch(self, theta: Array) -> Array:
        """How far θ moves from here for a unit step in the cube."""
        width = self._even(self.high) - self._even(self.low)
        return width if self.resolution is None else jnp.hypot(self.resolution, theta) * width

    def lattice(self, line_points: int = LINE_POINTS) -> Array:
        """Points of the unit cube that the search starts from."""
        k = len(self.low)
        if k > len(_PRIMES):
            # Halton's points line up in many dimensions, and no lattice can fill them anyway.
            key = jax.random.key(k, impl="threefry2x32")
            return jax.random.uniform(key, (_MOST_POINTS, k), jnp.float32).astype(self.low.dtype)
        if k > 2:
            points: Sequence[Sequence[float]] = [
                [_halton(i, base) for base in _PRIMES[:k]] for i in range(1, 32 * k + 1)
            ]
        else:
            side = line_points if k == 1 else 9
            points = list(itertools.product([i / (side - 1) for i in range(side)], repeat=k))
        return jnp.array(points, self.low.dtype)


def _halton(index: int, base: int) -> float:
    return 0.0 if index == 0 else (index % base + _halton(index // base, base)) / base


def space_of(family: Family, anchor: Anchor, bounds: tuple[End, End] | None = None) -> Space:
    """Θ from the given bounds, or else from the family's own."""

    def vector(value: End) -> Array:
        return jnp.asarray(value, anchor.unit.dtype).reshape(family.n_parameters)

    low, high = family.bounds(anchor) if bounds is None else bounds
    resolution = family.resolution(anchor)
    return Space(vector(low), vector(high), None if resolution is None else vector(resolution))
