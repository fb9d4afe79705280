"""The options that `fit` and the pure functions share, checked and turned into the core's terms."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtrans._core.basis import Shape
from jaxtrans._core.criteria import CRITERIA, IV, Criterion
from jaxtrans._core.design import Covariates, automatic_grid
from jaxtrans._core.kernels import KERNELS
from jaxtrans._core.problem import Model
from jaxtrans._core.rows import Layout
from jaxtrans._core.search import Search
from jaxtrans._core.smoothers.backfitting import Backfitting
from jaxtrans._core.smoothers.base import Smoother
from jaxtrans._core.smoothers.marginal_integration import MarginalIntegration
from jaxtrans._core.structures import Structure, structure_named
from jaxtrans._core.transforms import Transform, family_named
from jaxtrans._core.transforms.base import parse_bounds
from jaxtrans._core.trees import is_traced
from jaxtrans._errors import InputError, check_choice, suggestion

SMOOTHERS = {"backfitting": Backfitting, "marginal_integration": MarginalIntegration}
MAX_COEFFICIENTS = 6000
_GIVEN_GRID, _GIVEN_SIDE, _FINEST_GRID = 101, 24, 1024


@dataclasses.dataclass(frozen=True)
class Options:
    """Every keyword option except those that hold one value per row."""

    transform: Any = "boxcox"
    criterion: Any = "pl"
    smoother: Any = None
    structure: Any = "additive"
    bandwidth: Any = None
    bounds: Any = None
    grid: Any = None
    optimizer: Any = None
    max_steps: int | None = None
    memory: int = 2**28
    batching: str = "auto"
    mesh: Mesh | None = None
    shard: str = "rows"
    dtype: Any = None

    @classmethod
    def parse(cls, given: dict[str, Any], also: tuple[str, ...] = ()) -> "Options":
        """Check the keywords and replace every name by the object that it stands for."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in given.keys() - known:
            raise InputError(
                f"Unknown option {name!r}.{suggestion(name, [*known, *also])} "
                f"The options are: {', '.join([*known, *also])}."
            )
        raw = cls(**given)
        family = raw.transform
        family = family if isinstance(family, Transform) else family_named(family)
        criterion = raw.criterion
        if not isinstance(criterion, Criterion):
            check_choice("criterion", criterion, CRITERIA)
            criterion = CRITERIA[criterion]
        structure = raw.structure
        structure = structure if isinstance(structure, Structure) else structure_named(structure)
        raw._check_resources()
        return dataclasses.replace(
            raw,
            transform=family,
            criterion=criterion,
            smoother=raw._smoother(),
            structure=structure,
            bandwidth=None,
            bounds=_bounds(raw.bounds, family),
            grid=_grid(raw.grid, family),
        )

    def _smoother(self) -> Smoother:
        smoother = "backfitting" if self.smoother is None else self.smoother
        if not isinstance(smoother, Smoother):
            check_choice("smoother", smoother, SMOOTHERS)
            smoother = SMOOTHERS[smoother]()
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
        if not isinstance(self.memory, int | float | np.number) or not 2**20 <= self.memory < 2**60:
            raise InputError(f"memory is a number of bytes, from 2**20 up; got {self.memory!r}.")
        if self.max_steps is not None:
            whole_number("max_steps", self.max_steps, 1)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.05).")
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise InputError("mesh must be a jax.sharding.Mesh, such as jax.make_mesh returns.")

    @property
    def instruments(self) -> Any:
        return getattr(self.criterion, "instruments", None)

    @property
    def model(self) -> Model:
        # Instruments travel with the rows.
        criterion = IV() if isinstance(self.criterion, IV) else self.criterion
        return Model(criterion, self.smoother, self.transform, self.structure)

    def search(self, dtype: Any, xp: Any = np) -> Search:
        bounds = None if self.bounds is None else tuple(xp.asarray(b, dtype) for b in self.bounds)
        grid = None if self.grid is None else xp.asarray(self.grid, dtype)
        steps = self.max_steps or (200 if self.optimizer is None else 2000)
        return Search(bounds, grid, self.optimizer, steps)

    @property
    def row_mesh(self) -> Mesh | None:
        return auto_mesh(self.mesh) if self.shard == "rows" else None

    @property
    def vectorised(self) -> bool:
        """Whether to batch as widely as memory allows, which suits accelerators."""
        if self.batching == "auto":
            return jax.default_backend() != "cpu"
        return self.batching == "gpu"

    def shape(self, x: Covariates, rows: int, capacity: int, ranges: Any = None) -> Shape:
        """Size the tables, and refuse a model that cannot work.

        `ranges` holds the range of each one-covariate smooth term, if the data are at hand.
        """
        smoother = self.smoother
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
        shape = dataclasses.replace(shape, intercepts=self.structure._intercepts(shape.components))
        self._check_combination(shape, rows)
        return shape

    def _check_combination(self, shape: Shape, rows: int) -> None:
        structure, smoother = self.structure, self.smoother
        if shape.size > MAX_COEFFICIENTS:
            raise InputError(
                f"The model has {shape.size:,} coefficients ({shape.curves} smooth terms of "
                f"{shape.grid} nodes, {shape.surfaces} surfaces, {sum(shape.levels):,} category "
                f"levels, {shape.linear} linear columns); the limit is {MAX_COEFFICIENTS:,}. Merge "
                "rare levels, make some terms linear, or lower jt.Backfitting(grid_size=)."
            )
        smoother._check(shape, rows, self.row_mesh is not None)
        self.criterion._check(shape, rows, self.row_mesh is not None)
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

    def is_pairwise(self, shape: Shape) -> bool:
        """Whether some pass compares every pair of rows."""
        return not self.criterion._is_smooth or (not self.smoother._iterates and shape.curves > 3)

    def work(self, shape: Shape, rows: int) -> int:
        """Roughly how many rows of a plain additive fit would take as long."""
        work = rows * (1 + self.is_pairwise(shape) * rows // 30) + shape.size**2 // 8
        work *= 1 if self.structure._is_additive else 5
        return work * self.transform.n_parameters**2

    def layout(self, x: Covariates, rows: int, dtype: Any) -> Layout:
        """Cut at least `rows` rows into chunks that fit the memory budget."""
        mesh = self.row_mesh
        devices = 1 if mesh is None else mesh.size
        per_row = bytes_per_row(x, dtype)
        # Long float32 sums lose digits, and a CPU is fastest on chunks that fit its cache.
        cap = 2**22 if self.vectorised and dtype == np.float64 else 2**15
        longest = max(256, min(cap, int(self.memory) // per_row))
        chunks = devices * -(-rows // (devices * longest))
        chunk_rows = -(-rows // chunks)
        if chunks > 1:
            chunk_rows += -chunk_rows % 64  # whole vector registers
        # Each θ in flight also holds its residuals.
        per_theta = chunk_rows * per_row + 2 * rows // devices * np.dtype(dtype).itemsize
        batch = max(1, int(self.memory) // per_theta) if self.vectorised else 1
        return Layout(chunks, chunk_rows, min(batch, 64), int(self.memory), mesh)


def auto_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices along one axis, whatever the axis names and types of the user's mesh."""
    if mesh is None:
        return None
    devices = np.array(sorted(mesh.devices.flat, key=lambda device: device.process_index))
    return Mesh(devices, ("shards",))


def bytes_per_row(x: Covariates, dtype: Any) -> int:
    """A generous bound on what one row takes during a second-derivative pass."""
    slots = 2 * x.smooth.shape[1] + 4 * x.surfaces.shape[1] + len(x.levels)
    return (48 + 10 * slots + 4 * x.linear.shape[1]) * np.dtype(dtype).itemsize


def whole_number(option: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{option} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def _bounds(bounds: Any, family: Transform) -> Any:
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


def _check_least(option: str, least: float, family: Transform) -> None:
    if least < family._least:
        raise InputError(
            f"{family.name} needs θ ≥ {family._least:g}, but {option} reaches {least:g}. Raise it."
        )


def _grid(grid: Any, family: Transform) -> Any:
    if grid is None:
        return None
    grid = theta_rows("grid", grid, family)
    if not is_traced(grid):
        _check_least("grid", grid[:, 0].min(), family)
    return grid


def theta_rows(name: str, thetas: Any, family: Transform) -> Any:
    """A list of θ values as an array of shape (points, parameters)."""
    k = family.n_parameters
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
