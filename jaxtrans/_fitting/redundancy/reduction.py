"""The model without its redundant parts, and the way back to the coefficients of the whole."""

import copy
import dataclasses
import functools
from typing import TypeVar

import numpy as np

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Axes
from jaxtrans._data.columns import Columns
from jaxtrans._data.sample import Sample
from jaxtrans._fitting.engine import Conditioning, Engine
from jaxtrans._fitting.redundancy import aliasing
from jaxtrans._prediction.estimable import Relation
from jaxtrans._prediction.grids import Grids
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing import plan
from jaxtrans._runtime.sizing.numbering import Constraint

T = TypeVar("T")


class Reduction:
    """Makes the engine of the reduced model. Its other results are laid out as the whole one's."""

    def __init__(self, sample: Sample, options: Options, flattening: int | None = None) -> None:
        """With a `flattening` category, as in `Conditioning`, only a joint fit finds θ̂."""
        self.flattening = flattening
        self.sample, self.options, x = sample, options, sample.x
        plan.shape_of(options, x.terms, sample.n, sample.n)  # to refuse what is too large
        self.aliasing = found = aliasing.find(sample, options)
        self.axes = aliasing.axes_of(x)
        self.smooth = list(range(len(self.axes))) if found is None else found.smooth
        self.categories = list(range(len(x.levels))) if found is None else found.categories
        self.linear = list(range(len(x.linear))) if found is None else found.linear

    @functools.cached_property
    def engine(self) -> Engine:
        """Not yet prepared."""
        if self.aliasing is None:
            conditioning = Conditioning(flattening=self.flattening)
            return Engine(self.sample, self.options, conditioning=conditioning)
        options, given = self.options, self.options.smoother.bandwidth
        if isinstance(given, tuple) and len(given) == len(self.axes):
            options = options.with_bandwidth(tuple(given[term] for term in self.smooth) or None)
        conditioning = Conditioning(self._regressors(), self._constraints(self.aliasing))
        if self.flattening in self.categories:
            conditioning = conditioning._replace(flattening=self.categories.index(self.flattening))
        return Engine(self._sample(), options, conditioning=conditioning)

    def without_spare_places(self) -> "Reduction":
        """With an engine that is `exact`, and prepared."""
        exact = copy.copy(self)
        for name in ("shape", "grids", "restoring"):
            vars(exact).pop(name, None)
        exact.engine = self.engine.exact()
        return exact

    def _sample(self) -> Sample:
        terms, x = self.sample.terms, self.sample.x
        numeric = x.smooth + x.surfaces
        axes = [j for term in self.smooth for j in self.axes[term]]
        columns = Columns(
            [numeric[j] for j in axes if j < len(x.smooth)],
            [numeric[j] for j in axes if j >= len(x.smooth)],
            [x.linear[j] for j in self.linear],
            [x.categorical[k] for k in self.categories],
            tuple(x.levels[k] for k in self.categories),
            [x.modifiers[j] for j in axes],
            x.absorbed,
            x.paired,
        )
        terms = dataclasses.replace(
            terms,
            smooth=[terms.smooth[term] for term in self.smooth],
            categorical=[terms.categorical[k] for k in self.categories],
        )
        return dataclasses.replace(self.sample, terms=terms, x=columns)

    def _constraints(self, found: aliasing.Aliasing) -> tuple[Constraint, ...]:
        """One constraint for each way in which the kept terms can still offset one another."""
        options, constraints = self.options, []
        for place, number in enumerate(self.categories if options.form.kind != "general" else ()):
            block, base = found.indicators.blocks[number], found.indicators.bases[number]
            for level in np.intersect1d(found.indicators.free(number), found.basis.dependent):
                term = len(self.smooth) + place
                constraints.append(Constraint(term, level - block.start, base - block.start))
        # Only a local linear fit holds a straight line exactly, and only in a sum can it cancel.
        if options.smoother.degree == 1 and options.form.kind == "additive":
            for place, term in enumerate(self.smooth):
                for axis, j in enumerate(self.axes[term]):
                    left = found.left[j]
                    others = abs(np.delete(left.combination * found.columns.spreads, j))
                    alone = (others <= 1e-6 * found.columns.spreads[j]).all()
                    # Marginal integration does not let smooth terms see one another.
                    holds_line = left.is_rounding and not self.sample.x.modifiers[j].period
                    if holds_line and (options.smoothing.backfits or alone):
                        constraints.append(Constraint(place, axis))
        return tuple(constraints)

    @functools.cached_property
    def _mixes(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The levels and slopes, as in a `Relation`, of each linear column that is replaced."""
        found, shape, mixes = self.aliasing, self.sample.x.terms, {}
        for j, slopes in found.faint.items() if found else ():
            assert found is not None
            levels = -found.columns.levels @ slopes * (self.options.form.kind == "additive")
            place = self.linear.index(j - shape.smooth_columns)
            mixes[place] = levels, slopes[: shape.smooth_columns + shape.linear]
        return mixes

    def _regressors(self) -> list[np.ndarray] | None:
        if not self._mixes:
            return None
        assert self.aliasing is not None
        x, centres = self.sample.x, self.aliasing.columns.centres
        columns = [x.linear[j] for j in self.linear]
        for place, mix in self._mixes.items():
            columns[place] = Relation("", mix[0], mix[1], centres, 0.0).values(
                x, len(self.sample.y)
            )
        return columns

    # The way back

    def by_term(self, values: list[T], absent: list[T]) -> list[T]:
        """A value for each smooth term, from those of the kept ones and those for the rest."""
        kept = dict(zip(self.smooth, values, strict=True))
        return [kept.get(term, other) for term, other in enumerate(absent)]

    @functools.cached_property
    def shape(self) -> Shape:
        own = self.engine.shape
        sizes = {"grid": own.grid, "side": own.side, "intercepts": own.intercepts}
        return dataclasses.replace(self.sample.x.terms, **sizes)  # type: ignore[arg-type]

    @functools.cached_property
    def grids(self) -> Grids:
        own, shape = self.engine.grids(), self.shape
        if self.aliasing is None:
            return own

        def padded(axes: Axes, places: list[int], columns: list[np.ndarray]) -> Axes:
            """The terms that were left out get even grids."""
            low, high = self.engine.ends(columns).T.reshape(2, -1, *axes.origin.shape[1:])
            shares = np.arange(axes.nodes.shape[-1]) / (axes.used - 1)
            origin, nodes = low, np.where(high > low, high - low, 1)[..., None] * shares
            origin[places], nodes[places] = axes.origin, axes.nodes
            return Axes(as_array(origin), as_array(nodes), axes.used)

        curves = [term for term in self.smooth if term < shape.curves]
        surfaces = [term - shape.curves for term in self.smooth if term >= shape.curves]
        linear = slice(shape.smooth_columns, shape.smooth_columns + shape.linear)
        centre, scale = (part[linear].copy() for part in self.aliasing.columns[:2])
        plain = [place for place in range(len(self.linear)) if place not in self._mixes]
        numbers = [self.linear[place] for place in plain]
        centre[numbers], scale[numbers] = own.linear_centre[plain], own.linear_scale[plain]
        return Grids(
            padded(own.curves, curves, self.sample.x.smooth),
            padded(own.surfaces, surfaces, self.sample.x.surfaces),
            centre,
            np.where(scale > 0, scale, 1),
        )

    def restored(self, values: np.ndarray) -> np.ndarray:
        """The whole model's coefficients from the engine's, along the first axis."""
        if self.aliasing is None:
            return values
        shape, first = self.shape, self.shape.size - self.shape.linear
        terms = [*self.smooth, *(shape.smooth + k for k in self.categories)]
        places = [np.arange(shape.size)[shape.block(term)] for term in terms]
        places += [np.arange(shape.starts[-1], first), first + np.array(self.linear, int)]
        mixed = [len(values) - len(self.linear) + place for place in self._mixes]
        whole, own = np.zeros((shape.size, *values.shape[1:])), values.copy()
        own[mixed] = 0
        whole[np.concatenate(places)] = own
        if mixed:
            whole += np.stack(list(map(self._spelt_out, self._mixes)), 1) @ values[mixed]
        return whole

    def for_engine(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the engine's coefficients, from one in the whole model's."""
        own, interactions = np.split(gradient, [self.shape.size], -1)
        if self.aliasing is None:
            return gradient
        return np.concatenate([own @ self.restoring, interactions], -1)

    @functools.cached_property
    def restoring(self) -> np.ndarray:
        """The matrix of `restored`."""
        return self.restored(np.eye(self.engine.shape.size))

    def _spelt_out(self, place: int) -> np.ndarray:
        """The whole model's coefficients that make one replaced column, as the engine scales it."""
        assert self.aliasing is not None
        (levels, slopes), shape, grids = self._mixes[place], self.shape, self.grids
        axes, own = shape.smooth_columns, self.engine.grids()
        moved = grids.linear_centre - self.aliasing.columns.centres[axes : len(slopes)]
        coefficients = np.zeros(shape.size)
        if self.options.form.kind == "additive":
            intercept = levels[0] - own.linear_centre[place] + slopes[axes:] @ moved
            coefficients[shape.starts[shape.smooth] : shape.starts[-1] + 1] = *levels[1:], intercept
        coefficients[shape.size - shape.linear :] = slopes[axes:] * grids.linear_scale
        return coefficients / own.linear_scale[place]
