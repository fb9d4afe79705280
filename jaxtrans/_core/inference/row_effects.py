"""A row's whole influence on an average, from its influence by way of each part of the fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design.factors import Grouping
from jaxtrans._core.design.nodes import locate
from jaxtrans._jax.indexing import hats
from jaxtrans._jax.rows import Layout
from jaxtrans._jax.stages import row_stage, stage


class FittedRows(NamedTuple):
    """What is the same for every average."""

    layout: Layout
    on_theta: list[Array]
    # Unless a likelihood has fitted the error law: each residual's weight in it, and its position
    # among the atoms.
    shares: Array | None
    positions: Array | None


@row_stage
def positions_among(layout: Layout, atoms: Array, errors: Array) -> Array:
    return layout.each(lambda errors: locate(layout.hardware, atoms, errors), errors)


@stage
def whole_influence(
    rows: FittedRows, at_theta: tuple[Array, Array], by_theta: Array, values: Array
) -> Array:
    """`at_theta` is that of `Problem.influence_on`, and `by_theta` the rest of the gradient in θ.

    The average holds ∫ φ dF̂, and `values` are those of φ at the atoms.
    """
    influence, along = at_theta
    influence = sum(map(jnp.multiply, by_theta + along, rows.on_theta), influence)
    if rows.shares is None or rows.positions is None:
        return influence
    cell, left, right = hats(rows.positions)
    take = rows.layout.hardware.take
    padded = jnp.pad(values, (0, 1))
    own = left * take(padded, cell) + right * take(padded, cell + 1)
    return influence + rows.shares * (own - rows.layout.mean(own, rows.shares))


@stage
def signed_totals(layout: Layout, groups: Grouping, signs: Array, influence: Array) -> Array:
    return groups.totals(layout, signs * influence)
