import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._api import arrays
from jaxtrans._runtime.options import Options
from tests.designs import model_1

pytestmark = pytest.mark.card


def on_the_device(**changes):
    X, y = model_1(300)
    given = {"X": X, "y": y, "weights": np.ones(300), "codes": np.arange(300.0) % 3}
    for name, (rows, value) in changes.items():
        given[name][rows] = value
    X, y, weights, codes = map(jnp.asarray, given.values())
    x = jt.Covariates(X, categorical=codes, levels=(3,))
    return arrays.rows_of(x, y, weights, Options.parse({"batching": "gpu"}), transformed=True)


@pytest.mark.parametrize("changes", [{}, {"y": (7, np.nan), "weights": (7, 0)}])
def test_good_rows_are_not_fetched_from_a_card(changes, monkeypatch):
    monkeypatch.delattr(arrays, "_check_values")
    assert len(on_the_device(**changes).y) == 300


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"X": (7, np.inf)}, "X has 2 infinite values, the first at row position 7"),
        ({"X": (7, np.nan)}, "X has missing values"),
        ({"y": (7, -1)}, "y has 1 row outside the domain"),
        ({"y": (slice(None), 2)}, "y is constant"),
        ({"weights": (7, -1)}, "weights has 1 negative value"),
        ({"weights": (slice(None), 0)}, "weights has no positive value"),
        ({"codes": (7, 3)}, "whole numbers from 0"),
        ({"codes": (7, 0.5)}, "whole numbers from 0"),
    ],
)
def test_bad_rows_on_a_card_get_the_usual_message(changes, reason):
    with pytest.raises(jt.InputError, match=reason):
        on_the_device(**changes)
