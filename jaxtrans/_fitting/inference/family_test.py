"""A parametric family beside the spline: the test of one against the other, and their curves."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxtrans._core.criteria import ML
from jaxtrans._core.estimation.joint_problem import JointProblem
from jaxtrans._core.joint.state import profile_derivatives
from jaxtrans._core.transforms import FAMILIES, Family
from jaxtrans._core.transforms.exported import exported
from jaxtrans._core.transforms.spline import PIECES, Spline
from jaxtrans._errors import InputError, warn
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.inference import intervals
from jaxtrans._fitting.panels import choice
from jaxtrans._fitting.record import Record
from jaxtrans._jax.stages import stage
from jaxtrans._runtime import progress
from jaxtrans._runtime.context import host_settings
from jaxtrans._runtime.runner import to_host

_CONTRASTS, _STEPS = 5, 8
_POWERS = np.linspace(-2, 2, 81)


def _standardised(values: Array, reference: Array) -> Array:
    return (values - reference.mean()) / reference.std()


def nearest_power(record: Record) -> tuple[Family, float]:
    """For a spline: Box–Cox, or Yeo–Johnson unless y is positive, and its closest member."""
    spline, anchor = record.predictor.family, record.predictor.anchor
    assert isinstance(spline, Spline)
    family = FAMILIES["boxcox" if spline.domain[0] == 0 else "yeo_johnson"]

    def gap(power: Array) -> Array:
        y = spline.inner_knots()
        own = spline.value(jnp.asarray(record.estimate.theta), y)
        other = family.working(power, family.feature(y, anchor), anchor)
        return ((_standardised(own, own) - _standardised(other, other)) ** 2).sum()

    with host_settings():
        gaps = np.asarray(jax.jit(jax.vmap(gap))(_POWERS))
    return family, float(_POWERS[np.nanargmin(gaps)])


def curves(record: Record, y: np.ndarray) -> pd.DataFrame:
    """A spline with a pointwise 95% band, and the nearest power, on the scale of Λ.

    Λ's level and slope are arbitrary, so every curve has the same mean and spread at the knots.
    """
    spline, anchor, estimate = record.predictor.family, record.predictor.anchor, record.estimate
    assert isinstance(spline, Spline)
    family, power = nearest_power(record)

    def on_scale(theta: Array) -> tuple[Array, Array, Array]:
        knots = spline.inner_knots()
        own = spline.value(theta, knots)

        def shape(theta: Array) -> Array:
            return _standardised(spline.value(theta, jnp.asarray(y)), spline.value(theta, knots))

        other = (
            family.working(jnp.array(power), family.feature(v, anchor), anchor)
            for v in (jnp.asarray(y), knots)
        )
        both = own.mean() + own.std() * jnp.stack([shape(theta), _standardised(*other)])
        return both[0], both[1], own.std() * jax.jacfwd(shape)(theta)

    with host_settings():
        curve, other, jacobian = map(np.asarray, jax.jit(on_scale)(estimate.theta))
    variance = np.maximum((jacobian @ estimate.covariance * jacobian).sum(1), 0)
    half = intervals.critical_value(0.95, estimate.n_clusters) * np.sqrt(variance)
    columns = {"spline": curve, "lower": curve - half, "upper": curve + half}
    return pd.DataFrame(columns | {f"{family.name}, θ = {power:.2f}": other}, y)


@stage
def _as_spline(spline: Spline, family: Family, theta: Array) -> tuple[Array, Array]:
    """The spline's powers that follow a family at θ, and their Jacobian."""

    def powers(theta: Array) -> Array:
        return spline.powers_of(family, family.member(theta))

    return powers(theta), jax.jacfwd(powers)(theta)


def _spline_engine(record: Record) -> Engine:
    engine = record.engine
    if record.terms.absorbed:
        raise InputError(
            "test_family compares likelihoods, which so many absorbed effects would bias. The test "
            "of the moments in fit.check() asks whether any member of the family fits."
        )
    if record.options.rule.is_within:
        warn(
            "test_family compares likelihoods, so with many levels it rejects too often. See "
            "fit.check()."
        )
        engine = choice.for_theta(
            record.reduction, record.informative, record.reduction.options
        ).engine
    options, spline = engine.options, record.predictor.family
    if not options.form.is_additive or not options.smoothing.backfits or engine.sample.instruments:
        raise InputError(
            "test_family compares with a spline, which needs an additive model, the default "
            "smoother and no instruments. Fit the model that way to test it."
        )
    options = dataclasses.replace(
        options if options.has_bandwidth else options.with_bandwidth(None),
        transform=exported(Spline(getattr(spline, "knots", None), stiffness=0.0)),
        criterion=options.criterion if options.rule.fits_law else ML(),
        grid=None,
        bounds=None,
        optimizer=None,
        max_steps=None,
    )
    return Engine(engine.sample, options, conditioning=engine.conditioning).prepare()


def _statistic(score: np.ndarray, sandwich: np.ndarray, information: np.ndarray) -> float:
    """Each direction takes the larger of two estimates of the score's variance.

    The sandwich alone is too small where a few rows in a tail carry a bend, and the information
    alone knows nothing of clusters.
    """
    values, vectors = np.linalg.eigh(sandwich)
    root = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1] + 1e-300))
    ratios, axes = np.linalg.eigh(root.T @ information @ root)
    return float(((score @ root @ axes) ** 2 / np.maximum(ratios, 1)).sum())


@progress.shown("testing the family")
def test_family(record: Record) -> intervals.TestResult:
    """The score test for a few smooth bends of the spline, at the family's best member."""
    family, estimate = record.predictor.family, record.estimate
    clusters = estimate.n_clusters
    if clusters is not None and clusters <= 2 * _CONTRASTS:
        raise InputError(
            f"test_family needs more than {2 * _CONTRASTS} clusters; there are {clusters}."
        )
    theta, low, high = estimate.theta, estimate.low, estimate.high
    if family.is_nonparametric:
        family, power = nearest_power(record)
        theta, low, high = np.array([power]), np.array([-4.0]), np.array([4.0])
    engine, free = _spline_engine(record), low < high
    for _ in range(_STEPS):
        found = engine.run(_as_spline, engine.problem.response.family, family, engine.theta(theta))
        powers, jacobian = np.asarray(to_host(found[0])), np.asarray(to_host(found[1]))[:, free]
        joint = cast(JointProblem, engine.settle(powers).problem).joint
        derivatives = engine.run(profile_derivatives, joint.model, joint.here)
        slope, curvature = map(np.asarray, to_host(derivatives))
        if not np.isfinite(curvature).all() or not np.isfinite(slope).all():
            raise InputError(
                f"A spline cannot follow {family.name} over the range of the data, or the joint "
                "likelihood has no maximum here. Check for gross values, or use fewer terms."
            )
        in_family = jacobian.T @ curvature @ jacobian
        inverted = intervals.invert_curvature(in_family) if free.any() else np.zeros((0, 0))
        moved, longest = theta.copy(), 0.1 * (high - low)[free]
        moved[free] -= np.clip(inverted @ jacobian.T @ slope, -longest, longest)
        moved = np.clip(moved, low, high)
        step = jacobian @ (moved - theta)[free]
        if estimate.size * abs(step @ curvature @ step) < 0.05:
            break
        theta = moved
    else:
        warn(
            f"The best member of {family.name} was not found in {_STEPS} steps, so the test is "
            'approximate. Compare the fit with one that has criterion="ml".'
        )

    orders = range(_CONTRASTS + len(inverted))
    waves = np.cos(np.pi * np.outer(np.arange(PIECES) + 0.5, orders) / PIECES)
    waves -= jacobian @ np.linalg.lstsq(jacobian, waves)[0]
    bends = np.linalg.svd(waves, full_matrices=False)[0][:, :_CONTRASTS]
    # What is left of each bend once θ has done its best to imitate it.
    bends -= jacobian @ inverted @ jacobian.T @ curvature @ bends
    variance = intervals.sandwich(engine, engine.sensitivity(powers)[1] @ bends, estimate.freedom)
    statistic = _statistic(slope @ bends, variance, bends.T @ curvature @ bends / estimate.size)
    pvalue = intervals.hotelling_pvalue(statistic, _CONTRASTS, clusters)
    return intervals.TestResult(statistic, pvalue)
