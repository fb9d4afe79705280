"""What a model's programs take of the memory budget, and the chunks and lanes that follow.

A GPU's figures are those of XLA's compiler, against which `benchmarks/gpu.py` checks them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxtrans._core.criteria.rule import Assumes
from jaxtrans._core.design.blocks import Shape
from jaxtrans._core.estimation.problem import Specification
from jaxtrans._jax.hardware import Hardware
from jaxtrans._jax.rows import Footprint, Layout
from jaxtrans._runtime.options import Options
from jaxtrans._runtime.sizing.size_classes import SizeClass

# XLA's CPU compiler stores the updates of a scatter, which its GPU compiler makes as it goes. So
# passes that are arranged for a GPU take this many times the scratch if a CPU runs them.
UNFUSED = 5
_SQUARES = 12  # matrices of the coefficients' size that a solve holds
_SMALL_TABLES = 2**16  # bytes of histograms and their transforms, at one θ
_COUNTING_TABLES = 2**23  # the most bytes that the copies of a fine histogram take


class Needs(NamedTuple):
    """The bytes that a model's programs take. A per-row figure is for one device's rows."""

    hardware: Hardware
    number: int
    kept: int  # per row, throughout a program that takes second derivatives
    chunk: int  # per row of a chunk, in a pass of such a program
    solve: int  # for the matrices of the coefficients
    own: int  # for a user's functions, at each θ
    is_pairwise: bool
    is_linear: bool = True  # whether every θ shares one solve
    ways: int = 1  # how many histograms a criterion fills at once
    loops_over_terms: bool = False  # so that fitted values are stored
    stored: int = 1  # 1 or `UNFUSED`

    def layout(self, budget: int, rows: int, mesh: Mesh | None) -> Layout:
        """Cut at least `rows` rows into chunks that fit the budget."""
        devices, hardware = 1 if mesh is None else mesh.size, self.hardware
        share = -(-rows // devices)
        if hardware.vectorises:
            budget = max(budget - self.kept * share - self.solve, budget // 4)
        longest = max(256, min(hardware.longest_chunk, budget // self.chunk))
        chunks = devices * -(-share // longest)
        chunk_rows = -(-rows // chunks)
        if chunks > 1:
            chunk_rows += -chunk_rows % 64  # whole vector registers
        layout = Layout(chunks, chunk_rows, hardware, budget, mesh=mesh)
        if not hardware.vectorises:
            return layout
        rows = 2 * self.number * layout.device_rows + self.chunk * chunk_rows // 6
        # With weights of its own, a θ stores each row's four shares of a histogram, twice.
        theta = self._theta(layout)
        resampled = max(theta, (8 * self.number + 16) * chunk_rows + _SMALL_TABLES)
        takes = Footprint(theta, self._counting(layout), rows + self.solve // 2, resampled)
        return dataclasses.replace(layout, takes=takes)

    def _theta(self, layout: Layout) -> int:
        """One θ in flight holds its residuals, and copies of its histograms in float64."""
        rows = 2 * self.number * layout.device_rows + self.own + _SMALL_TABLES
        if not self.is_linear:
            return rows + self.chunk * layout.chunk_rows + self.solve
        binning = self.ways * (16 + 2 * self.number) * self.stored - 2 * self.number
        return rows + binning * layout.chunk_rows

    def _counting(self, layout: Layout) -> int:
        """The same where the residuals are only counted."""
        tables = min(4 * layout.chunk_rows, _COUNTING_TABLES) + _SMALL_TABLES
        per_row = 6 * self.ways * (self.stored - 1) + 4 * self.loops_over_terms
        return self.ways * tables + per_row * layout.chunk_rows

    def resample(self, layout: Layout) -> int:
        """What one resample takes while it is in flight."""
        if self.hardware.vectorises:
            each = layout.takes.resample + layout.takes.resampled_theta
        else:
            each = self.chunk * layout.chunk_rows + 8 * self.number * layout.capacity
            each += self.solve + self.own
        return each + min(layout.memory // 4, 128 * 32 * layout.capacity) * self.is_pairwise

    def resample_lanes(self, layout: Layout, statistic: int = 0) -> int:
        """How many resamples are vmapped together, if a statistic takes so many bytes for each."""
        most = layout.memory // (self.resample(layout) + statistic)
        return self.hardware.fits_at_once(most, layout.capacity)

    def sample_lanes(self, layout: Layout, thetas: int) -> int:
        """How many whole data sets are, each with a grid of that many θ values."""
        return layout.lanes(
            self.scratch(layout, min(thetas, layout.theta_batch) * layout.takes.theta)
        )

    def scratch(self, layout: Layout, lanes: int = 0, *, derivatives: bool = True) -> int:
        """The most that a program takes at once, if its lanes together take that many bytes."""
        kept, chunk = self.kept * layout.device_rows, self.chunk * layout.chunk_rows
        if not derivatives:
            kept, chunk = kept // 2, chunk // 2
        return kept + self.solve + max(chunk, lanes)


def needs_of(
    options: Options,
    model: Specification,
    shape: Shape,
    size_class: SizeClass | None,
    dtype: DTypeLike,
    *,
    portable: bool = False,
    products: int = 0,
) -> Needs:
    """A `portable` program is part of the caller's, which may be compiled for another device.

    The `products` of any interactions are further linear columns.
    """
    hardware, number = options.hardware, np.dtype(dtype).itemsize
    size = products + (shape.size if size_class is None else size_class.coefficients)
    sparse, linear = (size_class or shape).sparse, (size_class or shape).linear + products
    unknowns = (options.family.n_parameters + 4) * options.is_joint
    loadings = 3 * size * sum(shape.absorbed)
    rest = (number * (_SQUARES * size**2 + loadings), model.scratch, options.is_pairwise(shape))
    if not hardware.vectorises:
        # A loop with a traced count holds one sparse column's scratch at a time.
        chunk = 48 + 20 * (sparse if size_class is None else 2) + 4 * linear
        chunk += unknowns * (60 if options.rule.fits_law else 16)
        return Needs(hardware, number, 0, chunk * number, *rest)
    has_factors = bool(shape.scaled or shape.surfaces) if size_class is None else size_class.factors
    columns = sparse * (1 + has_factors) + linear
    # A budget that the user gave must hold on any device.
    is_fused = options.device.platform != "cpu" or (portable and options.memory is None)
    stored = 1 if is_fused else UNFUSED
    chunk = 28 + columns + (30 * (unknowns - 2) if options.rule.fits_law else 2 * unknowns)
    return Needs(
        hardware,
        number,
        (16 + 3 * columns // 2 + 5 * products + 24 * bool(shape.absorbed)) * number,
        chunk * number * min(stored, 2),  # scatters are a small part of such a pass
        *rest,
        is_linear=options.form.is_additive and not options.is_joint and not shape.absorbed,
        ways=3 if options.rule.assumes is Assumes.INDEPENDENCE else 1,
        loops_over_terms=size_class is not None or sparse > hardware.unrolled,
        stored=stored,
    )
