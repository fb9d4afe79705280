"""A sample on the devices, and the core's programs run on it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrans._core import inference, solver
from jaxtrans._core.ace import ace
from jaxtrans._core.criteria import Criterion
from jaxtrans._core.design import Grids
from jaxtrans._core.problem import Data, Problem
from jaxtrans._core.search import Search, Solution
from jaxtrans._core.space import Space, space_of
from jaxtrans._data.sample import Sample
from jaxtrans._data.terms import split
from jaxtrans._runtime import plan, programs
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.programs import to_host


class Engine:
    """Holds the θ-free work. Its methods take and return NumPy values."""

    def __init__(self, sample: Sample, options: Options) -> None:
        self.sample, self.options = sample, options
        self.hosts = hosts = Hosts(options.row_mesh)
        self.dtype = np.dtype(options.dtype or np.float64)
        devices = 1 if hosts.mesh is None else hosts.mesh.size
        per_device = max(hosts.gather(-(-len(sample.y) // hosts.local_devices)))
        outline = sample.x.outline()
        self.layout = plan.layout_of(
            options, outline, devices * programs.capacity_for(per_device), self.dtype
        )
        self.shape = plan.shape_of(options, outline, sample.n, self.layout.capacity, self.ranges())
        self._local_chunks = self.layout.chunks // devices * hosts.local_devices
        self.search = options.search(self.dtype)
        # float32 keeps the digits of a covariate far from zero only if it is centred first.
        self._shifts = [[0.0] * len(kind) for kind in sample.x[:3]]
        if self.dtype == np.float32:
            typical = (
                [[float(np.median(c[:1001])) for c in kind] for kind in sample.x[:3]]
                if len(sample.y)
                else None
            )
            self._shifts = next(share for share in hosts.gather(typical) if share is not None)
        arguments = (self.layout, self.shape, options.model, self._data(), self.search)
        self._mode = "fast" if self.layout.is_roomy(self.dtype) else "lean"
        if plan.work_of(options, self.shape, self.layout.capacity) < programs.QUICK_ROWS:
            self._mode = "quick"
        if hosts.mesh is None:
            self._compile_ahead(arguments)
        self.problem, self.space, self.default_space = self.run(_prepare, *arguments, static=(0, 1))
        self.space, self.default_space = to_host((self.space, self.default_space))

    def ranges(self) -> np.ndarray | None:
        """The range of each one-covariate smooth term, if bandwidths are given in its units."""
        columns = self.sample.x.smooth
        if self.options.smoother._automatic or not columns:
            return None
        ends = [[c.min(initial=np.inf), c.max(initial=-np.inf)] for c in columns]
        shares = np.array(self.hosts.gather(ends))
        return shares[..., 1].max(0) - shares[..., 0].min(0)

    def run(self, function: Callable[..., Any], *args: Any, static: tuple[int, ...] = ()) -> Any:
        sharded = self.hosts.mesh is not None
        return programs.run(function, *args, static=static, mode=self._mode, sharded=sharded)

    def _compile_ahead(self, arguments: tuple[Any, ...]) -> None:
        """Compile the three programs of a fit side by side."""
        ahead = functools.partial(programs.compile_ahead, mode=self._mode)
        problem = ahead(_prepare, *arguments, static=(0, 1)).outputs[0]
        ahead(_examine, problem, self.theta(np.zeros(self.options.transform.n_parameters)))
        ahead(solver.solve, problem, self.search)

    def place(self, columns: list[np.ndarray], dtype: Any = None) -> jax.Array:
        """Per-row columns as one array of shape (chunks, columns, rows) on the devices."""
        return self._put(self._split(columns, dtype))

    def place_one(self, column: np.ndarray, dtype: Any = None) -> jax.Array:
        return self._put(self._split([column], dtype)[:, 0])

    def _split(self, columns: list[np.ndarray], dtype: Any) -> np.ndarray:
        rows = (slice(None), self._local_chunks, self.layout.chunk_rows)
        return split(columns, *rows, dtype or self.dtype)

    def _put(self, rows: np.ndarray) -> jax.Array:
        with programs.host_settings():
            return self.hosts.place(rows)

    def rows(self, values: jax.Array) -> np.ndarray:
        with programs.host_settings():
            return self.hosts.local_rows(values, len(self.sample.y))

    def weights(self) -> np.ndarray:
        given = self.sample.weights
        if given is None:
            return np.broadcast_to(1.0, len(self.sample.y))
        return given / max(self.hosts.gather(given.max(initial=0)))

    def _data(self) -> Data:
        sample, x = self.sample, self.sample.x
        if self.dtype == np.float32:
            kinds = zip(x[:3], self._shifts, strict=True)
            moved = [
                [(c - s).astype(np.float32) for c, s in zip(*kind, strict=True)] for kind in kinds
            ]
            x = x._replace(smooth=moved[0], surfaces=moved[1], linear=moved[2])
        block = x.block(slice(None), self._local_chunks, self.layout.chunk_rows, self.dtype)
        return Data(
            jax.tree.map(self._put, block),
            self.place_one(sample.y),
            self.place_one(self.weights()),
            self.place(sample.instruments) if sample.instruments else None,
        )

    def grids(self) -> Grids:
        """The grids, in the covariates' own coordinates."""
        grids = to_host(self.problem.design.grids)
        curves, surfaces, linear = map(np.array, self._shifts)
        return grids._replace(
            curves=grids.curves._replace(origin=grids.curves.origin + curves),
            surfaces=grids.surfaces._replace(
                origin=grids.surfaces.origin + surfaces.reshape(-1, 2)
            ),
            linear_centre=grids.linear_centre + linear,
        )

    def theta(self, theta: Any) -> np.ndarray:
        return np.asarray(theta, self.dtype).reshape(-1)

    def solve(self, problem: Problem | None = None) -> Solution:
        return to_host(self.run(solver.solve, problem or self.problem, self.search))

    def solve_without(self, rows: np.ndarray) -> Solution:
        weights = self.weights().copy()
        weights[rows] = 0
        return self.solve(self.run(Problem.reweighted, self.problem, self.place_one(weights)))

    def examine(self, theta: np.ndarray) -> tuple[inference.Outcome, inference.Sensitivity]:
        """The regression at θ and the infinitesimal jackknife."""
        outcome, jackknife = self.run(_examine, self.problem, self.theta(theta))
        fitted, residuals = self.rows(outcome.fitted), self.rows(outcome.residuals)
        rest = to_host(outcome._replace(fitted=None, residuals=None))
        return rest._replace(fitted=fitted, residuals=residuals), self.sensitivity(jackknife)

    def sensitivity(self, found: inference.Sensitivity) -> inference.Sensitivity:
        return inference.Sensitivity(to_host(found.curvature), self.rows(found.pull))  # type: ignore[arg-type]

    def loss(self, theta: Any) -> float:
        return float(to_host(self.run(Problem.loss, self.problem, self.theta(theta))))

    def ace(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, curve, used = to_host(self.run(ace, self.problem, self.theta(theta)))
        return y[: int(used)], curve[: int(used)]

    def with_criterion(self, criterion: Criterion) -> Problem:
        return self.run(_with_criterion, self.problem, criterion, self._data())


def _prepare(*arguments: Any) -> tuple[Problem, Space, Space]:
    problem, search = solver.prepare(*arguments), arguments[-1]
    if search.grid is not None:
        search = Search((jnp.min(search.grid, 0), jnp.max(search.grid, 0)))
    default = space_of(problem.model.transform, problem.anchor)
    return problem, solver.problem_space(problem, search), default


def _examine(problem: Problem, theta: jax.Array) -> tuple[inference.Outcome, inference.Sensitivity]:
    return inference.outcome(problem, theta), inference.jackknife(problem, theta)


def _with_criterion(problem: Problem, criterion: Criterion, data: Data) -> Problem:
    return problem.with_criterion(
        criterion, data, solver.pilot_theta(problem.model, problem.anchor)
    )
