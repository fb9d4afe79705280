"""A fit's grids by kind of term, as they are saved."""

from typing import NamedTuple

import numpy as np

from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.design.placement import Axes, Placement
from jaxtrans._runtime.runner import as_array
from jaxtrans._runtime.sizing.size_classes import SizeClass


class Grids(NamedTuple):
    """In the covariates' own coordinates. The terms of a kind use the same number of nodes."""

    curves: Axes  # with nodes of shape (curves, grid)
    surfaces: Axes  # (surfaces, 2, side)
    linear_centre: np.ndarray
    linear_scale: np.ndarray

    @classmethod
    def of(cls, placement: Placement, shape: Shape, shifts: list[list[float]]) -> "Grids":
        """`shifts` were subtracted from the smooth, surface and linear columns beforehand."""

        def axes(sparse: slice, stack: tuple[int, ...], capacity: int, shift: list[float]) -> Axes:
            origin, nodes, used = (part[sparse] for part in placement.axes)
            origin = (origin + np.array(shift)).reshape(stack)
            nodes = nodes[:, :capacity].reshape(*stack, capacity)
            return Axes(origin, nodes, as_array(np.array(max(used, default=float(capacity)))))

        surfaces, linear = slice(shape.curves, shape.smooth_columns), slice(shape.linear)
        return cls(
            axes(slice(shape.curves), (shape.curves,), shape.grid, shifts[0]),
            axes(surfaces, (shape.surfaces, 2), shape.side, shifts[1]),
            np.asarray(placement.linear_centre)[linear] + np.array(shifts[2]),
            np.asarray(placement.linear_scale)[linear],
        )

    def placement(self, size_class: SizeClass) -> Placement:
        origin, used = np.zeros(size_class.sparse), np.zeros(size_class.sparse)
        nodes = np.zeros((size_class.sparse, size_class.nodes))
        column = 0
        for axes in (self.curves, self.surfaces):
            for index in np.ndindex(axes.origin.shape):
                origin[column], used[column] = axes.origin[index], axes.used
                nodes[column] = axes.nodes[index][-1]
                nodes[column, : axes.nodes.shape[-1]] = axes.nodes[index]
                column += 1
        spare = (0, size_class.linear - len(self.linear_centre))
        centre = as_array(np.pad(self.linear_centre, spare))
        scale = as_array(np.pad(self.linear_scale, spare, constant_values=1))
        return Placement(Axes(*map(as_array, (origin, nodes, used))), centre, scale)
