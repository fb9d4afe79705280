"""The regression at θ by likelihood: with a scale, or with a fitted error law."""

from collections.abc import Callable
from typing import ClassVar, Self, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxtrans._core.criteria.rule import Point, loss_at
from jaxtrans._core.design.placement import Design
from jaxtrans._core.estimation import joint_search
from jaxtrans._core.estimation.problem import Problem
from jaxtrans._core.joint import fitted, influence, newton, state
from jaxtrans._core.joint.newton import Minimum
from jaxtrans._core.joint.state import Joint
from jaxtrans._core.results.outcome import Outcome
from jaxtrans._core.results.sandwich import Clusters
from jaxtrans._core.search.minimise import Search, Solution
from jaxtrans._core.smoothers.binned import Regression
from jaxtrans._core.transforms.response import Response
from jaxtrans._jax.trees import record


@record
class JointProblem(Problem):
    """Its `linear` gives only the starts. What a `Solution` knows is a `Minimum`."""

    joint: Joint

    starts_warm: ClassVar[bool] = True

    @property
    def designs(self) -> list[Design]:
        return self.joint.model.designs

    def least_squares(self, z: Array) -> Regression:
        """New weights leave `linear` as it was."""
        return self.replace(linear=self.fresh_linear_map()).regress(z)

    def _minimum(self, theta: Array, known: object = None) -> tuple[Array, Minimum]:
        """The parameters at θ, with their derivatives."""
        found = self.joint.settle(theta) if known is None else cast(Minimum, known)
        return newton.implicit(self.joint.model, found, state.point(theta)), found

    def point(self, theta: Array) -> Point:
        return state.point_at(self.joint.model, self._minimum(theta)[0])

    def loss_of(self, x: Array, found: Minimum) -> Array:
        if self.model.rule.fits_law:
            return state.if_usable(state.likelihood_at(self.joint.model, x), found)
        return state.if_usable(loss_at(self.criterion, state.point_at(self.joint.model, x)), found)

    def loss(self, theta: Array, known: object = None) -> Array:
        return self.loss_of(*self._minimum(theta, known))

    def slope_at(self, found: Minimum, direction: Array) -> tuple[Array, Array]:
        model = self.joint.model
        if self.model.rule.fits_law:
            return state.likelihood_slope(model, found, direction)
        return self.loss_along(*state.point_and_tangent(model, found.x, found.drift, direction))

    def loss_and_slope(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        return self.slope_at(self.joint.settle(theta), direction)

    def _has_own_search(self, search: Search) -> bool:
        """If not, the plain search takes each θ afresh."""
        rule, is_default = self.model.rule, search.grid is None and search.optimizer is None
        return is_default and (rule.fits_law or (rule.is_smooth and len(self.space.low) == 1))

    def searches_in_stages(self, search: Search) -> bool:
        return self._has_own_search(search) or super().searches_in_stages(search)

    def solve(self, search: Search, *, rough: bool = False) -> Solution:
        if not self._has_own_search(search):
            found = super().solve(search, rough=rough)
            return found if rough else found._replace(known=self.joint.settle(found.theta))
        if self.joint.known is not None:
            return joint_search.resumed(self, search, rough=rough)
        if self.model.rule.fits_law:
            return joint_search.maximised(self, search)
        return joint_search.profiled(self, search)

    def whole_profile(self, search: Search) -> tuple[Array, Array]:
        return joint_search.profile_around(self, search)

    def estimate(self, search: Search) -> tuple[Array, object]:
        if not self.model.rule.fits_law or search.grid is not None:
            return super().estimate(search)
        found = JointProblem.solve(*lax.stop_gradient((self, search)))
        x = newton.implicit(self.joint.model, cast(Minimum, found.known), self.space)
        return x[: len(found.theta)] + 0 * found.theta, found.known  # NaN if the search failed

    def at(self, theta: Array, known: object = None) -> Self:
        return self.replace(joint=self.joint.at(theta, *self._minimum(theta, known)))

    def observing(self, response: Response) -> Self:
        return self.replace(response=response, joint=self.joint.observing(response))

    def thinned(self, thin: Callable[[Array], Array], rows: int) -> Self:
        few = super().thinned(thin, rows)
        return few.replace(joint=self.joint.thinned(thin, rows, few.weights.size))

    def outcome(self, theta: Array) -> Outcome:
        model, here = self.joint.model, self.joint.here
        return fitted.outcome(model, here.x, fitted.freedom_of(model, here))

    def decomposed(self, theta: Array) -> tuple[Array, Array, Array]:
        found = self.outcome(theta)
        spread = jnp.ones((), theta.dtype) if found.varying is None else found.varying.rows
        return found.fitted, spread, found.residuals / spread

    def freedom(self, theta: Array) -> Array:
        return jnp.concatenate(fitted.freedom_of(self.joint.model, self.joint.here)).sum()

    def jackknife(self, theta: Array, direction: Array) -> tuple[Array, Array]:
        model, here = self.joint.model, self.joint.here
        if not self.model.rule.fits_law:
            return influence.of_criterion(model, self.smoothed().criterion, here, direction)
        local = influence.of_likelihood(model, here, direction)
        return influence.steadied(self.joint, self.space, local)

    def covariances(
        self, theta: Array, influence: list[Array], clusters: Clusters | None
    ) -> list[Array]:
        return fitted.covariances(self.joint.model, self.joint.here, influence, clusters)

    def linearisation(self, theta: Array) -> None:
        """`at` has done it."""

    def influence_on(self, linearisation: None, gradients: list[Array]) -> tuple[Array, Array]:
        return influence.of_coefficients(self.joint.model, self.joint.here, gradients)
