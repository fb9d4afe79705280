"""One call of a pure function: its plan, its rows, and how it is run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh
from jax.typing import DTypeLike

from jaxtrans._api import arrays, curves, fixed_effects, pairs
from jaxtrans._api.arrays import GivenArrays
from jaxtrans._core.criteria.rule import Reads
from jaxtrans._core.design import lone_rows
from jaxtrans._core.design.placement import Covariates, Stacks
from jaxtrans._core.estimation import preparation
from jaxtrans._core.estimation.preparation import Data, Plan
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.inference.clustered import TracedClusters, numbered
from jaxtrans._core.inference.draws import Units
from jaxtrans._core.search.minimise import Search
from jaxtrans._core.search.space import LINE_POINTS
from jaxtrans._core.transforms import censoring
from jaxtrans._core.transforms.response import Observed
from jaxtrans._data import heaps
from jaxtrans._errors import InputError, count
from jaxtrans._jax.guards import undefined_if
from jaxtrans._jax.indexing import take
from jaxtrans._jax.stages import Stage
from jaxtrans._jax.trees import at_hand, is_in_a_program, is_traced, record, static
from jaxtrans._runtime import interrupts, programs, threads
from jaxtrans._runtime.context import callers_mesh, default_device, on_auto_axes, with_auto_axes
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options, auto_mesh
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing import plan
from jaxtrans._runtime.sizing.budget import explaining_memory
from jaxtrans._runtime.sizing.memory import Needs
from jaxtrans._runtime.sizing.numbering import blocks_of
from jaxtrans._runtime.sizing.pairing import pairing_of

T = TypeVar("T")

QUICK_WORK = plan.QUICK_ROWS // 10  # below this, optimising takes far longer than a few calls do


@record
class Call:
    """One call's arguments, with the rows not yet split."""

    plan: Plan
    data: GivenArrays
    clusters: list[Array]  # in each way
    roundings: Array | None  # of heaped responses, as in `heaps.roundings`
    search: Search
    absorbed: tuple[int, ...] = static()  # as in `fixed_effects.regrouped`
    work: int = static()  # as in `plan.work_of`
    transformed: bool = static()  # whether y is a response, and not just any values to smooth
    needs: Needs = static()
    mesh: AbstractMesh | None = static()  # the caller's
    resample_mesh: Mesh | AbstractMesh | None = static()

    @property
    def sample_lanes(self) -> int:
        return self.needs.sample_lanes(self.plan.layout, LINE_POINTS)

    @property
    def weights(self) -> Array:
        return jnp.ones_like(self.data.y) if self.data.weights is None else self.data.weights

    def linear_sizes(self, x: Covariates) -> Array | None:
        return curves.linear_sizes(self._present(x), self.weights > 0)

    def _stacks(self, x: Covariates) -> Stacks:
        return curves.stacks_of(self._present(x), self.linear_sizes(x))

    def _present(self, rows: T) -> T:
        if self.data.weights is None:
            return rows
        return jax.tree.map(functools.partial(_harmless, self.data.weights == 0), rows)

    def _bounds(self) -> tuple[Array, Array]:
        return censoring.ends_of(self.data.y, self.data.limits or {}, jnp)

    @property
    def factors(self) -> tuple[Array, tuple[int, ...]]:
        """The codes of the categories and then of the absorbed factors, and their levels."""
        x = self.data.x
        codes = jnp.concatenate([x.categorical, x.absorbed], 1)
        levels = x.levels + x.absorbed_levels
        return jnp.clip(codes, 0, jnp.array(levels, jnp.int32) - 1), levels

    def split(self, *, for_theta: bool = True) -> Data:
        model, x, y, weights = self.plan.model, self.data.x, self.data.y, self.weights
        stacks, (codes, levels), scale, bounds = self._stacks(x), self.factors, None, None
        if for_theta and (levels or x.linear.shape[1]) and model.smoothing.is_linear:
            hardware = self.plan.layout.hardware
            kept = lone_rows.informative(hardware, codes, levels, stacks.linear, weights > 0)
            weights = jnp.where(kept, weights, 0)
        if self.data.scale is not None:
            scale = self._stacks(self.data.scale)
        if self.data.limits is not None:
            bounds = jnp.stack(self._bounds(), 1)
            y = censoring.inside(*self._bounds(), model.family.domain, jnp)
        if self.roundings is not None:
            bounds = jnp.stack([y, y], 1) if bounds is None else bounds
            bounds += jnp.stack([-self.roundings, self.roundings], 1)
        y, instruments = self._present((y, self.data.instruments))
        absorbed = codes[:, len(x.levels) :] if x.absorbed_levels else None
        observed = Observed(y, weights, bounds, instruments)
        paired = None if self.data.paired is None else self._stacks(self.data.paired)
        rows = Data(stacks, observed, scale=scale, absorbed=absorbed, paired=paired)
        if paired is not None and self.clusters:
            rows = rows._replace(clusters=jnp.maximum(jnp.stack(self.clusters, 1), 0))
        data = jax.tree.map(self.plan.layout.split, rows)
        if model.rule.reads is Reads.COLUMNS or not model.smoothing.is_linear:
            smooth, coded = jnp.split(stacks.sparse, [stacks.sparse.shape[1] - len(x.levels)], 1)
            return data._replace(columns=jnp.concatenate([smooth, stacks.linear, coded], 1))
        return data

    def problem(self) -> Problem:
        return preparation.prepare(self.plan, self.split(), self.search).problem

    @property
    def panel(self) -> Array | None:
        """Each row's unit, if there are many units."""
        x = self.data.x
        return self.factors[0][:, len(x.levels)] if fixed_effects.is_panel(x) else None

    def clustering(self, problem: Problem) -> TracedClusters:
        """A panel's units are a further way."""
        ways = [jnp.maximum(way, 0) for way in self.clusters]
        ways += [] if self.panel is None else [numbered([self.panel])]
        return TracedClusters(self.plan.layout.hardware, ways, self.rows(problem.weights.present))

    def units(self, problem: Problem, codes: Array) -> Units:
        """Groups of rows for a bootstrap to draw, numbered without gaps."""
        rows = len(self.data.y)
        present = self.rows(problem.weights.present).astype(jnp.int32)
        occurs = self.plan.layout.hardware.tally(rows, codes, present) > 0
        ranks = jnp.cumsum(occurs, dtype=jnp.int32)
        numbers = self.plan.layout.split(take(jnp.maximum(ranks - 1, 0), codes))
        return Units(numbers, ranks[-1], rows)

    def rows(self, values: Array) -> Array:
        return self.plan.layout.join(values)[: len(self.data.y)]

    def guard(self, value: Array, bad: float, *thetas: Array) -> Array:
        """Replace the result if traced data would have failed the checks.

        Such a result has NaN for its derivatives in the call and in the `thetas`, and so has one
        that is nowhere finite.
        """
        family = self.plan.model.family
        is_valid = arrays.is_valid(self.data, family, self.clusters, transformed=self.transformed)
        value = jnp.where(is_valid, value, bad)
        return undefined_if(~jnp.isfinite(value).any(), value, (self, thetas))


def _with_bandwidths(options: Options, x: Covariates) -> Options:
    found, smooth, surfaces = curves.curves_of(x), x.smooth.shape[1], x.surfaces.shape[1]
    owners = [curve.column for curve in found] + list(range(smooth, smooth + surfaces))
    own = [curve.bandwidth for curve in found] + [0.0] * surfaces
    return options.for_tables(owners, smooth + surfaces, own)


def _converted(part: Array, dtype: DTypeLike) -> Array:
    """An empty part stays on the host, since each operation on a GPU takes 0.3 ms."""
    return jnp.asarray(part, dtype) if part.size else as_array(np.zeros(part.shape, dtype))


def _with_codes(x: Covariates, given: Covariates) -> Covariates:
    categorical, absorbed = (_converted(v, jnp.int32) for v in (given.categorical, given.absorbed))
    return dataclasses.replace(x, categorical=categorical, absorbed=absorbed)


def _harmless(absent: Array, values: Array) -> Array:
    """Absent rows can hold anything, and zero times their derivatives must still be zero."""
    if values.dtype.kind != "f":
        return values
    wild = ~(abs(values) < jnp.finfo(values.dtype).max ** 0.4)
    return jnp.where(absent.reshape(-1, *(1,) * (values.ndim - 1)) & wild, 0, values)


def _roundings(data: GivenArrays, dtype: DTypeLike) -> Array | None:
    """Heaps are found on the host, so there are none if the response is not at hand."""
    known = at_hand((data.y, data.limits or {}))
    if known is None:
        return None
    y, limits = jax.tree.map(np.asarray, known)
    is_exact = np.equal(*censoring.ends_of(y, limits, np))
    weights = at_hand(data.weights)
    if weights is not None:
        is_exact &= np.asarray(weights) > 0
    halves = heaps.roundings(y.astype(float), is_exact, Hosts())
    return None if halves is None else jnp.asarray(halves, dtype)


def call_of(
    X: Any,
    y: Any,
    weights: Any,
    given: dict[str, Any],
    *,
    clusters: Any = None,
    transformed: bool = True,
) -> Call:
    threads.check_not_forked()
    options = Options.parse(given, also=("weights",))
    if options.zeros is not None:
        raise InputError(
            "zeros= is an option of jt.fit, of jt.estimate_model and of a statistic. The θ̂ of a "
            "two-part model is that of the positive rows, so pass weights=(y > 0) here."
        )
    data = arrays.rows_of(X, y, weights, options, transformed=transformed)
    absorbed, options = fixed_effects.arrangement(data.x, options, for_theta=transformed)
    x = fixed_effects.regrouped(data.x, absorbed)
    rows = len(data.y)
    if clusters is None and transformed and not fixed_effects.is_panel(x):
        clusters = fixed_effects.default_clusters(data.x)
    data = data._replace(x=x)
    floats = [a.dtype for a in (data.y, x.smooth, x.linear, x.surfaces) if a.dtype.kind == "f"]
    wanted = options.dtype or np.result_type(np.float32, *(floats or [float]))
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    terms, options = curves.terms_of(x), _with_bandwidths(options, x)
    ranges = arrays.ranges_of(data) if options.has_bandwidth or terms.bandwidths else None
    shape = plan.shape_of(options, terms, rows, rows, ranges)
    xp = jnp if is_traced(options.smoother) else np
    scale, blocks = data.scale, None
    if scale is not None:
        blocks = blocks_of(plan.scale_shape(curves.terms_of(scale), shape), None, dtype)
    paired = pairing = None
    if data.paired is not None:
        paired, tried = pairs.as_curves(data.paired), pairs.candidates_among(data.paired)
        tried.check()
        data = data._replace(paired=paired)
        pairing = pairing_of(tried, None, tried.columns(rows), dtype)
    sizes = (shape, None, rows, rows, dtype, blocks, xp)
    planned, needs = plan.plan_of(options, *sizes, portable=is_in_a_program(data), pairing=pairing)
    if weights is not None:
        planned.model.check_weighting()

    labels = (
        [] if clusters is None else list(map(jnp.asarray, arrays.cluster_codes(clusters, data)))
    )
    roundings = _roundings(data, dtype) if transformed and options.rule.fits_law else None
    data = jax.tree.map(lambda part: _converted(part, dtype), data)
    data = data._replace(x=_with_codes(data.x, x))
    if data.scale is not None and scale is not None:
        data = data._replace(scale=_with_codes(data.scale, scale))
    if data.paired is not None and paired is not None:
        data = data._replace(paired=_with_codes(data.paired, paired))
    layout, mesh = planned.layout, callers_mesh(data)
    return Call(
        planned._replace(layout=dataclasses.replace(layout, mesh=_following(layout.mesh, mesh))),
        data,
        labels,
        roundings,
        options.search(dtype, jnp),
        absorbed=absorbed,
        work=plan.work_of(options, shape, rows, planned.model),
        transformed=transformed,
        needs=needs,
        mesh=mesh,
        resample_mesh=None if options.row_mesh else _following(auto_mesh(options.mesh), mesh),
    )


def _following(
    given: Mesh | AbstractMesh | None, callers: AbstractMesh | None
) -> Mesh | AbstractMesh | None:
    """A program has one mesh, so work is divided over the caller's own, if there is one."""
    if callers is None or given is None:
        return given
    if callers.size != given.size:
        raise InputError(
            f"mesh has {count(given.size, 'device')}, but the mesh of jax.set_mesh or of the "
            f"data has {callers.size}. Pass that one, or use jt.fit, which takes any."
        )
    return with_auto_axes(callers)


@interrupts.never_lost()
def run(function: Callable[..., T], call: Call, *args: object, repeats: int = 1) -> T:
    """Run as one program, which does about `repeats` fits' work."""
    threads.note_started()
    if call.mesh is not None:
        return on_callers_mesh(function, call.mesh, call, *args)
    # Compiler options belong to the outermost program, so only a direct call may choose them.
    if is_in_a_program((call, args)):
        return jax.jit(function)(call, *args)
    mode = "quick" if repeats * call.work < QUICK_WORK else "fast"
    target = programs.Target(mode, default_device(), placed=True)
    # A failed allocation shows only when its result is waited for.
    with explaining_memory():
        return jax.block_until_ready(programs.call(Stage(function), (call, *args), {}, target))


@functools.partial(jax.jit, static_argnums=(0, 1))
def on_callers_mesh(function: Callable[..., T], mesh: AbstractMesh, *args: object) -> T:
    return on_auto_axes(mesh, function, *args)
