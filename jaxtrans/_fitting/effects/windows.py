"""Each smooth term's table of coefficients: where it lies, and the rows that stand behind it."""

from typing import NamedTuple

import numpy as np

from jaxtrans._fitting.redundancy.reduction import Reduction
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.runner import to_host


class Nodes(NamedTuple):
    """Those in use. A surface's are in the order of its table."""

    axes: np.ndarray  # (covariates, nodes along each)
    ranges: np.ndarray  # (covariates, 2)
    numbers: np.ndarray  # that of each one's coefficient
    places: np.ndarray  # the same, counted from the start of the table

    @classmethod
    def of(cls, predictor: Predictor, term: int) -> "Nodes":
        shape, grids = predictor.shape, predictor.grids
        is_curve = term < shape.curves
        axes, j = (grids.curves, term) if is_curve else (grids.surfaces, term - shape.curves)
        nodes, origin = np.atleast_2d(axes.nodes[j]), np.atleast_1d(axes.origin[j])
        used, (rank, side) = int(axes.used), nodes.shape
        places = np.arange(side**rank).reshape((side,) * rank)[(slice(used),) * rank].ravel()
        ranges = predictor.ranges[term + j * (rank - 1) :][:rank]
        return cls(nodes[:, :used] + origin[:, None], ranges, shape.starts[term] + places, places)


class Window(NamedTuple):
    """The matrices have a row and a column for each place in a term's table."""

    counts: np.ndarray  # Bᵀ·W·B
    kernel: np.ndarray  # the weight of each node's rows in the estimate at each node
    peakedness: float = 1.0  # by what factor an uneven numeric `by` makes the rows count as fewer

    def at(self, nodes: Nodes) -> "Window":
        places = np.ix_(nodes.places, nodes.places)
        return self._replace(counts=self.counts[places], kernel=self.kernel[places])

    def mean_square(self, functions: np.ndarray) -> np.ndarray:
        return np.maximum((functions @ self.counts * functions).sum(1), 0)

    def concentration(self, functions: np.ndarray) -> np.ndarray:
        """The mean fourth power of each function over its squared mean square: about one over the
        share of the rows that it rests on.
        """
        mass = self.counts.sum(1)
        # Beside tied rows a function can be huge at the nodes, so it is averaged over their rows.
        values = functions @ self.counts / np.maximum(mass, 1e-150)
        largest = abs(values).max(1, keepdims=True)
        squares = np.square(values / np.where(largest > 0, largest, 1))
        return self.peakedness * squares**2 @ mass / np.maximum(squares @ mass, 1e-150) ** 2


def _peakedness(factor: np.ndarray | None, hosts: Hosts) -> float:
    """About Σu⁴/Σu² for the factor u, whose kurtosis enters by a power set by simulation."""
    if factor is None or factor.dtype == bool:
        return 1.0
    rows, second, fourth = hosts.even_moments(factor[factor != 0])
    return float(second / rows * (rows * fourth / second**2) ** 0.75) if second else 1.0


def windows(whole: Reduction) -> list[Window | None]:
    """For each smooth term of m; None if it was left out."""
    engine = whole.engine
    linear, shape = engine.problem.linear, engine.shape
    stacks = to_host((linear.counts.own, [found.estimate for found in linear.matrices]))
    found: list[Window | None] = []
    for term in range(shape.smooth):
        group, place = (0, term) if term < shape.curves else (-1, term - shape.curves)
        counts, kernel = (np.asarray(stack[group][place], float) for stack in stacks)
        factor = engine.sample.x.modifiers[term].factor if term < shape.curves else None
        found.append(Window(counts, kernel, _peakedness(factor, engine.hosts)))
    return whole.by_term(found, [None] * len(whole.axes))
