"""The mean square distance from independence."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.criteria.residuals import Division, Residuals
from jaxtrans._core.criteria.rule import Assumes, Context, CriterionOptions, Reads, Rule, Smoothness
from jaxtrans._core.design.blocks import Shape, SparseColumns
from jaxtrans._core.design.nodes import Distribution, locate
from jaxtrans._core.design.placement import Stacks, Survey, survey
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._errors import InputError, check_choice
from jaxtrans._jax.indexing import dot, split_position, take
from jaxtrans._jax.loops import Fixed, Index, pick, put, repeat
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import stage
from jaxtrans._jax.trees import record, setting, static

_GROUPS = 15  # per covariate; odd, so that no cut falls on the centre of a symmetric design
_THRESHOLDS = 15
_BINS = 65
_FEWEST_GROUPS = 256
_MAX_EMPIRICAL_ROWS = 100_000


class Groups(NamedTuple):
    """Each covariate's division of the rows: into quantile groups, or by its levels."""

    division: Division
    # For each group:
    ordered: Array  # whether it is a quantile group
    linear: Array  # whether its covariate enters the model linearly
    measure: Array


class Points(NamedTuple):
    x: Array  # (covariates, rows), joined


@setting
class MD(CriterionOptions):
    """The minimum distance from independence, ∫ [F̂_{X,ε}(x, e) − F̂_X(x)·F̂_ε(e)]² dμ(x, e).

    Args:
        measure: "marginal" takes each covariate in turn at 14 quantiles against 15 smoothed
            thresholds of the residuals. It is linear in n and differentiable, but cannot see
            dependence that shows only jointly. "empirical" is the paper's equation (10), exactly:
            a step function of θ that costs n².

    Examples:
        >>> criterion = jt.MD(measure="empirical")
    """

    measure: str = "marginal"

    def __post_init__(self) -> None:
        check_choice("measure", self.measure, ("marginal", "empirical"))


def _need_covariates(shape: Shape) -> None:
    if not shape.components:
        raise InputError(
            "MD measures how the residuals depend on the covariates, and this model has none. "
            'Add a covariate, or use criterion="gaussian" to make y itself normal.'
        )


@record
class MarginalDistance(Rule[Groups]):
    groups: int = static(default=0)  # how many there is room for

    name: ClassVar[str] = "md"
    title: ClassVar[str] = "distance from independence (MD)"
    settings: ClassVar[type[CriterionOptions]] = MD
    assumes: ClassVar[Assumes] = Assumes.INDEPENDENCE
    reads: ClassVar[Reads] = Reads.HISTOGRAMS

    @classmethod
    def of(cls, settings: CriterionOptions) -> Rule:
        assert isinstance(settings, MD)
        return cls() if settings.measure == "marginal" else EmpiricalDistance()

    def for_model(self, sizes: Sizes) -> Self:
        _need_covariates(shape := sizes.shape)
        groups = _GROUPS * (shape.smooth_columns + shape.linear) + sum(shape.levels)
        capacity = max(_FEWEST_GROUPS, 1 << (groups - 1).bit_length())
        return dataclasses.replace(self, groups=capacity if sizes.is_padded else groups)

    def prepare(self, context: Context) -> Groups:
        layout, sparse, x = context.design.layout, context.design.blocks.sparse, context.x
        present, rows, smooth = context.weights.present, context.weights.rows, context.survey
        if smooth is None or smooth.laws is None:
            smooth = survey(layout, x.sparse, present, sparse.smooth, quantiles=True)
        linear = survey(layout, x.linear, present, sparse.linear, quantiles=True)
        groups = _groups(layout, sparse, x, smooth, linear, rows, capacity=self.groups)
        # A fit, whose design may have spare places, has numbered its levels without gaps.
        shape = context.design.shape
        if shape is None or not shape.levels:
            return groups
        return _without_empty_levels(layout, groups, x, present, shape)

    def thinned(self, state: Groups, thin: Callable[[Array], Array]) -> Groups:
        division = dataclasses.replace(state.division, position=thin(state.division.position))
        return state._replace(division=division)

    def moments(self, state: Groups, residuals: Residuals) -> tuple[Array, Array]:
        table = residuals.histograms(_axis, _BINS, state.division)
        plain, shifted = _smooth_steps(table.sum(0) / jnp.asarray(state.division.ways, table.dtype))
        # The steps are centred, so these sums are covariances. A linear term has no smoothing bias,
        # and a shift along it is evidence against θ, so it gets the plain steps.
        sums = jnp.where(state.linear[:, None], dot(table, plain), dot(table, shifted))
        # Each covariate's sums total zero, so one running sum starts afresh for every covariate.
        moments = jnp.where(state.ordered[:, None], jnp.cumsum(sums, 0), sums)
        return moments, state.measure[:, None]


@record
class EmpiricalDistance(Rule[Points]):
    """Equation (10)."""

    name: ClassVar[str] = MarginalDistance.name
    title: ClassVar[str] = MarginalDistance.title
    assumes: ClassVar[Assumes] = Assumes.INDEPENDENCE
    reads: ClassVar[Reads] = Reads.PAIRS
    smoothness: ClassVar[Smoothness] = Smoothness.STEPS

    def for_model(self, sizes: Sizes) -> Self:
        _need_covariates(sizes.shape)
        if sizes.sharded or sizes.rows > _MAX_EMPIRICAL_ROWS:
            raise InputError(
                'MD(measure="empirical") compares every pair of rows, so it is limited to '
                f"{_MAX_EMPIRICAL_ROWS:,} rows on one device; there are {sizes.rows:,}. Use the "
                'default measure, criterion="md", which is linear in n.'
            )
        return self

    def smoothed(self) -> Rule[Points]:
        return _SmoothedEmpirical()

    def prepare(self, context: Context) -> Points:
        return _points(context.design.layout, context.x)

    def moments(self, state: Points, residuals: Residuals) -> tuple[Array, Array]:
        return _empirical(state, residuals, None)


@record
class _SmoothedEmpirical(Rule[Points]):
    """Equation (10) with a logistic step in place of 1(ε̂ ≤ e)."""

    def moments(self, state: Points, residuals: Residuals) -> tuple[Array, Array]:
        return _empirical(state, residuals, 0.4 * residuals.size**-0.2)


@stage
def _points(layout: Layout, x: Stacks) -> Points:
    return Points(layout.join(jnp.concatenate([x.sparse, x.linear], 1)).T)


def _empirical(points: Points, residuals: Residuals, width: Array | None) -> tuple[Array, Array]:
    layout = residuals.layout
    weights, e = layout.join(residuals.weights), layout.join(residuals.values)
    # If the compiler made the residuals twice, one could round to just above itself.
    e = jax.lax.optimization_barrier(e)
    if width is not None:
        e = residuals.standardise(e) / width

    def moment(row: tuple[Array, Array]) -> Array:
        x, own = row
        below = e <= own if width is None else jax.nn.sigmoid(own - e)
        inside = jnp.where((points.x <= x[:, None]).all(0), weights, 0)
        below = below.astype(weights.dtype)
        return (inside * below).sum() - inside.sum() * (weights * below).sum()

    return layout.pairwise(moment, (points.x.T, e), 32 * layout.theta_batch), weights


@stage
def _groups(
    layout: Layout,
    sparse: SparseColumns,
    x: Stacks,
    smooth: Survey,
    linear: Survey,
    rows: Array,
    *,
    capacity: int,
) -> Groups:
    # The covariates are the sparse columns in use and then the linear columns.
    spare, ways = len(sparse.start), sparse.count + sparse.linear
    ways = Fixed(ways) if isinstance(ways, int) else ways
    way = jnp.arange(spare + x.linear.shape[1], dtype=jnp.int32)
    source = jnp.minimum(jnp.where(way < sparse.count, way, way - sparse.count + spare), way[-1])
    levels = jnp.pad(sparse.levels, (0, len(way) - spare))
    sizes = jnp.where(way < ways, jnp.where(levels > 0, levels, _GROUPS), 0)
    ends = jnp.cumsum(sizes, dtype=jnp.int32)

    # Each cut is a short ramp, or leaving out one row would push others across it.
    ramp = jnp.array([-1, 1], rows.dtype) * jnp.minimum(0.5 / jnp.sqrt(rows), 0.45 / _GROUPS)
    shares = (jnp.arange(1, _GROUPS, dtype=rows.dtype)[:, None] / _GROUPS + ramp).ravel()
    laws = [found.laws for found in (smooth, linear) if found.laws is not None]
    law = Distribution(*map(jnp.concatenate, zip(*laws, strict=True)))
    cuts = jax.vmap(lambda law: law.quantile(shares))(law)
    origin = jnp.concatenate([smooth.origin, linear.origin])

    def chunk(x: Stacks) -> Array:
        columns = jnp.concatenate([x.sparse, x.linear])

        def place(j: Index, positions: Array) -> Array:
            at = pick(source, j)
            column = pick(columns, at)
            position = locate(layout.hardware, pick(cuts, at), column - pick(origin, at))
            cell, fraction = split_position(jnp.nan_to_num(position), len(shares) - 1)
            group = ((cell + 1) >> 1).astype(column.dtype) + jnp.where(cell & 1, 0, fraction)
            first = pick(ends - sizes, j).astype(column.dtype)
            return put(positions, j, first + jnp.where(pick(levels, j) > 0, column, group))

        return repeat(ways, place, jnp.zeros_like(columns))

    number = jnp.arange(capacity, dtype=jnp.int32)
    owner = jnp.minimum((number[:, None] >= ends).sum(1), way[-1])
    ordered = take(levels, owner) == 0
    # The last quantile group completes the sample, where the moment is zero.
    counted = take(sizes, owner) - ordered
    inside = number < take(ends, owner) - ordered
    measure = 1 / (jnp.maximum(counted, 1) * ways * _THRESHOLDS).astype(rows.dtype)
    division = Division(layout.each(chunk, x), ways, capacity)
    return Groups(division, ordered, owner >= sparse.count, jnp.where(inside, measure, 0))


@stage
def _without_empty_levels(
    layout: Layout, groups: Groups, x: Stacks, present: Array, shape: Shape
) -> Groups:
    """A category's measure is shared among the levels that have rows, as in a fit."""
    measure = groups.measure
    start = _GROUPS * shape.smooth_columns
    for column, size in enumerate(shape.levels, shape.smooth_columns):
        codes = x.sparse[:, column].astype(jnp.int32)
        tally = functools.partial(layout.hardware.tally, size)
        occupied = (layout.total(tally, codes, present.astype(jnp.int32)) > 0).sum()
        measure = measure.at[start : start + size].multiply(size / occupied.astype(measure.dtype))
        start += size
    return groups._replace(measure=measure)


def _axis(z: Array) -> Array:
    """Bins that are finest at the centre, so that outliers cannot squeeze the bulk into one."""
    return (z * lax.rsqrt(z * z + jnp.sqrt(z * z + 1e-3)) + 1) * ((_BINS - 3) / 2) + 1


def _smooth_steps(mass: Array) -> tuple[Array, Array]:
    """Smoothed indicators 1(ε̂ ≤ e) on the bins, with unit variance: plain, and location-free.

    The thresholds are quantiles and the smoothing is on the scale of ranks. The second set has
    the mean step subtracted in such an amount that a small shift of some rows' residuals leaves
    its expectation unchanged. The bias of m̂ is such a shift, and would otherwise bias θ̂.
    """
    rank = jnp.clip(jnp.cumsum(mass) - mass / 2, 0, 1)
    levels = (jnp.arange(_THRESHOLDS, dtype=mass.dtype) + 0.5) / _THRESHOLDS
    logit = jnp.log((rank + 0.002) / (1.002 - rank))
    steps = jax.nn.sigmoid((1.25 * jnp.log(levels / (1 - levels)) - logit[:, None]) / 0.4)
    steps = steps - dot(mass, steps)
    steps = steps * lax.rsqrt(dot(mass, steps**2) + 1e-6)

    u = jnp.linspace(-0.99, 0.99, _BINS, dtype=mass.dtype)
    square = u * u / (1 - u * u)
    z = jnp.sign(u) * jnp.sqrt((square**2 + square * jnp.sqrt(square**2 + 4e-3)) / 2)
    slope = dot(mass[1:-1] / (z[2:] - z[:-2]), steps[2:] - steps[:-2])
    return steps, steps - steps.mean(1, keepdims=True) * (slope / (slope.mean() - 1e-12))
