"""The grid of a large problem, with all of the rows taken only where the least loss could be.

Several small samples each give a whole profile, and their spread says how far to trust their mean.
They only choose the points: every loss that comes back is that of all the rows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import BoundCriterion
from jaxtrans._core.design.placement import Design
from jaxtrans._core.estimation import coarse
from jaxtrans._core.estimation.coarse import Tabulated
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.smoothers.binned import at_rows
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax.rows import batched_map
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled

_SAMPLES, _ROWS = 8, 2048
_CLEAR = 6.0  # Student's t, which chance exceeds once in 3,700 times on 7 degrees of freedom
_NEIGHBOURS = 2  # on each side of the best point, from which the refinement starts
# A sample can miss the few rows that hold much of the weight, unless the effective size is at
# least this share of the rows.
_EVEN = 1 / 8
_BORNE_OUT = 1 / 4  # the share of a rise in the samples' loss that all of the rows must show


def applies(problem: Problem) -> bool:
    """Over a mesh the rest of the profile could not wait, as one process alone may ask for it."""
    return problem.design.layout.mesh is None and coarse.counts_residuals(problem)


def _sampled_losses(table: Tabulated, thetas: Array) -> Array:
    """(points, samples). The regression and its scale are those of all rows, outliers included."""
    problem, whole = table.problem, table.problem.design.layout
    layout, full = whole.of_sample(_ROWS), problem.response

    def sample(rows: Array) -> tuple[Design, Response, BoundCriterion]:
        few = problem.thinned(functools.partial(whole.taken, rows=rows), _ROWS)
        return few.design, few.response, few.criterion

    chosen = whole.scattered(_SAMPLES * _ROWS, problem.weights.present)
    samples = jax.vmap(sample)(chosen.reshape(_ROWS, _SAMPLES).T)

    def losses(theta: Array) -> Array:
        fit, centre, scale = table.summary(theta)

        def loss(design: Design, response: Response, criterion: BoundCriterion) -> Array:
            values = response.transform(theta, response.feature) - at_rows(design, fit)
            moments = (centre, scale, criterion.size, response.log_jacobian(theta))
            return criterion.loss(Residuals(layout, values, criterion.weights, *moments))

        # Λ_θ may fail to increase only beyond the sampled rows.
        features = full.family.feature(table.nodes, full.anchor)
        slopes = full.family.working_log_slope(full.family.member(theta), features, full.anchor)
        return jnp.where(jnp.isfinite(slopes).all(), jax.vmap(loss)(*samples), jnp.inf)

    each = 4 * _SAMPLES * _ROWS * whole.takes.theta // whole.capacity + 1  # bins weigh more here
    return batched_map(losses, thetas, whole.lanes(each))


class Screen(NamedTuple):
    """What the samples say of each point of the grid."""

    rise: Array  # in their mean loss, from its least
    ruled_out: Array

    @classmethod
    def of(cls, losses: Array) -> "Screen":
        mean = losses.mean(1)
        rises = losses - losses[mean.argmin()]
        is_clear = rises.mean(1) > _CLEAR * rises.std(1, ddof=1) / losses.shape[1] ** 0.5
        beside = jnp.pad(mean, 1, constant_values=jnp.inf)
        is_minimum = (mean <= beside[:-2]) & (mean <= beside[2:])
        return cls(rises.mean(1), is_clear & ~is_minimum)

    def wanted(self, losses: Array) -> Array:
        """The points still to be taken, given the losses so far, with NaN for the others."""
        missing, known = jnp.isnan(losses), jnp.where(jnp.isnan(losses), jnp.inf, losses)
        best = jnp.where(missing.all(), self.rise.argmin(), known.argmin())
        near = abs(jnp.arange(len(losses)) - jnp.clip(best, 1, len(losses) - 2)) <= _NEIGHBOURS
        borne_out = jnp.isfinite(known) & (known - known.min() >= _BORNE_OUT * self.rise)
        misled = (self.ruled_out & ~missing & ~borne_out).any()
        return missing & (~self.ruled_out | near | misled)


@stage
@rolled
def screened(problem: Problem, thetas: Array, everywhere: Array | bool) -> Array:
    """The loss on an even grid, with NaN where it is surely not least, unless `everywhere`."""
    problem, thetas = lax.stop_gradient((problem, thetas))
    table = Tabulated.of(problem)
    screen = Screen.of(_sampled_losses(table, thetas))
    trusted = (problem.weights.size >= _EVEN * problem.weights.rows) & jnp.logical_not(everywhere)
    screen = screen._replace(ruled_out=screen.ruled_out & trusted)
    ranks = jnp.arange(min(table.lanes, 2 * _NEIGHBOURS + 3))

    # The most promising points go first, as the others are judged against them.
    rise, index = jnp.nan_to_num(screen.rise, nan=jnp.inf), jnp.arange(len(thetas))
    is_before = (rise < rise[:, None]) | ((rise == rise[:, None]) & (index < index[:, None]))

    def step(losses: Array) -> Array:
        wanted = screen.wanted(losses)
        is_next = wanted & ((wanted & is_before).sum(1) == ranks[:, None])
        found = batched_map(table.loss, thetas[is_next.argmax(1)], len(ranks))
        return jnp.where(is_next.any(0), found[is_next.argmax(0)], losses)

    unknown = jnp.full(len(thetas), jnp.nan, thetas.dtype)
    return lax.while_loop(lambda losses: screen.wanted(losses).any(), step, unknown)
