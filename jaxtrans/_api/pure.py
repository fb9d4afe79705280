"""The pure functions: arrays in, arrays out, under the caller's jit, vmap and grad.

Values that are at hand are checked. Under a trace they are not, and bad data gives a loss of +∞
and an estimate of NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh

from jaxtrans._core import preparation, solver
from jaxtrans._core.blocks import Shape
from jaxtrans._core.design import Covariates, Stacks
from jaxtrans._core.preparation import Data, Plan
from jaxtrans._core.problem import Problem
from jaxtrans._core.profile import profile as profile_of
from jaxtrans._core.score import Score, score_pieces
from jaxtrans._core.search import Search
from jaxtrans._core.stages import Stage
from jaxtrans._core.tracing import core_settings
from jaxtrans._core.trees import is_traced, record, static
from jaxtrans._data import validation
from jaxtrans._errors import InputError, count
from jaxtrans._runtime import plan, programs
from jaxtrans._runtime.context import callers_mesh, default_device, on_auto_axes, with_auto_axes
from jaxtrans._runtime.options import Options, theta_rows

T = TypeVar("T")


@core_settings()
def loss(theta: Any, X: Any, y: Any, *, weights: Any = None, **options: Any) -> Array:
    """The criterion at θ, to be minimised. For PL it is minus the mean log-likelihood.

    Args:
        theta: a number, or a vector for a family with several parameters.
        X: (n, d) with one smooth term per column, a `Covariates`, or None for no covariates.
        y: (n,) responses.
        weights: (n,) sampling weights.
        **options: as for `fit`.
    """
    call = _call(X, y, weights, options)
    return _run(_loss, call, _one_theta(theta, call))


@core_settings()
def profile(thetas: Any, X: Any, y: Any, *, weights: Any = None, **options: Any) -> Array:
    """`loss` at each of `thetas`, with the θ-free work done once."""
    call = _call(X, y, weights, options)
    rows = theta_rows("thetas", thetas, call.plan.model.family)
    return _run(_profile, call, jnp.asarray(rows, call.data.y.dtype))


@core_settings()
def estimate(X: Any, y: Any, *, weights: Any = None, **options: Any) -> Array:
    """θ̂. For a smooth criterion it is differentiable in y, the weights and the bandwidths."""
    theta = _run(_estimate, _call(X, y, weights, options))
    if not is_traced(theta) and np.isnan(theta).any():
        raise InputError(
            "No θ in the search gives a finite criterion: the transformation overflows, is "
            "undefined or is not increasing on y. Check the function, or narrow the bounds."
        )
    return theta


@core_settings()
def score(theta: Any, X: Any, y: Any, *, weights: Any = None, **options: Any) -> Score:
    """PL's score, equation (11), and its pieces for each row, on the scale of Λ_θ."""
    call = _call(X, y, weights, options)
    if not call.plan.model.rule.estimates_density:
        raise InputError("score is defined for PL. For another criterion, use jax.grad(jt.loss).")
    return _run(_score, call, _one_theta(theta, call))


@core_settings()
def smooth(X: Any, z: Any, smoother: Any = None, weights: Any = None, **options: Any) -> Array:
    """The fitted values of the additive regression of z on X; rows of weight 0 are predicted."""
    for name in options.keys() - {"bandwidth", "memory", "batching", "mesh"}:
        raise InputError(f"smooth has no option {name!r}; it takes bandwidth, memory and mesh.")
    return _run(_smooth, _call(X, z, weights, {**options, "smoother": smoother}, transformed=False))


class _Rows(NamedTuple):
    """The data as the user gave them."""

    x: Covariates
    y: Array
    weights: Array | None
    instruments: Array | None


@record
class _Call:
    """One call's arguments, with the rows not yet split."""

    plan: Plan
    data: _Rows
    search: Search
    small: bool = static()  # if so, compiling takes far longer than running
    mesh: AbstractMesh | None = static()  # the caller's

    @property
    def weights(self) -> Array:
        return jnp.ones_like(self.data.y) if self.data.weights is None else self.data.weights

    def split(self) -> Data:
        x, y, _, instruments = self.data
        # Codes index tables unchecked, and those of absent rows can be anything.
        codes = jnp.clip(x.categorical, 0, jnp.array(x.levels, jnp.int32) - 1).astype(y.dtype)
        strips = jnp.concatenate([x.smooth, x.surfaces.reshape(len(y), -1), codes], 1)
        return jax.tree.map(
            self.plan.layout.split, Data(Stacks(strips, x.linear), y, self.weights, instruments)
        )

    def problem(self) -> Problem:
        return preparation.prepare(self.plan, self.split(), self.search).problem

    def rows(self, values: Array) -> Array:
        return self.plan.layout.join(values)[: len(self.data.y)]

    def guard(self, value: Array, bad: float) -> Array:
        """Replace the result if traced data would have failed the checks."""
        x, weights = self.data.x, self.weights
        codes = (x.categorical >= 0) & (x.categorical < jnp.array(x.levels, jnp.int32))
        flags = [codes, *(jnp.isfinite(part) for part in (x.smooth, x.linear, x.surfaces))]
        fine = functools.reduce(
            jnp.logical_and, [flag.all(tuple(range(1, flag.ndim))) for flag in flags]
        )
        return jnp.where(((weights == 0) | (fine & (weights > 0))).all(), value, bad)


def _run(function: Callable[..., T], call: _Call, *args: Array) -> T:
    if call.mesh is not None:
        return _on_callers_mesh(function, call, *args)
    # Compiler options belong to the outermost program, so only a direct call may choose them.
    if is_traced((call, args, jnp.zeros(()) + 0)):
        return jax.jit(function)(call, *args)
    target = programs.Target("quick" if call.small else "fast", default_device(), placed=True)
    return programs.call(Stage(function), (call, *args), {}, target)  # type: ignore[return-value]


@functools.partial(jax.jit, static_argnums=0)
def _on_callers_mesh(function: Callable[..., T], call: _Call, *args: Array) -> T:
    assert call.mesh is not None
    return on_auto_axes(call.mesh, function, call, *args)


def _following(planned: Plan, mesh: AbstractMesh | None) -> Plan:
    """A program has one mesh, so the rows are divided over the caller's own, if there is one."""
    layout = planned.layout
    if mesh is None or layout.mesh is None:
        return planned
    if mesh.size != layout.mesh.size:
        raise InputError(
            f"mesh has {count(layout.mesh.size, 'device')}, but the mesh of jax.set_mesh or of the "
            f"data has {mesh.size}. Pass that one, or use jt.fit, which takes any."
        )
    return planned._replace(layout=dataclasses.replace(layout, mesh=with_auto_axes(mesh)))


def _loss(call: _Call, theta: Array) -> Array:
    return call.guard(call.problem().loss(theta), jnp.inf)


def _profile(call: _Call, thetas: Array) -> Array:
    return call.guard(profile_of(call.problem(), thetas), jnp.inf)


def _estimate(call: _Call) -> Array:
    problem = call.problem()
    return call.guard(problem.model.family.member(solver.estimate(problem, call.search)), jnp.nan)


def _score(call: _Call, theta: Array) -> Score:
    total, *rows = score_pieces(call.problem(), theta)
    return Score(call.guard(total, jnp.nan), *map(call.rows, rows))


def _smooth(call: _Call) -> Array:
    return call.guard(call.rows(preparation.smooth(call.plan, call.split())), jnp.nan)


def _one_theta(theta: Any, call: _Call) -> Array:
    family = call.plan.model.family
    theta = jnp.asarray(theta, call.data.y.dtype)
    if theta.size != family.n_parameters:
        raise InputError(
            f"{family.name} has {count(family.n_parameters, 'parameter')} but theta has "
            f"{theta.size} values. For the loss at several θ, use jt.profile."
        )
    return theta.reshape(-1)


def _array(name: str, values: Any) -> Any:
    """A JAX array as it is, and anything else as a numeric NumPy array."""
    if is_traced(values) or isinstance(values, Array):
        return jnp.asarray(values)
    array = np.asarray(values)
    try:
        return array if array.dtype.kind in "fiub" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric here. For text columns, use jt.fit.") from error


def _covariates(X: Any, rows: int) -> Covariates:
    x = X if isinstance(X, Covariates) else Covariates(smooth=X)
    parts = {}
    for kind in ("smooth", "linear", "categorical", "surfaces"):
        tail = (2,) if kind == "surfaces" else ()
        given = getattr(x, kind)
        part = np.zeros((rows, 0, *tail), np.int8) if given is None else _array("X", given)
        part = part[:, None] if part.ndim == 1 + len(tail) else part
        if part.ndim < 2 or part.shape[2:] != tail:
            wanted = "(n, terms, 2)" if tail else "(n, columns)"
            raise InputError(f"X's {kind} part has shape {part.shape}; it must be {wanted}.")
        validation.check_length("X", len(part), rows)
        parts[kind] = part
    if len(x.levels) != parts["categorical"].shape[1]:
        raise InputError("Covariates needs one entry of levels for each categorical column.")
    return Covariates(**parts, levels=tuple(int(level) for level in x.levels))


def _check_values(data: _Rows, options: Options, name: str, transformed: bool) -> None:
    if is_traced(data.weights):
        return
    used: Any = slice(None)
    if data.weights is not None:
        validation.check_weights("weights", np.asarray(data.weights))
        used = np.asarray(data.weights) != 0
    x = data.x
    named = [("X", x.smooth), ("X", x.linear), ("X", x.surfaces), (name, data.y)]
    for label, values in [*named, ("weights", data.weights), ("instruments", data.instruments)]:
        if values is not None and not is_traced(values):
            values = np.asarray(values)[used]
            if not np.isfinite(values).all():
                validation.check_finite(label, values)
                raise InputError(
                    f"{label} has missing values. Give those rows weight 0, or use jt.fit, which "
                    "drops them."
                )
    if not is_traced(x.categorical):
        codes = np.asarray(x.categorical)[used]
        if ((codes < 0) | (codes >= np.array(x.levels)) | (codes % 1 != 0)).any():
            raise InputError("Categorical codes must be whole numbers from 0 to levels − 1.")
    if transformed and not is_traced(data.y):
        y = np.asarray(data.y)[used]
        validation.check_domain(name, y, options.family)
        validation.check_varies(name, y.min(), y.max())


def _ranges(data: _Rows) -> np.ndarray | None:
    if is_traced(data.x.smooth) or is_traced(data.weights):
        return None
    x = np.asarray(data.x.smooth, float)
    return np.ptp(x if data.weights is None else x[np.asarray(data.weights) > 0], axis=0)


def _call(X: Any, y: Any, weights: Any, given: dict[str, Any], transformed: bool = True) -> _Call:
    options = Options.parse(given, also=("weights",))
    name = "y" if transformed else "z"
    y = _array(name, y)
    if y.ndim != 1 or len(y) < 3:
        raise InputError(f"{name} must be a vector of at least 3 rows; its shape is {y.shape}.")
    rows, x = len(y), _covariates(X, len(y))
    if weights is not None:
        weights = _array("weights", weights).reshape(-1)
        validation.check_length("weights", len(weights), rows, name)
    instruments = options.instruments
    if instruments is not None:
        instruments = _array("instruments", instruments)
        validation.check_length("instruments", len(instruments), rows, name)
        instruments = instruments.reshape(rows, -1)
    data = _Rows(x, y, weights, instruments)
    _check_values(data, options, name, transformed)

    floats = [a.dtype for a in (y, x.smooth, x.linear, x.surfaces) if a.dtype.kind == "f"]
    wanted = options.dtype or np.result_type(np.float32, *(floats or [float]))
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    terms = Shape(x.smooth.shape[1], x.surfaces.shape[1], x.levels, x.linear.shape[1], 0, 0)
    shape = plan.shape_of(
        options, terms, rows, rows, _ranges(data) if options.has_bandwidth else None
    )
    xp = jnp if is_traced(options.smoother) else np
    planned = plan.plan_of(options, shape, None, rows, rows, dtype, xp)
    data = jax.tree.map(lambda part: jnp.asarray(part, dtype), data)
    codes = jnp.asarray(x.categorical, jnp.int32)
    data = data._replace(x=dataclasses.replace(data.x, categorical=codes))
    small = plan.work_of(options, shape, rows) < plan.QUICK_ROWS // 10
    mesh = callers_mesh(data)
    return _Call(_following(planned, mesh), data, options.search(dtype, jnp), small, mesh)
