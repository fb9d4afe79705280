"""Criteria for θ, one to a module."""

from jaxtrans._core.criteria.gaussian import GaussianLikelihood
from jaxtrans._core.criteria.iv import IV, Instrumental
from jaxtrans._core.criteria.md import MD, MarginalDistance
from jaxtrans._core.criteria.ml import ML, JointLikelihood
from jaxtrans._core.criteria.pl import PL, ProfileLikelihood
from jaxtrans._core.criteria.rule import CriterionOptions, Rule
from jaxtrans._core.criteria.within import WithinUnits
from jaxtrans._core.criteria.written import Criterion, Written

__all__ = ["CRITERIA", "IV", "MD", "ML", "PL", "Criterion", "CriterionOptions", "Rule", "rule_of"]

_BUILT_IN = (
    ProfileLikelihood,
    MarginalDistance,
    GaussianLikelihood,
    Instrumental,
    JointLikelihood,
    WithinUnits,
)
CRITERIA: dict[str, type[Rule]] = {kind.name: kind for kind in _BUILT_IN}


def rule_of(settings: CriterionOptions) -> Rule:
    kinds = {kind.settings: kind for kind in CRITERIA.values()} | {Criterion: Written}
    return next(kinds[base] for base in type(settings).__mro__ if base in kinds).of(settings)
