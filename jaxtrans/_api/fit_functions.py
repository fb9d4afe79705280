"""`fit` and `fit_formula`."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxtrans._api.result import Fit
from jaxtrans._core.transforms import censoring
from jaxtrans._data import building
from jaxtrans._data.beside import aligned, labels_beside
from jaxtrans._data.language import formula as formulas
from jaxtrans._data.language.expressions import Variable
from jaxtrans._data.sample import Sample
from jaxtrans._data.table import Table, vector
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, warn
from jaxtrans._fitting.analysis import analyse
from jaxtrans._fitting.interactions.tried import with_partners
from jaxtrans._fitting.record import Record
from jaxtrans._runtime.context import host_settings
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options


def fit(
    X: Any, y: Any, *, weights: Any = None, clusters: Any = None, absorb: Any = None, **options: Any
) -> Fit:
    """Estimate θ in Λ_θ(y) = m(X) + ε, with ε independent of X and of unknown law.

    Rows with missing values or blank text are dropped and counted, with a warning if those rows
    differ from the rest in y.

    Args:
        X: an array or a data frame. Numeric and date columns are smooth terms, and text, boolean
            and categorical columns are categorical terms.
        y: the response.
        weights: sampling weights. A common factor changes nothing, and 0 is an absent row.
        clusters: a label per row; rows that share one may be dependent. Several columns of labels
            cluster in that many ways. With fixed effects, the default is their units.
        absorb: a column of labels or several, whose levels each get a fixed effect. Columns of X
            may be given by name.
        **options: any of the following.

    Keyword Args:
        transform (str | Transform): the family Λ_θ. It is "boxcox" by default, or "yeo_johnson",
            "arcsinh", "zellner_revankar", "zellner_revankar_linear", "bickel_doksum",
            "shifted_boxcox", "sinh_arcsinh", your own `Transform`, or "spline" for an unknown Λ.
        criterion (str | PL | MD | ML | IV | Criterion): what θ̂ minimises. The names are "pl",
            "md", "ml", "gaussian", "iv" and "within". The default is "pl"; "ml" with censoring or a
            spline; and "within" where a factor has at least √n levels, and at least 30.
        scale (bool | str): True fits Λ_θ(y) = m(X) + σ(X)·ε, with log σ additive in the same terms
            as m. Text such as "s(age) + region" gives log σ its own terms.
        zeros (bool | str): True fits a two-part model to a response with zeros: P(y > 0) is an
            additive logit in the same terms as m, and the transformation model is for y > 0. Text
            gives the logit its own terms, and "1" a constant chance.
        interactions (bool | str | list): True lets every pair of m's terms interact, each as far
            as the data ask. Text such as "age + region + sex", or a list of columns, gives the
            terms among which to look.
        censoring (Censoring): caps, floors, durations, brackets or rounding of the response.
        smoother (Backfitting | MarginalIntegration): how m is estimated; by default, by
            backfitting.
        bandwidth (float | list | str): short for the smoother's own `bandwidth`.
        structure (str | Structure): how the terms combine: "additive", which is the default,
            "multiplicative", or your own `Structure`.
        bounds (tuple): the range Θ that is searched, as (low, high). The default is the family's.
        grid (list): values of θ to choose among, with no refinement. A single value fixes θ.
        optimizer (optax.GradientTransformation): refines the best points of the grid, in place of
            the built-in search.
        max_steps (int): the most steps of that refinement: 200, or 2,000 with an `optimizer`.
        memory (int): the bound on working memory, in bytes. The default is 256 MiB on a CPU, and
            from a quarter to a half of what a GPU has free.
        dtype (str): "float64", which is the default, or "float32", for the arithmetic.
        batching (str): "auto" follows the device; "cpu" and "gpu" arrange the work as on that one.
        mesh (jax.sharding.Mesh): devices over which to divide the work.
        shard (str): what the mesh divides: the "rows", which is the default, or the "resamples".

    Returns:
        The fitted model.

    Raises:
        InputError: if the data or the options cannot be used.

    Warns:
        FitWarning: for each reason to doubt the result. They are kept in `Fit.warnings`.

    Examples:
        `help(jaxtrans)` defines the rows.

        >>> found = jt.fit(X, y)
        >>> lower, upper = found.confint()
        >>> bool(lower < 0 < upper)
        True
    """
    parsed = _parse(options, (X, y, weights))
    sample, formula = array_sample(X, y, weights, clusters, parsed, absorb)
    return _announced(fit_sample(sample, parsed, formula))


def fit_formula(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    clusters: Any = None,
    absorb: Any = None,
    **options: Any,
) -> Fit:
    """Estimate θ in Λ_θ(y) = m(X) + ε, with the model written as a formula.

    Args:
        formula: such as "wage ~ s(education) + region". `s(x)` is a smooth term, with the options
            `by=g`, `period=24` and `bandwidth=2`, and `s(x1, x2)` is a smooth surface. Other terms
            are linear or categorical, as in R, with `log(x)`, `I(x^2)`, `poly(x, 3)`,
            `C(g, base="west")`, `a:b` and `a*b`. Names with spaces go between backticks.
            Factors with fixed effects follow a bar, as in "wage ~ s(age) | person + year".
        data: a data frame of pandas, polars or Arrow, or a dict of columns.
        weights: sampling weights, or the name of their column.
        clusters: a label per row, or the name of their column; or a list, for several ways.
        absorb: further factors with fixed effects, given as `clusters` are.
        **options: those of `fit`: `transform`, `criterion`, `scale`, `zeros`, `interactions`,
            `censoring`, `smoother`, `bandwidth`, `structure`, `bounds`, `grid`, `optimizer`,
            `max_steps`, `memory`, `dtype`, `batching`, `mesh` and `shard`.

    Returns:
        The fitted model.

    Examples:
        >>> jt.fit_formula("wage ~ s(age) + skill + union", data, criterion="md").n
        2000
    """
    parsed = _parse(options, (weights,))
    sample, formula = formula_sample(formula, data, weights, clusters, parsed, absorb)
    return _announced(fit_sample(sample, parsed, formula))


def array_sample(
    X: Any, y: Any, weights: Any, clusters: Any, options: Options, absorb: Any = None
) -> tuple[Sample, str]:
    """The sample, and the formula that describes its model."""
    with Hosts(options.row_mesh).together():
        name = getattr(y, "name", None)
        name = name if isinstance(name, str) and name else "y"
        table = Table.of(np.zeros((len(vector(name, y)), 0)) if X is None else X, "X")
        response = aligned(name, y, table, "X")
        table, in_index = table.with_index_levels()
        reserved = _reserved(options, weights, clusters) + in_index
        table, factors = _with_labels(table, absorb, "X")
        terms = Terms.of_columns(table, name, reserved + factors)
        formula = (
            f"{name} ~ {' + '.join(terms.names) or 1}" + " | " * bool(factors) + " + ".join(factors)
        )
        inputs = [each for each in table.columns if each not in reserved or each in factors]
        terms = dataclasses.replace(terms, inputs=inputs).with_effects(
            list(map(Variable.column, factors))
        )
        terms = _with_parts(terms, table, options, reserved)
    return building.build(terms, table, response, weights, clusters, options), formula


def _with_labels(table: Table, absorb: Any, reference: str) -> tuple[Table, list[str]]:
    """The table with the columns of `absorb` after its own, and their names."""
    columns = {} if absorb is None else labels_beside("absorb", absorb, table, reference)
    for name, column in columns.items():
        if name not in table.columns:
            table = table.replaced(name, column)
        elif not pd.Series(np.asarray(table.raw(name))).equals(pd.Series(np.asarray(column))):
            raise InputError(
                f"absorb and {reference} have different columns named {name!r}. Rename one."
            )
    return table, list(columns)


def formula_sample(
    formula: str, data: Any, weights: Any, clusters: Any, options: Options, absorb: Any = None
) -> tuple[Sample, str]:
    with Hosts(options.row_mesh).together():
        table, in_index = Table.of(data, "data").with_index_levels()
        reserved = _reserved(options, weights, clusters) + in_index
        table, factors = _with_labels(table, absorb, "the data")
        if factors and isinstance(formula, str):
            has_bar = formulas.parse(formula, list(table.columns), reserved).effects
            formula += (" + " if has_bar else " | ") + " + ".join(map(formulas.quoted, factors))
        terms = Terms.of_formula(formulas.parse(formula, list(table.columns), reserved), table)
        terms = _with_parts(terms, table, options, reserved)
    return building.build(terms, table, None, weights, clusters, options), " ".join(formula.split())


def _with_parts(terms: Terms, table: Table, options: Options, reserved: list[str]) -> Terms:
    """With the terms of any scale, of any logit for the zeros, and of any interactions."""

    def part(option: str, given: object, effects: list[str]) -> Terms | None:
        if given is True:
            # m's bandwidths were chosen for m, so no other part takes them over.
            written = [smooth.without_bandwidth() for smooth in terms.written]
            return dataclasses.replace(terms, written=written, effects=effects)
        if isinstance(given, str):
            parsed = formulas.parse_terms(
                option, given, terms.response, list(table.columns), reserved
            )
            return Terms.of_formula(parsed, table)
        if given is not None:
            raise InputError(
                f'In a fit, {option} is True or terms such as "s(age) + region". The columns of an '
                "array are x1, x2 and so on."
            )
        return None

    scale, logit = part("scale", options.scale, []), part("zeros", options.zeros, terms.effects)
    if scale is not None and not scale.variables:
        raise InputError("A scale needs at least one covariate. Add one, or leave out scale=.")
    terms = dataclasses.replace(terms, scale=scale, logit=logit)
    given = options.interactions
    return terms if given is None else with_partners(terms, table, given)


def fit_sample(sample: Sample, options: Options, formula: str) -> Record:
    options = _in_core_order(options, sample.terms)
    with host_settings():
        record = analyse(sample, options, formula)
    record.warnings[:0] = sample.conflicts
    return record


def _announced(record: Record) -> Fit:
    """Warn of every doubt. Dropped rows are always on record, but seldom a reason for one."""
    gaps = record.rows.sample.gaps
    for message in [gaps.message] * gaps.may_be_a_mistake + record.warnings:
        warn(message)
    record.warnings[:0] = [gaps.message] * bool(gaps.dropped)
    return Fit(record)


def _parse(options: dict[str, Any], data: Any) -> Options:
    if any(isinstance(item, jax.core.Tracer) for item in data):
        raise InputError(
            "fit cannot run under jit, vmap or grad. Use jt.estimate or jt.loss there."
        )
    return Options.parse(options, also=("weights", "clusters", "absorb"))


def _reserved(options: Options, *given: Any) -> list[str]:
    """The columns that options name, which are not covariates unless a formula says so."""
    instruments = options.instruments
    lists = (each for each in given if isinstance(each, list | tuple))
    names = [
        *given,
        *(name for each in lists if len(each) <= building.MOST_WAYS for name in each),
        *(() if options.censoring is None else censoring.given(options.censoring).values()),
        *(instruments[:100] if isinstance(instruments, list | tuple) else [instruments]),
    ]
    return [name for name in names if isinstance(name, str)]


def _in_core_order(options: Options, terms: Terms) -> Options:
    """Bandwidths are given for the terms of the formula, in its order."""
    names = [smooth.term for smooth in terms.written]
    owners = [names.index(smooth.term) for smooth in terms.smooth]
    own = [s.bandwidths[0] if len(s.bandwidths) == 1 else s.bandwidths for s in terms.smooth]
    return options.for_tables(owners, len(names), own)
