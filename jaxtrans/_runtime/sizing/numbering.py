"""Numbering a model's columns and coefficients: its `Blocks`, in a size class or exactly."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxtrans._core.design.blocks import (
    DENSE,
    LEVEL,
    LOOSE,
    PANEL,
    SMOOTH,
    SPARE,
    Blocks,
    Shape,
    SparseColumns,
    Tables,
)
from jaxtrans._jax.loops import Count, Fixed
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing.size_classes import SizeClass

Counter = Callable[[int], Count]


@functools.lru_cache(64)
def blocks_of(shape: Shape, size_class: SizeClass | None, dtype: DTypeLike = np.float64) -> Blocks:
    """With no size class, there are no spare places and the counts are part of the program."""
    count: Counter = Fixed if size_class is None else _traced
    curve_places = shape.curves if size_class is None else size_class.sparse
    size_class = size_class or SizeClass(shape.sparse, shape.linear, shape.grid, shape.size)
    groups = [
        (range(shape.curves), curve_places, size_class.nodes, 1),
        (range(shape.curves, shape.smooth), shape.surfaces, shape.side**2, 2),
    ]
    tables = tuple(
        Tables(*_tables(shape, size_class, terms, places, nodes, rank), count=count(len(terms)))
        for terms, places, nodes, rank in groups
        if places
    )
    sizes = [*shape.sizes, *[1] * (shape.intercepts + shape.linear)]
    kinds = [SMOOTH] * shape.smooth + [LEVEL] * len(shape.levels)
    kinds += [LOOSE if shape.intercepts > 1 else DENSE] * shape.intercepts + [DENSE] * shape.linear
    size, dense = size_class.coefficients, range(shape.starts[-1], shape.size)
    pairs = list(itertools.combinations_with_replacement(range(shape.sparse), 2))
    whole, in_pairs = _whole_term(shape), size_class.sparse * (size_class.sparse + 1)
    return Blocks(
        sparse=_sparse_columns(shape, size_class, count, dtype),
        tables=tables,
        dense=_padded(dense, shape.intercepts + size_class.linear, size),
        pairs=_padded(itertools.chain(*pairs), in_pairs).reshape(-1, 2),
        pair_count=count(len(pairs)),
        panels=count(0 if whole >= 0 else -(-len(dense) // PANEL)),
        size=count(shape.size),
        whole=as_array(np.int32(whole)),
        kind=_padded(np.repeat(kinds, sizes), size, SPARE),
        term=_padded(np.repeat(range(len(sizes)), sizes), size, -1),
        twin=_padded(range(size), size),
        trend=as_array(np.zeros((2, size), np.float32)),
    )


class Constraint(NamedTuple):
    """A level that is held equal to `base` or, with none, an axis on which a term has no trend."""

    term: int
    part: int
    base: int | None = None


def constrained(blocks: Blocks, shape: Shape, constraints: Iterable[Constraint]) -> Blocks:
    twin, trend = np.array(blocks.twin), np.array(blocks.trend)
    for term, part, base in constraints:
        if base is None:
            sides = (shape.grid,) if term < shape.curves else (shape.side, shape.side)
            trend[part, shape.block(term)] = np.indices(sides)[part].ravel() / sides[0] - 0.5
        else:
            twin[shape.starts[term] + part] = shape.starts[term] + base
    return blocks._replace(twin=as_array(twin), trend=as_array(trend))


def _traced(count: int) -> Count:
    return as_array(np.int32(count))


def _padded(values: Iterable[int], length: int, fill: int = 0) -> Array:
    found = np.fromiter(values, np.int32)
    return as_array(np.pad(found, (0, length - len(found)), constant_values=fill))


def _whole_term(shape: Shape) -> int:
    terms = () if shape.linear else range(len(shape.sizes))
    return next((term for term in terms if term not in shape.scaled), -2)


def _sparse_columns(
    shape: Shape, size_class: SizeClass, count: Counter, dtype: DTypeLike
) -> SparseColumns:
    curves, surfaces = shape.curves, shape.surfaces
    period, bandwidth = (
        as_array(np.pad(np.array(values, dtype), (0, size_class.sparse - len(values))))
        for values in (shape.periods, shape.bandwidths)
    )
    return SparseColumns(
        start=_padded([shape.starts[term] for term in shape.owners], size_class.sparse),
        nodes=_padded([shape.grid] * curves + [shape.side] * 2 * surfaces, size_class.sparse),
        levels=_padded([0] * shape.smooth_columns + list(shape.levels), size_class.sparse),
        half=_padded([0] * curves + [1, 2] * surfaces, size_class.sparse) if surfaces else None,
        period=period,
        bandwidth=bandwidth,
        count=count(shape.sparse),
        smooth=count(shape.smooth_columns),
        smooth_terms=count(shape.smooth),
        linear=count(shape.linear),
    )


def _tables(
    shape: Shape, size_class: SizeClass, terms: range, places: int, nodes: int, rank: int
) -> tuple[Array, Array]:
    index = np.full((places, nodes), size_class.coefficients, np.int32)
    sparse = np.full((places, rank), size_class.sparse, np.int32)
    for place, term in enumerate(terms):
        index[place, : shape.sizes[term]] = shape.starts[term] + np.arange(shape.sizes[term])
        sparse[place] = shape.owners.index(term) + np.arange(rank)
    return as_array(index), as_array(sparse)
