"""Regression smoothers, one to a module, and the parts that they share."""

from jaxtrans._core.smoothers.backfitting import Backfit
from jaxtrans._core.smoothers.delegated import Delegated, Delegation
from jaxtrans._core.smoothers.marginal_integration import Integration
from jaxtrans._core.smoothers.smoothing import SmootherOptions, Smoothing

SMOOTHERS: dict[str, type[Smoothing]] = {kind.name: kind for kind in (Backfit, Integration)}


def smoothing_of(settings: SmootherOptions) -> type[Smoothing]:
    kinds = {kind.settings: kind for kind in SMOOTHERS.values()} | {Delegation: Delegated}
    return next(kinds[base] for base in type(settings).__mro__ if base in kinds)
