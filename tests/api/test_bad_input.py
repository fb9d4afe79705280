import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from tests.designs import from_boxcox, mixed, model_1

X, Y = model_1(500)
DATA = mixed(2000)


def changed(values, rows, new):
    values = np.array(values)
    values[rows] = new
    return values


ERRORS = {
    r"y has 3 rows outside.*y > 0.*yeo_johnson": lambda: jt.fit(X, changed(Y, [1, 2, 3], 0)),
    "y is constant": lambda: jt.fit(X[:400], np.full(400, 3.0)),
    "x2 has 1 infinite value": lambda: jt.fit(changed(X, (4, 1), np.inf), Y),
    "y has 1 infinite value": lambda: jt.fit(X, changed(Y, 4, np.inf)),
    "x1 is empty": lambda: jt.fit(changed(X, (slice(None), 0), np.nan), Y),
    "g is empty": lambda: jt.fit_formula("y ~ s(x) + g", DATA.assign(g=None)),
    "y has 499 rows but X has 500": lambda: jt.fit(X, Y[1:]),
    "weights has 3 rows": lambda: jt.fit(X, Y, weights=[1, 2, 3]),
    "in another order": lambda: jt.fit(DATA[["x"]], DATA.y.sort_values()),
    "Too few rows.*5 rows": lambda: jt.fit(X[:5], Y[:5]),
    "Too few rows.*0 rows": lambda: jt.fit(X[:0], Y[:0]),
    "weights has 1 negative value": lambda: jt.fit(X, Y, weights=changed(Y, 0, -1)),
    "worth 1.0 rows": lambda: jt.fit(X, Y, weights=changed(Y, 0, 1e12)),
    "no positive value": lambda: jt.fit(X, Y, weights=0 * Y),
    "Unknown option 'criterium'.*'criterion'": lambda: jt.fit(X, Y, criterium="md"),
    "Unknown transform 'box-cox'.*'boxcox'": lambda: jt.fit(X, Y, transform="box-cox"),
    "Unknown kernel": lambda: jt.Backfitting(kernel="box"),
    "Unknown measure": lambda: jt.MD("joint"),
    "bandwidth must be positive": lambda: jt.Backfitting(bandwidth=[0.1, -1]),
    "bandwidth has 3 values": lambda: jt.fit(X, Y, bandwidth=[1, 2, 3]),
    "with jax.numpy": lambda: jt.Transform(lambda t, y: np.log(y + t), (0, 1)),
    "No θ in the search": lambda: jt.estimate(
        None, Y, transform=jt.Transform(lambda t, y: -t * y, (1, 2)), criterion="gaussian"
    ),
    "degree=0": lambda: jt.Backfitting(kernel="quartic4"),
    "low < high": lambda: jt.fit(X, Y, bounds=(1, 0)),
    "has 2 parameters": lambda: jt.fit(X, Y, transform="sinh_arcsinh", bounds=(0, 1)),
    "needs θ ≥ 0": lambda: jt.fit(X, Y, transform="arcsinh", bounds=(-1, 1)),
    "grid must be": lambda: jt.fit(X, Y, grid=[]),
    "grid has 100,000,000 points.*1,000,000": lambda: jt.fit(X, Y, grid=range(10**8)),
    "thetas has 100,000,000 points": lambda: jt.profile(np.broadcast_to(0.0, 10**8), X, Y),
    "10,000 categories.*6,000 coefficients": lambda: jt.fit_formula(
        "y ~ x*C(k)", dict.fromkeys("xy", np.arange(200_000)) | {"k": np.arange(200_000) % 10_000}
    ),
    "5 columns; the limit is 4": lambda: jt.fit(
        X, Y, clusters=np.arange(5 * len(Y)).reshape(-1, 5)
    ),
    "this model has none": lambda: jt.fit(None, Y, criterion="md"),
    "no instrument": lambda: jt.fit(X[:, 0], Y, criterion="iv"),
    "does not pass through a link": lambda: jt.fit(
        X, Y, smoother="marginal_integration", structure=jt.Structure.additive(jnp.exp)
    ),
    "one argument per component": lambda: jt.fit(X, Y, structure=jt.Structure(lambda a: a)),
    "limited to 100,000 rows.*linear in n": lambda: jt.fit(
        *model_1(100_001), criterion=jt.MD("empirical")
    ),
    "looks like an identifier": lambda: jt.fit_formula("y ~ C(id)", DATA.assign(id=DATA.index)),
    "w is mostly numbers.*'oops' in row 7": lambda: jt.fit_formula(
        "y ~ w", DATA.assign(w=changed(DATA.w.astype(object), 7, "oops"))
    ),
    "g must be numeric": lambda: jt.fit_formula("y ~ s(g)", DATA),
    r"log\(w\) is undefined": lambda: jt.fit_formula("y ~ log(w)", DATA),
    "Several columns are named 'x'": lambda: jt.fit(pd.concat([DATA.x, DATA.x], axis=1), DATA.y),
    "not increasing": lambda: jt.fit(
        X, Y, transform=jt.Transform(lambda t, y: jnp.sin(t * y), (0.1, 1))
    ),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(jt.InputError, match=message):
        ERRORS[message]()


WARNINGS = {
    "on a bound.*one-sided": lambda: jt.fit(X, Y, bounds=(1, 2)),
    "too flat": lambda: jt.fit(X, 2000 + Y),
    "No covariate has a detectable effect|too flat": lambda: jt.fit(X[::-1], Y),
    "only 11 distinct values": lambda: jt.fit(X, np.clip(np.round(Y / 3), 2, 12)),
    "mass at one value: 200 of 500": lambda: jt.fit(X, changed(Y, np.argsort(Y)[:200], 9.0)),
    "x2 is constant": lambda: jt.fit(changed(X, (slice(None), 1), 4), Y),
    r"s\(x2\) is collinear with s\(x1\)": lambda: jt.fit(np.c_[X[:, 1], 3 * X[:, 1] + 1], Y),
    "b has only 2 distinct values, too few for a curve": lambda: jt.fit_formula(
        "y ~ s(a) + s(b)", {"y": Y, "a": X[:, 0], "b": X[:, 1] > 0}
    ),
    "'West' and 'west'": lambda: jt.fit_formula(
        "y ~ s(x) + w + g", DATA.replace({"g": {"a": "West", "b": "west"}})
    ),
    "constant to rounding error": lambda: jt.fit(X, 1e9 / np.sqrt(np.sqrt(Y))),
    "fit the transformed response exactly": lambda: jt.fit(X, from_boxcox(5 + X.sum(1))),
}


@pytest.mark.parametrize("message", WARNINGS)
def test_a_doubtful_fit_warns_and_keeps_the_message(message):
    with pytest.warns(jt.FitWarning) as caught:
        fit = WARNINGS[message]()
    assert [str(warning.message) for warning in caught] == fit.warnings
    assert pd.Series(fit.warnings).str.contains(message).any()
    assert caught[0].filename == __file__
    assert np.isfinite([fit.theta, *fit.confint(), *fit.fitted]).all()


def test_the_shifted_family_steers_a_likelihood_to_md():
    with pytest.warns(jt.FitWarning):
        fit = jt.fit(
            X, Y, transform="shifted_boxcox", criterion="gaussian", grid=[[0.5, 0], [1, 1], [0, 2]]
        )
    assert 'criterion="md"' in fit.warnings[0]
