"""The options that `fit` and the pure functions share, checked and turned into the core's terms."""

import dataclasses
import math
from collections.abc import Sized
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxtrans._core.criteria import CRITERIA, CriterionOptions, Rule, rule_of
from jaxtrans._core.criteria.rule import Assumes, Reads
from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.search.minimise import Search
from jaxtrans._core.smoothers import SMOOTHERS, smoothing_of
from jaxtrans._core.smoothers.delegated import Delegation, Smoother
from jaxtrans._core.smoothers.smoothing import SmootherOptions, Smoothing
from jaxtrans._core.smoothers.structures import Form, form_of
from jaxtrans._core.transforms import Family
from jaxtrans._core.transforms.censoring import Censoring
from jaxtrans._core.transforms.exported import Transform, family_of, parse_bounds
from jaxtrans._errors import InputError, check_choice, suggestion
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.trees import is_traced
from jaxtrans._runtime.context import default_device, hardware_for
from jaxtrans._runtime.sizing.budget import default_budget

MOST_POINTS = MOST_RESAMPLES = 10**6


@dataclasses.dataclass(frozen=True)
class Options:
    """Every keyword option except those that hold one value per row."""

    transform: Any = "boxcox"
    criterion: Any = None
    smoother: Any = None
    structure: Any = "additive"
    scale: Any = None
    censoring: Any = None
    bandwidth: Any = None
    bounds: Any = None
    grid: Any = None
    optimizer: Any = None
    max_steps: int | None = None
    memory: int | None = None
    batching: str = "auto"
    mesh: Mesh | None = None
    shard: str = "rows"
    dtype: Any = None
    zeros: Any = None
    interactions: Any = None
    is_open: bool = dataclasses.field(default=False, kw_only=True)  # to another default criterion

    @classmethod
    def parse(cls, given: dict[str, Any], also: tuple[str, ...] = ()) -> "Options":
        """Check the keywords and replace every name by the object that it stands for."""
        known = [field.name for field in dataclasses.fields(cls) if not field.kw_only]
        for name in given.keys() - known:
            hint = suggestion(name, [*known, *also])
            if name in (field.name for field in dataclasses.fields(Censoring)):
                hint = f" Write censoring=jt.Censoring({name}=...)."
            raise InputError(
                f"Unknown option {name!r}.{hint} The options are: {', '.join([*known, *also])}."
            )
        raw = cls(**given)
        transform = raw.transform
        if not isinstance(transform, Transform):
            _refuse_bare_function("transform", transform, "jt.Transform(function, bounds)")
            transform = Transform.named(transform)
        family = family_of(transform)
        criterion = raw.criterion
        if criterion is None:
            criterion = "ml" if raw.censoring is not None or family.is_nonparametric else "pl"
        if not isinstance(criterion, CriterionOptions):
            _refuse_bare_function("criterion", criterion, "jt.Criterion(function)")
            check_choice("criterion", criterion, CRITERIA)
            criterion = CRITERIA[criterion].settings()
        form_of(raw.structure)
        raw._check_resources()
        parsed = dataclasses.replace(
            raw,
            transform=transform,
            criterion=criterion,
            smoother=raw._smoother(),
            bandwidth=None,
            bounds=raw.bounds if family.is_nonparametric else _bounds(raw.bounds, family),
            grid=raw.grid if family.is_nonparametric else _grid(raw.grid, family),
            scale=_terms("scale", raw.scale),
            zeros=_terms("zeros", raw.zeros),
            interactions=_terms("interactions", raw.interactions),
            is_open=raw.criterion is None,
        )
        parsed.check_remedies()
        return parsed

    def check_remedies(self) -> None:
        """Refuse what a scale, interactions, ML, censoring or a spline cannot go with."""
        rule, is_spline = self.rule, self.family.is_nonparametric
        if is_spline and any(
            given is not None for given in (self.grid, self.bounds, self.optimizer)
        ):
            raise InputError(
                "A spline is fitted as a whole curve, by Newton's method, so grid=, bounds= and "
                "optimizer= do not apply to it. Leave them out."
            )
        if self.censoring is not None and not isinstance(self.censoring, Censoring):
            raise InputError(
                "censoring must be a jt.Censoring, such as "
                'jt.Censoring(top=1000) or jt.Censoring(event="died").'
            )
        if self.censoring is not None and not rule.fits_law:
            raise InputError(
                f'The criterion "{rule.name}" needs every row\'s residual, and a censored row has '
                'none. Leave out criterion=, or use "ml".'
            )
        if is_spline and not rule.fits_law:
            raise InputError(
                f'The criterion "{rule.name}" has no place for the penalty that a spline needs. '
                'Leave out criterion=, or use "ml".'
            )
        if self.scale is not None and rule.assumes is Assumes.MEAN_ZERO:
            raise InputError(
                f'The criterion "{rule.name}" uses only the mean of the errors, which a scale does '
                'not change. Leave out scale=, or use "pl", "md" or "ml".'
            )
        if self.zeros is not None:
            self._check_zeros()
        if self.interactions is not None:
            self._check_interactions()
        if not self.is_joint:
            return
        name = "scale=" if self.scale is not None else "The joint likelihood"
        if not self.form.is_additive or not self.smoothing.backfits:
            raise InputError(
                f"{name} refits the terms of an additive model with changing weights, which only "
                "backfitting can do. Leave out structure= and smoother=."
            )
        if isinstance(self.smoother.bandwidth, str) and self.smoother.bandwidth == "joint":
            raise InputError(
                f'{name} has no leave-one-out residuals, which bandwidth="joint" needs. Use '
                'bandwidth="cv".'
            )

    def _check_interactions(self) -> None:
        if self.rule.assumes is Assumes.MEAN_ZERO:
            raise InputError(
                f'The criterion "{self.rule.name}" finds θ by making the mean additive, and with '
                'interactions= it need not be. Leave out interactions=, or use "pl", "md" or "ml".'
            )
        if not self.form.is_additive or not self.smoothing.backfits:
            raise InputError(
                "interactions= adds shrunk terms to an additive model, and solves for all the "
                "terms together, which only backfitting does. Leave out structure= and smoother=."
            )

    def _check_zeros(self) -> None:
        if self.censoring is not None and self.censoring.bottom is not None:
            raise InputError(
                "zeros= takes a zero for a true response, and a floor takes it for a hidden one "
                "below the floor. Leave out zeros= or bottom=."
            )
        if self.row_mesh is not None and self.row_mesh.is_multi_process:
            raise InputError(
                "zeros= needs all of the rows in one process, as some processes might hold no "
                "positive row. Use a mesh of this process's devices."
            )

    @property
    def is_joint(self) -> bool:
        """Whether m is fitted by a likelihood, and not by least squares."""
        return self.scale is not None or self.rule.fits_law

    def _smoother(self) -> SmootherOptions:
        smoother = "backfitting" if self.smoother is None else self.smoother
        if isinstance(smoother, Smoother):
            if self.bandwidth is not None:
                raise InputError(
                    "bandwidth= has no meaning for your own jt.Smoother. Let its function close "
                    "over the bandwidth."
                )
            return Delegation(function=smoother.function)
        if not isinstance(smoother, SmootherOptions):
            _refuse_bare_function("smoother", smoother, "jt.Smoother(function)")
            check_choice("smoother", smoother, SMOOTHERS)
            smoother = SMOOTHERS[smoother].settings()
        if self.bandwidth is None:
            return smoother
        if smoother.bandwidth is not None:
            raise InputError("The bandwidth is given twice. Keep the one inside the smoother.")
        return dataclasses.replace(smoother, bandwidth=self.bandwidth)

    def _check_resources(self) -> None:
        check_choice("shard", self.shard, ("rows", "resamples"))
        if self.dtype is not None:
            name = getattr(self.dtype, "__name__", str(self.dtype))
            check_choice("dtype", name, ("float64", "float32"))
        check_choice("batching", self.batching, ("auto", "cpu", "gpu"))
        memory = 2**20 if self.memory is None else self.memory
        if not isinstance(memory, int | float | np.number) or not 2**20 <= memory < 2**60:
            raise InputError(f"memory is a number of bytes, from 2**20 up; got {self.memory!r}.")
        if self.max_steps is not None:
            whole_number("max_steps", self.max_steps, 1, 2**31 - 1)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.05).")
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise InputError("mesh must be a jax.sharding.Mesh, such as jax.make_mesh returns.")
        if self.mesh is not None and not self.mesh.local_devices:
            raise InputError(
                f"mesh has no device of this process ({jax.process_index()}). Make the call only "
                "on the processes whose devices are in the mesh."
            )

    @property
    def instruments(self) -> Any:
        return getattr(self.criterion, "instruments", None)

    @property
    def family(self) -> Family:
        return family_of(self.transform)

    @property
    def rule(self) -> Rule:
        return rule_of(self.criterion)

    @property
    def smoothing(self) -> type[Smoothing]:
        return smoothing_of(self.smoother)

    @property
    def form(self) -> Form:
        return form_of(self.structure)

    @property
    def has_bandwidth(self) -> bool:
        """Whether the bandwidths are given as numbers."""
        return not (self.smoother.bandwidth is None or isinstance(self.smoother.bandwidth, str))

    def with_bandwidth(self, bandwidth: tuple[object, ...] | None) -> "Options":
        smoother = dataclasses.replace(self.smoother, bandwidth=bandwidth)
        return dataclasses.replace(self, smoother=smoother)

    def for_tables(self, owners: list[int], written: int, own: list[Any]) -> "Options":
        """With any given bandwidths laid out as the core's smooth terms are.

        Each of those comes from one of the `written` terms, its owner, and may have a bandwidth of
        its `own`.
        """
        if not self.has_bandwidth:
            return self.with_bandwidth(tuple(own)) if own and all(own) else self
        given = self.smoother.bandwidth
        if owners == list(range(written)) and not any(own):
            return self
        given = given if isinstance(given, list | tuple) or np.ndim(given) else [given]
        check_bandwidth_count(len(given), written)
        both = zip(owners, own, strict=True)
        return self.with_bandwidth(tuple(h or given[j % len(given)] for j, h in both) or None)

    def search(self, dtype: DTypeLike, xp: ModuleType = np) -> Search:
        bounds = None if self.bounds is None else tuple(xp.asarray(b, dtype) for b in self.bounds)
        grid = None if self.grid is None else xp.asarray(self.grid, dtype)
        steps = self.max_steps or (200 if self.optimizer is None else 2000)
        return Search(bounds, grid, self.optimizer, steps)

    @property
    def row_mesh(self) -> Mesh | None:
        return auto_mesh(self.mesh) if self.shard == "rows" else None

    @property
    def device(self) -> jax.Device:
        """Where the work is done that is not divided over a mesh."""
        return default_device() if self.mesh is None else self.mesh.local_devices[0]

    def is_pairwise(self, shape: Shape) -> bool:
        """Whether some pass compares every pair of rows."""
        return self.rule.reads is Reads.PAIRS or self.smoothing.is_pairwise(shape)

    @property
    def hardware(self) -> Hardware:
        """The kind of device that the work is arranged for."""
        return hardware_for(self.batching, self.device)

    @property
    def budget(self) -> int:
        """`memory`, or its default."""
        if self.memory is not None:
            return int(self.memory)
        # Processes must agree on their programs, whatever each one has free.
        if self.mesh is not None and self.mesh.is_multi_process:
            return self.hardware.memory
        devices = [self.device] if self.mesh is None else self.mesh.local_devices
        return min(default_budget(self.hardware, device) for device in devices)


def check_bandwidth_count(given: int, terms: int) -> None:
    if given not in (1, terms):
        raise InputError(
            f"bandwidth has {given} values but the model has {terms} smooth terms. Give one "
            "number, or one per smooth term."
        )


def _refuse_bare_function(option: str, value: object, wrapped: str) -> None:
    if callable(value) and not isinstance(value, type):
        raise InputError(f"{option} is a bare function. Pass {option}={wrapped}.")


def _terms(option: str, given: Any) -> Any:
    """None if the option is off, True for the terms of m, or its own terms."""
    if isinstance(given, bool | np.bool_):
        return bool(given) or None
    if isinstance(given, int | float | np.number):
        raise InputError(
            f'{option} must be True or terms such as "s(age) + region"; got {given!r}.'
        )
    return given


def auto_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices along one axis, whatever the axis names and types of the user's mesh."""
    if mesh is None:
        return None
    devices = np.array(sorted(mesh.devices.flat, key=lambda device: device.process_index))
    return Mesh(devices, ("shards",))


def whole_number(option: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{option} must be a whole number, at least {least}; got {value!r}.")
    if value > most:
        raise InputError(f"{option} is {value:,}, and the limit is {most:,}. Lower it.")
    return int(value)


def checked_key(option: str, key: Any) -> jax.Array:
    """One JAX key, of either style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if shape != (() if typed else (2,)) or not (typed or dtype == np.uint32):
        raise InputError(
            f"{option} must be one JAX key, such as jax.random.key(0). For several, use jax.vmap."
        )
    return key


def _bounds(bounds: Any, family: Family) -> Any:
    if bounds is None or is_traced(bounds):
        return bounds
    low, high = parse_bounds(bounds)
    if len(low) != family.n_parameters:
        raise InputError(
            f"{family.name} has {family.n_parameters} parameters but bounds covers {len(low)}. "
            "Write ((low₁, low₂, …), (high₁, high₂, …))."
        )
    _check_least("bounds", low[0], family)
    return low, high


def _check_least(option: str, least: float, family: Family) -> None:
    if least < family.least:
        raise InputError(
            f"{family.name} needs θ ≥ {family.least:g}, but {option} reaches {least:g}. Raise it."
        )


def _grid(grid: Any, family: Family) -> Any:
    if grid is None:
        return None
    grid = theta_rows("grid", grid, family)
    if not is_traced(grid):
        _check_least("grid", grid[:, 0].min(), family)
    return grid


def theta_rows(name: str, thetas: Any, family: Family) -> Any:
    """A list of θ values as an array of shape (points, parameters)."""
    k = family.n_parameters
    points = len(thetas) if isinstance(thetas, Sized) and getattr(thetas, "ndim", 1) > 0 else 0
    if points > MOST_POINTS:
        raise InputError(
            f"{name} has {points:,} points, and the limit is {MOST_POINTS:,}. Use fewer; without "
            "grid=, θ̂ is found to full precision."
        )
    values: Any
    if is_traced(thetas):
        values, finite = jax.numpy.asarray(thetas), True
    else:
        try:
            values = np.asarray(thetas, float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        finite = bool(np.isfinite(values).all())
    if k == 1 and values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] != k or not len(values) or not finite:
        each = "finite numbers" if k == 1 else f"rows of {k} finite numbers"
        raise InputError(f"{name} must be a non-empty list of {each} for {family.name}.")
    return values
