"""Numbering a model's strips and coefficients: its `Blocks`, in some room or in none."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxtrans._core.blocks import (
    DENSE,
    LEVEL,
    LOOSE,
    PANEL,
    SMOOTH,
    SPARE,
    Blocks,
    Shape,
    Strips,
    Tables,
)
from jaxtrans._core.loops import Count, Fixed
from jaxtrans._runtime.room import Room
from jaxtrans._runtime.runner import as_array

Counter = Callable[[int], Count]


@functools.lru_cache(64)
def blocks_of(shape: Shape, room: Room | None, dtype: DTypeLike = np.float64) -> Blocks:
    """With no room, there are no spare places and the counts are part of the program."""
    count: Counter = Fixed if room is None else _traced
    curve_places = shape.curves if room is None else room.strips
    room = room or Room(shape.strips, shape.linear, shape.grid, shape.size)
    groups = [
        (range(shape.curves), curve_places, room.nodes, 1),
        (range(shape.curves, shape.smooth), shape.surfaces, shape.side**2, 2),
    ]
    tables = tuple(
        Tables(*_tables(shape, room, terms, places, nodes, rank), count=count(len(terms)))
        for terms, places, nodes, rank in groups
        if places
    )
    sizes = [*shape.sizes, *[1] * (shape.intercepts + shape.linear)]
    kinds = [SMOOTH] * shape.smooth + [LEVEL] * len(shape.levels)
    kinds += [LOOSE if shape.intercepts > 1 else DENSE] * shape.intercepts + [DENSE] * shape.linear
    size, dense = room.coefficients, range(shape.starts[-1], shape.size)
    pairs = list(itertools.combinations_with_replacement(range(shape.strips), 2))
    whole = _whole_term(shape)
    return Blocks(
        strips=_strips(shape, room, count, dtype),
        tables=tables,
        dense=_padded(dense, shape.intercepts + room.linear, size),
        pairs=_padded(itertools.chain(*pairs), room.strips * (room.strips + 1)).reshape(-1, 2),
        pair_count=count(len(pairs)),
        panels=count(0 if whole >= 0 else -(-len(dense) // PANEL)),
        size=count(shape.size),
        whole=as_array(np.int32(whole)),
        kind=_padded(np.repeat(kinds, sizes), size, SPARE),
        term=_padded(np.repeat(range(len(sizes)), sizes), size, -1),
        twin=_padded(range(size), size),
        trend=as_array(np.zeros((2, size), np.float32)),
    )


class Pin(NamedTuple):
    """A level that is held equal to `base` or, with none, an axis on which a term has no trend."""

    term: int
    part: int
    base: int | None = None


def pinned(blocks: Blocks, shape: Shape, pins: Iterable[Pin]) -> Blocks:
    twin, trend = np.array(blocks.twin), np.array(blocks.trend)
    for term, part, base in pins:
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


def _strips(shape: Shape, room: Room, count: Counter, dtype: DTypeLike) -> Strips:
    curves, surfaces = shape.curves, shape.surfaces
    period, bandwidth = (
        as_array(np.pad(np.array(values, dtype), (0, room.strips - len(values))))
        for values in (shape.periods, shape.bandwidths)
    )
    return Strips(
        start=_padded([shape.starts[term] for term in shape.owners], room.strips),
        nodes=_padded([shape.grid] * curves + [shape.side] * 2 * surfaces, room.strips),
        levels=_padded([0] * shape.smooth_columns + list(shape.levels), room.strips),
        half=_padded([0] * curves + [1, 2] * surfaces, room.strips) if surfaces else None,
        period=period,
        bandwidth=bandwidth,
        count=count(shape.strips),
        smooth=count(shape.smooth_columns),
        smooth_terms=count(shape.smooth),
        linear=count(shape.linear),
    )


def _tables(
    shape: Shape, room: Room, terms: range, places: int, nodes: int, rank: int
) -> tuple[Array, Array]:
    index = np.full((places, nodes), room.coefficients, np.int32)
    strips = np.full((places, rank), room.strips, np.int32)
    for place, term in enumerate(terms):
        index[place, : shape.sizes[term]] = shape.starts[term] + np.arange(shape.sizes[term])
        strips[place] = shape.owners.index(term) + np.arange(rank)
    return as_array(index), as_array(strips)
