"""The corrected mean of a function, and the corrected quantile, on one side of a comparison."""

import functools

import numpy as np

from jaxtrans._fitting.averages.appraisal import Precision, Quantity
from jaxtrans._fitting.averages.chain_rule import Piece
from jaxtrans._fitting.averages.integrals import Integrals, evaluated
from jaxtrans._fitting.averages.measures import Evaluator, ExpectationAt, QuantileAt
from jaxtrans._fitting.averages.scenarios import Scenario
from jaxtrans._fitting.correction.corrector import Corrector, Source
from jaxtrans._fitting.correction.residual_variance import ResidualVariance
from jaxtrans._prediction.conditional import Conditional

_NEGLIGIBLE = 1e-3  # of a mean
_MOST_CRITICAL = 2.6
# Most samples lack the rare large values that make a population's skew, and those are the samples
# whose mean is too low. `benchmarks/populations.py skew` varies it.
UNSEEN_SKEW = 2.0
_GRID = 4096  # values of y that a quantile can take, besides the responses
_BRANCHES = 32  # at each step of the search among them
_WINDOW = 1.96  # standard errors of the distribution function, over which its slope is taken
_WIDER = 1.5  # a second window, if a tie fills the first


def can_correct(evaluator: Evaluator, side: Scenario, model: Quantity) -> bool:
    """The data may reach a quantile that the model puts beyond them."""
    if isinstance(evaluator, ExpectationAt):
        return bool(np.isfinite(model.value)) and evaluator.is_reached(side, model.value)
    return not np.isnan(model.value)


def is_partly_hidden(evaluator: Evaluator, side: Scenario) -> bool:
    ends = side.record.recorded_range
    if isinstance(evaluator, QuantileAt) or np.isinf(ends).all():
        return False
    return evaluator.share_beyond(side, ends) > _NEGLIGIBLE


def support_of(evaluator: Evaluator, corrector: Corrector) -> tuple[float, float]:
    """The responses may give a function values that the model does not."""
    low, high = evaluator.support
    if isinstance(evaluator, QuantileAt) or evaluator.function is None:
        return low, high
    seen = evaluated(evaluator.function, corrector.some_responses)
    return min(low, seen.min()), max(high, seen.max())


def corrected(
    corrector: Corrector, evaluator: Evaluator, source: Source, side: Scenario, model: Quantity
) -> Quantity:
    """From the `model`'s estimate."""
    if isinstance(evaluator, ExpectationAt):
        return _mean(corrector, source, evaluator, side, model)
    return _CorrectedLaw(corrector, source, evaluator.nodes, side, model.value).quantile(evaluator)


def _mean(
    corrector: Corrector, source: Source, evaluator: ExpectationAt, side: Scenario, model: Quantity
) -> Quantity:
    regression = corrector.regression(source, evaluator.function)
    means = model.by_row + model.value
    if np.isfinite(corrector.ends).any():
        visible = corrector.visible(evaluator.integrals, evaluator.function)
        means = side.means(visible)
        source = source.for_integrals(visible, evaluator.integrals)
    departures, correction = corrector.departures(source, regression, side, np.asarray(means))
    shift = float(side.shares @ departures)
    value = model.value + shift
    low, high = support_of(evaluator, corrector)
    interval = functools.partial(_score_interval, value, low, high)
    departures += model.by_row
    departures -= shift
    return Quantity(value, model.pieces, departures, 0.0, (correction,), interval)


def _score_interval(value: float, low: float, high: float, of: Precision) -> tuple[float, float]:
    """Student's interval, and any further means μ with (μ − value)² ≤ c²·(se² + skew·(μ − value)).

    The variance of a skewed mean grows with the mean. For a share, that gives Wilson's far end.
    """
    square = of.critical**2
    is_bounded = np.isfinite(high - low)
    if is_bounded and of.se <= 1e-6 * (high - low):
        # Every row has the same value, and the rest of the range may just not have been seen.
        unseen = square / (of.freedom + 1 + square)
        return value + unseen * (low - value), value + unseen * (high - value)
    # With very few rows, Student's law is wide enough already.
    shift = min(square, _MOST_CRITICAL**2) * of.skew / 2 * (1 if is_bounded else UNSEEN_SKEW)
    half = of.critical * of.se
    reach = np.hypot(half, shift)
    return value + min(-half, shift - reach), value + max(half, shift + reach)


class _CorrectedLaw:
    """H(t) = Σ a_j·F̂(t | x_j) + Σ γ_i·(1(y_i ≤ t) − F̂(t | x_i)), with one γ for all t."""

    def __init__(
        self, corrector: Corrector, source: Source, nodes: Conditional, side: Scenario, near: float
    ) -> None:
        """γ balances the model's chance of a response below `near`."""
        self.corrector = corrector
        self.source = source
        self.nodes = nodes
        self.side = side
        self._least = nodes.inverse(np.array([-np.inf]))  # a zero is below any positive response
        anchor = nodes.predictor.anchor
        share = self._share(float(np.clip(near, anchor.low, anchor.high)))
        (correction,) = share.corrections
        rows = source.outcomes.rows
        self._zeros = 1 - side.shares @ side.chance - correction.weights @ (1 - rows.chance)
        self._own_shares = rows.stencil.gather(correction.weights * rows.chance)
        self._points, self._below = source.outcomes.distribution(correction.weights)
        errors = nodes.law.atoms[[0, -1]]
        reach = nodes.centre[:, None] + nodes.spreads[:, None] * errors
        grid = nodes.inverse(np.linspace(reach.min(), reach.max(), _GRID))
        values = np.r_[grid[np.isfinite(grid)], self._points, [0.0] * bool(side.record.zeros)]
        self._values = np.sort(values, kind="stable")  # which only merges ordered runs

    def _share(self, y: float) -> Quantity:
        """The corrected share of responses up to y."""
        seen = float(np.clip(y, *self.side.record.recorded_range))
        own = Integrals.below(self.corrector.nodes, np.maximum(self._least, seen))
        outcomes = self.source.outcomes.of(lambda responses: responses <= seen, own)
        regression = self.corrector.regress(self.source, own, outcomes)
        integrals = Integrals.below(self.nodes, np.maximum(self._least, y))
        means = self.side.means(integrals)
        source = self.source
        visible = means
        if seen != y:
            source = source._replace(is_complete=False)
            visible = self.side.means(Integrals.below(self.nodes, np.maximum(self._least, seen)))
        departures, correction = self.corrector.departures(source, regression, self.side, visible)
        value = float(self.side.shares @ (means + departures))
        pieces = [Piece(self.side, integrals, 1.0)]
        return Quantity(value, pieces, means + departures - value, 0.0, (correction,))

    def _cdf(self, y: np.ndarray) -> np.ndarray:
        """Beyond what censoring lets be seen, it goes on as the model's does."""
        seen = y.clip(*self.corrector.record.recorded_range)
        z = self.nodes.predictor.working(np.maximum([y, seen], self._least))
        total = self._zeros + self._below[np.searchsorted(self._points, seen, "right")]
        for nodes, shares, at in [
            (self.nodes, self.side.node_shares, z[0]),
            (self.corrector.nodes, -self._own_shares, z[1]),
        ]:
            total += nodes.law.share_below((at[:, None] - nodes.centre) / nodes.spreads) @ shares
        return total

    def _root(self, share: float) -> float:
        """H can fall in places, as some γ are negative. This search is monotone all the same."""
        values = self._values
        while len(values) > 1:
            ends = np.unique(np.linspace(0, len(values), _BRANCHES + 1).astype(int))
            is_reached = self._cdf(values[ends[1:] - 1]) >= share - 1e-9
            part = is_reached.argmax() if is_reached.any() else len(ends) - 2
            values = values[ends[part] : ends[part + 1]]
        # The model's guess at a tail that censoring hides in every row is no evidence.
        low, high = self.nodes.seen
        if values[0] > high:
            return np.inf
        return -np.inf if values[0] < low else float(values[0])

    def _slope(self, share: float, value: float, step: float) -> float:
        """Of the quantile function. Among ties, all of its rise may lie on one side."""
        ends = [self._root(share + side) for side in (-step, step)]
        gaps = np.clip(ends, *self.nodes.seen) - value
        # On a side that runs into a hidden tail, the gap is known only to be larger.
        gaps = np.where(np.isfinite(ends), gaps, abs(gaps).max())
        return float(np.sqrt(np.mean(np.square(gaps))) / step)

    def quantile(self, evaluator: QuantileAt) -> Quantity:
        """With Woodruff's interval, which needs no density and allows for ties."""
        wanted = evaluator.share
        value = self._root(wanted)
        if np.isinf(value):
            return Quantity(value, [])
        # Of the shares on the two sides of any tie, the nearer to ½ cannot lack a variance.
        before = np.nextafter(value, -np.inf)
        is_upper = abs(self._cdf(np.array([value, before])) - 0.5).argmin() == 0
        is_upper |= value == 0 and self.side.record.zeros is not None
        share = self._share(value if is_upper else before)
        spread = max(share.value * (1 - share.value), 0.25 * wanted * (1 - wanted))
        share = share.times(np.sqrt(wanted * (1 - wanted) / spread))

        residuals = ResidualVariance(self.side.record, share.corrections)
        variance = np.nan_to_num(residuals.variance(residuals.influence)) + residuals.unseen
        variance += np.square(self.side.shares * share.by_row).sum() * self.corrector.target.is_own
        step = min(_WINDOW * np.sqrt(variance), 0.9 * wanted, 0.9 * (1 - wanted)) + 1e-6
        slope = self._slope(wanted, value, step) or self._slope(wanted, value, _WIDER * step)
        if not slope:
            return Quantity(value, [])  # it lies deep within a tie, such as the zeros

        def interval(of: Precision) -> tuple[float, float]:
            half = of.critical * of.se / slope
            return self._root(wanted - half), self._root(wanted + half)

        return share.times(-slope)._replace(value=value, interval=interval)
