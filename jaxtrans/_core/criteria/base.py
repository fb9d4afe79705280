"""What a criterion sees, and what it must provide."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.basis import Shape
from jaxtrans._core.design import Covariates, Design
from jaxtrans._core.rows import Layout, Pass, dot, split_position, tally
from jaxtrans._core.smoothers.base import LinearMap
from jaxtrans._core.trees import record, setting, static

_FINE = 4  # sub-bins per bin when rows are only counted


def spline_weights(fraction: Array) -> Array:
    """The cubic B-spline's weights on the four bins around a point, along a new last axis."""
    t, s = fraction, 1 - fraction
    weights = [s**3, (3 * t - 6) * t * t + 4, (3 * s - 6) * s * s + 4, t**3]
    return jnp.stack(weights, -1) / 6


@record
class Residuals:
    """The residuals at one θ, on the working scale."""

    values: Array
    weights: Array  # these sum to one
    centre: Array
    scale: Array  # the root mean square about the centre
    size: Array  # the effective number of rows
    log_jacobian: Array  # the mean of log ∂z/∂y
    layout: Layout = static()
    coarse: bool = static(default=False)  # no derivative is wanted and rows are plentiful

    def standardise(self, values: Array) -> Array:
        return (values - self.centre) * (1 / self.scale)

    def histogram(self, axis: Pass, bins: int, groups: Array | None = None, count: int = 1) -> Array:
        """The weight in each of `bins` bins, for each of `count` groups of rows.

        `axis` takes standardised residuals to positions, with bin k at k. Each row is spread over
        four bins by a cubic B-spline, which makes the histogram twice differentiable. `groups` has
        one row of group numbers for each way of dividing the rows.
        """
        cells = bins - 3
        fine = _FINE if self.coarse else 1

        def chunk(values: Array, weights: Array, groups: Array | None) -> Array:
            position = jnp.clip(axis(self.standardise(values)) - 1, 0, cells)
            cell, fraction = split_position(position * fine, cells * fine)
            mass = weights if self.coarse else weights[:, None] * spline_weights(fraction)
            if groups is None:
                return tally(cells * fine, cell, mass)
            index = groups * (cells * fine) + cell
            return tally(count * cells * fine, index, jnp.broadcast_to(mass, (len(index), *mass.shape)))

        table = self.layout.total(chunk, self.values, self.weights, groups)
        table = table.reshape(count, cells, -1)
        if self.coarse:
            table = dot(table, spline_weights((jnp.arange(fine, dtype=table.dtype) + 0.5) / fine))
        shifted = [jnp.pad(table[..., k], ((0, 0), (k, 3 - k))) for k in range(4)]
        return sum(shifted[1:], shifted[0])


def summarise(
    layout: Layout, values: Array, weights: Array, size: Array, log_jacobian: Array, coarse: bool
) -> Residuals:
    centre, square = layout.total(lambda e, w: (dot(e, w), dot(e * e, w)), values, weights)
    scale = jnp.sqrt(jnp.maximum(square - centre**2, jnp.finfo(values.dtype).tiny ** 0.25))
    return Residuals(values, weights, centre, scale, size, log_jacobian, layout, coarse)


class Context(NamedTuple):
    """What a criterion may use for its θ-free work."""

    design: Design
    x: Covariates
    instruments: Array | None
    weights: Array
    linear: LinearMap
    pilot: Array  # the response under a fixed member of the family
    log_unit: Array  # log of the typical size of y


@setting
class Criterion:
    """A loss for θ. A likelihood defines `_loss`; a distance defines `_moments`."""

    _name: ClassVar[str]
    _is_likelihood: ClassVar[bool] = False

    @property
    def _is_smooth(self) -> bool:
        return True

    def _smoothed(self) -> "Criterion":
        """This criterion, or a close one with useful derivatives; it shares the same state."""
        return self

    def _check(self, shape: Shape, rows: int, sharded: bool) -> None:
        """Refuse, before any work, a problem that this criterion cannot do."""

    def _prepare(self, context: Context) -> Any:
        return None

    def _moments(self, state: Any, residuals: Residuals) -> tuple[Array, Array]:
        """Moments that vanish at the true θ, and the measure under which they are squared."""
        raise NotImplementedError

    def _loss(self, state: Any, residuals: Residuals) -> Array:
        moments, measure = self._moments(state, residuals)
        return (measure * moments**2).sum()
