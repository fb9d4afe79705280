"""Criteria for θ, one to a module."""

from jaxtrans._core.criteria.base import Criterion, Rule
from jaxtrans._core.criteria.gaussian import GaussianLikelihood
from jaxtrans._core.criteria.iv import IV, Instrumental
from jaxtrans._core.criteria.md import MD, MarginalDistance
from jaxtrans._core.criteria.pl import PL, ProfileLikelihood

__all__ = ["CRITERIA", "IV", "MD", "PL", "Criterion", "Rule", "rule_of"]

CRITERIA: dict[str, type[Rule]] = {
    kind.name: kind
    for kind in (ProfileLikelihood, MarginalDistance, GaussianLikelihood, Instrumental)
}


def rule_of(settings: Criterion) -> Rule:
    kind = next(kind for kind in CRITERIA.values() if isinstance(settings, kind.settings))
    return kind.of(settings)
