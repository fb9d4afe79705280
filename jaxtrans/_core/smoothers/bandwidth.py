"""Given, automatic and cross-validated bandwidths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.basis import Basis, additive, components, term_numbers
from jaxtrans._core.design import Axes, Design
from jaxtrans._core.kernels import KERNELS
from jaxtrans._core.rows import dot
from jaxtrans._core.smoothers.base import Smoother, binned_response
from jaxtrans._core.smoothers.local import Bandwidths, own_blocks
from jaxtrans._core.smoothers.system import solve_terms

_RULE = 0.45  # kernel spread on the unit axis at n = 1
_PENALTY = 3  # per degree of freedom; Mallows's 2 narrows too often on noise
_UNDERSMOOTH = 0.8
_PILOT = 0.4  # narrow enough to see the curvature that the rule of thumb would hide


def given(smoother: Smoother, design: Design) -> Bandwidths:
    """The user's bandwidths, as shares of each covariate's range."""
    shape, grids = design.shape, design.grids
    dtype = grids.curves.nodes.dtype
    values = smoother.bandwidth
    if not isinstance(values, list | tuple) and jnp.size(values) == 1:
        values = [jnp.reshape(values, ())] * shape.smooth
    elif len(values) == 1:
        values = list(values) * shape.smooth
    curves = jnp.array([values[j] for j in range(shape.curves)], dtype)
    pairs = [jnp.ones(2) * jnp.asarray(values[j]) for j in range(shape.curves, shape.smooth)]

    def extent(axes: Axes) -> Array:
        return axes.nodes[..., -1] - axes.nodes[..., 0]

    surfaces = jnp.array(pairs, dtype).reshape(-1, 2)
    return Bandwidths(curves / extent(grids.curves), surfaces / extent(grids.surfaces))


def rule_of_thumb(smoother: Smoother, design: Design, size: Array) -> Bandwidths:
    """The widest automatic bandwidths: those for data that show no curvature."""
    shape = design.shape
    scale = _RULE / KERNELS[smoother.kernel].spread
    rows = size / max(shape.smooth, 1)
    return Bandwidths(
        jnp.full(shape.curves, scale * rows ** (-1 / 5)),
        jnp.full((shape.surfaces, 2), scale * rows ** (-1 / 6)),
    )


class _Pilot(NamedTuple):
    """A backfitting fit, from which each term is refitted alone at other bandwidths."""

    fit: Array
    freedom: Array  # each coefficient's share of the degrees of freedom
    partial: Array  # the binned partial residuals of each term
    own: Array  # the diagonal blocks of the counts


def _pilot(
    smoother: Smoother, design: Design, widths: Bandwidths, counts: Array, response: Array
) -> _Pilot:
    matrices = smoother._matrices(design, widths, counts)
    operator = solve_terms(design.shape, counts, matrices)
    fit = dot(operator, response)
    terms = term_numbers(design.shape)
    own = jnp.where(terms[:, None] == terms, counts, 0)
    return _Pilot(fit, (operator * counts).sum(1), response - dot(counts - own, fit), own)


def _refit(
    smoother: Smoother, design: Design, widths: Bandwidths, pilot: _Pilot
) -> tuple[Array, Array]:
    """The pilot's `fit` and `freedom`, with every smooth term refitted to its partial residuals."""
    fit, freedom, start = [], [], 0
    stacks = smoother._matrices(design, widths, pilot.own)
    for stack, blocks in zip(stacks, own_blocks(design.shape, pilot.own), strict=True):
        terms, nodes, _ = blocks.shape
        partial = pilot.partial[start : start + terms * nodes].reshape(terms, 1, nodes)
        fit.append((stack.estimate * partial).sum(-1).ravel())
        freedom.append((stack.estimate * blocks).sum(-1).ravel())
        start += terms * nodes
    return (
        jnp.concatenate([*fit, pilot.fit[start:]]),
        jnp.concatenate([*freedom, pilot.freedom[start:]]),
    )


def automatic(
    smoother: Smoother, design: Design, weights: Array, counts: Array, size: Array, z: Array
) -> Bandwidths:
    """Narrow the rule of thumb for each term in which the pilot response z shows curvature.

    Every term scores a ladder of bandwidths by penalised squared error, from the binned sums alone.
    Averaging over the ladder by score, rather than taking the best, keeps the choice smooth in z.
    """
    shape = design.shape
    widest = rule_of_thumb(smoother, design, size)
    if not shape.smooth:
        return widest
    ones = jnp.ones(shape.smooth, z.dtype)
    response = binned_response(design, weights, z)
    pilot = _pilot(smoother, design, widest.scaled(_PILOT * ones), counts, response)
    square = design.layout.mean(z * z, weights)
    error = square - dot(pilot.fit, 2 * response - dot(counts, pilot.fit))
    error = jnp.maximum(error, 0) + 1e3 * jnp.finfo(z.dtype).eps * square
    noise = error / jnp.maximum(size - pilot.freedom.sum(), size / 4)
    member = (term_numbers(shape) == jnp.arange(shape.smooth)[:, None]).astype(z.dtype)

    def score(log_factor: Array) -> Array:
        fit, freedom = _refit(smoother, design, widest.scaled(jnp.exp(log_factor) * ones), pilot)
        # Written as a change from the pilot, so that no large sums cancel.
        change = (fit - pilot.fit) * (dot(pilot.own, fit + pilot.fit) - 2 * pilot.partial)
        return dot(member, change / jnp.where(noise > 0, noise, 1) + _PENALTY * freedom)

    ladder = -0.3 * jnp.arange(9, dtype=z.dtype)
    shares = jax.nn.softmax(-lax.map(jax.checkpoint(score), ladder) / 2, axis=0)
    # θ̂ is root-n consistent only if the bias of m̂ is o(n^(−1/2)), which needs h = o(n^(−1/4)).
    undersmooth = _UNDERSMOOTH * (size / 100) ** -0.08
    return widest.scaled(undersmooth * jnp.exp(dot(ladder, shares)))


def cross_validated(
    smoother: Smoother, design: Design, weights: Array, counts: Array, size: Array, z: Array
) -> Bandwidths:
    """One bandwidth per term by leave-one-out cross-validation (Nielsen and Sperlich 2005).

    As there, each term minimises the leave-one-out error of its own partial residuals while the
    others stay fixed, and the backfitting is then repeated with the new bandwidths.
    """
    shape = design.shape
    widest = rule_of_thumb(smoother, design, size)
    if not shape.smooth:
        return widest
    ones = jnp.ones(shape.smooth, z.dtype)
    response = binned_response(design, weights, z)
    step = 0.22
    ladder = 1.1 - step * jnp.arange(18, dtype=z.dtype)

    def sweep(_: Array, log_factors: Array) -> Array:
        pilot = _pilot(smoother, design, widest.scaled(jnp.exp(log_factors)), counts, response)
        mass = pilot.own.sum(1)

        def error(log_factor: Array) -> Array:
            widths = widest.scaled(jnp.exp(log_factor) * ones)
            fit, freedom = _refit(smoother, design, widths, pilot)
            leverage = freedom / jnp.where(mass > 0, mass, 1)

            def chunk(basis: Basis, weights: Array, z: Array) -> Array:
                change, own = (
                    jnp.stack(components(shape, basis, table)[: shape.smooth])
                    for table in (fit - pilot.fit, leverage)
                )
                residuals = z - additive(shape, basis, pilot.fit) - change
                return dot((residuals / jnp.maximum(1 - weights * own, 0.1)) ** 2, weights)

            return design.layout.total(chunk, design.basis, weights, z)

        errors = lax.map(jax.checkpoint(error), ladder)
        # One row's worth of temperature: the minimum, with near-ties shared.
        gaps = size * (errors / jnp.maximum(errors.min(0), jnp.finfo(z.dtype).tiny) - 1)
        return dot(ladder, jax.nn.softmax(-gaps, axis=0))

    return widest.scaled(jnp.exp(lax.fori_loop(0, 3, sweep, jnp.log(_PILOT) * ones)))
