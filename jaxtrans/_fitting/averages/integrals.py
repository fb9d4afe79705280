"""∫ g(Λ⁻¹(m + σ·e)) dF̂(e) at some nodes, and its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrans._core.model.error_law import ErrorLaw
from jaxtrans._errors import InputError, figure
from jaxtrans._prediction.conditional import Conditional
from jaxtrans._runtime.context import host_settings
from jaxtrans._runtime.sizing.size_classes import rounded_up

Function = Callable[[Any], Any]


def secants(law: ErrorLaw, values: np.ndarray) -> np.ndarray:
    """The slope in e of values at the law's atoms, over about a bandwidth to either side.

    A share or a restricted mean has a jump or a kink, where only such a slope means anything.
    """
    atoms = law.atoms
    lower = np.maximum(np.searchsorted(atoms, atoms - law.bandwidth, "right") - 1, 0)
    upper = np.minimum(np.searchsorted(atoms, atoms + law.bandwidth), len(atoms) - 1)
    with np.errstate(invalid="ignore"):
        return (values[..., upper] - values[..., lower]) / np.maximum(
            atoms[upper] - atoms[lower], 1e-300
        )


def evaluated(function: Function, y: np.ndarray) -> np.ndarray:
    """A user's function of y, which may be written for one value or for an array."""
    with host_settings():
        # JAX compiles each operation for each new length, so there are few lengths.
        given = jnp.asarray(np.pad(y.ravel(), (0, rounded_up(y.size, 4096) - y.size), "edge"))
        try:
            found = function(given)
        except (TypeError, ValueError):
            try:
                found = jax.vmap(function)(given)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"of= cannot be applied to an array of responses: {str(error).splitlines()[0]} "
                    "Write it with jax.numpy, as in lambda y: jnp.minimum(y, 60)."
                ) from error
        values = np.asarray(found, float)
    if values.shape != given.shape:
        raise InputError(
            f"of= must give one number for each response, but gave the shape {values.shape} for "
            f"{given.shape}. Write it as in lambda y: y > 500; its mean is taken for you."
        )
    values = values[: y.size]
    if not np.isfinite(values).all():
        where = y.ravel()[~np.isfinite(values)][0]
        raise InputError(
            f"of= is not finite at y = {figure(where)}, which the model can give. Bound the "
            "function there, or use a quantile."
        )
    return values.reshape(y.shape)


@dataclasses.dataclass(frozen=True)
class Integrals:
    """Each matrix has a row for each node, and a column for each of the law's atoms."""

    nodes: Conditional
    y: np.ndarray  # at which θ's effect is taken; it may be one value for all
    values: np.ndarray  # g(y)
    at_zero: float
    is_free: np.ndarray | None = None  # if g(y) is y: where no limit holds it

    @classmethod
    def of(cls, nodes: Conditional, function: Function | None) -> "Integrals":
        """Of a function, or of y itself."""
        y, is_free = nodes.responses(nodes.law.atoms)
        if function is None:
            return cls(nodes, y, y, 0.0, is_free)
        at_zero = 0.0 if nodes.positive is None else evaluated(function, np.zeros(1)).item()
        return cls(nodes, y, evaluated(function, y), at_zero)

    @classmethod
    def below(cls, nodes: Conditional, y: np.ndarray) -> "Integrals":
        """Of 1(Y ≤ y), for one positive y or one for each node."""
        errors = (nodes.predictor.working(y) - nodes.centre) / nodes.spreads
        edges = np.r_[0, np.cumsum(nodes.law.mass)]
        # The atom in which the cut falls counts in part, so that the integral is `share_below`.
        shares = (nodes.law.share_below(errors)[:, None] - edges[:-1]) / nodes.law.mass
        return cls(nodes, y[:, None], shares.clip(0, 1), 1.0)

    @functools.cached_property
    def means(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            is_merged = self.is_free is not None and self.nodes.spread is not None
            return self.nodes.mean() if is_merged else self.values @ self.nodes.law.mass

    @functools.cached_property
    def _inside(self) -> np.ndarray:
        """y, with a typical value for any at the end of Λ's domain."""
        predictor = self.nodes.predictor
        return np.where(predictor.family.admits(self.y), self.y, predictor.anchor.centre)

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """Of the values, in m."""
        if self.is_free is None:
            return secants(self.nodes.law, self.values) / self.nodes.spreads[:, None]
        return self.is_free * np.exp(-self.nodes.predictor.log_slope(self._inside))

    @functools.cached_property
    def by_centre(self) -> np.ndarray:
        return self.slopes @ self.nodes.law.mass

    @functools.cached_property
    def by_scale(self) -> np.ndarray:
        """The derivative in log σ."""
        return self.nodes.spreads * (self.slopes @ (self.nodes.law.mass * self.nodes.law.atoms))

    @functools.cached_property
    def by_theta(self) -> np.ndarray:
        """(nodes, parameters). To raise z(y) is to lower m by as much."""
        tangents = self.nodes.predictor.tangents(self._inside)
        return np.stack([-(self.slopes * moves) @ self.nodes.law.mass for moves in tangents], 1)
