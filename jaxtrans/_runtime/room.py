"""Size classes, and a model's `Blocks` within them.

Programs are compiled for a class and not for a model, so another formula or another number of rows
usually needs no new ones.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxtrans._core import blocks as core
from jaxtrans._core.blocks import Blocks, Shape, Strips, Tables, Visits
from jaxtrans._core.loops import Count, Fixed
from jaxtrans._core.profile import COARSE_ROWS
from jaxtrans._runtime.runner import as_array

# The classes of rows start here and double, which keeps them clear of 1,000, 2,000 and so on.
_FEWEST_ROWS = 576
SMALL_ROWS = 64 * _FEWEST_ROWS  # up to here, spare room costs far less than compiling does

_used: dict[str, set[int]] = {"rows": set(), "nodes": set(), "coefficients": set()}


class Room(NamedTuple):
    """How much of each thing the programs have room for."""

    strips: int
    linear: int
    nodes: int  # of a curve
    coefficients: int


def size_class(needed: int, least: int) -> int:
    """The smallest 2ᵏ or 3·2ᵏ that is at least both numbers."""
    needed = max(needed, least)
    power = 1 << (needed - 1).bit_length()
    return 3 * power // 4 if needed <= 3 * power // 4 else power


def _borrowed(kind: str, needed: int, own: int, most: float) -> int:
    """The smallest class that this process has used and that fits, up to `most`; or else `own`."""
    found = min((size for size in tuple(_used[kind]) if needed <= size <= most), default=own)
    _used[kind].add(found)
    return found


def rows_class(rows: int, *, borrow: bool, fine: bool = False) -> int:
    """The padded number of rows. Classes are `fine` where no other model would share them."""
    if fine or rows > SMALL_ROWS:
        own = math.ceil(2 ** (math.ceil(8 * math.log2(max(rows, 128))) / 8))
        most = 1.2 * own if fine else max(1.2 * own, min(2.2 * own, COARSE_ROWS / 1.01))
    else:
        own = _FEWEST_ROWS << ((max(rows, 1) - 1) // _FEWEST_ROWS).bit_length()
        most = min(4 * own, COARSE_ROWS / 1.01)
    return _borrowed("rows", rows, own, most) if borrow else own


def _columns(needed: int, rows: int, least: int) -> int:
    if rows <= SMALL_ROWS:
        return size_class(needed, least) if needed or least > 4 else 0
    step = 4 if rows <= 2**18 else 2 if rows <= 2**21 else 1
    return needed + -needed % step


def room_for(shape: Shape, rows: int, *, borrow: bool) -> Room:
    """Room for the edits that a formula is likely to see."""
    strips, linear = _columns(max(shape.strips, 1), rows, 16), _columns(shape.linear, rows, 16)
    nodes = size_class(shape.grid, 64)
    # Six curves and some levels, as far as the solve stays quick.
    coefficients = _coefficients(
        shape.size, min(6 * shape.grid + 40, 512 if rows <= SMALL_ROWS else 384)
    )
    if borrow:
        nodes = _borrowed("nodes", shape.grid, nodes, 2 * nodes)
        coefficients = _borrowed(
            "coefficients", shape.size, coefficients, max(coefficients, min(2 * coefficients, 768))
        )
    return Room(strips, linear, nodes, coefficients)


def snug_room(shape: Shape, rows: int) -> Room:
    """Little spare room, for work that is repeated many times."""
    strips, linear = _columns(max(shape.strips, 1), rows, 16), _columns(shape.linear, rows, 4)
    return Room(strips, linear, size_class(shape.grid, 32), _coefficients(shape.size, 96))


def prediction_room(shape: Shape, rows: int) -> Room:
    """Predicting makes no square matrices, so spare nodes and coefficients cost nothing."""
    strips, linear, *_ = room_for(shape, rows, borrow=False)
    return Room(strips, linear, size_class(shape.grid, 128), size_class(shape.size, 2048))


def _coefficients(needed: int, least: int) -> int:
    # The solve grows as the cube.
    return size_class(needed, least) if needed <= 768 else -(-needed // 128) * 128


@functools.lru_cache(64)
def blocks_of(shape: Shape, room: Room | None) -> Blocks:
    """The blocks of a model in some room or, for None, with no spare places and fixed counts."""
    number: Callable[[int], Count] = Fixed if room is None else np.int32  # type: ignore[assignment]
    has_curves = room is not None or shape.curves > 0
    room = room or Room(shape.strips, shape.linear, shape.grid, shape.size)
    curves, surfaces, starts = shape.curves, shape.surfaces, shape.starts
    size, dense = room.coefficients, shape.intercepts + shape.linear
    owners = sorted([*range(len(shape.sizes)), *range(curves, shape.smooth)])
    strips = Strips(
        start=_padded([starts[term] for term in owners], room.strips),
        nodes=_padded([shape.grid] * curves + [shape.side] * 2 * surfaces, room.strips),
        levels=_padded([0] * shape.smooth_columns + list(shape.levels), room.strips),
        half=_padded([0] * curves + [1, 2] * surfaces, room.strips) if surfaces else None,
        count=number(shape.strips),
        smooth=number(shape.smooth_columns),
        smooth_terms=number(shape.smooth),
        linear=number(shape.linear),
    )

    tables = []
    groups = [
        (range(curves), curves if number is Fixed else room.strips, room.nodes, 1)
    ] * has_curves
    groups += [(range(curves, shape.smooth), surfaces, shape.side**2, 2)] * (surfaces > 0)
    for terms, places, nodes, rank in groups:
        index = np.full((places, nodes), size, np.int32)
        columns = np.full((places, rank), room.strips, np.int32)
        for place, term in enumerate(terms):
            within = np.arange(shape.sizes[term])
            index[place, within] = starts[term] + within
            columns[place] = owners.index(term) + np.arange(rank)
        tables.append(Tables(as_array(index), as_array(columns), number(len(terms))))

    intercepts = list(range(shape.strips, shape.strips + shape.intercepts))
    others = [slot for slot in range(shape.strips + dense) if slot not in intercepts]
    pairs = [(j, k) for j in range(shape.strips) for k in others[j:]]
    every_pair = pairs + list(itertools.product(range(shape.strips), intercepts))
    most_pairs = room.strips * (room.strips + 1) // 2 + room.strips * (
        shape.intercepts + room.linear
    )
    sizes = [*shape.sizes, *[1] * dense]
    kinds = [core.SMOOTH] * shape.smooth + [core.LEVEL] * len(shape.levels)
    kinds += [core.LOOSE if shape.intercepts > 1 else core.DENSE] * shape.intercepts
    kinds += [core.DENSE] * shape.linear
    return Blocks(
        strips=strips,
        tables=tuple(tables),
        dense=_padded(range(starts[-1], shape.size), shape.intercepts + room.linear, size),
        slots=Visits(
            _padded(others + intercepts, room.strips + shape.intercepts + room.linear),
            number(shape.strips + dense),
            number(len(others) if shape.strips else dense),
        ),
        pairs=Visits(
            _padded(itertools.chain(*every_pair), 2 * most_pairs).reshape(-1, 2),
            number(len(every_pair)),
            number(len(pairs)),
        ),
        size=number(shape.size),
        kind=_padded(np.repeat(kinds, sizes), size, core.SPARE),
        term=_padded(np.repeat(range(len(sizes)), sizes), size, -1),
    )


def _padded(values: Iterable[int], length: int, fill: int = 0) -> Array:
    found = np.fromiter(values, np.int32)
    return as_array(np.pad(found, (0, length - len(found)), constant_values=fill))
