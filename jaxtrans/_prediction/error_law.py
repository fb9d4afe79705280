"""The law of the errors, estimated from the residuals and held in a fixed amount of space."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxtrans._runtime.hosts import Hosts

_ATOMS, _MERGED = 512, 8
# Cumulative probabilities that cut the tails finely, where a back-transformed mean is made.
_STRATA = np.r_[0, 1 / (1 + np.exp(-np.sinh(np.linspace(-3.3, 3.3, _ATOMS - 1)))), 1]


def _stratum_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if weights.min() == weights.max():
        values = np.sort(values)  # several times as fast as finding the order
    else:
        order = np.argsort(values)
        values = values[order]
        weights = weights[order]
    below, integral = np.zeros((2, len(values) + 1))
    np.divide(weights, weights.sum(), out=below[1:])
    np.multiply(below[1:], values, out=integral[1:])
    for sums in (below, integral):
        np.cumsum(sums, out=sums)
    means = np.diff(np.interp(_STRATA, below, integral)) / np.diff(_STRATA)
    return np.maximum.accumulate(np.clip(means, values[0], values[-1]))


@dataclasses.dataclass(frozen=True)
class ErrorLaw:
    """Atoms for means; a kernel-smoothed version of them for quantiles, the cdf and the density."""

    atoms: np.ndarray  # the mean residual in each stratum
    bandwidth: float
    inflation: float  # new errors exceed residuals, by the fit's own error and by its overfit
    # Censoring can hide the tails: below and above these probabilities the law is extrapolated.
    seen: tuple[float, float] = (0.0, 1.0)
    # The relative error of σ̂, which widens a new error's law the more, the further out it is.
    scale_error: float = 0.0
    # The share of new errors beyond each extreme of the residuals, if allowed for.
    tail: float = 0.0
    floor: float | None = None  # the highest y below which a row is censored, if known
    is_duration: bool = False  # whether an event marks the rows that were seen

    @classmethod
    def of(
        cls, residuals: np.ndarray, weights: np.ndarray, size: float, freedom: float, hosts: Hosts
    ) -> "ErrorLaw":
        mass = np.diff(_STRATA)
        mine = (
            [_stratum_means(residuals, weights).tolist(), weights.sum()] if len(weights) else None
        )
        shares = [share for share in hosts.gather(mine) if share is not None]
        atoms = np.concatenate([share[0] for share in shares])
        if len(shares) > 1:
            atoms = _stratum_means(atoms, np.concatenate([mass * share[1] for share in shares]))
        deviation = np.sqrt(mass @ (atoms - mass @ atoms) ** 2)
        lower, upper = np.interp([0.25, 0.75], np.cumsum(mass) - mass / 2, atoms)
        scale = min(deviation, (upper - lower) / 1.349) or deviation or 1e-300
        freedom = min(freedom, 0.75 * size)
        inflation = np.sqrt((size + freedom) / (size - freedom))
        return cls(atoms, float(0.8 * scale * size**-0.2), float(inflation))

    def with_scale(self, freedom: float, size: float) -> "ErrorLaw":
        """For errors that were divided by a σ̂ with so many degrees of freedom.

        A row's estimate of log σ has the variance (kurtosis − 1)/4. That counts twice, as σ̂ both
        misses a new row's spread and follows the fitted rows' errors. θ̂ adds a degree of freedom.
        σ̂ also absorbs the largest errors, so the law gets tails beyond the residuals.
        """
        squares = (self.atoms - self.mass @ self.atoms) ** 2
        kurtosis = self.mass @ (squares / (self.mass @ squares or 1)) ** 2
        variance = (max(kurtosis, 3) - 1) / 2 * (freedom + 1) / size
        return dataclasses.replace(self, scale_error=float(min(variance**0.5, 0.5)), tail=1 / size)

    @property
    def mass(self) -> np.ndarray:
        return np.diff(_STRATA)

    @property
    def merged(self) -> tuple[np.ndarray, np.ndarray]:
        """Fewer atoms, and their masses."""
        mass = self.mass.reshape(-1, _MERGED).sum(1)
        return (self.mass * self.atoms).reshape(-1, _MERGED).sum(1) / mass, mass

    def share_below(self, errors: np.ndarray) -> np.ndarray:
        """The distribution function of the residuals themselves, neither smoothed nor widened."""
        return np.interp(errors, self.atoms, np.cumsum(self.mass) - self.mass / 2, 0, 1)

    @functools.cached_property
    def _mixture(self) -> tuple[np.ndarray, np.ndarray]:
        """Centres and widths of normal kernels, scaled so that smoothing adds no variance."""
        mean = self.mass @ self.atoms
        variance = self.mass @ (self.atoms - mean) ** 2
        factor = (
            self.inflation * np.sqrt(variance / (variance + self.bandwidth**2)) if variance else 1
        )
        # The tails that are allowed for fall like those of Student's law with 4 degrees of freedom.
        below = np.cumsum(self.mass) - self.mass / 2
        stretch = np.maximum(self.tail / np.minimum(below, 1 - below), 1) ** 0.25
        errors = (self.atoms - mean) * stretch
        # Sparse atoms in a tail stand for the stretch between them.
        widths = np.maximum(self.bandwidth, np.gradient(errors) / 2)
        return mean + errors * factor, np.hypot(widths, self.scale_error * errors) * factor

    @functools.cached_property
    def _table(self) -> Any:
        from scipy.interpolate import CubicHermiteSpline
        from scipy.special import ndtr

        centres, widths = self._mixture
        around = (centres[:, None] + widths[:, None] * np.arange(-8, 8.1, 0.5)).ravel()
        step = widths.min() / 16
        knots = np.unique(np.round(around / step)) * step
        gaps = (knots[:, None] - centres) / widths
        density = np.exp(-(gaps**2) / 2) @ (self.mass / widths) / np.sqrt(2 * np.pi)
        return CubicHermiteSpline(knots, ndtr(gaps) @ self.mass, density)

    def cdf(self, errors: np.ndarray) -> np.ndarray:
        table = self._table
        inside = np.clip(table(np.clip(errors, table.x[0], table.x[-1])), 0, 1)
        return np.where(errors <= table.x[0], 0, np.where(errors >= table.x[-1], 1, inside))

    def density(self, errors: np.ndarray) -> np.ndarray:
        """The density, which beyond the residuals falls like Student's t rather than to zero."""
        table, (centres, _) = self._table, self._mixture
        scale = np.sqrt(self.mass @ centres**2) + self.bandwidth
        with np.errstate(over="ignore"):
            tail = 1e-6 * 2 / np.pi / scale / (1 + (errors / scale) ** 2) ** 2
        return np.maximum(table(np.clip(errors, table.x[0], table.x[-1]), 1), 0) * (1 - 1e-6) + tail

    def quantile(self, probabilities: np.ndarray) -> np.ndarray:
        knots = self._table.x
        fine = np.interp(np.arange(0, len(knots) - 1, 0.0625), np.arange(len(knots)), knots)
        return np.interp(probabilities, np.maximum.accumulate(self.cdf(fine)), fine)
