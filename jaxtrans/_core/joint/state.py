"""What a joint fit adds to a problem, and the regression that it gives at one θ."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.rule import Point
from jaxtrans._core.joint import newton, starts
from jaxtrans._core.joint.expansion import quadratic
from jaxtrans._core.joint.gross import GrossLaw, likelihoods
from jaxtrans._core.joint.likelihood import Additive, Chunk, Likelihood, Parameters
from jaxtrans._core.joint.newton import Limits, Minimum, Start
from jaxtrans._core.search.space import Space
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax import stages
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import light_stage, small_stage, stage


class Tangent(NamedTuple):
    """The minimum at one θ, and how it answers a change."""

    x: Array
    hessian: Array
    inverted: Array  # the Hessian's inverse at a fixed θ
    drift: Array


@light_stage
def _tangent(x: Array, hessian: Array, theta: Array) -> Tangent:
    inverted = newton.free_inverse(hessian, jnp.ones(len(theta), bool))
    drift = jnp.eye(len(x), len(theta), dtype=x.dtype) - dot(inverted, hessian[:, : len(theta)])
    return Tangent(x, hessian, inverted, drift)


class Joint(NamedTuple):
    model: Likelihood
    operator: Array  # of the plain regression, from which a search starts
    winsorised: Response
    default_space: Space
    pilot: Array
    gross_law: GrossLaw | None
    known: Minimum | None = None  # at some θ
    tangent: Tangent | None = None  # at the same θ

    @property
    def here(self) -> Tangent:
        assert self.tangent is not None
        return self.tangent

    def at(self, theta: Array, x: Array, found: Minimum) -> "Joint":
        # Under a trace the Hessian is made again, so that it has derivatives.
        hessian = found.hessian if stages.is_hosted() else quadratic(self.model, x).hessian
        return self._replace(known=found, tangent=_tangent(x, hessian, theta))

    def thinned(self, thin: Callable[[Array], Array], rows: int, size: Array) -> "Joint":
        """As `Problem.thinned`; `size` is the effective number of those rows."""
        model = self.model
        mean, *scale = (p._replace(design=p.design.thinned(thin, rows)) for p in model.parts)
        model = model._replace(
            mean=mean,
            scale=scale[0] if scale else None,
            response=model.response.thinned(thin, rows),
            size=size,
            law=model.law and model.law._replace(gross=thin(model.law.gross)),
            ends=jax.tree.map(thin, model.ends),
        )
        winsorised = self.winsorised.thinned(thin, rows)
        return self._replace(model=model, winsorised=winsorised, known=None, tangent=None)

    def observing(self, response: Response) -> "Joint":
        """With other weights, or with other responses that are exact."""
        ends = None if response.observed.bounds is None else self.model.ends
        model = self.model._replace(response=response, ends=ends)
        law = model.law
        if law is not None and self.gross_law is not None and model.ends is None:
            law = law._replace(gross=likelihoods(response, self.gross_law, None))
        return self._replace(model=model._replace(law=law), tangent=None)

    @property
    def tolerance(self) -> float:
        # The last step is taken, and leaves an error of about the square of its length.
        return 1e-7 if self.model.layout.is_large else 1e-12

    def cold(self, theta: Array) -> Start:
        plain = starts.least_squares(self.model.mean.design, self.operator, self.winsorised, theta)
        return starts.cold(self.model, theta, plain)

    def start(self, theta: Array) -> Start:
        if self.known is None:
            return self.cold(theta)
        warm = starts.warm(self.known, theta)
        return starts.better(self.model, self.cold(theta), warm, self.known, self.default_space)

    def settle(self, theta: Array, start: Start | None = None, tolerance: float = 0.0) -> Minimum:
        """The minimum over everything but θ."""
        limits = Limits(point(theta), max(tolerance, self.tolerance))
        return newton.descend(self.model, self.start(theta) if start is None else start, limits)


def point(theta: Array) -> Space:
    return Space(theta, theta, None)


def standardised(model: Likelihood, p: Parameters, at: Additive, chunk: Chunk) -> Point:
    """Per row, (z − m)/exp(s) and the logarithm of its derivative in y/unit, less `overfit`."""
    (errors,), log_slope = model.locate(p, at, chunk._replace(ends=None))
    return Point(errors / p.precision[0], log_slope - jnp.log(p.precision[0]) - model.overfit(at))


@stage
def point_at(model: Likelihood, x: Array) -> Point:
    residuals, log_slope, _ = model.each(lambda *row: standardised(model, *row), x)
    mean = model.layout.mean(log_slope, model.response.weights)
    return Point(residuals, mean - jnp.log(model.response.anchor.unit))


@stage
def point_and_tangent(
    model: Likelihood, x: Array, drift: Array, direction: Array
) -> tuple[Point, Point]:
    """What a criterion sees, and how that moves along a direction of θ."""
    return jax.jvp(lambda x: point_at(model, x), (x,), (dot(drift, direction),))


@small_stage
def if_usable(loss: Array, found: Minimum) -> Array:
    return jnp.where(jnp.isfinite(loss + found.value), loss, jnp.inf)


def in_own_units(model: Likelihood, value: Array) -> Array:
    """The loss with densities in y's own units, like that of the other likelihoods."""
    weights, ends = model.response.weights, model.ends
    exact = 1 if ends is None else model.layout.mean(ends.is_exact.astype(value.dtype), weights)
    return value + exact * jnp.log(model.response.anchor.unit)


@stage
def likelihood_at(model: Likelihood, x: Array) -> Array:
    """Minus the mean log-likelihood, with the penalties."""
    rows = model.layout.mean(model.each(model.losses, x), model.response.weights)
    return in_own_units(model, rows + model.penalty(x))


@stage
def likelihood_slope(model: Likelihood, found: Minimum, direction: Array) -> tuple[Array, Array]:
    """At a minimum, only θ's own effect on the loss counts."""
    step = jnp.pad(direction, (0, len(found.x) - len(direction)))
    return jax.jvp(lambda x: likelihood_at(model, x), (found.x,), (step,))


@stage
def profile_derivatives(model: Likelihood, at: Tangent) -> tuple[Array, Array]:
    """The gradient and the Hessian in θ of the likelihood, minimised over the rest."""
    return dot(model.gradient(at.x), at.drift), dot(at.drift.T, dot(at.hessian, at.drift))
