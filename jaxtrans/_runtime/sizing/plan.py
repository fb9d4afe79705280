"""Sizing a problem before any work: its tables, its chunks, and what cannot be done at all."""

import dataclasses
import math
from types import ModuleType

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxtrans._core.criteria.rule import Reads
from jaxtrans._core.design.blocks import Blocks, Shape
from jaxtrans._core.design.kernels import kernel_of
from jaxtrans._core.design.placement import automatic_grid
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._core.estimation.preparation import Plan
from jaxtrans._core.estimation.problem import Specification
from jaxtrans._core.interactions.features import Pairing
from jaxtrans._core.search.minimise import FEW_PARAMETERS
from jaxtrans._core.smoothers.local import Local
from jaxtrans._core.smoothers.smoothing import SmootherOptions
from jaxtrans._errors import InputError
from jaxtrans._jax.loops import Fixed
from jaxtrans._jax.rows import LARGE_ROWS
from jaxtrans._jax.trees import at_hand
from jaxtrans._runtime.options import Options, check_bandwidth_count
from jaxtrans._runtime.sizing.memory import Needs, needs_of
from jaxtrans._runtime.sizing.numbering import blocks_of
from jaxtrans._runtime.sizing.size_classes import SizeClass, joint_class, levels_class

MAX_COEFFICIENTS = 6000
# Below this much work, counted in rows, the wait for a fit is nearly all compilation.
QUICK_ROWS = 50_000
_GIVEN_GRID, _GIVEN_SIDE, _FINEST_GRID = 101, 24, 1024
_SCALE_GRID, _SCALE_SIDE = 24, 9
# Each node takes a solve for the effects, and a number for each of their levels.
_ABSORBED_GRID, _ABSORBED_SIDE, _MOST_LOADINGS = 32, 12, 2**30
_JOINT_GRID = 64  # every step solves for the nodes, and more would not change the fit


def shape_of(
    options: Options, terms: Shape, rows: int, capacity: int, ranges: np.ndarray | None = None
) -> Shape:
    """`tables_of`, for a model that can work; any other is refused."""
    shape = tables_of(options, terms, rows, capacity, ranges)
    _check_combination(options, shape, rows)
    return shape


def tables_of(
    options: Options, terms: Shape, rows: int, capacity: int, ranges: np.ndarray | None = None
) -> Shape:
    """Give `terms` tables that suit `capacity` rows.

    `ranges` holds the range of each one-covariate smooth term, if the data are at hand.
    """
    smoother = options.smoother
    grid, side = automatic_grid(capacity, 1), automatic_grid(capacity, 2)
    grid = min(grid, _JOINT_GRID) if options.is_joint else grid
    if terms.absorbed:
        grid, side = min(grid, _ABSORBED_GRID), min(side, _ABSORBED_SIDE)
    if options.has_bandwidth:
        _check_bandwidth_count(smoother, terms.curves, terms.surfaces)
        grid, side = _GIVEN_GRID, _GIVEN_SIDE
    elif terms.bandwidths:
        grid, side = automatic_grid(rows, 1), automatic_grid(rows, 2)
    spreads = kernel_spreads(options, terms)
    if terms.curves and ranges is not None and spreads is not None:
        grid = _grid_for(ranges / spreads, grid)
    if smoother.grid_size is not None:
        grid, side = int(smoother.grid_size), min(int(smoother.grid_size), 48)
    intercepts = options.form.intercepts(terms.components)
    return dataclasses.replace(terms, grid=grid, side=side, intercepts=intercepts)


def scale_shape(terms: Shape, mean: Shape) -> Shape:
    """The tables of log σ, which is smoother than m."""
    shape = dataclasses.replace(terms, grid=_SCALE_GRID, side=_SCALE_SIDE)
    if mean.size + shape.size > MAX_COEFFICIENTS:
        raise InputError(
            f"The model has {mean.size:,} coefficients and its scale {shape.size:,} more; the "
            f'limit is {MAX_COEFFICIENTS:,}. Give the scale fewer terms, as in scale="s(age)".'
        )
    return shape


def scale_class(shape: Shape, rows: int, padded_rows: int) -> SizeClass:
    return joint_class(shape, rows, padded_rows, _SCALE_GRID, 64)


def _check_combination(options: Options, shape: Shape, rows: int) -> None:
    form, smoothing = options.form, options.smoothing
    if shape.size > MAX_COEFFICIENTS:
        raise InputError(
            f"The model has {shape.size:,} coefficients ({shape.curves} smooth terms of "
            f"{shape.grid} nodes, {shape.surfaces} surfaces, {sum(shape.levels):,} category "
            f"levels, {shape.linear} linear columns); the limit is {MAX_COEFFICIENTS:,}. Merge "
            "rare levels, make some terms linear, or lower jt.Backfitting(grid_size=)."
        )
    if shape.size * sum(shape.absorbed) > _MOST_LOADINGS:
        raise InputError(
            f"The model has {shape.size:,} coefficients for each of {sum(shape.absorbed):,} "
            f"absorbed levels, which would take over {8 * _MOST_LOADINGS // 2**30} GiB. Absorb its "
            "large categories too, make some terms linear, or lower jt.Backfitting(grid_size=)."
        )
    smoothing.check(shape, rows, options.row_mesh is not None)
    if form.is_additive:
        return
    if shape.scaled:
        raise InputError(
            f"A {form.name} structure takes each term as one component, and a term with by= is a "
            "sum of several. Leave out structure= or by=."
        )
    if not shape.components:
        raise InputError(f"A {form.name} structure needs at least one covariate.")
    form.check(shape)
    if not options.has_bandwidth and options.smoother.bandwidth == "joint":
        raise InputError(
            'bandwidth="joint" relies on the leave-one-out residuals of an additive model. '
            'Use bandwidth="cv" with this structure.'
        )
    smoothing.check_form(form, shape)


def can_share_programs(options: Options) -> bool:
    """Whether the model can be fitted with spare places, and so by other models' programs."""
    is_long = options.family.n_parameters > FEW_PARAMETERS and not options.family.is_nonparametric
    if options.rule.reads is Reads.PAIRS or is_long:
        return False
    return options.form.is_additive and options.smoothing.backfits


def work_of(options: Options, shape: Shape, rows: int, model: Specification) -> int:
    """Roughly how many rows of a plain additive fit would take as long."""
    work = rows * (1 + options.is_pairwise(shape) * rows // 30) + model.scratch // 1000
    work += shape.size**2 // 8 if shape.size > 768 or not can_share_programs(options) else 0
    work *= 1 if options.form.is_additive else 5
    work *= 3 if options.is_joint else 1
    return work if options.rule.fits_law else work * options.family.n_parameters**2


def plan_of(
    options: Options,
    shape: Shape,
    size_class: SizeClass | None,
    rows: int,
    capacity: int,
    dtype: DTypeLike,
    scale: Blocks | None,
    xp: ModuleType = np,
    *,
    portable: bool = False,
    pairing: Pairing | None = None,
) -> tuple[Plan, Needs]:
    """The plan for `rows` rows padded to `capacity`. `xp` is `jax.numpy` under a trace."""
    smoother, blocks = options.smoother, blocks_of(shape, size_class, np.dtype(dtype))
    sharded, padded = options.row_mesh is not None, size_class is not None
    sizes = Sizes(shape, rows, dtype, sharded, padded, scale is not None, pairing is not None)
    given = None
    if options.has_bandwidth:
        given = _by_column(smoother, shape, len(blocks.sparse.start), dtype, xp)
    smoothing = options.smoothing(
        given,
        Local(kernel_of(smoother.kernel, dtype), smoother.degree, automatic=given is None),
        choice=smoother.bandwidth if isinstance(smoother.bandwidth, str) else None,
        sized=given is None and smoother.grid_size is None and not shape.bandwidths,
    ).for_model(smoother, sizes)
    family, form = options.family.enclosed(dtype), options.form.enclosed(shape, dtype)
    model = Specification(options.rule.for_model(sizes), smoothing, family, form)
    products = 0 if pairing is None else int(pairing.columns)
    needs = needs_of(options, model, shape, size_class, dtype, portable=portable, products=products)
    layout = needs.layout(options.budget, capacity, options.row_mesh)
    # Products make each of Newton's steps several times as dear, so its shortcuts pay sooner.
    large = LARGE_ROWS // 4 if products and options.is_joint else LARGE_ROWS
    layout = dataclasses.replace(layout, is_large=rows >= large)
    levels = tuple(
        map(Fixed, shape.absorbed if size_class is None else levels_class(shape.absorbed))
    )
    exact = shape if size_class is None else None
    return Plan(model, layout, blocks, exact, scale, levels, pairing), needs


def _by_column(
    smoother: SmootherOptions, shape: Shape, sparse: int, dtype: DTypeLike, xp: ModuleType
) -> Array:
    given = smoother.bandwidth
    if not isinstance(given, list | tuple) and xp.size(given) == 1:
        given = [xp.reshape(given, ())]
    terms = [given[j if len(given) > 1 else 0] for j in range(shape.smooth)]
    parts = [
        xp.broadcast_to(xp.asarray(h, dtype), (1 + (j >= shape.curves),))
        for j, h in enumerate(terms)
    ]
    return xp.concatenate([*parts, xp.ones(sparse - shape.smooth_columns, dtype)])


def _check_bandwidth_count(smoother: SmootherOptions, curves: int, surfaces: int) -> None:
    bandwidth = smoother.bandwidth
    listed = isinstance(bandwidth, list | tuple) or np.ndim(bandwidth) > 0
    if listed:
        check_bandwidth_count(len(bandwidth), curves + surfaces)
    if listed and any(np.ndim(bandwidth[j]) for j in range(min(curves, len(bandwidth)))):
        raise InputError(
            "A one-covariate smooth term takes one bandwidth; only s(x1, x2) takes two."
        )


def _grid_for(spans: np.ndarray, usual: int) -> int:
    """More than the usual nodes if some range `spans` too many of its kernel's spreads."""
    needed = 1.1 * spans.max()
    if needed <= usual:
        return usual
    most = max(usual, min(_FINEST_GRID, 3000 // len(spans)))
    return min(2 ** math.ceil(math.log2(needed)), most)


def kernel_spreads(options: Options, shape: Shape) -> np.ndarray | None:
    """The standard deviation of each curve's kernel, if bandwidths are given and at hand.

    It is infinite for a curve whose bandwidth is automatic.
    """
    if not options.has_bandwidth and not shape.bandwidths:
        return None
    smoother, curves = options.smoother, shape.curves
    given = smoother.bandwidth if options.has_bandwidth else [h or np.inf for h in shape.bandwidths]
    known = at_hand((given, kernel_of(smoother.kernel).spread))
    if known is None:
        return None
    given, spread = known
    widths = given[:curves] if isinstance(given, list | tuple) else np.ravel(given)[:curves]
    return np.broadcast_to(np.asarray(widths, float), curves) * float(spread)
