"""Semiparametric transformation models, Λ_θ(Y) = m(X) + ε, in JAX.

`fit_formula` and `fit` estimate θ and return a `Fit`, which has the inference, the checks, the
predictions, the effects and the plots. `compare` ranks several models, `table` sets them side by
side, and `load` opens a saved one.

`loss`, `profile`, `estimate`, `estimate_model`, `score`, `smooth`, `standard_error`, `influence`
and `bootstrap` are pure functions of arrays, which work under `jax.jit`, `jax.vmap` and `jax.grad`.
So do the methods of a `Model`.

The examples in all docstrings use these imports and these rows, for which θ is 0:

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import numpy as np
    >>> import pandas as pd
    >>> import jaxtrans as jt
    >>> rng = np.random.default_rng(0)
    >>> X, union = rng.uniform(size=(2000, 2)), rng.choice(["no", "yes"], 2000)
    >>> m = np.sin(3 * X[:, 0]) + X[:, 1] + 0.1 * (union == "yes")
    >>> y = np.exp(m + 0.2 * rng.normal(size=2000))
    >>> data = pd.DataFrame({"wage": y, "age": X[:, 0], "skill": X[:, 1], "union": union})
    >>> fit = jt.fit_formula("wage ~ s(age) + skill + union", data)
"""

from jaxtrans._runtime import sources as _sources  # noqa: F401 (before any other module is read)

# isort: split
from jaxtrans._runtime import interrupts as _interrupts

_interrupts.guard_command_imports()

# isort: split
from jaxtrans._api.comparison import compare
from jaxtrans._api.fit_functions import fit, fit_formula
from jaxtrans._api.journal import table
from jaxtrans._api.loading import load
from jaxtrans._api.model import Model
from jaxtrans._api.pure import estimate, estimate_model, loss, profile, score, smooth
from jaxtrans._api.result import Fit
from jaxtrans._api.result import _unpickle_fit as _unpickle_fit
from jaxtrans._api.uncertainty import bootstrap, influence, standard_error
from jaxtrans._core.criteria import IV, MD, ML, PL, Criterion
from jaxtrans._core.design.placement import Covariates
from jaxtrans._core.smoothers.backfitting import Backfitting
from jaxtrans._core.smoothers.delegated import Smoother
from jaxtrans._core.smoothers.marginal_integration import MarginalIntegration
from jaxtrans._core.smoothers.structures import Structure
from jaxtrans._core.transforms.censoring import Censoring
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
    "Model",
    "Smoother",
    "Structure",
    "Transform",
    "__version__",
    "bootstrap",
    "compare",
    "estimate",
    "estimate_model",
    "fit",
    "fit_formula",
    "influence",
    "load",
    "loss",
    "profile",
    "score",
    "smooth",
    "standard_error",
    "table",
]
