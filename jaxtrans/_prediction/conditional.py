"""The law of y at new covariates: the core's, on any number of rows, with its warnings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array

from jaxtrans._core.model.error_law import ErrorLaw
from jaxtrans._core.model.normal_mixture import CdfTable, NormalMixture
from jaxtrans._core.model.response_law import ResponseLaw, Smeared, lowest_response
from jaxtrans._core.model.transformation import Transformation
from jaxtrans._data import validation
from jaxtrans._data.table import numbers, vector
from jaxtrans._errors import count, figure, show, warn
from jaxtrans._jax.hardware import Hardware
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._prediction.row_blocks import FEW_ROWS, block_length, by_block
from jaxtrans._runtime.runner import run_alone, to_host

_MOST_HIDDEN, MOST_MOVE = 0.01, 0.05  # shares: of the error law, and of the mean of |y|
_NODE_ROWS = 256  # at a time, where each gives a number for every error

Rows = tuple  # the fields of a `ResponseLaw` that have a value for each row


def _table(law: ErrorLaw[Array], hardware: Hardware) -> CdfTable:
    return NormalMixture.of(law, hardware).table()


def _means(at: Transformation, law: ErrorLaw[Array], hardware: Hardware, rows: Rows) -> Smeared:
    return ResponseLaw(at, *rows).means(law, FEW_ROWS, hardware)


def _responses(at: Transformation, errors: Array, rows: Rows) -> tuple[Array, Array]:
    return ResponseLaw(at, *rows).responses(errors)


def _quantile(at: Transformation, law: CdfTable, probabilities: Array, rows: Rows) -> Array:
    return ResponseLaw(at, *rows).quantile(law, probabilities)


def _cdf(at: Transformation, law: CdfTable, y: Array, rows: Rows) -> Array:
    return ResponseLaw(at, *rows).cdf(law, y)


def _log_density(at: Transformation, law: CdfTable, y: Array, rows: Rows) -> Array:
    return ResponseLaw(at, *rows).log_density(law, y)


def numbers_of(law: ErrorLaw[np.ndarray]) -> ErrorLaw[Array]:
    """For a program. It lacks what only the warnings need, so that one serves every law."""
    return cast(ErrorLaw[Array], dataclasses.replace(law, floor=None, is_duration=False))


@functools.lru_cache(8)
def cdf_table(law: ErrorLaw[np.ndarray], hardware: Hardware) -> CdfTable:
    return to_host(run_alone(2**16, _table, numbers_of(law), hardware))


def restricted(ends: tuple[float, float]) -> str:
    """What can be estimated if y is hidden beyond some ends, in words."""
    low, high = (f"{end:.6g}" if np.isfinite(end) else "" for end in ends)
    function = f"minimum(y, {high})" if not low else f"maximum(y, {low})"
    function = f"clip(y, {low}, {high})" if low and high else function
    return (
        f"The restricted mean stays within the data: pass of=lambda y: jnp.{function} to "
        "fit.average, fit.contrast or fit.marginal_effects."
    )


@dataclasses.dataclass(frozen=True)
class Conditional:
    """A `ResponseLaw` of NumPy arrays."""

    predictor: Predictor
    law: ErrorLaw[np.ndarray]
    centre: np.ndarray
    spread: np.ndarray | None = None
    quiet: bool = False
    widening: np.ndarray | None = None
    positive: np.ndarray | None = None
    unseen: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Conditional":
        names = ("centre", "spread", "widening", "positive", "unseen")
        found = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **{k: v[rows] for k, v in found.items() if np.ndim(v)})

    @functools.cached_property
    def is_known(self) -> np.ndarray:
        """Which rows have a law."""
        is_known = np.isfinite(self.centre)
        for values in (self.spread, self.positive):
            if values is not None:
                is_known &= np.isfinite(values)
        return is_known

    @property
    def support(self) -> tuple[float, float]:
        """The ends of the values that y can have."""
        low, high = self.predictor.family.domain
        return low if self.positive is None else 0.0, high

    @property
    def spreads(self) -> np.ndarray:
        """σ̂, with or without a scale."""
        return np.ones(len(self.centre)) if self.spread is None else self.spread

    @property
    def _floor(self) -> float:
        return float(lowest_response(self.predictor.transformation, self.positive is not None))

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """A positive y, from the working scale."""
        y = self.predictor.inverse(z)
        return y if self.positive is None else np.maximum(y, self._floor)

    def _for_means(self) -> tuple[np.ndarray | None, ...]:
        return self.centre, self.spread, self.positive

    def _at(self, task: Callable[..., Array], values: np.ndarray) -> np.ndarray:
        """A task that takes the law's table and some values: one for each row, or one for all."""
        hardware = self.predictor.hardware
        shared: tuple = (self.predictor.transformation, cdf_table(self.law, hardware))
        columns: tuple = ((*self._for_means(), self.widening, self.unseen),)
        length = block_length(len(self.centre), hardware)
        if len(values) == 1:
            return by_block(task, (*shared, values), columns, length)
        return by_block(task, shared, (values, *columns), length)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """y for probabilities of shape (1 or rows, k)."""
        low, high = self.law.seen
        shape = (len(self.centre), probabilities.shape[1])
        if len(probabilities) == 1 and shape[0] >= shape[1] > 0:
            y = np.stack([self._at(_quantile, column) for column in probabilities.T], 1)
        else:
            each = self.take(np.repeat(np.arange(shape[0]), shape[1]))
            y = each._at(_quantile, np.broadcast_to(probabilities, shape).ravel()).reshape(shape)
        if self.positive is not None and (low > 0 or high < 1):
            # The positive part has the probabilities that the zeros leave.
            chance = self.positive[:, None].clip(1e-300)
            probabilities = np.where(y == 0, 0.5, 1 - (1 - probabilities) / chance)
        if (probabilities < low).any() or (probabilities > high).any():
            self._warn_unseen("Quantiles and draws out there are")
        elif self.law.is_duration and (rows := int((y > self.seen[1]).any(1).sum())):
            # With a cap, values beyond it are what the model is for, and its note says how.
            self._warn(
                f"For {count(rows, 'row')} the data do not reach the result: it lies beyond "
                f"{figure(float(self.predictor.anchor.high))}, the largest value seen, and rests "
                f"on the form of Λ alone. {restricted(self.seen)}"
            )
        self._warn_of_limits(y)
        return y

    def median(self) -> np.ndarray:
        """NaN where it lies so far into a hidden tail that Λ does not reach it."""
        y = self.quantiles(np.array([[0.5]]))[:, 0]
        return np.where(np.isposinf(y), np.nan, y) if self.law.seen[1] < 1 else y

    @property
    def hidden(self) -> str:
        """What censoring hides, in words."""
        low, high = self.law.seen
        tails = [f"the lowest {low:.1%}"] * (low > 0) + [f"the highest {1 - high:.1%}"] * (high < 1)
        return f"Censoring hides {' and '.join(tails)} of the error law in every row."

    @property
    def seen(self) -> tuple[float, float]:
        """The range of y, which is unbounded on a side where censoring hides no tail."""
        anchor, (low, high) = self.predictor.anchor, self.law.seen
        lowest = self.law.floor
        if lowest is None:
            # An older file has only the point that stood for such a row: half a positive floor.
            lowest = float(anchor.low) * (2 if self.predictor.family.domain[0] == 0 else 1)
        return lowest if low > 0 else -np.inf, float(anchor.high) if high < 1 else np.inf

    def _warn_unseen(self, subject: str) -> None:
        self._warn(
            f"{self.hidden} {subject} an extrapolation that the data cannot check. "
            f"{restricted(self.seen)}"
        )

    def _warn(self, message: str) -> None:
        if not self.quiet:
            warn(message)

    def _warn_of_limits(self, y: np.ndarray) -> None:
        floor = self.predictor.family.domain[0] if self.positive is None else -np.inf
        infinite, floored = int(np.isinf(y).any(1).sum()), int((y == floor).any(1).sum())
        if infinite and self.law.seen[1] < 1:
            self._warn(
                f"For {count(infinite, 'row')} the result is never reached: the model has so many "
                "of their responses beyond any bound. Such a quantile is infinite, and such a "
                "median is NaN."
            )
        elif infinite:
            cause = "Λ is bounded, and the result lies beyond its range"
            bounds = to_host(run_alone(0, Transformation.bounds, self.predictor.transformation))
            self._warn(
                f"The result is infinite for {count(infinite, 'row')}: at θ̂ = "
                f"{show(self.predictor.theta)} "
                f"{cause if np.isfinite(bounds).any() else 'Λ⁻¹ overflows there'}."
            )
        if floored and np.isfinite(floor):
            self._warn(
                f"For {count(floored, 'row')}, the result lies below the range of Λ, where its "
                f"inverse is undefined, and was set to the limit {floor:g}."
            )

    def responses(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y as the mean counts it at each row and error, and where no limit holds it."""
        shared = (self.predictor.transformation, errors)
        return by_block(_responses, shared, (self._for_means(),), _NODE_ROWS)

    @property
    def hides_mean(self) -> bool:
        """Whether censoring hides much of the error law, or a tail that moves a typical mean."""
        law = self.law
        hidden = 1 - (law.seen[1] - law.seen[0])
        if not 0 < hidden <= _MOST_HIDDEN or not np.isfinite(self.centre).any():
            return hidden > _MOST_HIDDEN
        seen = np.clip(law.atoms, *np.interp(law.seen, np.cumsum(law.mass), law.atoms))
        centre = np.median(self.centre[np.isfinite(self.centre)], keepdims=True)
        positive = None if self.positive is None else np.ones(1)
        typical = Conditional(self.predictor, law, centre, positive=positive)
        (whole,), _ = typical.responses(law.atoms)
        (cut,), _ = typical.responses(seen)
        return not abs(whole - cut) @ law.mass <= MOST_MOVE * abs(cut) @ law.mass

    def _means(self) -> list[np.ndarray]:
        """As in `Smeared`."""
        if self.hides_mean:
            self._warn_unseen("The mean rests on")
        hardware = self.predictor.hardware
        shared = (self.predictor.transformation, numbers_of(self.law), hardware)
        length = block_length(len(self.centre), hardware)
        return list(by_block(_means, shared, (self._for_means(),), length))

    def mean(self) -> np.ndarray:
        means = self._means()
        if not self.quiet:
            self._check(*means)
        return means[0]

    def warn_of_average(self, shares: np.ndarray) -> None:
        """As `mean` would, but only of limits that move an average over these rows."""
        with np.errstate(invalid="ignore"):
            self._check(*(np.atleast_1d(shares @ each / shares.sum()) for each in self._means()))

    def _check(self, means: np.ndarray, unlimited: np.ndarray, floored: np.ndarray) -> None:
        moved = np.flatnonzero(unlimited != means)
        if not np.allclose(unlimited[moved], means[moved], 1e-3, 0, equal_nan=True):
            self._warn(
                f"At θ̂ = {show(self.predictor.theta)} Λ is bounded, and for some rows the errors "
                "come so near its bound that the mean of y need not exist. Theirs is the mean with "
                'y limited to halfway to that bound; kind="median" needs no such limit.'
            )
        floor = self._floor
        # Beside true zeros, values next to zero are no cause for concern.
        if floored.max(initial=0) > 0.01 and self.positive is None:
            self._warn(
                "For some rows, over 1% of the error law falls below the range of Λ, where its "
                f"inverse is undefined. The mean counts that part as y = {floor:g}."
            )
        if np.isinf(means).any():
            self._warn("Some means are infinite: Λ⁻¹ overflows this far from the data.")

    def _with_responses(self, y: Any) -> tuple["Conditional", np.ndarray]:
        """One row may have many responses, and one response may serve all of the rows."""
        y = numbers("y", vector("y", np.atleast_1d(y) if np.ndim(y) == 0 else y))
        if len(self.centre) == 1:
            return self.take(np.zeros(len(y), int)), y
        if len(y) != 1:
            validation.check_length("y", len(y), len(self.centre), "the new data")
        return self, np.broadcast_to(y, len(self.centre))

    def cdf(self, y: Any) -> np.ndarray:
        rows, y = self._with_responses(y)
        low, high = self.seen
        is_possible = self.predictor.family.admits(y)
        if (is_possible & ((y < low) | (y > high))).any():
            self._warn_unseen("Probabilities beyond the values seen are")
        return rows._at(_cdf, y)

    def density(self, y: Any) -> np.ndarray:
        rows, y = self._with_responses(y)
        return np.exp(rows._at(_log_density, y))
