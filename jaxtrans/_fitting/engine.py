"""A sample on the devices, and the core's stages run on it."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from jaxtrans._core.absorption.projection import MOST_STEPS
from jaxtrans._core.criteria import Rule
from jaxtrans._core.criteria.rule import Reads
from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Stacks, automatic_grid
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._core.estimation import preparation
from jaxtrans._core.estimation.ace import ace
from jaxtrans._core.estimation.preparation import Data, Unstacked
from jaxtrans._core.estimation.problem import Problem, Specification
from jaxtrans._core.interactions.widening import Crossing
from jaxtrans._core.results.outcome import Absorption, Errors, Interaction, Outcome, Scale
from jaxtrans._core.search.minimise import Solution
from jaxtrans._core.transforms.response import Observed
from jaxtrans._data import heaps
from jaxtrans._data.columns import Columns, Kind, split
from jaxtrans._data.panels.ways import Way
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, listed
from jaxtrans._fitting.interactions.tried import candidates_of
from jaxtrans._jax.hardware import CACHED_ROWS
from jaxtrans._jax.trees import is_traced
from jaxtrans._prediction.grids import Grids
from jaxtrans._runtime import progress
from jaxtrans._runtime.context import host_settings
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.programs import Target
from jaxtrans._runtime.row_passes import rowwise
from jaxtrans._runtime.runner import HostRunner, as_array, to_host
from jaxtrans._runtime.sizing import plan, size_classes
from jaxtrans._runtime.sizing.numbering import Constraint, blocks_of, constrained
from jaxtrans._runtime.sizing.pairing import pairing_of

T = TypeVar("T")
Found = TypeVar("Found", Outcome, Scale, Errors, Absorption)
# Room for other formulas; little spare room, for repeated work; or none, for reverse mode.
Sizing = Literal["shared", "tight", "exact"]
Task = Callable[..., tuple[Array, Array]]
Sensitivity = tuple[np.ndarray, np.ndarray]


class Conditioning(NamedTuple):
    """What keeps the system of a model with overlapping terms regular."""

    regressors: list[np.ndarray] | None = None  # in place of the linear columns, with their span
    constraints: tuple[Constraint, ...] = ()
    flattening: int | None = None  # a category that would flatten a curve, as in `Plan`


def _check_model(model: Specification) -> None:
    if is_traced(model):
        raise InputError(
            "fit cannot run under jit, vmap or grad, and one of its options holds a traced value. "
            "Use jt.estimate, jt.standard_error or jt.loss there."
        )
    if not model.smoothing.is_linear:
        raise InputError(
            "A jt.Smoother gives only fitted values, and a fit needs terms to report and to "
            "predict from. Use it with jt.estimate, jt.standard_error and jt.bootstrap."
        )
    model.check_weighting()
    model.rule.check_jackknife()


def check_solved(terms: Terms, values: ArrayLike) -> None:
    """Refuse what the solver for the absorbed effects has given up on."""
    if not np.isfinite(values).all():
        raise InputError(
            f"The solver for the effects of {listed([v.short_label for v in terms.absorbed])} did "
            f"not converge in {MOST_STEPS:,} steps. Their levels are linked by very few rows, or "
            "the weights are very uneven. Fit the largest well-linked group of levels, or trim the "
            "weights. Leaving out a factor biases the fit if its effects go with the covariates."
        )


def _centred_single(column: np.ndarray, shift: float) -> np.ndarray:
    return rowwise(lambda values: values - shift, column, dtype=np.float32)


def _fetched(found: Found, **ways: Callable[..., object]) -> Found:
    """A record of the core on the host. Some of its fields have their own way there."""
    values = zip(found._fields, found, strict=True)
    return type(found)._make(v if v is None else ways.get(name, to_host)(v) for name, v in values)


class Engine:
    """Pads a sample to its size classes, places it, and runs stages on it for NumPy results."""

    def __init__(
        self,
        sample: Sample,
        options: Options,
        sizing: Sizing = "shared",
        conditioning: Conditioning | None = None,
    ) -> None:
        self.sample, self.options = sample, options
        self.conditioning = conditioning or Conditioning()
        self.hosts = hosts = Hosts(options.row_mesh)
        self.dtype = np.dtype(options.dtype or np.float64)
        with host_settings():
            self._size(sizing if plan.can_share_programs(options) else "exact")
        _check_model(self.plan.model)
        self._resized: dict[Sizing, Engine] = {}
        self.search = options.search(self.dtype)
        self.directions = list(np.eye(options.family.n_parameters, dtype=self.dtype))
        regressors = self.conditioning.regressors
        self._regressors = sample.x if regressors is None else sample.x._replace(linear=regressors)
        self._shifts = self._shifts_of(self._regressors)

        self.work = plan.work_of(options, self.shape, self.layout.capacity, self.plan.model)
        quick = self.work < plan.QUICK_ROWS
        sharded = hosts.mesh is not None
        self.runner = HostRunner(
            Target("quick" if quick else "fast", options.device, sharded),
            # Accelerators and meshes get one program a task, so the host seldom waits for them.
            whole=sharded or not options.hardware.calls_stages,
        )

    def _size(self, sizing: Sizing) -> None:
        sample, options, hosts = self.sample, self.options, self.hosts
        devices = 1 if hosts.mesh is None else hosts.mesh.size
        # Hosts must agree on the classes, whatever each has fitted before.
        borrow = sizing != "tight" and options.mesh is None
        rows = max(hosts.gather(-(-len(sample.y) // hosts.local_devices)))
        is_dear = options.is_joint or options.interactions is not None
        fine = sizing == "exact" or (is_dear and rows > size_classes.FEW_JOINT_ROWS)
        rows = devices * size_classes.rows_class(rows, borrow=borrow, fine=fine)
        tables_for = rows if sizing == "exact" else sample.n
        shape = plan.shape_of(options, sample.x.terms, sample.n, tables_for, self.ranges())
        self.shape = shape
        self.size_class: size_classes.SizeClass | None = None
        self.padded_rows = padded_rows = options.hardware.padded_rows(options.budget)
        if options.is_joint and sizing != "exact":
            self.size_class = size_classes.joint_class(shape, rows, padded_rows)
        elif shape.absorbed and sizing != "exact":
            self.size_class = size_classes.absorbed_class(shape, rows, padded_rows)
        elif sizing == "shared":
            self.size_class = size_classes.class_for(shape, rows, padded_rows, borrow=borrow)
        elif sizing == "tight":
            self.size_class = size_classes.tight_class(shape, rows)
        scale = None
        if sample.scale is not None:
            self.scale_shape = plan.scale_shape(sample.scale.terms, shape)
            spare = plan.scale_class(self.scale_shape, rows, padded_rows)
            self._scale_class = self.size_class and spare
            scale = blocks_of(self.scale_shape, self._scale_class, self.dtype)
        pairing = None
        if sample.x.paired is not None:
            tried = candidates_of(sample.terms)
            self._paired_class = self.size_class and tried.size_class(rows, padded_rows)
            pairing = pairing_of(tried, self._paired_class, tried.columns(sample.n), self.dtype)
        self.products = 0 if pairing is None else int(pairing.columns)
        self.plan, self.needs = plan.plan_of(
            options, shape, self.size_class, sample.n, rows, self.dtype, scale, pairing=pairing
        )
        if self.conditioning.constraints:
            blocks = constrained(self.plan.blocks, shape, self.conditioning.constraints)
            self.plan = self.plan._replace(blocks=blocks)
        if self.conditioning.flattening is not None:
            is_level = np.zeros(len(self.plan.blocks.kind), bool)
            is_level[shape.block(shape.smooth + self.conditioning.flattening)] = True
            self.plan = self.plan._replace(flattening=as_array(is_level))
        self.layout = self.plan.layout
        self._chunks = (self.layout.chunks // devices * hosts.local_devices, self.layout.chunk_rows)

    def prepare(self, for_fit: bool = False) -> "Engine":
        """Do the θ-free work. With `for_fit`, compile the rest of a fit's programs meanwhile."""
        arguments = (self.plan, self._data(), self.search)
        if for_fit and not self.runner.target.placed:
            rehearse, theta = self.runner.rehearse, self.directions[0]
            problem = fresh = rehearse(preparation.prepare, *arguments).problem
            kind = type(problem)
            # The longest compilations go first, and on many rows the search has the longest.
            if problem.starts_warm or self.layout.is_large:
                known = rehearse(kind.solve, problem, self.search).known
                problem = rehearse(kind.at, problem, theta, known) if known else problem
            rehearse(kind.jackknife, problem, theta, theta)
            rehearse(kind.solve, fresh, self.search)
            rehearse(kind.outcome, problem, theta)
        self._prepared = self.run(preparation.prepare, *arguments)
        self.problem = self._prepared.problem
        if len(self.shape.absorbed) > 1:
            check_solved(
                self.sample.terms,
                to_host(self.run(type(self.problem).freedom, self.problem, self.directions[0])),
            )
        self.space, self.default_space = to_host((self.problem.space, self._prepared.default_space))
        return self

    def resized(self, sizing: Sizing) -> "Engine":
        """The same sample and device with less spare room, prepared."""
        if (
            self.size_class is None
            or self.options.is_joint
            or (self.shape.absorbed and sizing != "exact")
        ):
            return self
        return self._sized(sizing)

    def exact(self) -> "Engine":
        """The same with no spare room whatever the model, as derivatives in reverse mode need."""
        return self if self.size_class is None else self._sized("exact")

    def _sized(self, sizing: Sizing) -> "Engine":
        if sizing not in self._resized:
            with jax.default_device(self.runner.target.device):
                resized = Engine(self.sample, self.options, sizing, self.conditioning)
                self._resized[sizing] = resized.prepare()
        return self._resized[sizing]

    def run(self, task: Callable[..., T], *args: object, **static: Hashable) -> T:
        return self.runner.run(task, *args, **static)

    def ranges(self) -> np.ndarray | None:
        """The range of each curve, if any bandwidths are given in a covariate's units."""
        x = self.sample.x
        if not (self.options.has_bandwidth or x.terms.bandwidths) or not x.smooth:
            return None
        return np.diff(x.ranges(self.hosts, linear=False))[: len(x.smooth), 0]

    def ends(self, columns: list[np.ndarray]) -> np.ndarray:
        """The least and the greatest of each column over all hosts: (columns, 2)."""
        return np.reshape(list(map(self.hosts.ends, columns)), (-1, 2))

    # Rows to the devices and back

    def place(self, column: np.ndarray, dtype: DTypeLike | None = None) -> Array:
        return self._put(split([column], 1, *self._chunks, dtype or self.dtype)[:, 0])

    def _put(self, rows: np.ndarray) -> Array:
        with host_settings(), jax.default_device(self.runner.target.device):
            return self.hosts.place(rows)

    def rows(self, values: Array) -> np.ndarray:
        with host_settings():
            return self.hosts.local_rows(values, len(self.sample.y))

    def _shifts_of(self, x: Columns) -> list[list[float]]:
        """float32 keeps the digits of a covariate far from zero only if it is centred first."""
        if self.dtype != np.float32:
            return [[0.0] * len(kind) for kind in x.numeric]
        typical = None
        if len(self.sample.y):
            typical = [[float(np.median(c[:1001])) for c in kind] for kind in x.numeric]
            typical[0] = [
                0.0 if m.period else v for v, m in zip(typical[0], x.modifiers, strict=False)
            ]
        return next(share for share in self.hosts.gather(typical) if share is not None)

    def _stacks(self, x: Columns, spare: size_classes.SizeClass | None) -> Stacks:
        if self.dtype == np.float32:
            kinds = zip(x.numeric, self._shifts_of(x), strict=True)
            moved = [list(map(_centred_single, columns, shifts)) for columns, shifts in kinds]
            x = x._replace(smooth=moved[0], surfaces=moved[1], linear=moved[2])
        return Stacks(*map(self._stack, x.kinds(slice(None), spare)))

    def _stack(self, kind: Kind) -> Array:
        if self.options.hardware.calls_stages or not kind.width:
            return self._put(np.asarray(kind.stack(*self._chunks, self.dtype)))
        # The spare columns are sent to an accelerator as one.
        spare = None
        if len(kind.columns) < kind.width:
            spare = self.place(kind.spare(math.prod(self._chunks)))
        placed = {j: self.place(column) for j, column in kind.columns.items()}
        columns = cast(list[Array], [placed.get(j, spare) for j in range(kind.width)])
        return cast(Array, Unstacked(columns))

    def _bounds(self) -> list[np.ndarray]:
        """Those of any censoring, and of any heaps that a fitted law would take for spikes."""
        sample = self.sample
        if not self.options.rule.fits_law:
            return sample.bounds
        low, high = sample.bounds or (sample.y, sample.y)
        halves = heaps.roundings(sample.y, low == high, self.hosts)
        return sample.bounds if halves is None else [low - halves, high + halves]

    def _data(self) -> Data:
        sample, regressors, columns = self.sample, None, None
        if self.conditioning.regressors is not None:
            regressors = self._stacks(self._regressors, self.size_class).linear
        observed, given = sample.observed, sample.weights
        weights = np.broadcast_to(1.0, len(sample.y))
        if given is not None:
            weights = given / max(self.hosts.gather(given.max(initial=0)))
        placed = map(self._observed, observed._replace(weights=weights, bounds=self._bounds()))
        x = self._stacks(sample.x, self.size_class)
        if self.plan.model.rule.reads is Reads.COLUMNS:
            kinds = (*sample.x.numeric, sample.x.categorical)
            plain = np.array([column for kind in kinds for column in kind], self.dtype)
            columns = self._put(plain.reshape(-1, len(sample.y)).T)
        scale = None if sample.scale is None else self._stacks(sample.scale, self._scale_class)
        paired = sample.x.paired and self._stacks(sample.x.paired, self._paired_class)
        data = Data(x, Observed._make(placed), regressors, columns, scale, self.absorbed(), paired)
        return data if paired is None else data._replace(clusters=self._codes(sample.ways))

    def absorbed(self) -> Array | None:
        return self._codes(self.sample.x.absorbed)

    def _codes(self, ways: Sequence[Way]) -> Array | None:
        codes = [way.codes for way in ways]
        return self._put(split(codes, len(codes), *self._chunks, np.int32)) if codes else None

    def places_of_levels(self) -> np.ndarray:
        """Where the absorbed levels lie in the core's table of effects, which has spare places."""
        starts = np.cumsum([0, *self.plan.absorbed])
        return np.concatenate(
            [
                start + np.arange(size)
                for start, size in zip(starts, self.shape.absorbed, strict=False)
            ]
        )

    def _observed(self, values: np.ndarray | list[np.ndarray] | None) -> Array | None:
        if isinstance(values, np.ndarray):
            return self.place(values)
        return self._put(split(values, len(values), *self._chunks, self.dtype)) if values else None

    # Results

    def grids(self) -> Grids:
        return Grids.of(to_host(self.problem.design.placement), self.shape, self._shifts)

    def scale_grids(self) -> Grids:
        design, x = self.problem.designs[1], self.sample.scale
        assert x is not None
        return Grids.of(to_host(design.placement), self.scale_shape, self._shifts_of(x))

    def design_effects(self) -> np.ndarray:
        """For each product of the interactions, the factor by which clusters raise its noise."""
        effects = self.crossing().design_effects
        return np.ones(self.products) if effects is None else np.asarray(effects)

    def crossing(self) -> Crossing:
        """That of the interactions, with its nodes' origins in the covariates' own coordinates."""
        found, x = to_host(self._prepared.crossing), self.sample.x.paired
        assert found is not None and x is not None
        origin = found.axes.origin[: len(x.smooth)] + np.array(self._shifts_of(x)[0])
        return found._replace(axes=found.axes._replace(origin=origin))

    def coefficients(self, values: Array, shape: Shape | None = None) -> np.ndarray:
        """A vector or a matrix indexed by coefficients, without the spare ones."""
        return np.asarray(to_host(values))[(slice((shape or self.shape).size),) * values.ndim]

    def theta(self, theta: ArrayLike) -> np.ndarray:
        return np.asarray(theta, self.dtype).reshape(-1)

    def loss(self, theta: ArrayLike) -> float:
        return float(to_host(self.run(type(self.problem).loss, self.problem, self.theta(theta))))

    def solve(self, problem: Problem | None = None) -> Solution:
        found = self.run(type(self.problem).solve, problem or self.problem, self.search)
        return to_host(found._replace(known=None))._replace(known=found.known)

    def at(self, problem: Problem, theta: ArrayLike, known: object = None) -> Problem:
        """As `Problem.at`. One program for nothing would copy all the rows."""
        if not problem.starts_warm:
            return problem
        return self.run(type(problem).at, problem, self.theta(theta), known)

    def settle(self, theta: ArrayLike, known: object = None) -> "Engine":
        """Make ready for the results at θ̂."""
        self.problem = self.at(self.problem, theta, known)
        return self

    @progress.shown("tracing the profile")
    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """The loss on a whole grid, where the search did not need it."""
        grid, losses = self.run(type(self.problem).whole_profile, self.problem, self.search)
        return np.asarray(to_host(grid)), np.asarray(to_host(losses))

    def solve_without(self, rows: np.ndarray) -> Solution:
        kept = np.ones(len(self.sample.y), np.int32)
        kept[rows] = 0
        factors = self.place(kept, np.int32)
        return self.solve(self.run(type(self.problem).reweighted, self.problem, factors))

    def outcome(self, theta: np.ndarray) -> Outcome:
        found = self.run(type(self.problem).outcome, self.problem, self.theta(theta))
        if self.products:
            own = (each[-self.products :] for each in to_host((found.coefficients, found.freedom)))
            found = found._replace(interaction=Interaction(*own))
        return _fetched(
            found,
            fitted=self.rows,
            residuals=self.rows,
            coefficients=self.coefficients,
            freedom=self.coefficients,
            varying=self._scale,
            errors=self._errors,
            absorption=self._absorption,
        )

    def _absorption(self, found: Absorption) -> Absorption:
        def by_level(table: Array) -> np.ndarray:
            return np.asarray(to_host(table))[self.places_of_levels()]

        return _fetched(found, effects=by_level, totals=by_level)

    def _scale(self, found: Scale) -> Scale:
        tables = functools.partial(self.coefficients, shape=self.scale_shape)
        return _fetched(found, rows=self.rows, coefficients=tables, freedom=tables)

    def _errors(self, found: Errors) -> Errors:
        # Outside the likelihood, a heaped response is its recorded value.
        found = found if self.sample.bounds else found._replace(ends=None)
        return _fetched(found, gross=self.rows, ends=self.rows)

    def sensitivity(self, theta: np.ndarray, task: Task | None = None) -> Sensitivity:
        """The curvature (k, k) and the rows' pull (rows, k), by the jackknife or a task like it."""
        return self.start_sensitivity(theta, task)()

    def start_sensitivity(
        self, theta: np.ndarray, task: Task | None = None
    ) -> Callable[[], Sensitivity]:
        """Set the device to work, and return the function that waits for it."""
        task = task or type(self.problem).jackknife
        found = [self.run(task, self.problem, self.theta(theta), d) for d in self.directions]

        def fetch() -> Sensitivity:
            curvature = np.stack([to_host(row) for row, _ in found])
            pulls = [self.rows(pull) for _, pull in found]
            return curvature, np.stack(pulls).T if len(pulls) > 1 else pulls[0][:, None]

        return fetch

    def padded(self, gradient: np.ndarray) -> np.ndarray:
        """One in m's coefficients and those of any interactions, with the spare places."""
        (own, rest), first = np.split(gradient, [self.shape.size], -1), len(self.plan.blocks.kind)
        found = np.zeros((*gradient.shape[:-1], first + self.products), self.dtype)
        found[..., : self.shape.size], found[..., first : first + rest.shape[-1]] = own, rest
        return found

    def linearisation(self, theta: np.ndarray) -> object:
        return self.run(type(self.problem).linearisation, self.problem, self.theta(theta))

    def influence_on(
        self,
        linearisation: object,
        gradients: list[np.ndarray],
        by_level: list[np.ndarray],
        by_law: np.ndarray | None = None,
    ) -> tuple[Array, Array]:
        """As `Problem.influence_on`. The results stay on the device."""
        padded = [self.padded(gradients[0])]
        if self.plan.scale is not None:
            spare = len(self.plan.scale.kind) - len(gradients[1])
            padded.append(np.pad(gradients[1], (0, spare)).astype(self.dtype))
        if by_level:
            padded.append(np.zeros(sum(self.plan.absorbed), self.dtype))
            padded[-1][self.places_of_levels()] = np.concatenate(by_level)
        if by_law is not None:
            padded.append(by_law.astype(self.dtype))
        problem = self.problem
        return self.run(type(problem).influence_on, problem, linearisation, padded)

    def with_rule(self, rule: Rule) -> Problem:
        sharded, is_padded = self.hosts.mesh is not None, self.size_class is not None
        sizes = Sizes(self.shape, self.sample.n, self.dtype, sharded, is_padded)
        rule = rule.for_model(sizes._replace(interacts=bool(self.products)))
        return self.run(preparation.with_rule, self._prepared, rule, self._data())

    def ace(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curve = Shape(1, 0, (), 0, automatic_grid(self.sample.n, 1), 2)
        # In the fit's own size class, y is binned by the programs that binned the covariates.
        spare = self.size_class
        if spare is None or spare.nodes < curve.grid:
            spare = size_classes.class_for(curve, self.layout.capacity, CACHED_ROWS, borrow=False)
        found = self.run(ace, self.problem, self.theta(theta), blocks_of(curve, spare, self.dtype))
        y, values, used = map(np.asarray, to_host(found))
        return y[: int(used)], values[: int(used)]
