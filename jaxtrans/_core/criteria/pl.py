"""The profile likelihood with a kernel estimate of the error density."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.criteria.residuals import Residuals
from jaxtrans._core.criteria.rule import Assumes, Context, CriterionOptions, Reads, Rule
from jaxtrans._core.design.kernels import GAUSSIAN, Choice, Kernel, Named, checked_order, kernel_of
from jaxtrans._core.design.sizes import Sizes
from jaxtrans._core.smoothers.smoothing import positive_numbers
from jaxtrans._errors import InputError
from jaxtrans._jax import fourier
from jaxtrans._jax.indexing import clamp, dot
from jaxtrans._jax.rows import Elementwise
from jaxtrans._jax.stages import small_stage
from jaxtrans._jax.trees import is_traced, record, setting, static

# The default density, in standard deviations of the residuals.
_FACTOR, _RATE = 1.3, -0.25  # the bandwidth for normal residuals is _FACTOR·n^_RATE
_NARROWEST = 0.2  # the share of it that is left for residuals far from normal
_SENSITIVITY = 4.5  # how fast it narrows per unit of negentropy
_BINS_PER_BANDWIDTH = 7
_MOST_BINS = 2**18  # with a given factor; the few rows beyond share the outermost bins
_KNEE = 2.5  # where the axis starts to compress the tails
_WITH_SCALE = 1.5  # the errors in m̂ and σ̂ together, against that in m̂


class Density(NamedTuple):
    """A binned density of the standardised residuals."""

    axis: Elementwise  # from standardised residuals to positions among the bins
    mass: Array
    log_density: Array  # at each bin
    information: Array | None = None  # Fisher's, about a shift


class Blur(NamedTuple):
    """What the density needs to know of the regression."""

    rows: Array  # without the padding
    variance: Array | None  # see `_blur`


@small_stage
def _blur(freedom: Array, size: Array, *, factor: float) -> Array:
    """The variance that the errors in m̂ and σ̂ add to a standardised residual.

    It raises the entropy by half the law's Fisher information, which draws θ̂ towards a smooth law.
    Only with a scale or with interactions is θ so weakly identified that this shows.
    """
    return factor * freedom.sum() / (size + 10 * freedom.sum())


def _fft_size(least: float) -> int:
    """The smallest 2ᵏ, 3·2ᵏ or 5·2ᵏ that is at least `least`."""
    return min(m * 2 ** max(4, math.ceil(math.log2(least / m))) for m in (1, 3, 5))


@jax.custom_jvp
def _inverse_fourth_root(x: Array) -> Array:
    return lax.rsqrt(lax.sqrt(x))


# Autodiff would divide in every derivative, and XLA gives each division a kernel of its own.
_inverse_fourth_root.defjvps(lambda tangent, root, _: -0.25 * root**5 * tangent)


def _compress(z: Array) -> Array:
    return z * _inverse_fourth_root(1 + (z * (1 / _KNEE)) ** 2)


def _log_compression(u: Array) -> Array:
    """log du/dz at the z that `_compress` takes to u."""
    half = (u / _KNEE) ** 4 / 2
    square = half + jnp.sqrt(half**2 + 2 * half + 1e-30)
    return jnp.log((1 + square / 2) / ((1 + square) * jnp.sqrt(jnp.sqrt(1 + square))))


def _positive(smoothed: Array) -> Array:
    """Lift a convolution clear of the transform's rounding error."""
    return abs(smoothed) + 0.1 * jnp.finfo(smoothed.dtype).eps


def sharpen(values: Array) -> Array:
    """B-spline coefficients whose spline passes through `values`, to fourth order."""
    # No mass reaches the outermost bins.
    return values - jnp.pad(values[:-2] - 2 * values[1:-1] + values[2:], 1) * (1 / 6)


@setting
class PL(CriterionOptions):
    """The profile likelihood: −mean[log f̂(ε̂_i) + log Λ′_θ(y_i)], with f̂ a kernel density.

    Args:
        kernel: the kernel of f̂, by name or as a function of u.
        bandwidth_factor: c in g = c·sd(ε̂)·n^(−1/5), with each row included in its own density.
            The default, None, narrows g as the residuals depart from normality and widens it in
            the tails, which keeps θ̂ precise for normal errors and nearly unbiased for others.

    Examples:
        >>> criterion = jt.PL(kernel="quartic", bandwidth_factor=2.5)
    """

    kernel: Choice = "gaussian"
    bandwidth_factor: Any = None
    _least_factor: float = dataclasses.field(default=0.5, init=False, repr=False)

    _traced: ClassVar[tuple[str, ...]] = ("bandwidth_factor",)

    def __post_init__(self) -> None:
        checked_order(self.kernel)
        if self.bandwidth_factor is None or is_traced(self.bandwidth_factor):
            return
        factor = positive_numbers("bandwidth_factor", self.bandwidth_factor)
        if not isinstance(factor, float) or factor < 0.01:
            raise InputError(f"bandwidth_factor must be one number from 0.01 up; got {factor}.")
        object.__setattr__(self, "bandwidth_factor", factor)
        # The number of bins must be static, and a narrower kernel needs more of them.
        object.__setattr__(self, "_least_factor", 2.0 ** math.floor(math.log2(factor)))


@record
class ProfileLikelihood(Rule[Blur]):
    bandwidth_factor: Array | float | None = None
    kernel: Kernel = GAUSSIAN
    least_factor: float = static(default=0.5)
    blur: float = static(default=0.0)  # the factor of `_blur`; 0 if it is not allowed for
    choice: Choice | None = static(default=None)  # until it has been made a kernel

    name: ClassVar[str] = "pl"
    title: ClassVar[str] = "profile likelihood (PL)"
    settings: ClassVar[type[CriterionOptions]] = PL
    assumes: ClassVar[Assumes] = Assumes.KERNEL_DENSITY
    reads: ClassVar[Reads] = Reads.HISTOGRAMS

    @classmethod
    def of(cls, settings: CriterionOptions) -> Rule:
        assert isinstance(settings, PL)
        factor, least = settings.bandwidth_factor, settings._least_factor
        return cls(factor, least_factor=least, choice=settings.kernel)

    def for_model(self, sizes: Sizes) -> Self:
        assert self.choice is not None
        kernel = kernel_of(self.choice, sizes.dtype)
        blur = _WITH_SCALE if sizes.scaled else float(sizes.interacts)
        return dataclasses.replace(self, kernel=kernel, blur=blur, choice=None)

    def prepare(self, context: Context) -> Blur:
        rows, size = context.weights.rows, context.weights.size
        if not self.blur:
            return Blur(rows, None)
        return Blur(rows, _blur(context.linear.solved.freedom, size, factor=self.blur))

    def loss(self, state: Blur, residuals: Residuals) -> Array:
        density = self.density(state, residuals)
        # Sharpening is symmetric, and applied to the mass it does not repeat the logarithm.
        entropy = jnp.log(residuals.scale) - dot(sharpen(density.mass), density.log_density)
        if state.variance is not None and density.information is not None:
            entropy -= state.variance * density.information / 2
        return entropy - residuals.log_jacobian

    def density(self, state: Blur, residuals: Residuals) -> Density:
        # No row of average weight lies more than √n standard deviations out, so bins that reach
        # that far resolve the bandwidth whatever the outliers.
        if self.bandwidth_factor is None:
            return self._adaptive(residuals, state.rows)
        return self._fixed(residuals, state.rows)

    def _fixed(self, residuals: Residuals, rows: Array) -> Density:
        kernel, n = self.kernel, residuals.size
        # A compact kernel has corners, which take more bins to resolve.
        per_bandwidth = 24 if kernel.may_have_corners else 6
        reach = math.ceil(kernel.reach * per_bandwidth) + 4
        each = per_bandwidth / self.least_factor
        most = min(each * residuals.layout.capacity**0.7, _MOST_BINS / 2 - reach)
        bins, half = _fft_size(2 * most + 2 * reach), jnp.minimum(each * rows**0.7, most)
        factor = jnp.asarray(self.bandwidth_factor, n.dtype)
        width = factor * n**-0.2 * jnp.sqrt(n / (n - 1)) / per_bandwidth

        def axis(z: Array) -> Array:
            return clamp(z * (1 / width), -half, half) + bins // 2

        mass = residuals.histogram(axis, bins)
        # Binning has already spread each row with variance 1/3.
        narrowed = (per_bandwidth**2 - (kernel.order == 2) / (3 * kernel.spread**2)) ** 0.5
        smoothed = self._convolve(fourier.rfft(mass), bins, jnp.array(narrowed, mass.dtype))
        return Density(axis, mass, jnp.log(smoothed) - jnp.log(width))

    def _adaptive(self, residuals: Residuals, rows: Array) -> Density:
        unit = _FACTOR / _BINS_PER_BANDWIDTH
        each, power = math.sqrt(_KNEE) / unit, 1 / 4 - _RATE
        most = each * residuals.layout.capacity**power
        bins = _fft_size(2 * most + 6 * _BINS_PER_BANDWIDTH)
        half = jnp.minimum(each * rows**power, most)
        width = unit * residuals.size**_RATE

        def axis(z: Array) -> Array:
            return clamp(_compress(z) * (1 / width), -half, half) + bins // 2

        mass = residuals.histogram(axis, bins)
        spectrum = fourier.rfft(mass)
        index = jnp.arange(bins, dtype=mass.dtype) - bins // 2

        spread = 0.7 * _BINS_PER_BANDWIDTH
        pilot = ProfileLikelihood()._convolve(spectrum, bins, jnp.array(spread, mass.dtype))
        variance = dot(mass, index**2) - dot(mass, index) ** 2 + spread**2
        negentropy = jnp.log(2 * math.pi * math.e * variance) / 2 + dot(pilot, jnp.log(pilot))
        share = _NARROWEST + (1 - _NARROWEST) * jnp.exp(-_SENSITIVITY * negentropy)
        bandwidth = share * _BINS_PER_BANDWIDTH / self.kernel.spread
        smoothed = self._convolve(spectrum, bins, bandwidth)
        log_density = jnp.log(smoothed) - jnp.log(width) + _log_compression(index * width)
        if not self.blur:
            return Density(axis, mass, log_density)
        root = jnp.sqrt(pilot + 0.1 / residuals.size)
        return Density(axis, mass, log_density, 4 * variance * (jnp.diff(root) ** 2).sum())

    def _convolve(self, spectrum: Array, bins: int, bandwidth: Array) -> Array:
        """Smooth a histogram, given as its Fourier transform, with a bandwidth in bins."""
        if isinstance(self.kernel, Named) and self.kernel == GAUSSIAN:
            frequency = jnp.arange(len(spectrum), dtype=bandwidth.dtype) * (2 * math.pi / bins)
            damping = jnp.exp(-((frequency * bandwidth) ** 2) / 2).astype(spectrum.dtype)
            return _positive(fourier.irfft(spectrum * damping, bins))
        kernel = self.kernel
        index = jnp.arange(bins, dtype=bandwidth.dtype)
        taps = kernel.shape(jnp.minimum(index, bins - index) / bandwidth)
        taps = taps / taps.sum()
        smoothed = fourier.irfft(spectrum * fourier.rfft(taps), bins)
        if kernel.order > 2:
            # A fourth-order estimate can be negative beside a steep edge.
            floor = 0.05 * fourier.irfft(spectrum * fourier.rfft(abs(taps)), bins)
            smoothed = jnp.maximum(smoothed, floor)
        return _positive(smoothed)
