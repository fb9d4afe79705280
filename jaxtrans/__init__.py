"""Semiparametric transformation models, Λ_θ(Y) = m(X) + ε, in JAX."""

from jaxtrans._runtime import sources as _sources  # noqa: F401 (before any other module is read)

# isort: split
from jaxtrans._api.comparison import compare
from jaxtrans._api.fitting import fit, fit_formula
from jaxtrans._api.loading import load
from jaxtrans._api.pure import estimate, loss, profile, score, smooth
from jaxtrans._api.result import Fit
from jaxtrans._api.result import _unpickle_fit as _unpickle_fit
from jaxtrans._api.uncertainty import bootstrap, influence, standard_error
from jaxtrans._core.censoring import Censoring
from jaxtrans._core.criteria import IV, MD, ML, PL, Criterion
from jaxtrans._core.design import Covariates
from jaxtrans._core.smoothers.backfitting import Backfitting
from jaxtrans._core.smoothers.delegated import Smoother
from jaxtrans._core.smoothers.marginal_integration import MarginalIntegration
from jaxtrans._core.structures import Structure
from jaxtrans._core.transforms.exported import Transform
from jaxtrans._errors import FitWarning, InputError
from jaxtrans._version import __version__

__all__ = [
    "IV",
    "MD",
    "ML",
    "PL",
    "Backfitting",
    "Censoring",
    "Covariates",
    "Criterion",
    "Fit",
    "FitWarning",
    "InputError",
    "MarginalIntegration",
    "Smoother",
    "Structure",
    "Transform",
    "__version__",
    "bootstrap",
    "compare",
    "estimate",
    "fit",
    "fit_formula",
    "influence",
    "load",
    "loss",
    "profile",
    "score",
    "smooth",
    "standard_error",
]
