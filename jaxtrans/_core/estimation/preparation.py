"""From data to a `Problem`: the work that does not depend on θ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.absorption import within_levels
from jaxtrans._core.absorption.effects_regression import absorb, regress
from jaxtrans._core.absorption.elimination import weakened
from jaxtrans._core.criteria.ml import JointLikelihood
from jaxtrans._core.criteria.rule import Context, Point, Rule, loss_at
from jaxtrans._core.design.blocks import Blocks, Shape
from jaxtrans._core.design.factors import factors_of
from jaxtrans._core.design.placement import Design, Stacks, Survey, Weights, build_design, weigh
from jaxtrans._core.estimation.absorbed import Absorbed
from jaxtrans._core.estimation.backfitted import Backfitted
from jaxtrans._core.estimation.interacting import with_interactions
from jaxtrans._core.estimation.joint_problem import JointProblem
from jaxtrans._core.estimation.problem import Problem, Specification
from jaxtrans._core.interactions.features import Pairing
from jaxtrans._core.interactions.widening import Crossing
from jaxtrans._core.joint import gross, mixture, setup, starts
from jaxtrans._core.joint.likelihood import Law, Likelihood
from jaxtrans._core.joint.roughness import part_of
from jaxtrans._core.joint.state import Joint
from jaxtrans._core.search.minimise import Search, grid_of
from jaxtrans._core.search.space import Space, space_of
from jaxtrans._core.smoothers import bandwidth
from jaxtrans._core.smoothers.binned import Counts, binned_counts
from jaxtrans._core.smoothers.smoothing import leverages
from jaxtrans._core.transforms import Family
from jaxtrans._core.transforms.family import BuiltIn
from jaxtrans._core.transforms.response import Observed, Response, working
from jaxtrans._jax import stages
from jaxtrans._jax.loops import Fixed
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import row_stage, stage
from jaxtrans._jax.tracing import rolled


class Plan(NamedTuple):
    """A model, and the sizes of its arrays."""

    model: Specification
    layout: Layout
    blocks: Blocks
    shape: Shape | None  # None if the blocks have spare places
    scale: Blocks | None = None  # the terms of log σ
    absorbed: tuple[Fixed, ...] = ()  # room for the levels of each absorbed factor
    pairing: Pairing | None = None  # the covariates that may interact
    # The coefficients of a category that would flatten a curve. Unless the fit is joint, the
    # problem then serves only for the regression at a known θ.
    flattening: Array | None = None


class Unstacked(NamedTuple):
    """In place of one of the stacks of `Data`: its columns, each (chunks, rows)."""

    columns: list[Array]


class Data(NamedTuple):
    """The rows, split by a layout."""

    x: Stacks
    observed: Observed[Array]
    regressors: Array | None = None  # the linear columns in a better conditioned basis
    columns: Array | None = None  # (n, columns), not split: the covariates for a user's function
    scale: Stacks | None = None  # the covariates of log σ
    absorbed: Array | None = None  # (chunks, factors, rows) of codes
    paired: Stacks | None = None  # the covariates that may interact
    clusters: Array | None = None  # (chunks, ways, rows) of codes, for the interactions

    def stacked(self) -> "Data":
        def joined(part: Unstacked | Array) -> Array:
            return jnp.stack(part.columns, 1) if isinstance(part, Unstacked) else part

        return jax.tree.map(joined, self, is_leaf=lambda part: isinstance(part, Unstacked))


def _design(plan: Plan, data: Data) -> tuple[Weights, Design, Survey, Counts]:
    smoothing, weights = plan.model.smoothing, weigh(plan.layout, data.observed.weights)
    x = data.x if data.regressors is None else data.x._replace(linear=data.regressors)
    how = {"adaptive": smoothing.local.automatic, "sized": smoothing.sized}
    design, survey = build_design(plan.layout, plan.blocks, plan.shape, x, weights, **how)
    return weights, design, survey, binned_counts(design, weights.values)


class _Origin(NamedTuple):
    response: Response
    space: Space
    default_space: Space  # the family's own
    pilot: Array  # a fixed member of the family: for Box–Cox, the logarithm


@row_stage
def _start(
    family: Family, layout: Layout, observed: Observed[Array], weights: Weights, search: Search
) -> _Origin:
    y = observed.y
    family = family.placed(layout, y, weights.values)
    if observed.bounds is not None:
        family = family.for_intervals(layout, observed.bounds, weights.values, weights.size)
    anchor = family.anchor(layout, y, weights.values)
    y = jnp.where(weights.present, y, anchor.centre)
    observed = observed._replace(y=y, weights=weights.values)
    grid, default = search.grid, space_of(family, anchor)
    space = space_of(family, anchor, search.bounds if grid is None else (grid.min(0), grid.max(0)))
    # It is just off the middle, where a user's formula may have a removable singularity.
    pilot = default.theta(jnp.full_like(default.low, 0.5003))
    return _Origin(Response.of(family, layout, anchor, observed), space, default, pilot)


def _pilot_response(response: Response, pilot: Array) -> Array:
    z = working(response, pilot).z
    return z if isinstance(response.family, BuiltIn) else _if_usable(response, z)


@stage
def _if_usable(response: Response, z: Array) -> Array:
    """The middle of a user's bounds may be no transformation at all, such as a dead network."""
    other = response.compressed(response.y) - response.compressed(response.anchor.centre)
    return jnp.where(jnp.isfinite(response.layout.mean(z * z, response.weights)), z, other)


class Prepared(NamedTuple):
    problem: Problem
    default_space: Space
    pilot: Array
    crossing: Crossing | None = None  # of any interactions


def prepare(plan: Plan, data: Data, search: Search) -> Prepared:
    data = data.stacked()
    smoothing = plan.model.smoothing.seeing(data.columns)
    model = plan.model._replace(smoothing=smoothing)
    if plan.flattening is not None:
        model = model._replace(smoothing=within_levels.BesideLevels.of(smoothing, plan.flattening))
    weights, design, survey, counts = _design(plan, data)
    origin = _start(model.family, plan.layout, data.observed, weights, search)
    response, space, default, pilot = origin
    z, factors = _pilot_response(response, pilot), None
    if data.absorbed is not None:
        factors = factors_of(plan.layout, data.absorbed, sizes=plan.absorbed)

    def with_bandwidths(
        widths: Array, design: Design = design, counts: Counts = counts
    ) -> Backfitted:
        linear = model.smoothing.linear_map(design, widths, weights, counts)
        given = (data.x, survey, data.columns)
        context = Context(design, *given, weights, smoothing, linear, z, response, factors)
        state = model.rule.prepare(context)
        return Backfitted(model, design, weights, response, space, widths, linear, state)

    if factors is not None:
        widths, normal = absorb(smoothing, design, factors, weights, counts, z)
        return Prepared(Absorbed(**vars(with_bandwidths(widths)), normal=normal), default, pilot)
    if plan.flattening is None:
        widths = bandwidth.quick(smoothing, design, weights, counts, z)
    else:
        widths = within_levels.bandwidths(smoothing, design, weights, counts, z, plan.flattening)
    problem = with_bandwidths(widths)
    winsorised = crossing = None
    if plan.scale is not None or model.rule.fits_law:
        # Gross errors would widen the bandwidths.
        winsorised = starts.winsorise(design, problem.linear.solved.operator, response)
        z = _pilot_response(winsorised.response, pilot)
        if plan.flattening is not None and smoothing.choice is None:
            at = (smoothing, design, weights, counts, z, plan.flattening)
            problem = with_bandwidths(within_levels.bandwidths(*at))
        elif smoothing.given is None:
            problem = with_bandwidths(bandwidth.chosen(smoothing, design, weights, counts, z))
    elif smoothing.choice is not None:
        thetas = grid_of(space, search)
        first = working(response, _least(thetas, problem.profile(thetas))).z
        widths = bandwidth.cross_validated(smoothing.local, design, weights, counts, first)
        if smoothing.choice == "joint":
            rungs = _multiples(widths)
            losses = stages.over(lambda h: _left_out_profile(with_bandwidths(h), thetas), rungs)
            widths = _least(rungs, losses)
        problem = with_bandwidths(widths)
    if plan.pairing is not None and data.paired is not None:
        rows = (data.paired, data.clusters)
        wide, crossing = with_interactions(problem, plan.pairing, *rows, (pilot, z), search)
        problem = with_bandwidths(problem.widths, wide, binned_counts(wide, weights.values))
    prepared = Prepared(problem, default, pilot, crossing)
    if winsorised is None:
        return prepared
    joint = _joint(prepared, plan, data, winsorised, z)
    return prepared._replace(problem=JointProblem(**vars(problem), joint=joint))


def _joint(
    plain: Prepared, plan: Plan, data: Data, winsorised: starts.Winsorised, z: Array
) -> Joint:
    """`z` is the winsorised response at the pilot θ."""
    problem, default_space, pilot, _ = plain
    design, linear, response = problem.design, problem.linear, problem.response
    rule, solved, size = problem.model.rule, linear.solved, problem.weights.size
    mean = part_of(design, linear.counts, linear.matrices, size, is_scale=False)
    if plan.flattening is not None:
        shares = within_levels.shares_of(design, linear.counts, linear.matrices, plan.flattening)
        mean = mean._replace(penalty=weakened(design.blocks, mean.penalty, shares))
    scale = gross_law = law = None
    if plan.scale is not None and data.scale is not None:
        residuals = problem.regress(z).residuals
        scale = setup.scale_part(
            design.layout, plan.scale, data.scale, problem.weights, residuals, z
        )
    ends = None if response.observed.bounds is None else setup.intervals(response)
    if isinstance(rule, JointLikelihood):
        gross_law = gross.gross_law_of(response, winsorised, size)
        stiffness = mixture.stiffness_of(rule.stiffness, solved.freedom, size)
        law = Law(stiffness, gross.likelihoods(response, gross_law, ends))
    optimism = setup.optimism(solved.freedom, size, setup.OVERFIT_RATE)
    model = Likelihood(mean, scale, response, size, law, ends, optimism)
    return Joint(model, solved.operator, winsorised.response, default_space, pilot, gross_law)


@stage
def _least(candidates: Array, losses: Array) -> Array:
    """The candidate with the least of its losses."""
    return candidates[lax.stop_gradient(losses).reshape(len(candidates), -1).min(1).argmin()]


@stage
def _multiples(widths: Array) -> Array:
    return 2 ** jnp.linspace(-1, 1, 5, dtype=widths.dtype)[:, None] * widths


@stage
def _left_out(residuals: Array, leverage: Array) -> Array:
    return residuals / jnp.maximum(1 - leverage, 0.1)


def _left_out_profile(problem: Problem, thetas: Array) -> Array:
    """The loss of leave-one-out residuals, which a narrow bandwidth cannot make look small."""
    leverage = leverages(problem.design, problem.linear, problem.weights.values)

    def loss(theta: Array) -> Array:
        residuals, log_jacobian, _ = problem.point(theta)
        return loss_at(problem.criterion, Point(_left_out(residuals, leverage), log_jacobian))

    return stages.over(loss, thetas, problem.design.layout.theta_batch)


def with_rule(prepared: Prepared, rule: Rule, data: Data) -> Problem:
    """The same regression under another criterion."""
    problem, response, data = prepared.problem, prepared.problem.response, data.stacked()
    given = (data.x, None, data.columns)
    fitted = (problem.weights, problem.model.smoothing, problem.linear)
    z = _pilot_response(response, prepared.pilot)
    state = rule.prepare(Context(problem.design, *given, *fitted, z, response))
    return problem.replace(model=problem.model._replace(rule=rule), state=state)


@stage
@rolled
def smooth(plan: Plan, data: Data) -> Array:
    """The fitted values of the additive regression of y itself."""
    smoothing = plan.model.smoothing.seeing(data.columns)
    weights, design, _, counts = _design(plan, data)
    z = jnp.where(weights.present, data.observed.y, 0)
    level = plan.layout.mean(z, weights.values) if smoothing.is_linear else 0
    z = z - level
    if data.absorbed is not None:
        factors = factors_of(plan.layout, data.absorbed, sizes=plan.absorbed)
        _, normal = absorb(smoothing, design, factors, weights, counts, z)
        return level + z - regress(design, normal, weights.values, z).residuals
    widths = bandwidth.chosen(smoothing, design, weights, counts, z)
    linear = smoothing.linear_map(design, widths, weights, counts)
    return level + z - smoothing.regress(design, linear, weights.values, z).residuals
