"""What the joint likelihood adds to a fit: its error law, gross errors and censored rows."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np
from jax import Array

from jaxtrans._core.estimation.joint_problem import JointProblem
from jaxtrans._core.joint.gross import GrossLaw, gross_cdf, gross_density
from jaxtrans._core.model.error_law import MASSES, ErrorLaw, atoms_of
from jaxtrans._core.model.transformation import Transformation
from jaxtrans._core.results.outcome import Errors, Outcome
from jaxtrans._data.terms import Terms
from jaxtrans._errors import count
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.estimate import Estimate
from jaxtrans._fitting.warnings.influential import named_rows, response_in
from jaxtrans._prediction.predictor import Predictor
from jaxtrans._runtime.hosts import Hosts
from jaxtrans._runtime.row_passes import rowwise
from jaxtrans._runtime.runner import to_host

_MOST_GROSS, _LEAST_ROWS = 0.08, 8
_SEED = int.from_bytes(b"censored")  # a small one would repeat the stream of users' simulations
_LOWEST_PEAK, _DIP = 0.2, 0.1  # shares: of the highest density, and of a peak's
_NEGLIGIBLE = 0.002  # a share of the error law


def set_aside(outcome: Outcome) -> np.ndarray | None:
    """The rows that are more likely gross errors than not."""
    return None if outcome.errors is None else np.asarray(outcome.errors.gross) > 0.5


def drawn_errors(outcome: Outcome) -> np.ndarray | None:
    """For a censored row, a draw from the fitted law within its interval; others keep theirs."""
    if outcome.errors is None or outcome.errors.ends is None:
        return None
    errors = outcome.errors
    points, cdf, ends = map(np.asarray, (errors.points, errors.cdf, errors.ends))
    rising = np.maximum.accumulate(cdf)

    def draw(uniform: np.ndarray, ends: np.ndarray) -> np.ndarray:
        low, high = np.interp(ends, points, cdf).T
        return np.clip(np.interp(low + (high - low) * uniform, rising, points), *ends.T)

    return rowwise(draw, np.random.default_rng(_SEED).random(len(ends)), ends)


def _gross_cdf(at: Transformation, law: GrossLaw, y: Array) -> Array:
    return gross_cdf(at.family, law, at.anchor, y)


def _gross_density(at: Transformation, law: GrossLaw, y: Array) -> Array:
    return gross_density(at.family, law, at.anchor, y)


def if_gross(engine: Engine, predictor: Predictor, ends: list[np.ndarray]) -> np.ndarray:
    """The likelihood of some intervals, or of exact values, under the law of gross errors."""
    gross_law = to_host(cast(JointProblem, engine.problem).joint.gross_law)
    usual = predictor.anchor.centre
    admitted = [np.asarray(predictor.family.admits(end)) for end in ends]
    y = [np.where(inside, end, usual) for inside, end in zip(admitted, ends, strict=True)]
    low, high = (
        np.where(admitted[k], predictor.elementwise(_gross_cdf, y[k], gross_law), k) for k in (0, 1)
    )
    density = predictor.elementwise(_gross_density, y[0], gross_law) * admitted[0]
    return np.where(ends[0] == ends[1], density, high - low)


def _atoms(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if weights.min() == weights.max():
        return atoms_of(np.sort(values), weights)  # several times as fast as finding the order
    order = np.argsort(values)
    return atoms_of(values[order], weights[order])


def _atoms_among(hosts: Hosts, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    mine = [_atoms(errors, weights).tolist(), weights.sum()] if len(weights) else None
    atoms, totals = zip(*filter(None, hosts.gather(mine)), strict=True)
    if len(atoms) == 1:
        return np.array(atoms[0])
    return _atoms(np.concatenate(atoms), np.outer(totals, MASSES).ravel())


def law_of(
    errors: np.ndarray,
    weights: np.ndarray,
    terms: Terms,
    estimate: Estimate,
    hosts: Hosts,
    *,
    is_smooth: bool = False,
) -> ErrorLaw:
    scale = None
    if terms.scale is not None:
        scale = (len(terms.smooth) + len(terms.scale.groups), estimate.whole_scale_freedom)
    atoms = _atoms_among(hosts, errors, weights)
    return ErrorLaw.of(atoms, estimate.size, estimate.freedom, scale, is_smooth=is_smooth)


def error_law(engine: Engine, estimate: Estimate, errors: Errors, rescaled: float) -> ErrorLaw:
    points, cdf = np.asarray(errors.points), np.asarray(errors.cdf)
    middles, mass = rescaled * (points[1:] + points[:-1]) / 2, np.maximum(np.diff(cdf), 0)
    law = law_of(middles, mass, engine.sample.terms, estimate, engine.hosts, is_smooth=True)
    if errors.ends is None:
        return law
    bounds, ends = np.stack(engine.sample.bounds, 1), np.asarray(errors.ends)
    usable = np.isfinite(bounds) & (np.asarray(errors.gross) < 0.5)[:, None]
    extremes = engine.hosts.ends(ends[usable])
    hidden = [np.interp(extremes[0], points, cdf), 1 - np.interp(extremes[1], points, cdf)]
    # A tail is hidden only if rows are censored into it; any sample ends somewhere.
    is_open = engine.hosts.total(np.isinf(bounds).sum(0)) > 0
    least = max(_NEGLIGIBLE, 5 / estimate.size)
    low, high = (
        float(share) * bool(o and share > least) for share, o in zip(hidden, is_open, strict=True)
    )
    is_floored = ~np.asarray(engine.options.family.admits(bounds[:, 0]))
    floor = float(engine.hosts.ends(bounds[is_floored, 1])[1]) if low else None
    is_duration = getattr(engine.options.censoring, "event", None) is not None
    return dataclasses.replace(law, seen=(low, 1 - high), floor=floor, is_duration=is_duration)


def counted(estimate: Estimate, engine: Engine, outcome: Outcome, aside: np.ndarray) -> Estimate:
    """The estimate, with its counts of rows and its notes on them."""
    assert outcome.errors is not None
    sample, hosts, notes = engine.sample, engine.hosts, list(estimate.notes)
    total, names = named_rows(engine, np.flatnonzero(aside))
    name, censored = sample.terms.response.label, 0
    if total:
        notes.append(
            f"{count(total, 'row')} set aside as grossly wrong ({names}), where "
            f"{response_in(engine, aside)}. Predictions are for rows without such errors."
        )
    if sample.bounds:
        censored = int(hosts.total(int(np.not_equal(*sample.bounds).sum())))
        low, high = hosts.ends(np.concatenate([b[np.isfinite(b)] for b in sample.bounds]))
        below, above = hosts.total([int(np.isinf(b).sum()) for b in sample.bounds]) > 0
        beyond = [f"below {low:g}"] * int(below) + [f"above {high:g}"] * int(above)
        unknown = (
            f" Nothing was seen {' or '.join(beyond)}: there they assume that Λ keeps its form and "
            "the errors their law, which the data cannot check."
        )
        notes.append(
            f"Predictions are for the true {name}, not the recorded one." + unknown * bool(beyond)
        )
    share = float(outcome.errors.gross_share)
    return dataclasses.replace(
        estimate, notes=notes, gross_share=share, n_set_aside=total, n_censored=censored
    )


def _modes(errors: Errors) -> int:
    """The peaks of the density that are not far out, with a clear dip between any two."""
    density = np.diff(errors.cdf) / np.diff(errors.points)
    modes, is_rising, extreme = 0, True, 0.0
    for value in np.maximum(density, _LOWEST_PEAK * density.max()).tolist():
        if value > extreme if is_rising else value < extreme:
            extreme = value
        elif min(value, extreme) < (1 - _DIP) * max(value, extreme):
            modes, is_rising, extreme = modes + is_rising, not is_rising, value
    return modes


def doubts(estimate: Estimate, errors: Errors) -> Iterator[str]:
    if (modes := _modes(errors)) > 2:
        yield (
            f"The fitted error density has {modes} peaks. Unless the errors truly have them, it "
            "has followed noise, and the standard errors are unreliable. Compare with "
            "criterion=jt.ML(stiffness=4)."
        )
    if estimate.n_set_aside > max(_MOST_GROSS * estimate.n, 3):
        yield (
            f"{estimate.n_set_aside / estimate.n:.0%} of the rows were set aside as gross errors, "
            "which is more than a few mistakes. The model may miss a group or a cap; look at "
            "fit.set_aside."
        )
    if estimate.size < _LEAST_ROWS * estimate.freedom:
        yield (
            f"There are only {estimate.size / estimate.freedom:.1f} rows to a coefficient, so the "
            "joint likelihood can bend the error law around rows that it fits too closely, and θ̂ "
            "and its interval are unreliable. Use fewer terms or levels."
        )
