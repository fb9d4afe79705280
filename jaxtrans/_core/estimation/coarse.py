"""The loss of many rows to about five digits: one pass for all the regressions, and then one for
each θ that counts its residuals.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.criteria.residuals import Residuals, Rough, spread
from jaxtrans._core.criteria.rule import Point, Reads
from jaxtrans._core.design import basis as passes
from jaxtrans._core.design.basis import Basis
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.smoothers.binned import at_rows, cross_tabulate
from jaxtrans._jax.indexing import clamp, dot, hats
from jaxtrans._jax.loops import pick
from jaxtrans._jax.rows import batched_map

_RESPONSE_NODES = 512


def counts_residuals(problem: Problem) -> bool:
    """Whether no residual is kept. Their moments follow from the table if its counts are plain."""
    return problem.model.rule.reads is Reads.HISTOGRAMS and problem.linear.tilt is None


class CoarseFit(NamedTuple):
    """The regression at one θ, and the moments of its residuals."""

    coefficients: Array
    centre: Array
    scale: Array


class Tabulated(NamedTuple):
    """A problem whose rows are binned by y as well: Bᵀ·W·f(y) ≈ sums·f(nodes) for any smooth f."""

    problem: Problem
    nodes: Array
    sums: Array
    between: Array  # Σ w·t·(1 − t) in each cell, where t is the way through it
    # The passes are bound by memory traffic, and single precision resolves a fine bin.
    basis: Basis
    features: Array
    weights: Array

    @classmethod
    def of(cls, problem: Problem) -> "Tabulated":
        design, response, size = problem.design, problem.response, _RESPONSE_NODES
        low, high = map(response.compressed, (response.anchor.low, response.anchor.high))
        position = (response.compressed(response.y) - low) * ((size - 1) / (high - low))
        position, layout = clamp(position, 0, size - 1), design.layout
        tilted = design._replace(basis=design.basis.scaled(problem.linear.tilt))

        def between(weights: Array, position: Array) -> Array:
            cell, left, right = hats(position)
            return layout.hardware.tally(size, cell, weights * left * right)

        weights = problem.weights.values
        if layout.hardware.counts_at_once(weights.dtype):
            weights = lax.optimization_barrier(weights.ravel())
        return cls(
            problem,
            response.expanded(jnp.linspace(low, high, size)),
            cross_tabulate(tilted, response.weights, position, size),
            layout.total(between, response.weights, position)[:-1],
            jax.tree.map(_single, design.basis),
            _single(response.feature) if response.family.suits_float32 else response.feature,
            weights,
        )

    def summary(self, theta: Array) -> CoarseFit:
        linear, intercept = self.problem.linear, self.problem.design.blocks.dense[0]
        z = self.problem.response.z_at(theta, self.nodes)
        binned = dot(self.sums, z)
        fit = dot(linear.solved.operator, binned)
        projected = dot(linear.counts.matrix, fit)
        square = dot(pick(self.sums, intercept), z * z) - dot(self.between, jnp.diff(z) ** 2)
        error = square - dot(fit, 2 * binned - projected)
        centre = pick(binned - projected, intercept)
        least = 100 * jnp.finfo(z.dtype).eps * square
        return CoarseFit(fit, centre, spread(centre, jnp.maximum(error, least)))

    def loss(self, theta: Array) -> Array:
        problem = self.problem
        design, response, criterion = problem.design, problem.response, problem.criterion
        (fit, centre, scale), log_jacobian = self.summary(theta), response.log_jacobian(theta)
        if not counts_residuals(self.problem):
            point = Point(response.z(theta) - at_rows(design, fit), log_jacobian)
            return criterion.loss(criterion.residuals(point))

        def read(rows: tuple[Basis, Array]) -> Array:
            """The standardised residuals of one chunk, or of several at once, as a vector."""
            (basis, feature), table = rows, _single(fit / scale)
            evaluate = functools.partial(passes.read, design.blocks, coefficients=table)

            def fitted() -> Array:
                return jax.vmap(evaluate)(basis) if feature.ndim > 1 else evaluate(basis)

            apart = design.layout.hardware.apart(fitted, fit)
            at, shift, factor = (v.astype(feature.dtype) for v in (theta, centre, 1 / scale))
            z = response.transform(at, feature.ravel())
            return _single((z - shift) * factor) - apart.ravel()

        rough = Rough((self.basis, self.features), read)
        moments = (centre, scale, criterion.size, log_jacobian, rough)
        return criterion.loss(Residuals(design.layout, self.features, self.weights, *moments))

    @property
    def lanes(self) -> int:
        layout = self.problem.design.layout
        each = layout.takes.counting if counts_residuals(self.problem) else layout.takes.theta
        return layout.lanes(each)

    def losses(self, thetas: Array) -> Array:
        layout = self.problem.design.layout
        if layout.hardware.vectorises:
            return batched_map(self.loss, thetas, self.lanes)
        # A histogram takes one core, so two θ at a time keep the other busy.
        pairs = jnp.pad(thetas, ((0, len(thetas) % 2), (0, 0)), "edge")
        loss = jax.jit(lambda theta: self.loss(theta))
        found = lax.map(lambda pair: list(map(loss, pair)), pairs.reshape(-1, 2, thetas.shape[1]))
        return jnp.stack(found, 1).ravel()[: len(thetas)]


def _single(values: Array) -> Array:
    return values.astype(jnp.float32) if values.dtype == jnp.float64 else values
