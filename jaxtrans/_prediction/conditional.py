"""The law of y at new covariates, in y's own units."""

import dataclasses
import functools
import operator
from typing import Any

import numpy as np

from jaxtrans._data import validation
from jaxtrans._data.table import Table, numbers, vector
from jaxtrans._data.terms import Columns, Terms, missing
from jaxtrans._errors import InputError, count, show, warn
from jaxtrans._prediction.error_law import ErrorLaw
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.runner import as_array

_MEAN_NODES = 2048


def table_for(terms: Terms, data: Any) -> Table:
    """New data, with columns matched by name if both sides have names, and else by position."""
    table = Table.of(data, "The new data")
    if terms.inputs is None or (table.named and terms.named):
        return table
    if len(table.columns) != len(terms.inputs):
        raise InputError(
            f"The new data has {count(len(table.columns), 'column')} but the model was fitted to "
            f"{len(terms.inputs)}. Pass an array of shape (rows, {len(terms.inputs)})."
        )
    return Table(dict(zip(terms.inputs, table.columns.values(), strict=True)), table.index)


def regression_at(
    terms: Terms, predictor: Predictor, table: Table, quiet: bool = False
) -> np.ndarray:
    """m̂ on the working scale, with NaN for a row whose covariates are incomplete."""
    values = terms.evaluate(table)
    x = terms.encode(values)
    gaps = {v.label: missing(values[v.code]) for v in terms.variables}
    incomplete = functools.reduce(operator.or_, gaps.values(), np.zeros(len(table), bool))
    fitted = predictor.regression(x, len(table))
    if not quiet:
        _warn_outside(terms, predictor, x)
        if incomplete.any():
            names = ", ".join(name for name, gap in gaps.items() if gap.any())
            warn(
                f"The result is NaN for {count(int(incomplete.sum()), 'row')} with a missing "
                f"{names}."
            )
    if (~np.isfinite(fitted) & ~incomplete).any():
        warn("The result is NaN where the structure's function is undefined at the new covariates.")
    return np.where(incomplete, np.nan, fitted)


def _warn_outside(terms: Terms, predictor: Predictor, x: Columns) -> None:
    smooth = [v.label for v in terms.curves] + [v.label for pair in terms.surfaces for v in pair]
    columns = zip(smooth + terms.linear_names, [*x.smooth, *x.surfaces, *x.linear], strict=True)
    for j, (name, values) in enumerate(columns):
        low, high = predictor.ranges[j]
        outside = int(((values < low) | (values > high)).sum())
        if outside and low < high:
            rule = "held at its value at the nearer end" if j < len(smooth) else "extrapolated"
            warn(
                f"{name} is outside the fitted range, {low:g} to {high:g}, in "
                f"{count(outside, 'row')}. There its effect is {rule}."
            )


@dataclasses.dataclass(frozen=True)
class Conditional:
    """y = Λ⁻¹(m̂ + ε), for each of some rows."""

    predictor: Predictor
    law: ErrorLaw
    centre: np.ndarray
    quiet: bool = False

    @functools.cached_property
    def _limits(self) -> tuple[float, float]:
        """Where Λ is bounded on an unbounded side, the most extreme response that was seen."""
        predictor = self.predictor
        low, high = predictor.family.domain
        bounded = predictor.family.is_bounded(as_array(predictor.member))
        if bounded is None:
            far = predictor.working(np.array([-1e30, -1e60, 1e30, 1e60]) * predictor.anchor.unit)
            with np.errstate(invalid="ignore"):
                bounded = abs(far[1::2] - far[::2]) < 0.5 * abs(far[::2])
        return (
            float(predictor.anchor.low) if bounded[0] and low == -np.inf else -np.inf,
            float(predictor.anchor.high) if bounded[1] and high == np.inf else np.inf,
        )

    def _warn(self, message: str) -> None:
        if not self.quiet:
            warn(message)

    def _back(self, z: np.ndarray) -> np.ndarray:
        return np.clip(self.predictor.inverse(z), *self._limits)

    def at(self, errors: np.ndarray) -> np.ndarray:
        """y for errors of shape (1 or rows, k)."""
        raw = self.predictor.inverse(self.centre[:, None] + errors)
        y = np.clip(raw, *self._limits)
        capped = int((abs(raw) > abs(y)).any(1).sum())
        floored = int((raw == self.predictor.family.domain[0]).any(1).sum())
        if capped:
            self._warn(
                f"At θ̂ = {show(self.predictor.theta)} Λ is bounded and its inverse explodes, so "
                f"results for {count(capped, 'row')} were limited to the range of the observed "
                "response."
            )
        elif floored:
            self._warn(
                f"For {count(floored, 'row')}, the result lies below the range of Λ, where its "
                "inverse is undefined, and was set to the limit "
                f"{self.predictor.family.domain[0]:g}."
            )
        elif np.isinf(y).any():
            self._warn("Some results are infinite: Λ⁻¹ overflows this far from the data.")
        return y

    def mean(self) -> np.ndarray:
        """Duan's smearing estimate: the average of Λ⁻¹(m̂ + e) over the residuals e."""
        if np.isfinite(self._limits).any():
            self._warn(
                f"At θ̂ = {show(self.predictor.theta)} Λ is bounded, so the mean of y need not "
                "exist. This is the mean with y limited to the range of the observed response; "
                'kind="median" needs no such limit.'
            )
        known = np.isfinite(self.centre)
        centres, place = np.unique(self.centre[known], return_inverse=True)
        nodes = centres
        if len(centres) > 4 * _MEAN_NODES:
            # The mean is a smooth function of m̂ alone, so a table serves any number of rows.
            by_rank = centres[np.linspace(0, len(centres) - 1, _MEAN_NODES).astype(int)]
            nodes = np.union1d(by_rank, np.linspace(centres[0], centres[-1], _MEAN_NODES))
        y = self._back(nodes[:, None] + self.law.atoms)
        means = (y * self.law.mass).sum(1)
        floor = self.predictor.family.domain[0]
        if len(nodes) and ((y == floor) @ self.law.mass).max() > 0.01:
            self._warn(
                "For some rows, over 1% of the error law falls below the range of Λ, where its "
                f"inverse is undefined. The mean counts that part as y = {floor:g}."
            )
        if not np.isfinite(means).all():
            self._warn("Some means are infinite: Λ⁻¹ overflows this far from the data.")
            means = np.interp(centres, nodes, means)
        elif nodes is not centres:
            from scipy.interpolate import PchipInterpolator

            means = PchipInterpolator(nodes, means)(centres)
        result = np.full(len(self.centre), np.nan)
        result[known] = means[place]
        return result

    def _errors(self, y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Responses, one per row or one for all; which of them Λ accepts; and their errors."""
        y = numbers("y", vector("y", np.atleast_1d(y) if np.ndim(y) == 0 else y))
        if len(y) != 1 and len(self.centre) != 1:
            validation.check_length("y", len(y), len(self.centre), "the new data")
        z = self.predictor.working(y)
        valid = ~np.isnan(z) & np.isfinite(y)
        return y, valid, np.where(valid, z, 0) - self.centre

    def cdf(self, y: Any) -> np.ndarray:
        y, valid, errors = self._errors(y)
        result = np.where(valid, self.law.cdf(errors), y > self.predictor.anchor.centre)
        return np.where(np.isnan(y + self.centre), np.nan, result)

    def density(self, y: Any) -> np.ndarray:
        y, valid, errors = self._errors(y)
        slope = self.predictor.log_slope(y)
        valid &= np.isfinite(slope)
        result = np.where(valid, self.law.density(errors) * np.exp(np.where(valid, slope, 0)), 0)
        return np.where(np.isnan(y + self.centre), np.nan, result)
