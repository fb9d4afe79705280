"""A sample of a large problem's rows, on which the search for θ does most of its work."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design import Design
from jaxtrans._core.joint import starts
from jaxtrans._core.joint.newton import Minimum, Start
from jaxtrans._core.joint.state import Joint
from jaxtrans._core.problem import Problem
from jaxtrans._core.response import Response
from jaxtrans._core.rows import COARSE_ROWS
from jaxtrans._core.smoothers.binned import binned_counts
from jaxtrans._core.stages import cold_stage, warm_stage
from jaxtrans._core.tracing import flat

_ROWS = 9216


def is_worthwhile(problem: Problem) -> bool:
    layout, coefficients = problem.design.layout, len(problem.design.blocks.kind)
    is_possible = layout.mesh is None and problem.model.rule.can_thin
    return is_possible and layout.capacity >= COARSE_ROWS and 8 * coefficients <= _ROWS


@warm_stage
def _thinned(problem: Problem) -> Problem:
    joint, whole = problem.joint, problem.design.layout
    assert joint is not None
    layout = whole.of_sample(_ROWS)
    thin = functools.partial(whole.taken, rows=whole.scattered(_ROWS))
    weights = thin(problem.weights.values)
    weights = weights / weights.sum()

    def design(full: Design) -> Design:
        return full._replace(layout=layout, basis=jax.tree.map(thin, full.basis))

    def response(full: Response) -> Response:
        return Response.of(full.family, layout, full.anchor, thin(full.y), weights)

    model, size = joint.model, 1 / (weights**2).sum()
    mean, *scale = (part._replace(design=design(part.design)) for part in model.parts)
    law = None if model.law is None else model.law._replace(gross=thin(model.law.gross))
    model = model._replace(mean=mean, scale=scale[0] if scale else None, law=law, size=size)
    model = model._replace(response=response(model.response), ends=jax.tree.map(thin, model.ends))
    return problem._replace(
        design=mean.design,
        weights=problem.weights._replace(values=weights, present=weights > 0, size=size),
        response=model.response,
        state=problem.model.rule.thinned(problem.state, thin),
        joint=joint._replace(model=model, tame=response(joint.tame), known=None, tangent=None),
    )


def sketch_of(problem: Problem) -> Problem:
    small = _thinned(problem)
    counts = binned_counts(small.design, small.weights.values)
    linear = small.model.smoothing.linear_map(small.design, small.widths, small.weights, counts)
    assert small.joint is not None
    joint = small.joint._replace(operator=linear.solved.operator)
    return small._replace(linear=linear, joint=joint)


@cold_stage
@flat
def _corrected(found: Minimum, theta: Array, before: Array, after: Array, *, first: int) -> Start:
    change = found.x[len(theta)] * (after - before)
    return Start(found.x.at[first : first + len(change)].add(change), jnp.zeros_like(change[0]))


def carried_over(small: Joint, whole: Joint, found: Minimum, theta: Array) -> Start:
    """The sketch's minimum, moved as least squares moves from the sketch to all of the rows."""
    fits = (
        starts.least_squares(j.model.mean.design, j.operator, j.tame, theta).coefficients
        for j in (small, whole)
    )
    return _corrected(found, theta, *fits, first=whole.model.places[3].start)
