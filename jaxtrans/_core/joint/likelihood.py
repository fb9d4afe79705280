"""The penalised likelihood, a chunk of rows at a time.

With z the working response, a row's standardised error is e = (precision·z − η)·exp(−s), where η
and s are additive. Its law is the mixture or, for the criteria that only need m and σ, the normal.
"""

import itertools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design import basis as passes
from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.placement import Design
from jaxtrans._core.joint import mixture
from jaxtrans._core.joint.roughness import Part
from jaxtrans._core.transforms.response import Observed, Response
from jaxtrans._jax.indexing import Run, clamp, dot
from jaxtrans._jax.rows import Layout

T = TypeVar("T")

# Rows that the model fits exactly would otherwise take σ to zero.
_LEAST_VARIANCE = 1e-6
WIDEST = 15  # log σ


class Ends(NamedTuple):
    """The interval that each row's response lies in."""

    features: Array  # (2, rows)
    is_open: Array  # (2, rows)
    is_exact: Array


class Law(NamedTuple):
    stiffness: mixture.Stiffness
    gross: Array  # per row, its likelihood if it is a gross error


class Unknowns(NamedTuple, Generic[T]):
    """The parameters, or where each lies in the one vector that holds them."""

    theta: T
    precision: T  # of length 1
    logs: T  # of the mixture's weights; empty for the normal law
    mean: T
    scale: T  # empty if σ is constant

    @property
    def parts(self) -> list[T]:
        return [self.mean, self.scale]


Parameters = Unknowns[Array]


class Chunk(NamedTuple):
    mean: Basis
    scale: Basis | None
    observed: Observed[Array]
    feature: Array
    ends: Ends | None
    gross: Array | None

    @property
    def weights(self) -> Array:
        return self.observed.weights

    @property
    def bases(self) -> list[Basis]:
        return [self.mean] if self.scale is None else [self.mean, self.scale]


class Additive(NamedTuple):
    """η and s at some rows."""

    mean: Array
    scale: Array | None = None


class Located(NamedTuple):
    """All that a row's loss depends on, apart from the law."""

    errors: tuple[Array, ...]  # one, or those at the ends of its interval
    log_slope: Array  # log(unit·∂e/∂y); 0 for an interval


class RowLosses(NamedTuple):
    losses: Array  # minus each row's log-likelihood, in y/unit
    by_table: list[Run]  # their gradients in the law's table
    gross: Array | None  # the probability that each row is a gross error


class Likelihood(NamedTuple):
    mean: Part
    scale: Part | None
    response: Response
    size: Array
    law: Law | None
    ends: Ends | None
    # Each row's loss gains this times s². Without it, θ̂ would go where σ is most uneven, as m
    # can there follow the rows with a small σ more closely.
    optimism: Array

    @property
    def layout(self) -> Layout:
        return self.response.layout

    @property
    def parts(self) -> list[Part]:
        return [self.mean] if self.scale is None else [self.mean, self.scale]

    @property
    def designs(self) -> list[Design]:
        return [part.design for part in self.parts]

    @property
    def places(self) -> Unknowns[slice]:
        sizes = [
            self.response.family.n_parameters,
            1,
            0 if self.law is None else mixture.SPLINES + 1,
            len(self.mean.mass),
            0 if self.scale is None else len(self.scale.mass),
        ]
        ends = itertools.pairwise(itertools.accumulate([0, *sizes]))
        return Unknowns(*(slice(*pair) for pair in ends))

    def split(self, x: Array) -> Parameters:
        return Unknowns(*(x[place] for place in self.places))

    @property
    def chunks(self) -> Chunk:
        scale = None if self.scale is None else self.scale.design.basis
        rows = (self.response.observed, self.response.feature, self.ends)
        gross = None if self.law is None else self.law.gross
        return Chunk(self.mean.design.basis, scale, *rows, gross)

    def read(self, p: Parameters, chunk: Chunk) -> Additive:
        mean = passes.read(self.mean.design.blocks, chunk.mean, p.mean)
        if self.scale is None or chunk.scale is None:
            return Additive(mean, None)
        return Additive(mean, passes.read(self.scale.design.blocks, chunk.scale, p.scale))

    def locate(self, p: Parameters, at: Additive, chunk: Chunk) -> Located:
        family, anchor = self.response.family, self.response.anchor
        log_scale = 0 if at.scale is None else clamp(at.scale, -WIDEST, WIDEST)

        def error(feature: Array) -> Array:
            raw = p.precision[0] * self.response.transform(p.theta, feature) - at.mean
            return raw if at.scale is None else raw * _shrinkage(at.scale)

        log_slope = family.working_log_slope(family.member(p.theta), chunk.feature, anchor)
        log_slope = log_slope + jnp.log(p.precision[0]) - log_scale
        if chunk.ends is None:
            return Located((error(chunk.feature),), log_slope)
        features, is_open, is_exact = chunk.ends
        errors = tuple(
            jnp.where(is_open[k], side * 2 * mixture.REACH, error(features[k]))
            for k, side in enumerate((-1, 1))
        )
        return Located(errors, jnp.where(is_exact, log_slope, 0))

    def overfit(self, at: Additive) -> Array | float:
        return 0.0 if at.scale is None else self.optimism * at.scale**2

    def scale_cost(self, log_scale: Array) -> Array:
        """What each row's loss gains apart from its likelihood."""
        return _LEAST_VARIANCE / 2 * _shrinkage(log_scale) ** 2 + self.optimism * log_scale**2

    @property
    def table_size(self) -> int:
        return 0 if self.law is None else (mixture.SPLINES + 7) * (1 + (self.ends is not None))

    def table(self, p: Parameters) -> Array:
        return p.logs if self.law is None else mixture.table_of(p.logs, self.ends is not None)

    def rows(self, p: Parameters, at: Additive, chunk: Chunk, table: Array) -> RowLosses:
        """Of `p.logs`, this uses only the first; the rest come as the law's `table`."""
        errors, log_slope = self.locate(p, at, chunk)
        floor = 0.0 if at.scale is None else self.scale_cost(at.scale)
        if chunk.gross is None:
            return RowLosses(errors[0] ** 2 / 2 - log_slope + floor, [], None)
        runs, slope = runs_at(errors, chunk.ends), slope_of(log_slope)
        mass = sum(mixture.read(run, table, self.layout.hardware) for run in runs)
        gross = jnp.exp(p.logs[0]) * chunk.gross
        likelihood = jnp.where(mass > 0, mass, 0) * slope + gross
        inverse = 1 / likelihood
        by_table = [run.times(-slope * inverse) for run in runs]
        return RowLosses(floor - jnp.log(likelihood), by_table, gross * inverse)

    def losses(self, p: Parameters, at: Additive, chunk: Chunk) -> Array:
        return self.rows(p, at, chunk, self.table(p)).losses

    def shared_penalty(self, p: Parameters) -> Array:
        """That on θ and on the law."""
        family = self.response.family
        total = family.penalty(family.member(p.theta)) / self.size
        if self.law is None:
            return total
        kind = {"censored": self.ends is not None, "scaled": self.scale is not None}
        return total + mixture.penalty(p.logs, self.law.stiffness, self.size, **kind)

    def penalty(self, x: Array) -> Array:
        p = self.split(x)
        both = zip(self.parts, p.parts, strict=False)
        return self.shared_penalty(p) + sum(dot(c, dot(part.penalty, c)) for part, c in both) / 2

    def each(self, function: Callable[..., T], x: Array, *rows: object) -> T:
        """`function(parameters, additive, chunk, *rows)` for every chunk."""
        p = self.split(x)
        return self.layout.each(
            lambda chunk, *rows: function(p, self.read(p, chunk), chunk, *rows), self.chunks, *rows
        )

    def gradient_of(self, function: Callable[..., Array], x: Array, *rows: object) -> Array:
        """The gradient in x of Σ `function(parameters, additive, chunk, *rows)` over the rows.

        Only the work on each row is differentiated in reverse, so the terms' counts may be traced.
        """
        p = self.split(x)

        def one(chunk: Chunk, *rows: object) -> Array:
            gradient = jax.grad(lambda p, at: function(p, at, chunk, *rows).sum(), (0, 1))
            by_p, by_row = gradient(p, self.read(p, chunk))
            tables = zip(self.parts, chunk.bases, by_row, strict=False)
            sums = [passes.project(part.design.blocks, basis, v) for part, basis, v in tables]
            return jnp.concatenate([by_p.theta, by_p.precision, by_p.logs, *sums])

        return self.layout.total(one, self.chunks, *rows)

    def gradient(self, x: Array) -> Array:
        """Of the whole loss."""
        rows = self.gradient_of(lambda p, at, chunk: chunk.weights * self.losses(p, at, chunk), x)
        return rows + jax.grad(self.penalty)(x)


def _shrinkage(log_scale: Array) -> Array:
    return jnp.exp(-clamp(log_scale, -WIDEST, WIDEST))


def slope_of(log_slope: Array) -> Array:
    return jnp.exp(clamp(log_slope, -40, 40))


def runs_at(errors: tuple[Array, ...], ends: Ends | None) -> list[Run]:
    """What reads each row's density, or the probability of its interval, from the law's table."""
    exact = mixture.density(errors[0])
    if ends is None:
        return [exact]
    low, high = map(mixture.cumulative, errors)

    def either(if_exact: Array | int, otherwise: Array) -> Array:
        return jnp.where(ends.is_exact, if_exact, otherwise)

    padded = [*exact.factors, 0 * errors[0]]
    lower = [either(a, -b) for a, b in zip(padded, low.factors, strict=True)]
    upper = [either(0, v) for v in high.factors]
    return [Run(either(exact.start, low.start), lower), Run(high.start, upper)]
