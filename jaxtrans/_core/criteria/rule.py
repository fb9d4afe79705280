"""What a criterion must provide, and the stages that evaluate and differentiate any of them."""

import enum
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.residuals import Residuals, summarise
from jaxtrans._core.design.factors import Factors
from jaxtrans._core.design.placement import Design, Stacks, Survey, Weights
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._core.smoothers.smoothing import LinearMap, Smoothing
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax.closures import Closure
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import stage
from jaxtrans._jax.trees import record, setting

State = TypeVar("State")


class Assumes(enum.Enum):
    """What a criterion takes the errors to have."""

    KERNEL_DENSITY = "any law, which it estimates, as in the score (11)"
    MIXTURE = "any law, which it fits together with m"
    NORMALITY = "the normal law"
    INDEPENDENCE = "no dependence on the covariates, which its least value tests"
    MEAN_ZERO = "mean zero given the instruments, which a scale does not change"
    STATIONARITY = "one law in all of a unit's rows, whatever its effect and its covariates"
    UNKNOWN = "whatever its author meant"


class Reads(enum.Enum):
    """How a criterion goes through the residuals."""

    HISTOGRAMS = "only through their histograms"
    SUMS = "by other sums over the rows"
    PAIRS = "by comparing every pair of rows"
    COLUMNS = "all at once, beside the covariates as one plain array"


class Smoothness(enum.Enum):
    """Of a criterion in θ."""

    SMOOTH = "its slope is continuous"
    CORNERS = "its slope is not known to be continuous"
    STEPS = "it has no useful slope"


@setting
class CriterionOptions:
    """The options that users give to a criterion."""


class Context(NamedTuple):
    """What a criterion may use for its θ-free work."""

    design: Design
    x: Stacks
    survey: Survey | None  # of the sparse columns, if it is at hand
    columns: Array | None  # (n, columns), for a criterion that reads them
    weights: Weights
    smoothing: Smoothing
    linear: LinearMap
    pilot: Array  # the response under a fixed member of the family
    response: Response
    factors: Factors | None = None  # any that are absorbed


@record
class Rule(Generic[State]):
    """A criterion as the core uses it. It defines `loss` or, if it is a distance, `moments`."""

    name: ClassVar[str]
    title: ClassVar[str]
    settings: ClassVar[type[CriterionOptions]]
    assumes: ClassVar[Assumes] = Assumes.UNKNOWN
    reads: ClassVar[Reads] = Reads.SUMS
    smoothness: ClassVar[Smoothness] = Smoothness.SMOOTH

    @property
    def is_likelihood(self) -> bool:
        return self.assumes in (Assumes.KERNEL_DENSITY, Assumes.MIXTURE, Assumes.NORMALITY)

    @property
    def fits_law(self) -> bool:
        """Whether m and the error law are fitted with it."""
        return self.assumes is Assumes.MIXTURE

    @property
    def is_within(self) -> bool:
        """Whether it compares the rows of each unit, whose effects must then be absorbed."""
        return self.assumes is Assumes.STATIONARITY

    @property
    def needs_signal(self) -> bool:
        """Whether θ is identified only if some covariate matters."""
        return self.assumes not in (Assumes.NORMALITY, Assumes.UNKNOWN)

    @property
    def can_thin(self) -> bool:
        """Whether `thinned` gives its state for a sample of the rows."""
        return self.reads in (Reads.HISTOGRAMS, Reads.SUMS)

    @property
    def is_smooth(self) -> bool:
        return self.smoothness is not Smoothness.STEPS

    @classmethod
    def of(cls, settings: CriterionOptions) -> "Rule":
        return cls()

    def for_model(self, sizes: Sizes) -> Self:
        """Size any tables, or refuse what cannot be done."""
        return self

    @property
    def has_moments(self) -> bool:
        return type(self).moments is not Rule.moments

    @property
    def own_function(self) -> Closure | None:
        """The user's function, if it is made from one."""
        return None

    def check_jackknife(self) -> None:
        """Refuse if not even `smoothed` can be differentiated."""

    def smoothed(self) -> "Rule[State]":
        """This criterion, or a close one with useful derivatives; it shares the same state."""
        return self

    def prepare(self, context: Context) -> State | None:
        """The θ-free work, done in stages."""
        return None

    def thinned(self, state: State, thin: Callable[[Array], Array]) -> State:
        return state

    def moments(self, state: State, residuals: Residuals) -> tuple[Array, Array]:
        """Moments that vanish at the true θ, and the measure under which they are squared."""
        raise NotImplementedError

    def loss(self, state: State, residuals: Residuals) -> Array:
        moments, measure = self.moments(state, residuals)
        return (measure * moments**2).sum()


class Point(NamedTuple):
    """All that a criterion learns of θ; or the derivative of that, or the gradient in it."""

    residuals: Array
    log_jacobian: Array
    instrument: Array | None = None  # per row, for a criterion that `is_within`


class BoundCriterion(NamedTuple):
    """A criterion bound to its rows."""

    rule: Rule
    state: object
    layout: Layout
    weights: Array
    size: Array

    def residuals(self, point: Point) -> Residuals:
        found = summarise(self.layout, point.residuals, self.weights, self.size, point.log_jacobian)
        return found._replace(instrument=point.instrument)

    def loss(self, residuals: Residuals) -> Array:
        """+∞ where θ is inadmissible or its powers overflow."""
        loss = self.rule.loss(self.state, residuals)
        usable = jnp.isfinite(loss + residuals.log_jacobian + residuals.scale)
        return jnp.where(usable, loss, jnp.inf)


@stage
def loss_at(criterion: BoundCriterion, point: Point) -> Array:
    return criterion.loss(criterion.residuals(point))


@stage
def loss_and_slope(criterion: BoundCriterion, point: Point, tangent: Point) -> tuple[Array, Array]:
    def loss(point: Point) -> Array:
        return criterion.loss(criterion.residuals(point)._replace(in_forward=True))

    return jax.jvp(loss, (point,), (tangent,))


class Expansion(NamedTuple):
    """The loss and its gradient, with their derivatives along a tangent."""

    loss: Array
    slope: Array
    gradient: Point
    bend: Point  # the derivative of `gradient`
    mixed: Array  # the derivative of the gradient in the weights


@stage
def expand(criterion: BoundCriterion, point: Point, tangent: Point) -> Expansion:
    def loss(point: Point, weights: Array) -> Array:
        moved = criterion._replace(weights=weights)
        return moved.loss(moved.residuals(point)._replace(in_reverse=True))

    both = jax.value_and_grad(loss, (0, 1))
    found = jax.jvp(lambda point: both(point, criterion.weights), (point,), (tangent,))
    (value, (gradient, _)), (slope, (bend, mixed)) = found
    return Expansion(value, slope, gradient, bend, mixed)
