"""A fit's grids by kind of term, as they are saved."""

from typing import NamedTuple

import numpy as np

from jaxtrans._core.blocks import Shape
from jaxtrans._core.design import Axes, Placement
from jaxtrans._runtime.room import Room
from jaxtrans._runtime.runner import as_array


class Grids(NamedTuple):
    """In the covariates' own coordinates. The terms of a kind use the same number of nodes."""

    curves: Axes  # with nodes of shape (curves, grid)
    surfaces: Axes  # (surfaces, 2, side)
    linear_centre: np.ndarray
    linear_scale: np.ndarray

    @classmethod
    def of(cls, placement: Placement, shape: Shape, shifts: list[list[float]]) -> "Grids":
        """`shifts` were subtracted from the smooth, surface and linear columns beforehand."""

        def axes(strips: slice, stack: tuple[int, ...], capacity: int, shift: list[float]) -> Axes:
            origin, nodes, used = (part[strips] for part in placement.axes)
            nodes = nodes[:, :capacity].reshape(*stack, capacity)
            return Axes(
                (origin + np.array(shift)).reshape(stack),
                nodes,
                as_array(np.array(max(used, default=float(capacity)))),
            )

        linear = slice(shape.linear)
        return cls(
            axes(slice(shape.curves), (shape.curves,), shape.grid, shifts[0]),
            axes(
                slice(shape.curves, shape.smooth_columns),
                (shape.surfaces, 2),
                shape.side,
                shifts[1],
            ),
            np.asarray(placement.linear_centre)[linear] + np.array(shifts[2]),
            np.asarray(placement.linear_scale)[linear],
        )

    def placement(self, room: Room) -> Placement:
        origin, used, nodes = (
            np.zeros(room.strips),
            np.zeros(room.strips),
            np.full((room.strips, room.nodes), np.inf),
        )
        strip = 0
        for axes in (self.curves, self.surfaces):
            for index in np.ndindex(axes.origin.shape):
                origin[strip], used[strip] = axes.origin[index], axes.used
                nodes[strip, : axes.nodes.shape[-1]] = axes.nodes[index]
                strip += 1
        spare = (0, room.linear - len(self.linear_centre))
        linear = (
            np.pad(self.linear_centre, spare),
            np.pad(self.linear_scale, spare, constant_values=1),
        )
        return Placement(Axes(*map(as_array, (origin, nodes, used))), *map(as_array, linear))
