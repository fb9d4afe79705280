"""The fitted model as a function of θ and of the rows' weights.

A model is read from up to three regressions, whose rows may differ: θ̂'s own leaves out any rows
that are alone in a level, and only a logit has the zeros. The last of them has every row.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.binary.logit import Logit
from jaxtrans._core.design.blocks import DENSE, LEVEL
from jaxtrans._core.design.placement import Design
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.model.error_law import atoms_of
from jaxtrans._core.model.fitted_model import FittedModel, FittedPart
from jaxtrans._core.model.regression_function import RegressionFunction
from jaxtrans._core.results.outcome import Outcome
from jaxtrans._core.smoothers.binned import at_rows
from jaxtrans._jax.indexing import dot, take
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import row_stage, small_stage, stage
from jaxtrans._jax.tracing import rolled

_GOLDEN = 0.6180339887  # no few of its multiples add up to a whole number


class ProblemRows(NamedTuple):
    problem: Problem
    positions: Array | None = None  # of its rows among all of them; None if they lie alike

    def reweighted(self, layout: Layout, factors: Array) -> "ProblemRows":
        """`factors` are for every row, in that layout."""
        if self.positions is not None:
            factors = _among(layout, factors, self.positions)
        return self._replace(problem=self.problem.reweighted(factors))


class Regressions(NamedTuple):
    """Its methods only call stages."""

    search: ProblemRows  # θ̂'s
    whole: ProblemRows | None = None  # m's, if it is another
    logit: Logit | None = None
    is_informative: Array | None = None  # which of m's rows say something about the errors
    probe: Array | None = None  # coefficients that m's regression should recover
    # For m and for the logit: the matrix that takes the regression's coefficients to the model's.
    restoring: tuple[Array | None, Array | None] = (None, None)

    @property
    def mean(self) -> Problem:
        return (self.whole or self.search).problem

    @property
    def layout(self) -> Layout:
        """That of every row."""
        return (self.logit or self.mean).design.layout

    @property
    def weights(self) -> Array:
        """Of every row."""
        return self.mean.weights.values if self.logit is None else self.logit.weights

    @property
    def fitted_weights(self) -> Array:
        """The same, with 0 for any zeros; for use inside a stage."""
        return self.weights if self.logit is None else self.weights * self.logit.event

    def searching(self, problem: Problem) -> "Regressions":
        """With another form of θ̂'s problem."""
        return self._replace(search=self.search._replace(problem=problem))

    def reweighted(self, factors: Array) -> "Regressions":
        """As `Problem.reweighted`."""
        return self._replace(
            search=self.search.reweighted(self.layout, factors),
            whole=self.whole and self.whole.reweighted(self.layout, factors),
            logit=self.logit and self.logit.reweighted(factors),
        )

    def at(self, theta: Array, known: object) -> "Regressions":
        """As `Problem.at`."""
        whole = self.whole and self.whole._replace(problem=self.whole.problem.at(theta))
        return self.searching(self.search.problem.at(theta, known))._replace(whole=whole)

    def refitted(self, model: FittedModel, theta: Array) -> FittedModel:
        """A model with these regressions' estimates. They must be `at` θ."""
        outcome = self.mean.outcome(theta)
        if outcome.errors is None:
            weights = self.mean.weights.values
            atoms = _residual_atoms(self.mean.design.layout, outcome, weights, self.is_informative)
        else:
            own = outcome if self.whole is None else self.search.problem.outcome(theta)
            atoms = _fitted_atoms(own, outcome.slope)
        misses = None
        if self.probe is not None:
            recovered = _recovered(self.mean, self.probe)
            misses = _misses(recovered, self.probe, outcome, self.restoring[0])
        odds = self.logit and self.logit.coefficients()
        return _updated(model, theta, outcome, odds, self.restoring, atoms, misses)


def can_probe(problem: Problem) -> bool:
    """Whether its regression recovers any linear and categorical effects that are identified."""
    return problem.model.backfits_additively


@small_stage
def probe_of(design: Design, like: Array) -> Array:
    """Linear and categorical coefficients with no pattern among them."""
    blocks = design.blocks
    is_free = (blocks.kind == LEVEL) | (blocks.kind == DENSE)
    if blocks.ridge is not None:
        is_free &= blocks.ridge == 0
    places = jnp.arange(len(is_free), dtype=like.dtype)
    return jnp.where(is_free, 1 + places * _GOLDEN % 1, 0)


def recoverable_probe(problem: Problem) -> Array:
    """One that keeps to any constraints on the coefficients."""
    return _recovered(problem, probe_of(problem.design, problem.widths))


def _recovered(problem: Problem, probe: Array) -> Array:
    return problem.least_squares(_values_of(problem.design, probe)).coefficients


_values_of = stage(at_rows)


@row_stage
def _among(layout: Layout, values: Array, positions: Array) -> Array:
    return take(layout.everywhere(layout.join(values)), positions)


@stage
@rolled
def _residual_atoms(
    layout: Layout, outcome: Outcome, weights: Array, is_informative: Array | None
) -> Array:
    if is_informative is not None:
        weights = jnp.where(is_informative, weights, 0)
    errors = jnp.where(weights > 0, outcome.residuals, 0)
    if outcome.varying is not None:
        errors /= jnp.where(weights > 0, outcome.varying.rows, 1)
    errors, weights = (layout.everywhere(each.ravel()) for each in (errors, weights))
    order = jnp.argsort(lax.stop_gradient(errors), stable=False)
    return atoms_of(take(errors, order), take(weights, order))


@small_stage
@rolled
def _fitted_atoms(outcome: Outcome, slope: Array) -> Array:
    """Of a likelihood's own law, on the working scale that has this slope."""
    assert outcome.errors is not None
    points = outcome.errors.points * (outcome.slope / slope)
    return atoms_of((points[1:] + points[:-1]) / 2, jnp.maximum(jnp.diff(outcome.errors.cdf), 0))


def _restored(coefficients: Array, restoring: Array | None) -> Array:
    """Those of any interactions stay last."""
    if restoring is None:
        return coefficients
    own, products = jnp.split(coefficients, [restoring.shape[1]])
    return jnp.concatenate([dot(restoring, own), products])


@small_stage
def _misses(recovered: Array, probe: Array, outcome: Outcome, restoring: Array | None) -> Array:
    misses = _restored(lax.stop_gradient(recovered - probe), restoring)
    if outcome.absorption is None:
        return misses
    return jnp.concatenate([misses, outcome.absorption.totals == 0])


def _with_coefficients(function: RegressionFunction, coefficients: Array) -> RegressionFunction:
    own, rest = jnp.split(coefficients, [len(function.coefficients)])
    products = function.products
    if products is not None:
        products = products._replace(coefficients=rest[: len(products.means)])
    return function._replace(coefficients=own, products=products)


def _updated_part(part: FittedPart | None, coefficients: Array | None) -> FittedPart | None:
    if part is None or coefficients is None:
        return None
    return part._replace(function=_with_coefficients(part.function, coefficients))


@small_stage
def _updated(
    model: FittedModel,
    theta: Array,
    outcome: Outcome,
    odds: Array | None,
    restoring: tuple[Array | None, Array | None],
    atoms: Array,
    misses: Array | None,
) -> FittedModel:
    mean = _with_coefficients(model.mean.function, _restored(outcome.coefficients, restoring[0]))
    if mean.structure is not None:
        structure = mean.structure._replace(level=outcome.level, slope=outcome.slope)
        mean = mean._replace(structure=structure)
    if outcome.absorption is not None:
        sizes = [len(table) for table in mean.effects]
        mean = mean._replace(effects=tuple(lax.split(outcome.absorption.effects, sizes)))
    updated = FittedModel(
        model.transformation._replace(theta=theta),
        dataclasses.replace(model.law, atoms=atoms),
        model.mean._replace(function=mean),
        _updated_part(model.scale, outcome.varying and outcome.varying.coefficients),
        _updated_part(model.logit, None if odds is None else _restored(odds, restoring[1])),
        misses,
    )
    # A fit in single precision still reads new rows in double.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, model.law.atoms.dtype), updated)
