import jax
import numpy as np
import pytest

import jaxtrans as jt
from tests.designs import mixed, model_1

CONTEXTS = {
    "disable_jit": jax.disable_jit,
    "transfer_guard": lambda: jax.transfer_guard("disallow"),
    "strict promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "debug_nans": lambda: jax.debug_nans(True),
}


def results():
    data = mixed(2000)
    fit = jt.fit_formula("y ~ s(x) + w + g", data)
    return [
        fit.theta,
        *fit.coefficients.se,
        *fit.predict(data[:2]),
        *fit.bootstrap(3, seed=0).thetas,
        *jax.device_get(fit.transform(fit.theta, data.y[:2].to_numpy())),
        jax.device_get(jt.loss(0.5, *model_1(100), criterion="gaussian")),
    ]


@pytest.mark.parametrize("name", CONTEXTS)
def test_the_callers_debugging_aids_change_nothing(name):
    with CONTEXTS[name]():
        found = results()
    np.testing.assert_array_equal(found, results())
