"""Fitting a structure that is not additive."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.design import basis as passes
from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Design
from jaxtrans._core.design.products import GramSums, gram
from jaxtrans._core.smoothers.binned import Counts, binned_response
from jaxtrans._core.smoothers.local import Local, smooth_matrices
from jaxtrans._core.smoothers.smoothing import LinearMap
from jaxtrans._core.smoothers.structures import Form
from jaxtrans._core.smoothers.system import Solved, solve_terms
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.rows import Elementwise

_MAX_STEPS = 40
_DERIVATIVE_STEPS = 8


class Mean(NamedTuple):
    """A structure on the working scale of one θ: (G − level)/slope."""

    form: Form
    shape: Shape
    level: Array
    slope: Array

    def fitted(self, basis: Basis, coefficients: Array) -> Array:
        return self._combine(*self._arguments(basis, coefficients))

    def linearise(self, basis: Basis, coefficients: Array) -> tuple[Array, Basis]:
        """The fitted values, and their Jacobian in the coefficients."""
        shape = self.shape
        fitted, pull_back = jax.vjp(self._combine, *self._arguments(basis, coefficients))
        by_intercept, by_part = pull_back(jnp.ones_like(fitted))
        if shape.sizes:
            basis = basis.scaled(jnp.stack([by_part[term] for term in shape.owners]))
        level = by_intercept * self.form.free(shape, fitted.dtype)[:, None]
        return fitted, basis._replace(linear=basis.linear * by_part[-1], level=level)

    def _arguments(self, basis: Basis, coefficients: Array) -> tuple[Array, list[Array]]:
        intercepts = coefficients[self.shape.starts[-1] :][: self.shape.intercepts, None]
        per_row = jnp.broadcast_to(intercepts, (len(intercepts), basis.linear.shape[-1]))
        return per_row, passes.components(self.shape, basis, coefficients)

    def _combine(self, intercepts: Array, parts: list[Array]) -> Array:
        return (self.form.mean(intercepts, parts) - self.level) / self.slope


class Step(NamedTuple):
    """One step of local scoring."""

    coefficients: Array
    solved: Solved  # of the linearised model
    error: Array  # the mean squared residual before the step
    change: Array  # the step's size in fitted values, relative to the residuals


class Scoring(NamedTuple):
    """Local scoring: smooth backfitting of the model linearised about its current fit."""

    mean: Mean
    local: Local
    design: Design
    widths: Array
    counts: Array
    weights: Array
    z: Array

    def step(self, coefficients: Array) -> Step:
        shape, blocks = self.mean.shape, self.design.blocks
        first = jnp.arange(shape.size) - shape.starts[-1]
        # The intercepts are solved for as increments, so that damping them biases nothing.
        kept = jnp.where((first >= 0) & (first < shape.intercepts), coefficients, 0)
        moving = coefficients - kept

        def chunk(basis: Basis, weights: Array, z: Array) -> tuple[GramSums, Array, Array]:
            fitted, design = self.mean.linearise(basis, coefficients)
            return (
                gram(blocks, design, weights),
                passes.project(blocks, design, weights * (z - fitted)),
                dot(weights, (z - fitted) ** 2),
            )

        layout = self.design.layout
        parts, response, error = layout.total(chunk, self.design.basis, self.weights, self.z)
        counts = parts.matrix(blocks, None)
        own = Counts.of(blocks, counts).own
        matrices = smooth_matrices(self.local, self.design, self.widths, own)
        solved = solve_terms(blocks, counts, matrices, self.counts, coupled=True, literal=False)
        move = dot(solved.operator, response + dot(counts, moving)) - moving
        change = jnp.sqrt(lax.stop_gradient(abs(dot(move, dot(counts, move))) / error))
        return Step(coefficients + move, solved, error, change)

    def solve(self) -> Array:
        """The fixed point, differentiable by the implicit function theorem."""
        mean, shape = self.mean, self.mean.shape
        target = mean.level + mean.slope * self.design.layout.mean(self.z, self.weights)
        flat = mean.form.flat_start(shape, lax.stop_gradient(target))
        start = jnp.pad(flat, (shape.starts[-1], shape.linear))
        tolerance = 1e-8 if start.dtype == jnp.float64 else 1e-4

        def iterate(state: tuple) -> tuple:
            steps, trial, accepted, error, _ = state
            step = self.step(trial)
            # Smoothing is not a projection, so the error may rise a little on the way.
            good = (step.error <= 1.05 * error) & jnp.isfinite(step.change)
            return (
                steps + 1,
                jnp.where(good, step.coefficients, (trial + 2 * accepted) / 3),
                jnp.where(good, trial, accepted),
                jnp.where(good, jnp.minimum(step.error, error), error),
                jnp.where(good, step.change, jnp.inf),
            )

        def find(_gap: Elementwise, start: Array) -> Array:
            infinite = jnp.array(jnp.inf, start.dtype)
            *_, trial, accepted, _error, change = lax.while_loop(
                lambda state: (state[0] < _MAX_STEPS) & (state[-1] > tolerance),
                iterate,
                (jnp.array(0), start, start, infinite, infinite),
            )
            return jnp.where(change <= tolerance, trial, accepted)

        def neumann(apply: Elementwise, right: Array) -> Array:
            return lax.fori_loop(0, _DERIVATIVE_STEPS, lambda _, v: v + apply(v) - right, -right)

        return lax.custom_root(lambda c: self.step(c).coefficients - c, start, find, neumann)


def product_of_margins(model: Scoring, linear: LinearMap) -> Array:
    """A multiplicative fit from marginal effects, each of which is proportional to its factor."""
    mean, design, weights, z = model.mean, model.design, model.weights, model.z
    shape, layout = mean.shape, design.layout
    (matrices,) = linear.matrices
    response = binned_response(design, weights, z, linear.tilt)[:-1].reshape(shape.curves, 1, -1)
    effects = mean.level / mean.slope + (matrices.estimate * response).sum(-1)
    # The intercept's row of the counts is each node's share of the rows.
    shares = linear.counts.matrix[-1, :-1].reshape(effects.shape)
    averages = (effects * shares).sum(1, keepdims=True)
    factors = jnp.append((effects / averages - 1).ravel(), jnp.ones(1, z.dtype))
    unscaled = mean._replace(level=jnp.zeros_like(mean.level), slope=mean.slope**0)

    def sums(basis: Basis, weights: Array, z: Array) -> tuple[Array, Array]:
        product = unscaled.fitted(basis, factors)
        return dot(weights * product, mean.level + mean.slope * z), dot(weights, product**2)

    cross, square = layout.total(sums, design.basis, weights, z)
    return factors.at[-1].set(cross / square)
