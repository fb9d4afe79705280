"""The law of the errors, held as a fixed number of atoms.

These arrays are small. A fit works them out on the host, with the NumPy arrays that it passes.
"""

import dataclasses
import itertools
import math
from typing import Any, Generic, TypeVar, cast

import jax
from jax import Array

from jaxtrans._jax.trees import static

Values = TypeVar("Values")  # an array of JAX or of NumPy

_MERGED = 8
# Cumulative probabilities up to ½. They cut finely the tails, which make a back-transformed mean.
_EDGES = (0.0, *(1 / (1 + math.exp(math.sinh(3.3 * (1 - k / 255)))) for k in range(256)))
_LOWER_MASSES = tuple(high - low for low, high in itertools.pairwise(_EDGES))
MASSES = _LOWER_MASSES + _LOWER_MASSES[::-1]


def _lower_atoms(ordered: Array, shares: Array) -> Array:
    xp = ordered.__array_namespace__()
    edges = xp.asarray(_EDGES, ordered.dtype)
    integrals = xp.interp(edges, xp.cumsum(shares), xp.cumsum(shares * ordered))
    integrals = xp.where(edges < shares[0], edges * ordered[0], integrals)
    return xp.diff(integrals) / xp.diff(edges)


def atoms_of(ordered: Values, weights: Values) -> Values:
    """The mean in each stratum, of some values in increasing order.

    Each half is summed from its own tail, since probabilities near 1 have few digits.
    """
    values = cast(Array, ordered)
    xp = values.__array_namespace__()
    shares = cast(Array, weights) / cast(Array, weights).sum()
    lower = _lower_atoms(values, shares)
    upper = _lower_atoms(values[::-1], shares[::-1])
    atoms = xp.clip(xp.concatenate([lower, upper[::-1]]), values[0], values[-1])
    # Rounding can put out of order the strata that one row fills.
    return xp.sort(atoms)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ErrorLaw(Generic[Values]):
    """The atoms give means. A `NormalMixture` smooths them for quantiles and probabilities."""

    atoms: Values  # the mean residual in each stratum
    bandwidth: Any  # this and the other numbers are floats on the host
    inflation: Any  # new errors exceed residuals, by the fit's own error and by its overfit
    # Censoring can hide the tails: below and above these probabilities the law is extrapolated.
    seen: tuple[float, float] = (0.0, 1.0)
    # The relative error of σ̂, which widens a new error's law the more, the further out it is.
    scale_error: Any = 0.0
    # The share of new errors beyond each extreme of the residuals, if allowed for.
    tail: Any = 0.0
    floor: float | None = None  # the highest y below which a row is censored, if known
    is_duration: bool = static(default=False)  # whether an event marks the rows that were seen

    @classmethod
    def of(
        cls,
        atoms: Values,
        size: Any,
        freedom: Any,
        scale: tuple[int, Any] | None = None,
        *,
        is_smooth: bool = False,
    ) -> "ErrorLaw[Values]":
        """For the residuals of a fit of so many effective rows and degrees of freedom.

        With a scale, that holds the number of bandwidths and variances that the data chose, each of
        which costs a degree of freedom too; and the degrees of freedom of σ̂. A law that a
        likelihood has fitted `is_smooth` already.
        """
        values = cast(Array, atoms)
        xp = values.__array_namespace__()
        mass = xp.asarray(MASSES, values.dtype)
        deviation = xp.sqrt((mass * (values - (mass * values).sum()) ** 2).sum())
        quarters = xp.asarray([0.25, 0.75], values.dtype)
        lower, upper = xp.interp(quarters, xp.cumsum(mass) - mass / 2, values)
        width = xp.where(upper > lower, xp.minimum(deviation, (upper - lower) / 1.349), deviation)
        width = xp.maximum(width, xp.finfo(values.dtype).tiny ** 0.5)
        bandwidth = (0.4 if is_smooth else 0.8) * width * size**-0.2
        freedom = xp.minimum(freedom + (scale[0] if scale else 0), 0.75 * size)
        law = cls(atoms, bandwidth, xp.sqrt((size + freedom) / (size - freedom)))
        return law._with_scale(scale[1], size) if scale else law

    def _with_scale(self, freedom: Any, size: Any) -> "ErrorLaw[Values]":
        """For errors that were divided by a σ̂ with so many degrees of freedom.

        A row's estimate of log σ has the variance (kurtosis − 1)/4. That counts twice, as σ̂ both
        misses a new row's spread and follows the fitted rows' errors. θ̂ adds a degree of freedom.
        σ̂ also absorbs the largest errors, so the law gets tails beyond the residuals.
        """
        atoms = cast(Array, self.atoms)
        xp = atoms.__array_namespace__()
        squares = (atoms - self.average(atoms)) ** 2
        variance = self.average(squares)
        kurtosis = self.average((squares / xp.where(variance > 0, variance, 1)) ** 2)
        error = xp.sqrt((xp.maximum(kurtosis, 3) - 1) / 2 * (freedom + 1) / size)
        return dataclasses.replace(self, scale_error=xp.minimum(error, 0.5), tail=1 / size)

    @property
    def mass(self) -> Values:
        atoms = cast(Array, self.atoms)
        return atoms.__array_namespace__().asarray(MASSES, atoms.dtype)

    def average(self, values: Array) -> Array:
        """Of a value at each atom."""
        return (cast(Array, self.mass) * values).sum()

    @property
    def merged(self) -> tuple[Values, Values]:
        """Fewer atoms, and their masses."""
        own = cast(Array, self.mass)
        mass = own.reshape(-1, _MERGED).sum(1)
        atoms = (own * cast(Array, self.atoms)).reshape(-1, _MERGED).sum(1) / mass
        return cast(Values, atoms), cast(Values, mass)

    def share_below(self, errors: Values) -> Values:
        """The distribution function of the residuals themselves, neither smoothed nor widened."""
        mass = cast(Array, self.mass)
        xp = mass.__array_namespace__()
        return xp.interp(errors, self.atoms, xp.cumsum(mass) - mass / 2, 0, 1)
