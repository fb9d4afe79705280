"""The law of y at new covariates, in y's own units."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxtrans._data import validation
from jaxtrans._data.table import numbers, vector
from jaxtrans._errors import count, figure, show, warn
from jaxtrans._prediction.error_law import ErrorLaw
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.runner import as_array

_MEAN_NODES, _MEAN_ROWS = 2048, 16_384
_MOST_HIDDEN, MOST_MOVE = 0.01, 0.05  # shares: of the error law, and of the mean of |y|
_NORMAL_REACH = 1.96  # half of the standard normal law's 95% range
_LEAST_POSITIVE = 1e-9  # of the least positive y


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
    """y = Λ⁻¹(m̂ + σ̂·ε), for each of some rows; in a model with zeros, that or else 0."""

    predictor: Predictor
    law: ErrorLaw
    centre: np.ndarray
    spread: np.ndarray | None = None  # None if there is no scale
    quiet: bool = False
    # With absorbed effects: a factor on each row's errors, for how well its effects are known. It
    # leaves the mean alone, as the noise in an estimated effect is already in the centre.
    widening: np.ndarray | float = 1.0
    positive: np.ndarray | None = None  # P(y > 0), in a model with zeros
    unseen: np.ndarray | None = None  # the standard error of m̂ from any holes; it has mean zero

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
    def _chance(self) -> np.ndarray:
        return np.ones(1) if self.positive is None else self.positive

    @property
    def _floor(self) -> float:
        """With zeros, the positive part stays above them even where Λ⁻¹ is not."""
        if self.positive is None:
            return self.predictor.family.domain[0]
        return _LEAST_POSITIVE * float(self.predictor.anchor.low)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """y from the working scale."""
        y = self.predictor.inverse(z)
        return y if self.positive is None else np.maximum(y, self._floor)

    @property
    def _spread(self) -> np.ndarray:
        return (np.ones(1) if self.spread is None else self.spread) * self.widening

    @functools.cached_property
    def _median_error(self) -> float:
        return self.law.quantile(np.array([0.5])).item()

    def _stretch(self, errors: np.ndarray) -> np.ndarray:
        """The factor by which a hole moves each error from the median: (rows, k).

        On each side, it adds m̂'s error to the law's 95% range as two normal variances add.
        """
        assert self.unseen is not None
        below, above = abs(self.law.quantile(np.array([0.025, 0.975])) - self._median_error)
        reach = np.maximum(np.where(errors < self._median_error, below, above), 1e-300)
        return np.hypot(1, _NORMAL_REACH * (self.unseen / self._spread)[:, None] / reach)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """y for probabilities of shape (1 or rows, k)."""
        low, high = self.law.seen
        below, within = self._possible
        chance = self._chance[:, None]
        # The zeros take up the lowest probabilities, and the positive part has the rest.
        is_zero = probabilities <= 1 - chance
        if self.positive is not None:
            probabilities = np.where(is_zero, 0.5, 1 - (1 - probabilities) / chance.clip(1e-300))
        errors = self.law.quantile(below[:, None] + within[:, None] * probabilities)
        if self.unseen is not None:
            errors = errors + (self._stretch(errors) - 1) * (errors - self._median_error)
        z = self.centre[:, None] + self._spread[:, None] * errors
        y = (
            self.inverse(z)
            if self.positive is None
            else np.where(is_zero, 0 * abs(z), self.inverse(z))
        )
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

    @functools.cached_property
    def _possible(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares of each row's error law that lie below the range of Λ, and within it.

        A large σ can take much of the law past a bound of Λ, where y would be infinite. With a
        scale, the law is therefore that of the errors which give a finite y.
        """
        if self.spread is None or not np.isfinite(self._bounds).any():
            return np.zeros(1), np.ones(1)
        low, high = self.law.cdf((self._bounds[:, None] - self.centre) / self.spread)
        some = high - low > 1e-6
        return np.where(some, low, 0), np.where(some, high - low, 1)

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

    @functools.cached_property
    def _bounds(self) -> np.ndarray:
        """The limits of Λ as y → ∓∞, on the working scale; infinite where it has none."""
        predictor = self.predictor
        far = predictor.working(np.array([-1e30, -1e60, 1e30, 1e60]) * predictor.anchor.unit)
        bounded = predictor.family.is_bounded(as_array(predictor.member))
        if bounded is None:
            with np.errstate(invalid="ignore"):
                bounded = abs(far[1::2] - far[::2]) < 0.5 * abs(far[::2])
        finite = np.array(bounded) & np.isinf(predictor.family.domain) & np.isfinite(far[1::2])
        return np.where(finite, far[1::2], [-np.inf, np.inf])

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
            self._warn(
                f"The result is infinite for {count(infinite, 'row')}: at θ̂ = "
                f"{show(self.predictor.theta)} "
                f"{cause if np.isfinite(self._bounds).any() else 'Λ⁻¹ overflows there'}."
            )
        if floored and np.isfinite(floor):
            self._warn(
                f"For {count(floored, 'row')}, the result lies below the range of Λ, where its "
                f"inverse is undefined, and was set to the limit {floor:g}."
            )

    def _limited(self, centres: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y kept away from a bound of Λ, where the mean has a pole; and y without that limit.

        The limit is halfway to the bound from the most extreme response seen, so it recedes as Λ
        becomes unbounded. For a row beyond that response it is halfway from the row itself, up to
        95% of the whole way.
        """
        predictor = self.predictor
        y = raw = self.inverse(centres[:, None] + errors)
        seen = predictor.working(np.array([predictor.anchor.low, predictor.anchor.high]))
        for start, bound, hold in zip(seen, self._bounds, (np.maximum, np.minimum), strict=True):
            if np.isfinite(bound) and bound != start:
                along = np.clip((centres - start) / (bound - start), 0, 0.9)
                y = hold(y, predictor.inverse(start + (1 + along) / 2 * (bound - start))[:, None])
        return y, raw

    def _smeared(
        self, centres: np.ndarray, errors: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means, the same without any limit on y, and the share of the law at the floor."""
        y, raw = self._limited(centres, errors)
        with np.errstate(invalid="ignore"):
            floored = (y == self._floor) @ mass
            return (y * mass).sum(1), (raw * mass).sum(1), floored

    def responses(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y as the mean counts it at each row and error, and where no limit holds it."""
        y, raw = self._limited(self.centre, self.spreads[:, None] * errors)
        return y, (y == raw) & (y > self._floor) & np.isfinite(y)

    @property
    def hides_mean(self) -> bool:
        """Whether censoring hides much of the error law, or a tail that moves a typical mean."""
        law = self.law
        hidden = 1 - (law.seen[1] - law.seen[0])
        if not 0 < hidden <= _MOST_HIDDEN or not np.isfinite(self.centre).any():
            return hidden > _MOST_HIDDEN
        seen = np.clip(law.atoms, *np.interp(law.seen, np.cumsum(law.mass), law.atoms))
        centre = np.median(self.centre[np.isfinite(self.centre)], keepdims=True)
        (whole,), _ = self._limited(centre, law.atoms)
        (cut,), _ = self._limited(centre, seen)
        return not abs(whole - cut) @ law.mass <= MOST_MOVE * abs(cut) @ law.mass

    def mean(self) -> np.ndarray:
        """Duan's smearing estimate: the average of Λ⁻¹(m̂ + σ̂·e) over the errors e."""
        known, result = np.isfinite(self.centre + self._spread), np.full(len(self.centre), np.nan)
        if self.hides_mean:
            self._warn_unseen("The mean rests on")
        if self.spread is None:
            result[known] = self._by_centre(self.centre[known])
            return result * self._chance
        # Each row has a law of its own, so neighbouring atoms are merged.
        atoms, mass = self.law.merged
        blocks = np.array_split(np.flatnonzero(known), 1 + int(known.sum()) // _MEAN_ROWS)
        found = [self._smeared(self.centre[b], self.spread[b, None] * atoms, mass) for b in blocks]
        result[known] = self._checked(*map(np.concatenate, zip(*found, strict=True)))
        return result * self._chance

    def warn_of_average(self, shares: np.ndarray) -> None:
        """As `mean` would, but only of limits that move an average over these rows."""
        if self.hides_mean:
            self._warn_unseen("The mean rests on")
        atoms, mass = self.law.merged
        found = self._smeared(self.centre, self.spreads[:, None] * atoms, mass)
        with np.errstate(invalid="ignore"):
            self._checked(*(np.atleast_1d(shares @ each / shares.sum()) for each in found))

    def _by_centre(self, rows: np.ndarray) -> np.ndarray:
        centres, place = np.unique(rows, return_inverse=True)
        nodes = centres
        if len(centres) > 4 * _MEAN_NODES:
            # The mean is a smooth function of m̂ alone, so a table serves any number of rows.
            by_rank = centres[np.linspace(0, len(centres) - 1, _MEAN_NODES).astype(int)]
            nodes = np.union1d(by_rank, np.linspace(centres[0], centres[-1], _MEAN_NODES))
        means = self._checked(*self._smeared(nodes, self.law.atoms, self.law.mass))
        if not np.isfinite(means).all():
            means = np.interp(centres, nodes, means)
        elif nodes is not centres:
            from scipy.interpolate import PchipInterpolator

            means = PchipInterpolator(nodes, means)(centres)
        return means[place]

    def _checked(self, means: np.ndarray, unlimited: np.ndarray, floored: np.ndarray) -> np.ndarray:
        if not np.allclose(unlimited, means, 1e-3, 0, equal_nan=True):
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
        if not np.isfinite(means).all():
            self._warn("Some means are infinite: Λ⁻¹ overflows this far from the data.")
        return means

    def _errors(self, y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Responses, one per row or one for all; which of them Λ accepts; their errors; and the
        working response's derivative in the error.
        """
        y = numbers("y", vector("y", np.atleast_1d(y) if np.ndim(y) == 0 else y))
        if len(y) != 1 and len(self.centre) != 1:
            validation.check_length("y", len(y), len(self.centre), "the new data")
        z = self.predictor.working(y)
        valid = ~np.isnan(z) & np.isfinite(y)
        errors = (np.where(valid, z, 0) - self.centre) / self._spread
        if self.unseen is None:
            return y, valid, errors, self._spread
        stretch = self._stretch(errors[:, None])[:, 0]
        errors = self._median_error + (errors - self._median_error) / stretch
        return y, valid, errors, self._spread * stretch

    def cdf(self, y: Any) -> np.ndarray:
        y, valid, errors, _ = self._errors(y)
        below, within = self._possible
        if not self.quiet and (valid & ((y < self.seen[0]) | (y > self.seen[1]))).any():
            self._warn_unseen("Probabilities beyond the values seen are")
        shares = np.clip((self.law.cdf(errors) - below) / within, 0, 1)
        result = np.where(valid, shares, y > self.predictor.anchor.centre)
        if self.positive is not None:
            result = (y >= 0) * (1 - self.positive * (1 - (y > 0) * result))
        return np.where(np.isnan(y) | ~self.is_known, np.nan, result)

    def density(self, y: Any) -> np.ndarray:
        y, valid, errors, spread = self._errors(y)
        slope = self.predictor.log_slope(y) - np.log(spread * self._possible[1])
        valid = valid & np.isfinite(slope)
        result = np.where(valid, self.law.density(errors) * np.exp(np.where(valid, slope, 0)), 0)
        if self.positive is not None:
            result = np.where(y == 0, 1 - self.positive, (y > 0) * self.positive * result)
        return np.where(np.isnan(y) | ~self.is_known, np.nan, result)
