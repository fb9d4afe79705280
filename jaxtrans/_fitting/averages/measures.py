"""What `of=` asks for: a mean, the mean of a function, or quantiles; and whether data reach it."""

import dataclasses
from typing import Any

import numpy as np

from jaxtrans._errors import InputError, figure, warn
from jaxtrans._fitting.averages.appraisal import Quantity
from jaxtrans._fitting.averages.chain_rule import Piece
from jaxtrans._fitting.averages.integrals import Function, Integrals, evaluated
from jaxtrans._fitting.averages.scenarios import Scenario
from jaxtrans._fitting.record import Record
from jaxtrans._prediction.conditional import MOST_MOVE, Conditional

_HALVINGS = 60
_Z = 1.96
_LEAST_BEYOND = 5  # rows


def measures_of(of: Any) -> "list[Measure]":
    if isinstance(of, str) and of in ("mean", "median"):
        return [Expectation(None) if of == "mean" else Quantile(0.5)]
    if callable(of):
        return [Expectation(of)]
    if isinstance(of, list | tuple) and any(isinstance(each, str) or callable(each) for each in of):
        return _told_apart([measure for each in of for measure in measures_of(each)])
    try:
        shares = np.atleast_1d(np.asarray(None if isinstance(of, str) else of, float))
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.ndim > 1 or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise InputError(
            'of must be "mean", a probability such as 0.9, a function such as lambda y: y > 500, '
            f"or a list of those; got {of!r}."
        )
    return [Quantile(share) for share in shares.tolist()]


def _told_apart(measures: "list[Measure]") -> "list[Measure]":
    labels = [measure.label for measure in measures]
    numbered = []
    for place, measure in enumerate(measures):
        if isinstance(measure, Expectation) and labels.count(measure.label) > 1:
            measure = Expectation(measure.function, labels[: place + 1].count(measure.label))
        numbered.append(measure)
    return numbered


def mean_of(rows: Scenario, found: Integrals) -> Quantity:
    means = rows.means(found)
    value = float(rows.shares @ means)
    with np.errstate(invalid="ignore"):
        return Quantity(value, [Piece(rows, found, 1.0)], means - value)


@dataclasses.dataclass(frozen=True)
class Expectation:
    function: Function | None  # None for y itself
    number: int | None = None  # among several functions that have one name
    is_antilog: bool = False  # whether the function only undoes the formula's logarithm of y

    @property
    def label(self) -> str:
        if self.function is None or self.is_antilog:
            return "mean"
        name = getattr(self.function, "__name__", "<lambda>")
        if name == "<lambda>":
            return f"g{self.number or ''}(y)"
        return f"{name} {self.number}" if self.number else name

    @property
    def description(self) -> str:
        return "the mean" if self.label == "mean" else f"the mean of {self.label}"

    def within_reach(self, law: Conditional) -> "Expectation":
        """Where a floor hides the true mean, that of the response as it is observed."""
        floor, cap = law.seen
        if self.function is not None or np.isfinite(cap) or not law.hides_mean:
            return self
        warn(
            f"{law.hidden} The mean of the true response therefore has no interval, and this is "
            f"for the observed max(y, {floor:.6g}). To ask for that, pass "
            f"of=lambda y: jnp.maximum(y, {floor:.6g})."
        )

        def observed(y: np.ndarray) -> np.ndarray:
            return np.maximum(y, floor)

        return Expectation(observed)

    def at(self, nodes: Conditional) -> "ExpectationAt":
        return ExpectationAt(self.function, Integrals.of(nodes, self.function))


@dataclasses.dataclass(frozen=True)
class ExpectationAt:
    """At one set of nodes."""

    function: Function | None
    integrals: Integrals

    def quantity(self, rows: Scenario) -> Quantity:
        return mean_of(rows, self.integrals)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can have."""
        found = self.integrals
        if self.function is None:
            return found.nodes.support
        values = [found.values.min(), found.values.max()] + [found.at_zero] * (
            found.nodes.positive is not None
        )
        return min(values), max(values)

    def warn_if_unseen(self, record: Record) -> None:
        if self.function is None:
            return
        anchor, y = record.predictor.anchor, self.integrals.y
        # A censored response lies just beyond its recorded value.
        slack = 1e-6 * bool(record.estimate.n_censored) * abs(np.array([anchor.low, anchor.high]))
        ends = [float(anchor.low) - slack[0], float(anchor.high) + slack[1]]
        seen = np.r_[
            y[len(y) // 2].clip(*ends),
            np.linspace(ends[0], ends[1], 512),
            [0.0] * bool(record.zeros),
        ]
        if not np.ptp(evaluated(self.function, seen)):
            warn(
                f"The function in of= has one value for all of the responses seen, which run from "
                f"{figure(seen.min())} to {figure(seen.max())}. The result rests on the model's "
                "tails alone, and its interval is unreliable. Ask about values within that range."
            )

    def share_beyond(self, rows: Scenario, ends: tuple[float, float]) -> float:
        """What the responses beyond some ends add, against the mean size of g without them."""
        nodes, y = self.integrals.nodes, self.integrals.y
        y = y.clip(*nodes.predictor.just_beyond(ends))
        held = y if self.function is None else evaluated(self.function, y)
        shares, mass = np.nan_to_num(rows.node_shares), nodes.law.mass
        moved = shares @ abs(self.integrals.values - held) @ mass
        return float(moved / max(shares @ abs(held) @ mass, 1e-300))

    def stays_within(self, rows: Scenario, value: float, ends: tuple[float, float]) -> bool:
        return bool(np.isinf(ends).all() or self.share_beyond(rows, ends) <= MOST_MOVE)

    def is_reached(self, rows: Scenario, value: float) -> bool:
        """Whether it stays clear of the tails of the error law that censoring hides."""
        if self.function is None:
            return not rows.sample.law.hides_mean
        return self.stays_within(rows, value, rows.law.seen)


@dataclasses.dataclass(frozen=True)
class Quantile:
    share: float

    @property
    def label(self) -> float:
        return self.share

    @property
    def description(self) -> str:
        return f"the {self.share:g} quantile"

    def within_reach(self, law: Conditional) -> "Quantile":
        return self

    def at(self, nodes: Conditional) -> "QuantileAt":
        return QuantileAt(self.share, nodes)


@dataclasses.dataclass(frozen=True)
class QuantileAt:
    """At one set of nodes."""

    share: float
    nodes: Conditional

    @property
    def support(self) -> tuple[float, float]:
        return self.nodes.support

    def warn_if_unseen(self, record: Record) -> None:
        if (rows := min(self.share, 1 - self.share) * record.n) < _LEAST_BEYOND:
            warn(
                f"Only about {rows:.1f} of the fit's rows lie beyond the {self.share:g} quantile, "
                "so its interval is unreliable. Ask for one nearer the middle."
            )

    def _root(self, rows: Scenario, share: float) -> float:
        """The y below which this share of all responses is positive."""
        nodes, spreads = self.nodes, self.nodes.spreads
        low, high = (
            f(nodes.centre + spreads * e)
            for f, e in [(min, nodes.law.atoms[0]), (max, nodes.law.atoms[-1])]
        )
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            below = rows.node_shares @ nodes.law.share_below((middle - nodes.centre) / spreads)
            low, high = (middle, high) if below < share else (low, middle)
        return float(nodes.inverse(np.array([high]))[0])

    def quantity(self, rows: Scenario) -> Quantity:
        """With H the distribution function over all of the rows, δq = −δH(q)/H′(q)."""
        zeros = 1 - float(rows.shares @ rows.chance)
        if np.isnan(zeros):
            return Quantity(np.nan, [])
        if self.nodes.positive is not None and self.share <= zeros:
            # It is zero, unless the true share of zeros is lower.
            counts = rows.record.zeros.counts if rows.record.zeros else None
            size = min(1 / (rows.shares @ rows.shares), counts.size / 2 if counts else np.inf)
            beyond = self.share - zeros + _Z * np.sqrt(zeros * (1 - zeros) / size)
            return Quantity(
                0.0, [], unseen=(self._root(rows, beyond) / _Z) ** 2 if beyond > 0 else 0
            )
        y, predictor = np.array([self._root(rows, self.share - zeros)]), self.nodes.predictor
        if not predictor.family.admits(y).all():
            warn(
                f"The {self.share:g} quantile lies beyond the range of Λ, and is given as "
                f"{figure(y[0])}. Ask for one nearer the middle, or use another family."
            )
            return Quantity(float(y[0]), [], unseen=np.inf)
        found = Integrals.below(self.nodes, y)
        density = -(rows.node_shares @ found.by_centre) * np.exp(predictor.log_slope(y)[0])
        if not density > 0:
            return Quantity(float(y[0]), [], unseen=np.inf)
        return mean_of(rows, found).times(-1 / density)._replace(value=float(y[0]))

    def stays_within(self, rows: Scenario, value: float, ends: tuple[float, float]) -> bool:
        is_zero = value == 0 and self.nodes.positive is not None
        return is_zero or not (value < ends[0] or value > ends[1])

    def is_reached(self, rows: Scenario, value: float) -> bool:
        return self.stays_within(rows, value, rows.law.seen)


Measure = Expectation | Quantile
Evaluator = ExpectationAt | QuantileAt
