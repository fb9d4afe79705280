"""Size classes.

Programs are compiled for a class and not for a model, so another formula or another number of rows
usually needs no new ones.
"""

import collections
import math
from typing import NamedTuple

from jaxtrans._core.design.blocks import Shape
from jaxtrans._jax.hardware import CACHED_ROWS
from jaxtrans._jax.rows import LARGE_ROWS

# The classes of rows start here and double, which keeps them clear of 1,000, 2,000 and so on.
_FEWEST_ROWS = CACHED_ROWS // 64
# Rows cost most in a joint fit or with interactions, so beyond these their classes are fine ones.
FEW_JOINT_ROWS = 4 * _FEWEST_ROWS

_used: dict[str, set[int]] = collections.defaultdict(set)


class SizeClass(NamedTuple):
    """How much of each thing the programs have room for."""

    sparse: int
    linear: int
    nodes: int  # of a curve
    coefficients: int
    factors: bool = False  # whether curves can be scaled


def rounded_up(needed: int, least: int) -> int:
    """The smallest 2ᵏ or 3·2ᵏ that is at least both numbers."""
    needed = max(needed, least)
    power = 1 << (needed - 1).bit_length()
    return 3 * power // 4 if needed <= 3 * power // 4 else power


def _borrowed(kind: str, needed: int, own: int, most: float) -> int:
    """The smallest class that this process has used and that fits, up to `most`; or else `own`."""
    found = min((size for size in tuple(_used[kind]) if needed <= size <= most), default=own)
    _used[kind].add(found)
    return found


def _fine(needed: int) -> int:
    """The next of eight classes to each doubling."""
    return math.ceil(2 ** (math.ceil(8 * math.log2(needed)) / 8))


def rows_class(rows: int, *, borrow: bool, fine: bool = False) -> int:
    """The padded number of rows. Classes are `fine` where no other model would share them."""
    is_large = rows >= LARGE_ROWS
    if fine or rows > CACHED_ROWS:
        own = _fine(max(rows, 128))
        most = own * (1.2 if fine or is_large else 2.2)
    else:
        own = _FEWEST_ROWS << ((max(rows, 1) - 1) // _FEWEST_ROWS).bit_length()
        most = 4 * own
    # Large problems have other programs, so their classes are of no use to the rest.
    kind = "large " * is_large + "fine " * fine + "rows"
    return _borrowed(kind, rows, own, most) if borrow else own


def _columns(shape: Shape, rows: int, padded_rows: int, linear: int = 16) -> tuple[int, int]:
    """The sparse and the linear ones. Up to `padded_rows`, room costs far less than compiling."""
    if rows <= padded_rows:
        return rounded_up(shape.sparse, 16), linear and rounded_up(shape.linear, linear)
    step, sparse = 4 if rows <= 2**18 else 2 if rows <= 2**21 else 1, max(shape.sparse, 1)
    return sparse + -sparse % step, shape.linear + -shape.linear % step


def class_for(shape: Shape, rows: int, padded_rows: int, *, borrow: bool) -> SizeClass:
    """Room for the edits that a formula is likely to see."""
    sparse, linear = _columns(shape, rows, padded_rows)
    nodes = rounded_up(shape.grid, 64)
    # Six curves and some levels, as far as the solve stays quick beside the passes.
    quick = 384 if rows > padded_rows else 512 if rows <= CACHED_ROWS else 1024
    coefficients = _coefficients(shape.size, min(6 * shape.grid + 40, quick))
    if borrow and not CACHED_ROWS < rows <= padded_rows:
        most = max(coefficients, min(2 * coefficients, 768))
        nodes = _borrowed("nodes", shape.grid, nodes, 2 * nodes)
        coefficients = _borrowed("coefficients", shape.size, coefficients, most)
    return SizeClass(sparse, linear, nodes, coefficients, rows <= padded_rows or bool(shape.scaled))


def joint_class(
    shape: Shape, rows: int, padded_rows: int, nodes: int = 64, least: int = 128
) -> SizeClass:
    """Newton's method solves for all the coefficients at every step, so few are spare."""
    sparse, linear = _columns(shape, rows, padded_rows)
    nodes = rounded_up(shape.grid, nodes)
    return SizeClass(sparse, linear, nodes, _coefficients(shape.size, least), bool(shape.scaled))


def absorbed_class(shape: Shape, rows: int, padded_rows: int) -> SizeClass:
    """Every coefficient takes a number for each level, so with many rows next to none is spare."""
    is_small = rows <= CACHED_ROWS
    size = _coefficients(shape.size, 128) if is_small else shape.size + -shape.size % 8
    columns = _columns(shape, rows, min(padded_rows, CACHED_ROWS))
    return SizeClass(*columns, rounded_up(shape.grid, 32), size, is_small or bool(shape.scaled))


def levels_class(levels: tuple[int, ...]) -> tuple[int, ...]:
    """Room for the levels of some absorbed factors, of which the first has the most."""
    return tuple(
        rounded_up(count, 256 if k else 1024) if count < 2**13 else _fine(count)
        for k, count in enumerate(levels)
    )


def tight_class(shape: Shape, rows: int) -> SizeClass:
    """Little spare room, for work that is repeated many times."""
    sparse, linear = _columns(shape, rows, CACHED_ROWS, 4 if shape.linear else 0)
    nodes, coefficients = rounded_up(shape.grid, 32), _coefficients(shape.size, 96)
    return SizeClass(sparse, linear, nodes, coefficients, bool(shape.scaled))


def prediction_class(shape: Shape, rows: int) -> SizeClass:
    """Predicting makes no square matrices, so spare nodes and coefficients cost nothing."""
    nodes, coefficients = rounded_up(shape.grid, 128), rounded_up(shape.size, 2048)
    usual = class_for(shape, rows, CACHED_ROWS, borrow=False)
    return usual._replace(nodes=nodes, coefficients=coefficients)


def _coefficients(needed: int, least: int) -> int:
    # The solve grows as the cube.
    is_small = needed <= max(768, rounded_up(least, 1))
    return rounded_up(needed, least) if is_small else -(-needed // 128) * 128
