"""About where θ̂ would be with a remedy that the check suggests.

The check's few functions of each covariate stand in for m and log σ, and a small profile likelihood
is made from them on the check's rows. Its minimum moves when the functions of the rejected tests
are added, and θ̂ is taken to move as far. The model itself is not fitted again. One Newton step from
θ̂ would cost less, but is often off by half of a large move.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jaxtrans._data.columns import Columns
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._fitting.checking.bases import (
    Span,
    crossed,
    functions_of,
    line_columns,
    mean_columns,
    pair_functions,
)
from jaxtrans._fitting.checking.findings import Check, Move
from jaxtrans._fitting.checking.view import Covariate, View
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.options import Options

_MOST_PARAMETERS = 2
# As shares of the family's usual Θ: a move that changes how θ̂ is read, and a step of the search.
_LARGE = 0.03
_STEP = 0.04
_MOST_STEPS = 10
_NOTICED = 0.05  # the p-value of a pair that shrunk interactions would keep
_MOST_PAIRS = 12
_SCALE_STEPS = 4
_REWEIGHTED = 1  # the step after which m is fitted again, with weights
_BINS = 400  # of the density
_REACH = 10.0  # standard deviations, on either side


def applies(terms: Terms, options: Options, estimate: Estimate) -> bool:
    """A likelihood in a few functions cannot stand for a panel's effects, or for a spline."""
    is_plain = options.form.is_additive and not options.rule.is_within and not terms.absorbed
    is_free = estimate.is_identified and not estimate.is_fixed and not estimate.is_flat
    return is_plain and is_free and len(estimate.theta) <= _MOST_PARAMETERS


class SmallProfile:
    """The loss at any θ, with m and log σ in some spans."""

    def __init__(self, view: View, y: np.ndarray, predictor: Predictor, is_normal: bool) -> None:
        """`y` is at the view's rows. The errors' density is estimated, unless it `is_normal`."""
        self.view = view
        self.shares = view.weights / view.weights.sum()
        self.y = y
        self.predictor = predictor
        self.is_normal = is_normal
        self._responses: dict[tuple[float, ...], tuple[np.ndarray, float]] = {}
        # Every fit compiles these, so that an edit which brings a rejection compiles nothing.
        self._response(predictor.theta)

    def _response(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """On the working scale, with the mean of its log slope."""
        if (key := tuple(theta)) not in self._responses:
            member = dataclasses.replace(self.predictor, theta=theta)
            self._responses[key] = member.working(self.y), self.shares @ member.log_slope(self.y)
        return self._responses[key]

    def _entropy(self, errors: np.ndarray) -> float:
        """Of a binned kernel estimate of their density, or of a normal one."""
        deviation = np.sqrt(self.shares @ errors**2)
        if self.is_normal or not 0 < deviation < np.inf:
            return float(np.log(deviation))
        width = 2 * _REACH / _BINS
        places = (errors / (deviation * width) + _BINS / 2).clip(0, _BINS - 1)
        bins = places.astype(int)
        upper = self.shares * (places - bins)
        mass = np.bincount(bins, self.shares - upper, _BINS + 1)
        mass += np.bincount(bins + 1, upper, _BINS + 1)
        bandwidth = (self.shares @ self.shares) ** 0.25 / width
        kernel = np.exp(-((np.arange(-50, 51) / bandwidth) ** 2) / 2)
        density = np.convolve(mass, kernel / kernel.sum(), "same")
        return float(np.log(deviation) - mass @ np.log(density + 1e-12))

    def loss(self, theta: np.ndarray, mean: Span, scale: Span) -> float:
        z, log_slope = self._response(theta)
        errors = mean.without(z)
        # The changes in log σ average zero, so they add nothing to the Jacobian.
        factors = np.ones(len(z))  # 1/σ
        for step in range(_SCALE_STEPS if len(scale.basis) > 1 else 0):
            squares = np.minimum(errors**2 / (self.shares @ errors**2), 16)
            scores = (squares / (self.shares @ squares) - 1) / 2
            change = np.exp(scale.without(scores) - scores)
            factors = factors * change
            errors = errors * change
            if step == _REWEIGHTED:
                weighted = mean.basis * (self.shares * factors**2)
                gram = weighted @ mean.basis.T + 1e-12 * np.eye(len(weighted))
                errors = factors * (z - np.linalg.solve(gram, weighted @ z) @ mean.basis)
        return self._entropy(errors) - log_slope


def _minimum(
    loss: Callable[[np.ndarray], float], estimate: Estimate, steps: np.ndarray
) -> np.ndarray:
    """Walk downhill from θ̂ on a lattice, and end at the lowest point of a local quadratic."""
    around = np.array(list(itertools.product((0, -1, 1), repeat=len(steps))))
    known: dict[tuple[int, ...], float] = {}

    def at(point: np.ndarray) -> float:
        if (key := tuple(point)) not in known:
            value = loss(estimate.theta + steps * point)
            known[key] = value if np.isfinite(value) else np.inf
        return known[key]

    centre = around[0]
    for _ in range(_MOST_STEPS):
        losses = np.array([at(centre + offset) for offset in around])
        if not (best := int(losses.argmin())):
            break
        centre = centre + around[best]
    offset = np.zeros(len(steps))
    if not best and np.isfinite(losses).all():
        products = (around[:, :, None] * around[:, None]).reshape(len(around), -1)
        fitted = np.linalg.lstsq(np.c_[np.ones(len(around)), around, products], losses)[0]
        slope, curvature = np.split(fitted[1:], [len(steps)])
        offset = -np.linalg.lstsq(2 * curvature.reshape(len(steps), -1), slope)[0].clip(-1, 1)
    return estimate.theta + steps * (centre + offset)


def _flexible(view: View, terms: Terms) -> list[Covariate]:
    """The covariates that have levels or a curve among some terms, and not just a line."""
    variables = [*terms.categorical, *(v for smooth in terms.written for v in smooth.variables)]
    columns = [variable.columns for variable in variables]
    return [c for c in view.covariates if c.variable and c.variable.columns in columns]


def _in_scale(covariates: list[Covariate]) -> list[np.ndarray]:
    return [functions_of(c, 3 if c.levels is None else 8) for c in covariates]


def _scale_of(view: View, terms: Terms, x: Columns) -> list[np.ndarray]:
    """What stands for a scale with these terms."""
    return _in_scale(_flexible(view, terms)) + line_columns(view, x)


def _remedies(
    check: Check, view: View, sample: Sample
) -> Iterator[tuple[str, list[np.ndarray], list[np.ndarray]]]:
    """For each finding that the verdict names: the functions that m and log σ would gain."""
    named = check.named
    covariates = view.covariates[:-1]
    remedy = named["spread"].remedy if "spread" in named else ""
    if remedy == "scale=True":
        yield "spread", [], _scale_of(view, sample.terms, sample.x)
    elif remedy.startswith("scale="):
        yield "spread", [], _in_scale([c for c in covariates if c.label == named["spread"].term])
    if "interaction" in named and named["interaction"].remedy:
        tests = sorted(check.findings, key=lambda finding: finding.pvalue)
        noticed = [f.term for f in tests if f.check == "interaction" and f.pvalue < _NOTICED]
        plain = Span([], view.weights)
        products = [
            crossed(pair_functions(first, plain), pair_functions(second, plain))
            for first, second in itertools.combinations(covariates, 2)
            if f"{first.label} and {second.label}" in noticed[:_MOST_PAIRS]
        ]
        yield "interaction", products, []


def theta_moves(
    check: Check, profile: SmallProfile, sample: Sample, estimate: Estimate, widths: np.ndarray
) -> list[Move]:
    """`widths` are those of the family's usual Θ."""
    view = profile.view
    remedies = list(_remedies(check, view, sample))
    if not remedies:
        return []
    fitted = view.covariates[-1].values  # it holds whatever of m the functions miss
    columns = mean_columns(view, sample, _flexible(view, sample.terms))
    mean = Span([*columns, fitted[None] / (fitted.std() or 1)], view.weights)
    scale = Span([], view.weights)
    if sample.terms.scale is not None and sample.scale is not None:
        scale = scale.widened(_scale_of(view, sample.terms.scale, sample.scale))

    def minimum(*spans: Span) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _minimum(lambda theta: profile.loss(theta, *spans), estimate, _STEP * widths)

    before = minimum(mean, scale)
    moves = []
    for kind, in_mean, in_scale in remedies:
        after = minimum(mean.widened(in_mean), scale.widened(in_scale))
        theta = np.clip(estimate.theta + after - before, estimate.low, estimate.high)
        least = np.maximum(_LARGE * widths, 2 * estimate.se)
        moves.append(Move(kind, theta, bool((abs(theta - estimate.theta) > least).any())))
    return moves
