"""The loss at many values of θ."""

import functools

import jax
from jax import Array

from jaxtrans._core import coarse, stages
from jaxtrans._core.guards import sparse_jvp
from jaxtrans._core.problem import Problem
from jaxtrans._core.stages import stage


def profile(problem: Problem, thetas: Array) -> Array:
    """The loss at each row of `thetas`."""
    return (_coarse_stage if coarse.applies(problem) else _exact)(problem, thetas)


def _exact(problem: Problem, thetas: Array) -> Array:
    return stages.over(problem.loss, thetas, problem.design.layout.theta_batch)


@stage
def _coarse_stage(problem: Problem, thetas: Array) -> Array:
    return _coarse(problem, thetas)


@jax.custom_jvp
def _coarse(problem: Problem, thetas: Array) -> Array:
    return coarse.Tabulated.of(problem).losses(thetas)


_coarse.defjvp(functools.partial(sparse_jvp, _exact), symbolic_zeros=True)
