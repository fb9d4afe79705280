"""The normal equations DᵀWD·α = b of the effects alone.

The units' effects are eliminated exactly. What is left for the other factors involves only the
movers' cells, and is solved by conjugate gradients with a diagonal preconditioner. The equations
are singular, and any of their solutions gives the same D·α.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design.factors import Factors
from jaxtrans._jax.indexing import take

MOST_STEPS = 20_000
_CELLS_AT_ONCE = 8192  # on a CPU, which then stops where the cells do

Add = Callable[[Array, Array, Array], Array]  # to a table, from some cells' codes and weights


def _reciprocal(values: Array) -> Array:
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)


class Projection(NamedTuple):
    """Its methods take tables of shape (levels, columns)."""

    factors: Factors
    totals: Array  # the weight of each level
    weights: Array | None  # of each cell

    @classmethod
    def of(cls, factors: Factors, weights: Array) -> "Projection":
        by_cell = None if factors.cells is None else factors.finest.totals(factors.layout, weights)
        return cls(factors, factors.sums(weights), by_cell)

    @property
    def freedom(self) -> Array:
        """The number of effects, if the levels are connected."""
        return (self.totals > 0).sum().astype(self.totals.dtype) - (len(self.factors.sizes) - 1)

    def _over_cells(self, add: Add, table: Array, count: Array | None) -> Array:
        """Visit at least the first `count` cells, and give the others no weight."""
        assert self.factors.cells is not None and self.weights is not None
        codes, weights, places = self.factors.cells.codes, self.weights, len(self.weights)
        if count is None:
            return add(table, codes, weights)
        if places <= _CELLS_AT_ONCE or not self.factors.layout.hardware.branches:
            return add(table, codes, jnp.where(jnp.arange(places) < count, weights, 0))

        def step(number: Array, table: Array) -> Array:
            first = number * _CELLS_AT_ONCE
            start = jnp.minimum(first, places - _CELLS_AT_ONCE)
            index = start + jnp.arange(_CELLS_AT_ONCE, dtype=jnp.int32)
            some, own = (
                lax.dynamic_slice_in_dim(each, start, _CELLS_AT_ONCE, each.ndim - 1)
                for each in (codes, weights)
            )
            return add(table, some, jnp.where((index >= first) & (index < count), own, 0))

        return lax.fori_loop(jnp.int32(0), -(-count // _CELLS_AT_ONCE), step, table)

    def _product(
        self, units: Array | None, others: Array | None, *, into_units: bool, count: Array | None
    ) -> Array:
        """The units' rows of DᵀWD·α, or the other factors'. A part of α that is None is zero."""
        sizes, hardware = self.factors.sizes, self.factors.layout.hardware
        width = next(part for part in (units, others) if part is not None).shape[1]

        def add(table: Array, codes: Array, weights: Array) -> Array:
            unit, rest = codes[0], list(codes[1:] - sizes[0])
            parts = [] if units is None else [take(units, unit)]
            parts += [] if others is None else [take(others, each) for each in rest]
            values = weights[:, None] * sum(parts[1:], parts[0])
            for index in [unit] if into_units else rest:
                table = hardware.add_runs(table, index * width, values)
            return table

        size = sizes[0] if into_units else sum(sizes[1:])
        empty = jnp.zeros(size * width, self.totals.dtype)
        return self._over_cells(add, empty, count).reshape(size, width)

    def _times(self, effects: Array) -> Array:
        units, others = jnp.split(effects, self.factors.sizes[:1])
        sides = (self._product(units, others, into_units=s, count=None) for s in (True, False))
        return jnp.concatenate(list(sides))

    def solve(self, sums: Array) -> Array:
        """α, which is NaN if the iterations do not converge. Its derivatives are implicit."""
        if self.factors.cells is None:
            return sums * _reciprocal(self.totals)[:, None]
        fixed = lax.stop_gradient(self)
        return lax.custom_linear_solve(
            self._times, sums, lambda _, sums: fixed.iterate(sums), symmetric=True
        )

    def iterate(self, sums: Array) -> Array:
        """`solve`, with no derivatives."""
        cells, first = self.factors.cells, self.factors.sizes[0]
        inverse = _reciprocal(self.totals)[:, None]
        if cells is None:
            return sums * inverse
        means, by_unit = (sums * inverse)[:first], inverse[:first]

        def within(others: Array) -> Array:
            units = -by_unit * self._product(None, others, into_units=True, count=cells.moving)
            return self._product(units, others, into_units=False, count=cells.moving)

        def add_diagonal(table: Array, codes: Array, weights: Array) -> Array:
            own = weights * (1 - weights * take(by_unit[:, 0], codes[0]))
            for index in codes[1:]:
                table = self.factors.layout.hardware.add_runs(table, index - first, own[:, None])
            return table

        totals, info = self.totals[first:], jnp.finfo(sums.dtype)
        diagonal = self._over_cells(add_diagonal, jnp.zeros_like(totals), cells.moving)
        diagonal = jnp.where(diagonal > 100 * info.eps * totals, diagonal, 0)[:, None]
        right = sums[first:] - self._product(means, None, into_units=False, count=cells.used)
        # The error is judged against the whole fit, as `right` can be nothing but rounding.
        tolerance = 1e-5 if info.bits < 64 else 1e-8 if self.factors.layout.is_large else 1e-10
        least = tolerance**2 * (sums * sums * inverse).sum(0)
        others = _conjugate_gradients(within, diagonal, right, least)
        units = means - by_unit * self._product(None, others, into_units=True, count=cells.used)
        return jnp.concatenate([units, others])


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # of the residual, in the preconditioner's norm
    best: Array  # the solution with the least square so far
    record: Array
    goes_on: Array
    steps: Array


def _conjugate_gradients(
    times: Callable[[Array], Array], diagonal: Array, right: Array, least: Array
) -> Array:
    """Solve for each column of `right`, until the square of its residual is at most `least`.

    Rounding puts a little of `right` outside the range of a singular matrix. Once that is all that
    is left, the direction turns into the null space, and no iterate can beat the best so far.
    """
    scaling, flat = _reciprocal(diagonal), 10 * jnp.finfo(right.dtype).eps

    def step(now: _Iterate) -> _Iterate:
        moved = times(now.direction)
        curvature = (now.direction * moved).sum(0)
        goes_on = now.goes_on & (curvature > flat * (diagonal * now.direction**2).sum(0))
        length = jnp.where(goes_on, now.square * _reciprocal(curvature), 0)
        solution, residual = now.solution + length * now.direction, now.residual - length * moved
        square = (scaling * residual * residual).sum(0)
        kept = jnp.where(goes_on, square * _reciprocal(now.square), 0)
        direction = scaling * residual + kept * now.direction
        best = jnp.where(square < now.record, solution, now.best), jnp.minimum(square, now.record)
        return _Iterate(
            solution, residual, direction, square, *best, goes_on & (square > least), now.steps + 1
        )

    square, zero = (scaling * right * right).sum(0), jnp.zeros_like(right)
    start = _Iterate(
        zero, right, scaling * right, square, zero, square, square > least, jnp.int32(0)
    )
    with jax.named_scope("conjugate_gradients"):
        last = lax.while_loop(lambda now: now.goes_on.any() & (now.steps < MOST_STEPS), step, start)
    return jnp.where(last.goes_on | ~jnp.isfinite(last.record), jnp.nan, last.best)
