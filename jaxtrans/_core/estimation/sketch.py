"""A sample of a large problem's rows, on which the search for θ does most of its work."""

import functools
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.joint import starts
from jaxtrans._core.joint.newton import Minimum, Start
from jaxtrans._core.joint.state import Joint
from jaxtrans._core.smoothers.binned import binned_counts
from jaxtrans._jax.stages import row_stage, small_stage

if TYPE_CHECKING:
    from jaxtrans._core.estimation.joint_problem import JointProblem

_ROWS = 9216


def is_worthwhile(problem: Problem) -> bool:
    layout, coefficients = problem.design.layout, len(problem.design.blocks.kind)
    is_possible = layout.mesh is None and problem.model.rule.can_thin
    return is_possible and layout.is_large and 8 * coefficients <= _ROWS


@row_stage
def _thinned(problem: "JointProblem") -> "JointProblem":
    layout = problem.design.layout
    rows = layout.scattered(_ROWS, problem.weights.present)
    return problem.thinned(functools.partial(layout.taken, rows=rows), _ROWS)


def sketch_of(problem: "JointProblem") -> "JointProblem":
    small = _thinned(problem)
    counts = binned_counts(small.design, small.weights.values)
    linear = small.model.smoothing.linear_map(small.design, small.widths, small.weights, counts)
    return small.replace(linear=linear, joint=small.joint._replace(operator=linear.solved.operator))


@small_stage
def _corrected(found: Minimum, theta: Array, before: Array, after: Array, *, first: int) -> Start:
    change = found.x[len(theta)] * (after - before)
    return Start(found.x.at[first : first + len(change)].add(change), jnp.zeros_like(change[0]))


def carried_over(small: Joint, whole: Joint, found: Minimum, theta: Array) -> Start:
    """The sketch's minimum, moved as least squares moves from the sketch to all of the rows."""
    fits = (
        starts.least_squares(j.model.mean.design, j.operator, j.winsorised, theta).coefficients
        for j in (small, whole)
    )
    return _corrected(found, theta, *fits, first=whole.model.places.mean.start)
