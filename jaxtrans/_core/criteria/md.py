"""The mean square distance from independence."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.basis import Shape
from jaxtrans._core.criteria.base import Context, Criterion, Residuals
from jaxtrans._core.design import survey
from jaxtrans._core.nodes import locate
from jaxtrans._core.rows import dot, split_position
from jaxtrans._core.trees import record, setting, static
from jaxtrans._errors import InputError, check_choice

_GROUPS = 15  # per covariate; odd, so that no cut falls on the centre of a symmetric design
_THRESHOLDS = 15
_BINS = 65
_MAX_EMPIRICAL_ROWS = 100_000


@record
class Groups:
    """Each covariate's division of the rows: quantile groups, then the levels of categories."""

    number: Array  # per row, one group for each covariate, numbered through all of them
    onward: Array  # the share of the row that goes to the next group instead
    smooth: int = static()
    linear: int = static()
    levels: tuple[int, ...] = static()


class Points(NamedTuple):
    x: Array  # (covariates, rows), joined


@setting
class MD(Criterion):
    """∫ [F̂_{X,ε}(x, e) − F̂_X(x)·F̂_ε(e)]² dμ(x, e).

    Args:
        measure: "marginal" takes each covariate in turn at 14 quantiles against 15 smoothed
            thresholds of the residuals. It is linear in n and differentiable, but cannot see
            dependence that shows only jointly. "empirical" is the paper's equation (10), exactly:
            a step function of θ that costs n².
    """

    measure: str = "marginal"

    _name: ClassVar[str] = "md"

    def __post_init__(self) -> None:
        check_choice("measure", self.measure, ("marginal", "empirical"))

    @property
    def _is_smooth(self) -> bool:
        return self.measure == "marginal"

    @property
    def _bins_residuals(self) -> bool:
        return self.measure == "marginal"

    def _smoothed(self) -> Criterion:
        return self if self._is_smooth else _SmoothedEmpirical()

    def _check(self, shape: Shape, rows: int, sharded: bool) -> None:
        if not shape.components:
            raise InputError(
                "MD measures how the residuals depend on the covariates, and this model has none. "
                'Add a covariate, or use criterion="gaussian" to make y itself normal.'
            )
        if self.measure == "empirical" and (sharded or rows > _MAX_EMPIRICAL_ROWS):
            raise InputError(
                'MD(measure="empirical") compares every pair of rows, so it is limited to '
                f"{_MAX_EMPIRICAL_ROWS:,} rows on one device; there are {rows:,}. Use the default "
                'measure, criterion="md", which is linear in n.'
            )

    def _prepare(self, context: Context) -> Any:
        if self.measure == "marginal":
            return _groups(context)
        x, layout = context.x, context.design.layout
        pairs = x.surfaces.reshape(layout.chunks, -1, layout.chunk_rows)
        columns = [x.smooth, pairs, x.linear, x.categorical.astype(x.smooth.dtype)]
        return Points(layout.join(lax.stop_gradient(jnp.concatenate(columns, 1))).T)

    def _moments(self, state: Any, residuals: Residuals) -> tuple[Array, Array]:
        if self.measure == "marginal":
            return _marginal(state, residuals)
        return _empirical(state, residuals, None)


@setting
class _SmoothedEmpirical(Criterion):
    """Equation (10) with a logistic step in place of 1(ε̂ ≤ e)."""

    _name: ClassVar[str] = "md"

    def _moments(self, state: Any, residuals: Residuals) -> tuple[Array, Array]:
        return _empirical(state, residuals, 0.4 * residuals.size**-0.2)


def _empirical(points: Points, residuals: Residuals, width: Array | None) -> tuple[Array, Array]:
    layout = residuals.layout
    weights, e = layout.join(residuals.weights), layout.join(residuals.values)
    if width is not None:
        e = residuals.standardise(e) / width

    def moment(row: tuple[Array, Array]) -> Array:
        x, own = row
        below = e <= own if width is None else jax.nn.sigmoid(own - e)
        inside = jnp.where((points.x <= x[:, None]).all(0), weights, 0)
        below = below.astype(weights.dtype)
        return (inside * below).sum() - inside.sum() * (weights * below).sum()

    return layout.pairwise(moment, (points.x.T, e), 32 * layout.theta_batch), weights


def _groups(context: Context) -> Groups:
    design, x = context.design, context.x
    layout, shape, grids = design.layout, design.shape, design.grids
    pairs = x.surfaces.reshape(layout.chunks, -1, layout.chunk_rows)
    kinds = [
        (x.smooth, grids.curves.origin, design.laws[0]),
        (pairs, grids.surfaces.origin.ravel(), design.laws[1]),
        (x.linear, grids.linear_centre, None),
    ]
    # Each cut is a short ramp, or leaving out one row would push others across it.
    rows = layout.total(jnp.sum, design.present)
    ramp = jnp.array([-1, 1], rows.dtype) * jnp.minimum(0.5 / jnp.sqrt(rows), 0.45 / _GROUPS)
    shares = (jnp.arange(1, _GROUPS, dtype=rows.dtype)[:, None] / _GROUPS + ramp).ravel()
    numbers, onward = [], []
    for columns, origin, laws in kinds:
        if not columns.shape[1]:
            continue
        if laws is None:
            origin, _, _, laws = survey(layout, columns, design.present, quantiles=True)
        cuts = jax.vmap(lambda law: law.quantile(shares))(laws)

        def place(x: Array, cuts: Array = cuts, origin: Array = origin) -> tuple[Array, Array]:
            position = jnp.nan_to_num(jax.vmap(locate)(cuts, x - origin[:, None]))
            cell, fraction = split_position(position, len(shares) - 1)
            return (cell + 1) >> 1, jnp.where(cell & 1, 0, fraction)

        number, share = layout.each(place, lax.stop_gradient(columns))
        numbers.append(number)
        onward.append(share)
    onward.append(jnp.zeros(x.categorical.shape, rows.dtype))
    smooth = shape.curves + 2 * shape.surfaces
    sizes = jnp.array((_GROUPS,) * (smooth + shape.linear) + shape.levels, jnp.int32)
    starts = (jnp.cumsum(sizes) - sizes).astype(jnp.int32)
    number = jnp.concatenate([*numbers, x.categorical], 1) + starts[:, None]
    return Groups(number, jnp.concatenate(onward, 1), smooth, shape.linear, shape.levels)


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


def _marginal(groups: Groups, residuals: Residuals) -> tuple[Array, Array]:
    ordered = groups.smooth + groups.linear
    covariates = ordered + len(groups.levels)
    count = ordered * _GROUPS + sum(groups.levels)
    table = residuals.histogram(_axis, _BINS, (groups.number, groups.onward), count)
    plain, shifted = _smooth_steps(table.sum(0) / covariates)

    # The steps are centred, so these sums are covariances. A linear term has no smoothing bias,
    # and a shift along it is evidence against θ, so it gets the plain steps.
    first, last = groups.smooth * _GROUPS, ordered * _GROUPS
    numeric = jnp.concatenate([dot(table[:first], shifted), dot(table[first:last], plain)])
    cumulative = jnp.cumsum(numeric.reshape(ordered, _GROUPS, _THRESHOLDS), 1)[:, :-1]
    moments = jnp.concatenate([cumulative.reshape(-1, _THRESHOLDS), dot(table[last:], shifted)])
    sizes = [_GROUPS - 1] * ordered + list(groups.levels)
    shares = [1 / (size * covariates * _THRESHOLDS) for size in sizes for _ in range(size)]
    return moments, jnp.array(shares, table.dtype)[:, None]
