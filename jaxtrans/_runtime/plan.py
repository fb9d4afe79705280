"""Sizing a problem before any work: its tables, its chunks, and what cannot be done at all."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxtrans._core.basis import Shape
from jaxtrans._core.design import Covariates, automatic_grid
from jaxtrans._core.kernels import KERNELS
from jaxtrans._core.rows import Layout
from jaxtrans._core.smoothers.base import Smoother
from jaxtrans._core.trees import is_traced
from jaxtrans._errors import InputError
from jaxtrans._runtime.options import Options

MAX_COEFFICIENTS = 6000
_GIVEN_GRID, _GIVEN_SIDE, _FINEST_GRID = 101, 24, 1024


def shape_of(
    options: Options, x: Covariates, rows: int, capacity: int, ranges: Any = None
) -> Shape:
    """Size the tables, and refuse a model that cannot work.

    `ranges` holds the range of each one-covariate smooth term, if the data are at hand.
    """
    smoother = options.smoother
    curves, surfaces = x.smooth.shape[1], x.surfaces.shape[1]
    grid, side = automatic_grid(capacity, 1), automatic_grid(capacity, 2)
    if not smoother._automatic:
        _check_bandwidth_count(smoother.bandwidth, curves, surfaces)
        grid, side = _GIVEN_GRID, _GIVEN_SIDE
        if smoother.grid_size is None and curves and ranges is not None:
            grid = _grid_for(smoother, ranges)
    if smoother.grid_size is not None:
        grid, side = int(smoother.grid_size), min(int(smoother.grid_size), 48)
    shape = Shape(curves, surfaces, x.levels, x.linear.shape[1], grid, side)
    shape = dataclasses.replace(shape, intercepts=options.structure._intercepts(shape.components))
    _check_combination(options, shape, rows)
    return shape


def _check_combination(options: Options, shape: Shape, rows: int) -> None:
    structure, smoother = options.structure, options.smoother
    if shape.size > MAX_COEFFICIENTS:
        raise InputError(
            f"The model has {shape.size:,} coefficients ({shape.curves} smooth terms of "
            f"{shape.grid} nodes, {shape.surfaces} surfaces, {sum(shape.levels):,} category "
            f"levels, {shape.linear} linear columns); the limit is {MAX_COEFFICIENTS:,}. Merge "
            "rare levels, make some terms linear, or lower jt.Backfitting(grid_size=)."
        )
    smoother._check(shape, rows, options.row_mesh is not None)
    options.criterion._check(shape, rows, options.row_mesh is not None)
    if structure._is_additive:
        return
    if not shape.components:
        raise InputError(f"A {structure._name} structure needs at least one covariate.")
    structure._check(shape)
    if smoother._automatic and smoother.bandwidth == "joint":
        raise InputError(
            'bandwidth="joint" relies on the leave-one-out residuals of an additive model. '
            'Use bandwidth="cv" with this structure.'
        )
    if not smoother._iterates and (structure.function or shape.components > shape.curves):
        raise InputError(
            "Marginal integration recovers a component only from a sum of terms or a product "
            "of smooth terms, because averaging does not pass through a link, a general G or "
            "a parametric factor. Use the default smoother, jt.Backfitting()."
        )


def is_pairwise(options: Options, shape: Shape) -> bool:
    """Whether some pass compares every pair of rows."""
    return not options.criterion._is_smooth or (not options.smoother._iterates and shape.curves > 3)


def work_of(options: Options, shape: Shape, rows: int) -> int:
    """Roughly how many rows of a plain additive fit would take as long."""
    work = rows * (1 + is_pairwise(options, shape) * rows // 30) + shape.size**2 // 8
    work *= 1 if options.structure._is_additive else 5
    return work * options.transform.n_parameters**2


def layout_of(options: Options, x: Covariates, rows: int, dtype: Any) -> Layout:
    """Cut at least `rows` rows into chunks that fit the memory budget."""
    mesh = options.row_mesh
    devices = 1 if mesh is None else mesh.size
    per_row = bytes_per_row(x, dtype)
    # Long float32 sums lose digits, and a CPU is fastest on chunks that fit its cache.
    cap = 2**22 if options.vectorised and dtype == np.float64 else 2**15
    longest = max(256, min(cap, int(options.memory) // per_row))
    chunks = devices * -(-rows // (devices * longest))
    chunk_rows = -(-rows // chunks)
    if chunks > 1:
        chunk_rows += -chunk_rows % 64  # whole vector registers
    # Each θ in flight also holds its residuals.
    per_theta = chunk_rows * per_row + 2 * rows // devices * np.dtype(dtype).itemsize
    batch = max(1, int(options.memory) // per_theta) if options.vectorised else 1
    return Layout(chunks, chunk_rows, min(batch, 64), int(options.memory), mesh)


def bytes_per_row(x: Covariates, dtype: Any) -> int:
    """A generous bound on what one row takes during a second-derivative pass."""
    slots = 2 * x.smooth.shape[1] + 4 * x.surfaces.shape[1] + len(x.levels)
    return (48 + 10 * slots + 4 * x.linear.shape[1]) * np.dtype(dtype).itemsize


def _check_bandwidth_count(bandwidth: Any, curves: int, surfaces: int) -> None:
    listed = isinstance(bandwidth, list | tuple) or np.ndim(bandwidth) > 0
    if listed and len(bandwidth) not in (1, curves + surfaces):
        raise InputError(
            f"bandwidth has {len(bandwidth)} values but the model has {curves + surfaces} smooth "
            "terms. Give one number, or one per smooth term."
        )
    if listed and any(np.ndim(bandwidth[j]) for j in range(min(curves, len(bandwidth)))):
        raise InputError(
            "A one-covariate smooth term takes one bandwidth; only s(x1, x2) takes two."
        )


def _grid_for(smoother: Smoother, ranges: Any) -> int:
    """More than the usual nodes if a given bandwidth would span too few of them."""
    if is_traced(smoother.bandwidth):
        return _GIVEN_GRID
    needed = 1.1 * (np.asarray(ranges) / kernel_spreads(smoother, len(ranges))).max()
    if needed <= _GIVEN_GRID:
        return _GIVEN_GRID
    most = max(_GIVEN_GRID, min(_FINEST_GRID, 3000 // len(ranges)))
    return min(2 ** math.ceil(math.log2(needed)), most)


def kernel_spreads(smoother: Smoother, curves: int) -> np.ndarray:
    """The standard deviation of each one-covariate term's kernel, for given bandwidths."""
    given = smoother.bandwidth
    widths = given[:curves] if isinstance(given, tuple) else given
    return np.broadcast_to(widths, curves) * KERNELS[smoother.kernel].spread
