"""The error law of the joint likelihood: a mixture of cubic B-splines, and of gross errors.

The splines are evenly spaced in asinh(e/1.5), so they are narrow at the centre and wide in the
tails. The parameters are the logarithms of the weights, that of gross errors first. A density is a
sum of four weights, and a distribution function one of five running totals of the weights.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxtrans._jax.hardware import CPU, Hardware
from jaxtrans._jax.indexing import Run, clamp, cubic_shares, dot, split_position
from jaxtrans._jax.stages import small_stage

SPLINES = 92
REACH = 25.0  # in standard deviations
_KNEE, _FAR = 1.5, 8.0
_STEP = math.asinh(REACH / _KNEE) / ((SPLINES + 3) / 2)
# Each of these is in units of the log-likelihood of one row.
_THIRD, _SECOND, _FAR_SECOND, _GROSS_ROWS, _TOLL = 12.0, 0.02, 20.0, 0.1, 4.5
_ANCHORING = 0.3
# Growing more slowly than √n, the penalty steadies the empty tails and leaves θ̂ consistent.
_GROWTH_ROWS, _GROWTH = 20_000, 0.45
_TOLL_ROWS = 2000  # at which the toll has halved, or, with a scale, has gone


def read(run: Run, table: Array, hardware: Hardware = CPU) -> Array:
    """Each row's sum of its run's factors times the table's entries."""
    first, *rest = (hardware.take(table, run.start + j) * v for j, v in enumerate(run.factors))
    return sum(rest, first)


def table_of(logs: Array, with_totals: bool) -> Array:
    """The splines' weights and then, if asked, their running totals."""
    weights = jnp.pad(jnp.exp(logs[1:]), (3, 4))
    if not with_totals:
        return weights
    return jnp.concatenate([weights, jnp.pad(jnp.cumsum(weights[:-1]), (1, 0))])


def _place(errors: Array) -> tuple[Array, Array, Array]:
    """The cell, the way through it, and the derivative of that."""
    errors = clamp(errors, -REACH, REACH)
    root = jnp.sqrt(_KNEE**2 + errors**2)
    position = jnp.log((errors + root) * (1 / _KNEE)) * (1 / _STEP) + (SPLINES + 3) / 2
    return *split_position(position, SPLINES + 3), (1 / _STEP) / root


def density(errors: Array) -> Run:
    cell, t, slope = _place(errors)
    return Run(cell, cubic_shares(t, slope))


def cumulative(errors: Array) -> Run:
    cell, t, _ = _place(errors)
    s = 1 - t

    def shoulder(t: Array) -> Array:
        return (((4 - 4 * t) * t + 6) * t + 4) * t + 1

    middle = (((6 * t - 12) * t - 6) * t + 12) * t + 11
    shares = [(s * s) ** 2, shoulder(s), middle, shoulder(t), (t * t) ** 2]
    return Run(cell + (SPLINES + 7), [share * (1 / 24) for share in shares])


def _axis(dtype: DTypeLike) -> Array:
    return (jnp.arange(SPLINES, dtype=dtype) - (SPLINES - 1) / 2) * _STEP


def _usual(dtype: DTypeLike) -> Array:
    """The log weights of a law that is standard normal at the centre, with Student's tails."""
    axis = _axis(dtype)
    logs = jnp.log(jnp.cosh(axis)) - 8.5 * jnp.log1p((_KNEE * jnp.sinh(axis)) ** 2 / 14)
    return jax.nn.log_softmax(logs)


def start(dtype: DTypeLike) -> Array:
    return jnp.pad(_usual(dtype), (1, 0), constant_values=math.log(0.01))


class Stiffness(NamedTuple):
    """The factors on the law's roughness."""

    given: Array  # by the user
    least: Array  # on the part that does not level off


@small_stage
def stiffness_of(given: Array | float, freedom: Array, size: Array) -> Stiffness:
    """The law shows no detail finer than the error in m̂, whose variance is v = Σ freedom/n.

    Otherwise m and the law would together fit bumps to noise, with a local maximum for each
    pattern of bumps. That error damps frequencies above ω = √(2/v), and a penalty λ on third
    differences, h apart, those above λ·(ω·h)⁶ = n·h/√(2π). With few rows the toll does this.
    """
    spacing, cubed = _KNEE * _STEP, freedom.sum() ** 3 / (size + _TOLL_ROWS) ** 2
    least = cubed / (8 * math.sqrt(2 * math.pi) * spacing**5 * _THIRD)
    return Stiffness(jnp.asarray(given, size.dtype), least)


def penalty(
    logs: Array, stiffness: Stiffness, size: Array, *, censored: bool, scaled: bool
) -> Array:
    """All of the mean loss that is not a sum over the rows.

    Adding the weights makes them sum to one at the minimum. The law is held at mean 0 and at a
    spread of about 1, which the intercept and the precision could otherwise take over. If rows are
    censored, both are measured near the centre: a hidden tail would else be bent to meet them.
    """
    axis, usual = _axis(logs.dtype), _usual(logs.dtype)
    shares, second = jax.nn.softmax(logs[1:]), jnp.diff(logs[1:] - usual, 2)
    tempered = jnp.tanh(_KNEE / _FAR * jnp.sinh(axis))
    # Far out, where few rows are, the law may not bend: a bump there would explain gross errors.
    bending = _SECOND + _FAR_SECOND * tempered[1:-1] ** 6
    rough = _THIRD * (jnp.diff(second) ** 2).sum() + dot(bending, second**2)
    central = jnp.tanh(_KNEE * jnp.sinh(axis))
    place, square = (central, central**2) if censored else (_FAR * tempered, axis**2)
    mean = dot(shares, place)
    spread = jnp.log(dot(shares, square) / dot(jnp.exp(usual), square)) / 2
    steady = jnp.maximum((1 + size / _GROWTH_ROWS) ** _GROWTH, stiffness.least) * rough / 2
    # With few rows, m and the law would together fit bumps to noise. So leaving a smooth law costs
    # a few rows' worth more, which a law that is truly skewed pays once.
    toll = _TOLL / (1 + size / _TOLL_ROWS)
    if scaled:
        # θ is then so weakly identified that a stiffer law biases it.
        toll = toll * jnp.maximum(1 - (size / _TOLL_ROWS) ** 2, 0) ** 2 + 1e-9
    smoothness = steady + toll * jnp.log1p(100 * rough / toll)
    prior = stiffness.given * smoothness - _GROSS_ROWS * logs[0]
    anchored = (_ANCHORING + 30 / size) * (mean**2 + spread**2) / 2
    return jnp.exp(logs).sum() - 1 + prior / size + anchored


def distribution(logs: Array, points: int = 2048) -> tuple[Array, Array]:
    """The law without gross errors: points across its range, and its distribution function."""
    end = math.asinh(REACH / _KNEE)
    errors = _KNEE * jnp.sinh(jnp.linspace(-end, end, points, dtype=logs.dtype))
    table = table_of(logs, with_totals=True)
    return errors, read(cumulative(errors), table) / table[-1]
