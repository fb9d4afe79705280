"""A criterion that the user has written."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import Context, CriterionOptions, Reads, Rule, Smoothness
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._core.transforms.family import typical_size
from jaxtrans._errors import InputError
from jaxtrans._jax.closures import Closure, Example
from jaxtrans._jax.roles import Role
from jaxtrans._jax.trees import record, setting, static

_ROLE = Role("criterion", ("residuals", "X", "weights", "log_jacobian"), "one number")


def _examples(sizes: Sizes) -> tuple[Example, ...]:
    return sizes.vector, sizes.matrix, sizes.vector, Example((), sizes.dtype)


@setting
class Criterion(CriterionOptions):
    """Your own criterion. The search, the standard error and the bootstrap follow by autodiff.

    Args:
        function: `function(residuals, X, weights, log_jacobian)`, written with `jax.numpy`, gives
            one number, which is minimised over θ. `weights` sum to one, and must weight every sum
            over the rows. X is (n, columns): the smooth, surface and linear columns, and then the
            category codes. `residuals` are centred and free of y's units, and `log_jacobian` is
            the weighted mean of log Λ′_θ(y) on their scale. That scale is Box and Cox's, on which
            the mean is zero, so no θ gains by shrinking y.

    Examples:
        The Gaussian criterion, up to a constant:

        >>> def gaussian(residuals, X, weights, log_jacobian):
        ...     return jnp.log(weights @ residuals**2) / 2 - log_jacobian
        >>> criterion = jt.Criterion(gaussian)
    """

    function: Callable[[Array, Array, Array, Array], Array]

    def __post_init__(self) -> None:
        _ROLE.check(self.function, 0, *_examples(Sizes.trial()))


class PlainRows(NamedTuple):
    columns: Array
    y: Array


@record
class Written(Rule[PlainRows]):
    source: Callable[..., Array] | None = static(default=None)  # until it has been traced
    function: Closure | None = None

    name: ClassVar[str] = "custom"
    title: ClassVar[str] = "your own"
    settings: ClassVar[type[CriterionOptions]] = Criterion
    reads: ClassVar[Reads] = Reads.COLUMNS
    smoothness: ClassVar[Smoothness] = Smoothness.CORNERS

    @classmethod
    def of(cls, settings: CriterionOptions) -> Rule:
        assert isinstance(settings, Criterion)
        return cls(settings.function)

    def for_model(self, sizes: Sizes) -> Self:
        assert self.source is not None
        sizes.refuse_sharded("jt.Criterion")
        return type(self)(None, _ROLE.trace(self.source, (), *_examples(sizes)))

    @property
    def is_smooth(self) -> bool:
        return self.function is None or bool(self.function.responds_to(0))

    @property
    def own_function(self) -> Closure | None:
        return self.function

    def check_jackknife(self) -> None:
        if not self.is_smooth:
            raise InputError(
                "The criterion has no derivative in the residuals, which the standard error needs. "
                "Replace its steps, signs or ranks by smooth functions such as jax.nn.sigmoid, or "
                "use jt.estimate with jt.bootstrap."
            )

    def prepare(self, context: Context) -> PlainRows:
        assert context.columns is not None
        return PlainRows(context.columns, context.response.y)

    def loss(self, state: PlainRows, residuals: Residuals) -> Array:
        assert self.function is not None
        layout, weights, rows = residuals.layout, residuals.weights, len(state.columns)
        # The size of y follows the weights, as it would in a fit to a resample.
        factor = jnp.exp(-residuals.log_jacobian) / typical_size(layout, state.y, weights)
        scaled = (residuals.values - residuals.centre) * factor
        plain = [layout.join(values)[:rows] for values in (scaled, weights)]
        return self.function(plain[0], state.columns, plain[1], jnp.zeros_like(factor))
