"""Regression smoothers, one to a module, and the parts that they share."""

from jaxtrans._core.smoothers.backfitting import Backfit
from jaxtrans._core.smoothers.base import Smoothing
from jaxtrans._core.smoothers.marginal_integration import Integration

SMOOTHERS: dict[str, type[Smoothing]] = {kind.name: kind for kind in (Backfit, Integration)}
