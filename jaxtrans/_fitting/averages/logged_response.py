"""Ratios and per cents of a response that the formula has logged, as in log(y) ~ x.

A per cent of a logarithm changes with y's units and answers no question, so these are of y itself.
"""

import jax
import jax.numpy as jnp

from jaxtrans._data.language.expressions import Variable
from jaxtrans._errors import InputError
from jaxtrans._fitting.averages.appraisal import Quantity
from jaxtrans._fitting.averages.integrals import Function
from jaxtrans._fitting.averages.measures import Expectation, Measure
from jaxtrans._runtime.context import host_settings

_ANTILOGS: dict[str, Function] = {
    "log": jnp.exp,
    "log2": jnp.exp2,
    "log10": lambda z: 10.0**z,
    "log1p": jnp.expm1,
    "asinh": jnp.sinh,
    "arcsinh": jnp.sinh,
}


def antilog_of(response: Variable) -> Function | None:
    """What undoes the response's logarithm; None if it is not one."""
    if response.outer_function in _ANTILOGS:
        return _ANTILOGS[response.outer_function]
    if response.lies_within(_ANTILOGS):
        raise InputError(
            f"{response.label} is on a log scale, where a ratio or a per cent means nothing. Write "
            "the response as one logarithm, such as log(y / x), or ask for a difference."
        )
    return None


def unlogged(measure: Measure, response: Variable) -> Measure:
    """A user's own function is left as it is, and a quantile is taken `through` the antilog."""
    if not isinstance(measure, Expectation) or measure.function is not None:
        return measure
    antilog = antilog_of(response)
    return measure if antilog is None else Expectation(antilog, is_antilog=True)


def through(antilog: Function | None, quantile: Quantity) -> Quantity:
    if antilog is None:
        return quantile
    with host_settings():
        value, slope = map(float, jax.value_and_grad(antilog)(quantile.value))
    return quantile.times(slope)._replace(value=value)
