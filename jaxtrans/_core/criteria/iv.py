"""The instrumental-variable criterion."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import Assumes, Context, CriterionOptions, Rule
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._errors import InputError
from jaxtrans._jax.indexing import dot
from jaxtrans._jax.stages import stage
from jaxtrans._jax.tracing import rolled
from jaxtrans._jax.trees import record, setting, static


@setting
class IV(CriterionOptions):
    """Q₃ = ε̂ᵀZ·(ZᵀZ)⁻¹·Zᵀε̂/n of Linton, Chen, Wang and Härdle (1997), normalised for scale.

    The residuals are divided by the geometric mean of Λ′_θ(y); otherwise the θ that shrinks y the
    most would win. The model's own terms are partialled out of the instruments Z, since the
    residuals are orthogonal to those at every θ.

    The instruments only choose θ. The slopes and curves are those of the ordinary regression at θ̂,
    so an endogenous covariate biases them as it would bias least squares.

    Args:
        instruments: an (n, k) array or, with a formula, column names. The default is the square
            and the cube of a pilot fit, which detect the non-additivity that a wrong θ causes.

    Examples:
        >>> criterion = jt.IV(instruments=X[:, :1] * X[:, 1:])
    """

    instruments: Any = None

    _traced: ClassVar[tuple[str, ...]] = ("instruments",)


class Instruments(NamedTuple):
    columns: Array  # per row, orthonormal, and with the model's terms partialled out
    log_unit: Array  # of the typical size of y


@record
class Instrumental(Rule[Instruments]):
    automatic: bool = static(default=True)  # given instruments travel with the rows

    name: ClassVar[str] = "iv"
    title: ClassVar[str] = "instruments for θ alone (IV)"
    settings: ClassVar[type[CriterionOptions]] = IV
    assumes: ClassVar[Assumes] = Assumes.MEAN_ZERO

    @classmethod
    def of(cls, settings: CriterionOptions) -> Rule:
        assert isinstance(settings, IV)
        return cls(settings.instruments is None)

    def for_model(self, sizes: Sizes) -> Self:
        if self.automatic and sizes.shape.components < 2 and not sizes.shape.linear:
            raise InputError(
                "With a single smooth or categorical term, or none, the residuals are "
                "uncorrelated with every function of the covariates at every θ, so no instrument "
                'identifies θ. Use criterion="pl" or "md", or pass jt.IV(instruments=...).'
            )
        return self

    def prepare(self, context: Context) -> Instruments:
        return _instruments(context)

    def moments(self, state: Instruments, residuals: Residuals) -> tuple[Array, Array]:
        instruments, log_unit = state

        def chunk(z: Array, e: Array, w: Array) -> Array:
            return dot(z, w * (e - residuals.centre))

        sums = residuals.layout.total(chunk, instruments, residuals.values, residuals.weights)
        moments = sums * jnp.exp(-residuals.log_jacobian - log_unit)
        return moments, jnp.ones_like(moments)


@stage
@rolled
def _instruments(context: Context) -> Instruments:
    design, weights, layout = context.design, context.weights.values, context.design.layout

    def unexplained(z: Array) -> Array:
        return context.smoothing.regress(design, context.linear, weights, z).residuals

    def standardised(z: Array) -> Array:
        z = jnp.where(weights > 0, z, 0)
        z = jnp.where(weights > 0, z - layout.mean(z, weights), 0)
        return z * lax.rsqrt(layout.mean(z * z, weights) + jnp.finfo(z.dtype).tiny ** 0.5)

    noise = unexplained(context.pilot)
    columns = context.response.observed.instruments
    if columns is None:
        index = standardised(context.pilot - noise)
        columns = jnp.stack([index**2, index**3], 1)
    columns = lax.map(lambda z: unexplained(standardised(z)), jnp.moveaxis(columns, 1, 0))
    columns = jnp.moveaxis(columns, 0, 1)
    gram = layout.total(lambda z, w: dot(z * w, z.T), columns, weights)
    # Gram–Schmidt on the small matrix; the floor mutes an instrument that the model spans.
    whiten = jnp.eye(len(gram), dtype=gram.dtype)
    gram = gram + 1e-5 * whiten

    def orthogonalise(j: Array, whiten: Array) -> Array:
        overlap = dot(whiten, dot(gram, whiten[j]))
        pivot = whiten[j] * lax.rsqrt(overlap[j])
        later = jnp.where(jnp.arange(len(gram)) > j, overlap * lax.rsqrt(overlap[j]), 0)
        return (whiten - later[:, None] * pivot).at[j].set(pivot)

    whiten = lax.fori_loop(0, len(gram), orthogonalise, whiten)
    # A θ-free divisor makes the loss a pure number, whatever the units of y.
    whiten = whiten * lax.rsqrt(layout.mean(noise**2, weights))
    log_unit = jnp.log(context.response.anchor.unit)
    return Instruments(layout.each(lambda z: dot(whiten, z), columns), log_unit)
