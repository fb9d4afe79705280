"""Criteria for θ, one to a module."""

from jaxtrans._core.criteria.base import Criterion
from jaxtrans._core.criteria.gaussian import Gaussian
from jaxtrans._core.criteria.iv import IV
from jaxtrans._core.criteria.md import MD
from jaxtrans._core.criteria.pl import PL

__all__ = ["CRITERIA", "IV", "MD", "PL", "Criterion", "Gaussian"]

CRITERIA: dict[str, Criterion] = {kind._name: kind() for kind in (PL, MD, Gaussian, IV)}
