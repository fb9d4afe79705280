"""The variance of an estimate at each of many rows, from the covariance of the model's parameters.

The estimate is p·∫ φ dF̂, where p is the chance of a positive y, and φ(e) is y itself or 1(Y ≤ y) at
the error e. φ is taken to be straight between some knots, so the parameters are θ, the coefficients
of every part, and the integral of each knot's hat function.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.basis import dense_columns
from jaxtrans._core.model.error_law import ErrorLaw
from jaxtrans._core.model.regression_function import EncodedRows, RegressionFunction
from jaxtrans._core.model.response_law import ResponseLaw
from jaxtrans._core.model.transformation import Transformation
from jaxtrans._jax.indexing import clamp, dot, hats, take
from jaxtrans._jax.rows import batched_map


class LawKnots(NamedTuple):
    """Linear maps from φ at the knots. Its slope in e is taken over a bandwidth."""

    law: ErrorLaw[Array]
    places: Array  # among the atoms
    integral: Array
    slopes: Array  # (knots, knots): ∫ φ′·h dF̂ for each hat function h
    by_scale: Array  # ∫ φ′·e dF̂


class PartRows(NamedTuple):
    function: RegressionFunction
    rows: EncodedRows
    first: Array  # where its coefficients start among the parameters


class RowGradients(NamedTuple):
    """Each row's gradient is zero but for some entries. All rows share the places of the dense."""

    dense: Array  # (entries, rows)
    dense_places: Array
    sparse: Array
    sparse_places: Array  # (entries, rows)
    by_centre: Array  # the derivative in m̂

    def variances(self, covariance: Array, batch: int) -> Array:
        """The diagonal of G·covariance·Gᵀ."""
        across = covariance[:, self.dense_places]

        def of_row(row: tuple[Array, Array, Array]) -> Array:
            dense, sparse, places = row
            mixed = (sparse[:, None] * take(across, places) * dense).sum()
            among = take(covariance.ravel(), places[:, None] * len(covariance) + places)
            return 2 * mixed + (sparse[:, None] * among * sparse).sum()

        own = (dot(across[self.dense_places], self.dense) * self.dense).sum(0)
        return own + batched_map(of_row, (self.dense.T, self.sparse.T, self.sparse_places.T), batch)


def _entries(part: PartRows, factors: Array) -> tuple[Array, Array, Array, Array]:
    """The first four fields of `RowGradients`, for `factors` times a part's regression."""
    function, rows, first = part
    basis = function.linearised(rows)
    cells, *sides = hats(basis.position)
    is_used = jnp.arange(len(cells))[:, None] < rows.blocks.sparse.count
    shares = jnp.where(is_used, factors * (1 if basis.share is None else basis.share), 0)
    sparse = jnp.concatenate([shares * side for side in sides])
    dense = dense_columns(rows.blocks, basis)
    places = jnp.minimum(rows.blocks.dense, rows.blocks.size - 1)  # spare columns hold zeros
    if function.products is not None and rows.paired is not None:
        products = function.products.columns(rows.paired, rows.hardware)
        dense = jnp.concatenate([dense, products])
        numbers = jnp.arange(len(products), dtype=places.dtype)
        places = jnp.concatenate([places, rows.blocks.size + numbers])
    return factors * dense, first + places, sparse, first + jnp.concatenate([cells, cells + 1])


def _integrand(law: ResponseLaw, knots: LawKnots, y: Array | None) -> tuple[Array, Array]:
    """φ at the knots, and the responses there: (rows, knots)."""
    if y is None:
        responses, _ = law.responses(knots.law.atoms[knots.places])
        return responses, responses
    is_zero = (y == 0) & (law.positive is not None)
    y = jnp.where(is_zero, law.transformation.anchor.centre, y)
    errors = law.transformation.working(y) - law.centre
    below = knots.law.share_below(errors if law.spread is None else errors / law.spread)
    mass = knots.law.mass
    starts = jnp.cumsum(mass) - mass
    # The atom in which the cut falls counts in part.
    values = clamp((below[:, None] - starts[knots.places]) / mass[knots.places], 0, 1)
    return jnp.where(is_zero[:, None], 0, values), y[:, None]


def row_gradients(
    at: Transformation, knots: LawKnots, parts: list[PartRows], rows: tuple, y: Array | None
) -> RowGradients:
    """Of the mean or, at some y, of the distribution function. `rows` are as in a `ResponseLaw`.

    The integrals come first among the parameters, and then θ.
    """
    law = ResponseLaw(at, *rows)
    values, responses = _integrand(law, knots, y)
    values = values if law.positive is None else law.positive[:, None] * values
    slopes = dot(values, knots.slopes)
    slopes = slopes if law.spread is None else slopes / law.spread[:, None]
    factors = [slopes.sum(1)]
    if law.spread is not None:
        factors.append(dot(values, knots.by_scale))
    if law.positive is not None:
        at_zero = 0 if y is None else law.positive
        factors.append((1 - law.positive) * (dot(values, knots.integral) - at_zero))

    inside = jnp.where(at.family.admits(responses), responses, at.anchor.centre)

    def by_theta(direction: Array) -> Array:
        # To raise z(y) is to lower m by as much.
        change = -(slopes * at.tangent(direction, inside)).sum(1)
        if parts[0].function.structure is None:
            return change
        return change + factors[0] * at.drift(direction, law.centre)

    shared = jnp.concatenate([values.T, jax.vmap(by_theta)(jnp.eye(len(at.theta)))])
    dense, places, *sparse = zip(*map(_entries, parts, factors), strict=True)
    return RowGradients(
        jnp.concatenate([shared, *dense]),
        jnp.concatenate([jnp.arange(len(shared), dtype=jnp.int32), *places]),
        jnp.concatenate(sparse[0]),
        jnp.concatenate(sparse[1]),
        factors[0],
    )


def row_variances(
    covariance: Array,
    at: Transformation,
    knots: LawKnots,
    parts: list[PartRows],
    rows: tuple,
    y: Array | None,
) -> tuple[Array, Array]:
    """With each row's derivative in m̂."""
    gradients = row_gradients(at, knots, parts, rows, y)
    batch = parts[0].rows.hardware.wide_rows
    return gradients.variances(covariance, batch), gradients.by_centre
