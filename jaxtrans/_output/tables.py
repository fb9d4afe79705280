"""The tables of a summary, as text. A column has one format, with the digits that are known."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from jax import Array

from jaxtrans._core.model.transformation import Transformation
from jaxtrans._core.transforms.spline import Spline
from jaxtrans._data.language.expressions import Variable
from jaxtrans._errors import count, figure
from jaxtrans._fitting.effects.term_tests import TermTest
from jaxtrans._fitting.record import Record
from jaxtrans._fitting.two_part.zero_part import ZeroPart

_MOST_COEFFICIENTS, _MOST_PAIRS = 60, 10
_NESTED = "no test: nested in the clusters"
_INDEFINITE = "no test: indefinite covariance"
_COLUMNS = ["estimate", "std. error", "95% lower", "95% upper"]


def pvalue_text(value: float) -> str:
    return "" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _pvalues(test: TermTest | None) -> list[str]:
    """Of no effect, and of a line."""
    if test is None:
        return ["", ""]
    return [
        _INDEFINITE if test.is_indefinite else pvalue_text(test.pvalue),
        _INDEFINITE if test.is_nonlinear_indefinite else pvalue_text(test.nonlinear_pvalue),
    ]


def number_format(values: np.ndarray, se: np.ndarray, least: int = 0) -> Callable[[float], str]:
    """Enough decimals for two digits of the smallest standard error, and at `least` so many."""
    usable = se[np.isfinite(se) & (se > 0)]
    largest = abs(values[np.isfinite(values)]).max(initial=0)
    smallest = usable.min() if len(usable) else largest / 100 or 1
    # Beside errors a thousand times as large, one digit has to do.
    digits = 1 if usable.max(initial=0) > 1000 * smallest else 2
    decimals = max(digits - 1 - math.floor(math.log10(smallest)), least)
    if decimals > 9 or largest >= 1e15:
        return "{:.3e}".format
    return lambda value: f"{round(value, decimals) + 0:,.{decimals}f}"


def tables(record: Record) -> dict[str, pd.DataFrame]:
    """By title."""
    result = _transformation(record)
    tests = {test.term: test for test in record.term_tests or ()}
    if record.terms.written:
        result["Smooth terms"] = _smooth(record, tests)
    title = "Coefficients"
    if record.options.form.is_additive:
        response, typical = record.terms.response.label, float(record.predictor.anchor.centre)
        title += f", in units of {response} at a typical value of {figure(typical)}"
    title += ", where it is positive" * (record.zeros is not None)
    result |= _coefficients(record, 0, title, "coefficients")
    factors, nested = record.terms.panel_factors(record.estimate.n), record.estimate.nested
    if factors:
        result["Fixed effects"] = _fixed_effects(record, factors, tests)
    others = list(tests.values())[len(record.terms.written) :]
    others = [test for test in others if test.term not in (v.label for v in factors)]
    rows = _joint_tests(others)
    rows += [[t.term, "", "", _NESTED] for t in others if t.term in nested]
    if rows:
        result["Joint tests of no effect"] = _frame(rows, ["df", "Wald", "p"])
    result |= _interactions(record)
    if record.terms.scale is not None:
        if record.terms.scale.smooth:
            smooth = {"edf": [f"{freedom:.1f}" for freedom in record.estimate.scale_freedom]}
            result["Smooth terms of log σ"] = pd.DataFrame(smooth, record.terms.scale.smooth_names)
        result |= _coefficients(record, 1, "Coefficients of log σ, shrunk", "scale_coefficients")
    return result if record.zeros is None else result | _logit(record, record.zeros)


def _interactions(record: Record) -> dict[str, pd.DataFrame]:
    if not (pairs := record.pairs):
        return {}
    shown = [pair for pair in pairs[:_MOST_PAIRS] if pair.is_found] or pairs[:1]
    sizes = np.array([pair.size for pair in shown]) * record.predictor.unit
    text = number_format(sizes, sizes[:1] / 10)
    rows = [
        [pair.name, text(size), f"{pair.relative:.2f}", f"{pair.freedom:.1f}"]
        for pair, size in zip(shown, sizes, strict=True)
    ]
    title = f"Interactions, shrunk: the strongest of {count(len(pairs), 'pair')} tried"
    return {title: _frame(rows, ["size", "relative", "edf"])}


def _logit(record: Record, zeros: ZeroPart) -> dict[str, pd.DataFrame]:
    odds, result = f"the log odds that {record.terms.response.label} is positive", {}
    freedom = dict.fromkeys((smooth.term for smooth in zeros.terms.smooth_terms), 0.0)
    for smooth, edf in zip(zeros.terms.smooth, zeros.counts.term_freedom, strict=True):
        freedom[smooth.term] += edf
    tests = zeros.term_tests
    if rows := [
        [t.term, f"{freedom[t.term]:.1f}", *_pvalues(t)] for t in tests if t.term in freedom
    ]:
        result[f"Smooth terms of {odds}"] = _frame(rows, ["edf", "p (no effect)", "p (a line)"])
    part = len(record.terms.parts)
    result |= _coefficients(record, part, f"Coefficients of {odds}", "zero_coefficients")
    if rows := _joint_tests(tests[len(freedom) :]):
        result[f"Joint tests of no effect on {odds}"] = _frame(rows, ["df", "Wald", "p"])
    return result


def _joint_tests(tests: list[TermTest]) -> list[list[str]]:
    rows = []
    for test in tests:
        if test.df > 1:
            statistic = "" if test.is_indefinite else f"{test.statistic:,.1f}"
            rows.append([test.term, str(test.df), statistic, _pvalues(test)[0]])
    return rows


def contrast_table(effects: pd.DataFrame) -> pd.DataFrame:
    """Each row has digits of its own, as shares and means can stand together."""
    rows = []
    for row in effects.to_dict("records"):
        values = np.array([row[name] for name in ("estimate", "se", "lower", "upper")])
        name = f"{row['column']}: {row['second']} against {row['first']}, {row['of']}"
        name += f", in {row['group']}" if "group" in row else ""
        rows.append(
            [name, *map(number_format(values, values[1:2]), values), pvalue_text(row["pvalue"])]
        )
    return _frame(rows, [*_COLUMNS, "p"])


def _fixed_effects(
    record: Record, factors: list[Variable], tests: dict[str, TermTest]
) -> pd.DataFrame:
    def tested(label: str) -> str:
        if label in record.estimate.nested:
            return _NESTED
        return _pvalues(tests[label])[0] if label in tests else "not tested"

    rows = [[v.label, f"{len(record.terms.levels[v.code]):,}", tested(v.label)] for v in factors]
    return _frame(rows, ["levels", "p (no effect)"])


def _frame(rows: list[list[str]], columns: list[str]) -> pd.DataFrame:
    """Each row begins with its name."""
    return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], columns)


def _transformation(record: Record) -> dict[str, pd.DataFrame]:
    estimate = record.estimate
    k = len(estimate.theta)
    values = np.column_stack([estimate.theta, estimate.se, record.interval()])
    names = ["theta"] if k == 1 else [f"theta[{j}]" for j in range(k)]
    title, family = "Transformation", record.predictor.family
    if isinstance(family, Spline):
        title += f": the Box–Cox power on each stretch of {record.terms.response.label}"
        if family.domain[0] < 0:
            title = "Transformation: the spline's parameter on each stretch"
        names = [" to ".join(map(figure, ends)) for ends in itertools.pairwise(_edges(record))]
    text = number_format(values, estimate.se, 3 if abs(estimate.theta).max() < 10 else 0)
    frame = pd.DataFrame(values, names, _COLUMNS).map(text)
    return {title: frame[_COLUMNS[:1]] if estimate.is_fixed else frame}


def _edges(record: Record) -> np.ndarray:
    predictor = record.predictor
    assert isinstance(predictor.family, Spline) and predictor.family.knots is not None
    return predictor.elementwise(_expanded, np.asarray(predictor.family.knots.edges))


def _expanded(at: Transformation, values: Array) -> Array:
    return at.family.expanded(values, at.anchor)


def _three_digits(value: float) -> str:
    return number_format(np.array([value]), np.array([value / 10]))(value)


def _bandwidth(record: Record, term: int) -> str:
    """One that does not reach from a value to the next says nothing about the curve."""
    widths, spacings = record.estimate.bandwidths[term], record.estimate.spacings
    if np.isnan(widths[0]):
        return "left out"
    gaps = spacings[term] if spacings else [0.0] * len(widths)
    pairs = zip(widths, gaps, strict=True)
    return ", ".join(_three_digits(width) if width > gap else "–" for width, gap in pairs)


def _smooth(record: Record, tests: dict[str, TermTest]) -> pd.DataFrame:
    terms, freedom = record.terms, record.estimate.term_freedom
    words = {"line": "a line", "flat": "no curve", "reference": "reference"}
    rows = []
    for smooth in terms.smooth_terms:
        own = []
        for part in terms.parts_of(smooth):
            j = terms.smooth.index(part) if part.role == "curve" else None
            edf = float(part.role == "line") if j is None else freedom[j]
            own.append((part, edf, words[part.role] if j is None else _bandwidth(record, j)))
        test, has_levels = tests.get(smooth.term), own[0][0].level is not None
        total = f"{sum(edf for _, edf, _ in own):.1f}"
        rows.append([smooth.term, total, "" if has_levels else own[0][2], *_pvalues(test)])
        rows += [[f"  {p.level.name}", f"{edf:.1f}", h, "", ""] for p, edf, h in own if p.level]
    frame = _frame(rows, ["edf", "bandwidth", "p (no effect)", "p (a line)"])
    return frame.loc[:, (frame != "").any()]


def _with_bases(record: Record, part: int, found: pd.DataFrame) -> Iterator[list[str]]:
    """The rows of a table of coefficients, with each category's base above its other levels."""
    terms = record.terms.every_part[part]
    bases = {
        terms.level_name(variable, level): terms.level_name(variable, 0)
        for variable in terms.categorical
        for level in range(1, len(terms.levels[variable.code]))
    }
    values = found[["estimate", "se", "lower", "upper"]].to_numpy()
    text, named = number_format(values, values[:, 1]), set()
    for name, row, pvalue in zip(found.index, values, found["pvalue"], strict=True):
        if name in bases and bases[name] not in named:
            named.add(bases[name])
            yield [bases[name], "base", "", "", "", ""]
        if np.isfinite(row[1]):
            yield [name, *map(text, row), pvalue_text(pvalue)]
        else:
            yield [name, text(row[0]), "unknown" if np.isnan(row[1]) else "no bound", "", "", ""]


def _coefficients(record: Record, part: int, title: str, member: str) -> dict[str, pd.DataFrame]:
    terms = record.terms.every_part[part]
    if not terms.categorical and not terms.linear_count:
        return {}
    found = record.coefficient_table(part)
    found = found[~found.index.isin(terms.level_names(terms.panel_factors(record.estimate.n)))]
    if found.empty:
        return {}
    if len(found) > _MOST_COEFFICIENTS:
        title += f" ({_MOST_COEFFICIENTS} of {len(found):,}; all are in fit.{member})"
        # The terms with the fewest coefficients come first, as those are the ones that users read.
        owners = found.index.str.replace(r"\[.*?\](?=:|$)", "", regex=True)
        order = np.argsort(owners.map(owners.value_counts()), kind="stable")
        found = found.iloc[np.sort(order[:_MOST_COEFFICIENTS])]
    rows = list(_with_bases(record, part, found))
    return {title: _frame(rows, [*_COLUMNS, "p"])}
