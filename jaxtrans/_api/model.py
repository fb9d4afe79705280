"""The fitted model as a JAX value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrans._api import arrays
from jaxtrans._api.calls import on_callers_mesh
from jaxtrans._api.model_inputs import ModelInputs, PartValues, values_at
from jaxtrans._core.design.placement import Covariates
from jaxtrans._core.model.fitted_model import FittedModel
from jaxtrans._core.model.normal_mixture import NormalMixture
from jaxtrans._core.model.response_law import ResponseLaw
from jaxtrans._data import validation
from jaxtrans._errors import InputError, show
from jaxtrans._jax.closures import Closure, Example
from jaxtrans._jax.roles import Role
from jaxtrans._jax.tracing import core_settings
from jaxtrans._jax.trees import is_traced, record, static
from jaxtrans._runtime.context import callers_mesh
from jaxtrans._runtime.options import checked_key

_EVERY_PART = ("mean", "paired", "scale", "logit")
_ROWS_TO_A_NODE = 16
_FEWEST_NODES = 256  # of the table from which the means of more rows are read
_MOST_NODES = 1024
_MISSED = {64: 1e-3, 32: 3e-2}  # by the bits of a number; a probe's coefficients are about 1

Parts = dict[str, Covariates]


@record
class Model:
    """A fitted model as a JAX pytree, made by `estimate_model` or given by `Fit.model`.

    It holds no rows, and all of its leaves are floats. Its methods work under `jax.jit`,
    `jax.vmap` and `jax.grad`, in the covariates, in the model and in the data that it came from.

    `X` is like that to which the model was fitted; for a fit's model, it is `fit.encode(frame)`. A
    row with a missing value, or with a level that the fit never saw, gets NaN. Nothing warns of
    extrapolation, as a `Fit` does.

    Examples:
        >>> model = jt.estimate_model(X, y)
        >>> slopes = jax.grad(lambda X: model.mean(X).sum())(jnp.asarray(X))
        >>> bool(slopes[:, 1].mean() > 0)
        True
    """

    _fitted: FittedModel
    _inputs: ModelInputs = static()

    @property
    def theta(self) -> Array:
        """θ̂: a scalar, or a vector for a family with several parameters."""
        at = self._fitted.transformation
        theta = jnp.asarray(at.theta)  # a stack of models has further axes first
        return theta[..., 0] if at.family.n_parameters == 1 else theta

    @property
    def coefficients(self) -> Array:
        """The categorical and then the linear coefficients, on the scale of Λ_θ̂.

        A category has one for each level after its first. One that the data do not identify is NaN.
        For a fit's model they are `fit.coefficients["transformed"]`.
        """
        return self._run(_coefficients)

    def regression(self, X: Any) -> Array:
        """m̂(X), on the scale of Λ_θ̂.

        Args:
            X: the covariates.

        Returns:
            An array with a value for each row.

        Examples:
            >>> fit.model.regression(fit.encode(data)).shape
            (2000,)
        """
        return self._run(_regression, self._inputs.checked(X, "mean", "paired"))

    def mean(self, X: Any) -> Array:
        """The mean of y, in its own units. It counts any zeros.

        Args:
            X: the covariates.

        Returns:
            An array with a value for each row.

        Examples:
            >>> fit.model.mean(fit.encode(data.head())).shape
            (5,)
        """
        return self._run(_mean, self._inputs.checked(X, *_EVERY_PART))

    def quantile(self, X: Any, q: Any) -> Array:
        """Quantiles of y.

        Args:
            X: the covariates.
            q: a probability, or a vector of them.

        Returns:
            An array of shape (rows,) for one probability, and (rows, len(q)) for several.

        Examples:
            >>> fit.model.quantile(fit.encode(data.head()), [0.1, 0.9]).shape
            (5, 2)
        """
        q = arrays.numeric("q", q)
        if q.ndim > 1 or not (is_traced(q) or ((np.asarray(q) > 0) & (np.asarray(q) < 1)).all()):
            raise InputError(f"q must be one probability or several, between 0 and 1; got {q}.")
        return self._run(_quantile, self._inputs.checked(X, *_EVERY_PART), q)

    def cdf(self, X: Any, y: Any) -> Array:
        """P(Y ≤ y | X).

        Args:
            X: the covariates.
            y: one value for each row, one for all rows, or many values if there is one row.

        Returns:
            An array with a probability for each row, or for each y.

        Examples:
            >>> fit.model.cdf(fit.encode(data.head(1)), [0.1, 100]).shape
            (2,)
        """
        return self._run(_cdf, *self._with_responses(X, y))

    def log_prob(self, X: Any, y: Any) -> Array:
        """The logarithm of the density of y, in y's own units.

        With `zeros=`, the density at 0 is the chance of a zero. With censoring, it is that of the
        true response, so use `cdf` for a row that is censored.

        Args:
            X: the covariates.
            y: values, as for `cdf`.

        Returns:
            An array like that of `cdf`, with −∞ where y is impossible.

        Examples:
            >>> bool(fit.model.log_prob(fit.encode(data), y).mean() > -1.5)
            True
        """
        return self._run(_log_prob, *self._with_responses(X, y))

    def sample(self, key: Array, X: Any) -> Array:
        """Draw a response for each row. For more draws, `vmap` over keys.

        A draw is a quantile at a random probability, so it can be differentiated.

        Args:
            key: a JAX key.
            X: the covariates.

        Returns:
            An array with a value for each row.

        Examples:
            >>> fit.model.sample(jax.random.key(0), fit.encode(data)).shape
            (2000,)
        """
        return self._run(_sample, self._inputs.checked(X, *_EVERY_PART), checked_key("key", key))

    def _with_responses(self, X: Any, y: Any) -> tuple[Parts, Array]:
        parts = self._inputs.checked(X, *_EVERY_PART)
        y = arrays.numeric("y", y)
        if y.ndim > 1:
            raise InputError(f"y must be a number or a vector; its shape is {y.shape}.")
        rows = len(parts["mean"].smooth)
        if rows != 1 and y.size != 1:
            validation.check_length("y", y.size, rows, "X")
        return parts, y.reshape(-1)

    @core_settings()
    def _run(self, function: Callable[..., Array], *args: object) -> Array:
        mesh = callers_mesh((self, args))
        if mesh is None:
            return jax.jit(function)(self, *args)
        return on_callers_mesh(function, mesh, self, *args)

    def __repr__(self) -> str:
        theta = self._fitted.transformation.theta
        name = self._fitted.transformation.family.name
        if not isinstance(theta, np.ndarray | Array) or is_traced(theta) or theta.ndim != 1:
            return f"<Model {name}>"
        return f"<Model {name}: theta = {show(np.asarray(theta))}>"


def _contrasts(model: Model, coefficients: Array, effects: list[Array], scales: Array) -> Array:
    """Each category's levels against its first, and the linear columns divided by their scales."""
    inputs = model._inputs.mean
    shape = inputs.shape
    factors = range(len(inputs.pattern.options.levels + inputs.pattern.options.absorbed_levels))
    tabled = [k for k in factors if k not in inputs.absorbed]
    tables = {k: coefficients[shape.block(shape.smooth + j)] for j, k in enumerate(tabled)}
    tables |= dict(zip(inputs.absorbed, effects, strict=True))
    categories = (tables[k] for k in range(len(inputs.pattern.options.levels)))
    linear = coefficients[shape.size - shape.linear : shape.size] / scales
    values = jnp.concatenate([*(table[1:] - table[0] for table in categories), linear])
    reported = model._inputs.reported
    return values if reported is None else values[np.array(reported, int)]


def _coefficients(model: Model) -> Array:
    fitted = model._fitted
    function = fitted.mean.function
    scales = function.placement.linear_scale
    values = _contrasts(model, function.coefficients, list(function.effects), scales)
    if function.structure is None:
        values *= fitted.transformation.affine()[1]
    if fitted.misses is None:
        return values
    sizes = [len(table) for table in function.effects]
    own, *effects = jax.lax.split(fitted.misses, [len(fitted.misses) - sum(sizes), *sizes])
    # No level's effect is known against a first level that has no rows.
    effects = [table.at[1:].add(2 * table[0]) for table in effects]
    misses = _contrasts(model, own, effects, jnp.ones_like(scales))
    return jnp.where(abs(misses) < _MISSED[jnp.finfo(values.dtype).bits], values, jnp.nan)


def _mean_part(model: Model, parts: Parts) -> PartValues:
    inputs = model._inputs
    part = model._fitted.mean
    paired = None
    if inputs.paired is not None:
        paired = inputs.paired.paired(parts["paired"], part.function.coefficients.dtype)
    return values_at(part, inputs.mean, parts["mean"], inputs.hardware, paired)


def _regression(model: Model, parts: Parts) -> Array:
    level, slope = model._fitted.transformation.affine()
    centre = _mean_part(model, parts).regression
    return _of_known(lambda centre: level + slope * centre, centre)


def _of_known(function: Callable[[Array], Array], values: Array) -> Array:
    """NaN stays NaN, and is kept out of the derivatives."""
    is_known = ~jnp.isnan(values)
    return jnp.where(is_known, function(jnp.where(is_known, values, 0)), jnp.nan)


def _law(model: Model, parts: Parts) -> ResponseLaw:
    def linked(name: str, inverse_link: Callable[[Array], Array]) -> Array | None:
        part = getattr(model._fitted, name)
        if part is None:
            return None
        values = values_at(part, getattr(model._inputs, name), parts[name], model._inputs.hardware)
        return _of_known(inverse_link, values.regression)

    centre, widening = _mean_part(model, parts)
    spread = linked("scale", jnp.exp)
    positive = linked("logit", jax.nn.sigmoid)
    return ResponseLaw(model._fitted.transformation, centre, spread, positive, widening)


def _mixture(model: Model) -> NormalMixture:
    return NormalMixture.of(model._fitted.law, model._inputs.hardware)


def _mean(model: Model, parts: Parts) -> Array:
    law = _law(model, parts)
    nodes = min(max(len(law.centre) // _ROWS_TO_A_NODE, _FEWEST_NODES), _MOST_NODES)
    return law.means(model._fitted.law, nodes, model._inputs.hardware).values


def _quantile(model: Model, parts: Parts, q: Array) -> Array:
    law = _law(model, parts)

    def of_one(q: Array) -> Array:
        is_possible = (q > 0) & (q < 1)
        y = law.quantile(_mixture(model), jnp.where(is_possible, q, 0.5)[None])
        return jnp.where(is_possible, y, jnp.nan)

    q = q.astype(law.centre.dtype)
    return jax.vmap(of_one, out_axes=1)(q) if q.ndim else of_one(q)


def _cdf(model: Model, parts: Parts, y: Array) -> Array:
    law = _law(model, parts)
    return law.cdf(_mixture(model), y.astype(law.centre.dtype))


def _log_prob(model: Model, parts: Parts, y: Array) -> Array:
    law = _law(model, parts)
    return law.log_density(_mixture(model), y.astype(law.centre.dtype))


def _sample(model: Model, parts: Parts, key: Array) -> Array:
    law = _law(model, parts)
    dtype = law.centre.dtype
    probabilities = jax.random.uniform(key, law.centre.shape, dtype, jnp.finfo(dtype).eps / 4)
    return law.quantile(_mixture(model), probabilities)


def traced_statistic(statistic: Any, example: Model, rows: int) -> Closure:
    """As a function of the weights, and then of the leaves of a model like the `example`."""
    leaves, structure = jax.tree.flatten(example)

    def flat(weights: Array, *leaves: Array) -> Array:
        return statistic(jax.tree.unflatten(structure, leaves), weights)

    flat.__wrapped__ = statistic  # type: ignore[attr-defined]
    returns = (
        f"one array, as by jnp.stack. There are weights for {rows:,} rows; in a fit, those are the "
        "rows that it used, which fit.encode() gives"
    )
    role = Role("statistic", ("model", "weights"), returns)
    role.check_callable(statistic)
    examples = [Example(leaf.shape, leaf.dtype) for leaf in leaves]
    closure = role.traced(flat, Example((rows,), leaves[0].dtype), *examples)
    if not closure.result.size:
        raise InputError("The statistic returns an empty array. Return at least one number.")
    return closure
