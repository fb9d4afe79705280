"""A fitted regression as a function of any rows: m̂ on the working scale, log σ̂, or a log odds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrans._core.design import basis as passes
from jaxtrans._core.design.basis import Basis
from jaxtrans._core.design.blocks import Blocks, SparseColumns
from jaxtrans._core.design.placement import Axes, Placement, Stacks
from jaxtrans._core.interactions.features import features_at
from jaxtrans._core.smoothers.nonadditive import Mean
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.indexing import clamp, dot
from jaxtrans._jax.rows import Layout


class PairedRows(NamedTuple):
    """The covariates that may interact."""

    sparse: SparseColumns
    owner: Array  # each feature's covariate
    x: Stacks


class EncodedRows(NamedTuple):
    """One chunk of covariates, with the numbering of their columns."""

    blocks: Blocks
    hardware: Hardware
    x: Stacks
    absorbed: tuple[Array, ...] = ()  # the codes of each factor
    paired: PairedRows | None = None


class FittedProducts(NamedTuple):
    """Σ coefficient·(f_first·f_second − centring·f − mean) over some products of features f."""

    axes: Axes
    tables: Array  # (nodes and levels, features)
    pairs: Array  # (2, products); floats, so that a whole model can be differentiated
    centring: Array
    means: Array
    coefficients: Array

    def _basis(self, rows: PairedRows, hardware: Hardware) -> Basis:
        none = jnp.zeros(0, self.tables.dtype)
        return Placement(self.axes, none, none).basis(rows.sparse, rows.x, hardware)

    def columns(self, rows: PairedRows, hardware: Hardware) -> Array:
        """(products, rows). That of a spare product, which pairs a feature with itself, is zero."""
        features = features_at(self._basis(rows, hardware), rows.owner, self.tables)
        first, second = self.pairs.astype(jnp.int32)
        products = jnp.where((first != second)[:, None], features[first] * features[second], 0)
        return products - dot(self.centring, features) - self.means[:, None]

    def at(self, rows: PairedRows, hardware: Hardware) -> Array:
        """The coefficients times the `columns`, which it does not have to make."""
        basis = self._basis(rows, hardware)
        first, second = self.pairs.astype(jnp.int32)
        form = jnp.zeros((len(rows.owner),) * 2, self.tables.dtype)
        form = form.at[first, second].add(self.coefficients)
        centring = dot(self.coefficients, self.centring)

        def of_chunk(position: Array) -> Array:
            features = features_at(basis._replace(position=position), rows.owner, self.tables)
            return ((dot(form, features) - centring[:, None]) * features).sum(0)

        count = basis.position.shape[1]
        chunk_rows = max(min(count, hardware.wide_rows), 1)
        layout = Layout(-(-count // chunk_rows), chunk_rows, hardware)
        values = layout.join(layout.each(of_chunk, layout.split(basis.position.T)))[:count]
        return values - dot(self.coefficients, self.means)


class RegressionFunction(NamedTuple):
    placement: Placement
    coefficients: Array
    # (sparse columns, 2): beyond these a term stays level, if they are not the ends of its grid.
    ends: Array | None = None
    structure: Mean | None = None  # None if it is additive
    effects: tuple[Array, ...] = ()  # for each absorbed factor
    products: FittedProducts | None = None

    def basis(self, rows: EncodedRows) -> Basis:
        x = rows.x
        if self.ends is not None:
            x = x._replace(sparse=clamp(x.sparse, self.ends[:, :1], self.ends[:, 1:]))
        return self.placement.basis(rows.blocks.sparse, x, rows.hardware)

    def at(self, rows: EncodedRows) -> Array:
        if self.structure is not None:
            return self.structure.fitted(self.basis(rows), self.coefficients)
        total = passes.read(rows.blocks, self.basis(rows), self.coefficients)
        for table, codes in zip(self.effects, rows.absorbed, strict=True):
            total += rows.hardware.take(table, codes)
        if self.products is not None and rows.paired is not None:
            total += self.products.at(rows.paired, rows.hardware)
        return total

    def gradient(self, rows: EncodedRows, factors: Array) -> tuple[Array, Array]:
        """Of `factors`·`at` in the coefficients, and in those of any products."""
        own = passes.project(rows.blocks, self.linearised(rows), factors)
        products = self.products
        paired = rows.paired
        if products is None or paired is None:
            return own, own[:0]

        def total(coefficients: Array) -> Array:
            values = products._replace(coefficients=coefficients).at(paired, rows.hardware)
            return dot(factors, values)

        return own, jax.grad(total)(products.coefficients)

    def linearised(self, rows: EncodedRows) -> Basis:
        """The derivative of `at` in the coefficients."""
        basis = self.basis(rows)
        if self.structure is None:
            return basis
        return self.structure.linearise(basis, self.coefficients)[1]
