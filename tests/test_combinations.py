"""Every cell of the manual's table of what goes with what."""

import json
import pickle
import re
import warnings

import jax
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._cli import main
from tests.designs import ROOT, from_boxcox, gaussian, mixed
from tests.optional import regressor

FORMULA = "y ~ s(x) + w + g"
DATA = mixed(1200).assign(weight=1 + np.arange(1200) % 2, cluster=np.arange(1200) % 60)
TOP = 45
REMEDIES = {
    "`scale=`": ({"scale": True}, ["--scale"]),
    '`"ml"`': ({"criterion": "ml"}, ["--criterion", "ml"]),
    "`censoring=`": ({"censoring": jt.Censoring(top=TOP)}, ["--top", str(TOP)]),
    '`"spline"`': ({"transform": "spline"}, ["--transform", "spline"]),
}


def cells():
    text = (ROOT / "docs" / "remedies.md").read_text("utf-8").partition("## What goes with what")[2]
    header, _, *rows = (
        [c.strip() for c in line.split("|")[1:-1]]
        for line in re.findall(r"^\|.*", text.partition("\n## ")[0], re.M)
    )
    assert header[1:] == list(REMEDIES)
    return {
        (name, remedy): cell
        for name, *row in rows
        for remedy, cell in zip(REMEDIES, row, strict=True)
        if cell
    }


def fitted(options, **more):
    """Whatever the options, the fit must find θ, and the true median unless it warns."""
    fit = jt.fit_formula(FORMULA, DATA, **options | more)
    errors = fit.predict(kind="median") / from_boxcox(DATA.m) - 1
    if not any("not identified" in message for message in fit.warnings):
        assert np.sqrt(np.mean(errors**2)) < 0.04  # a response's own error is 0.19
    if np.ndim(fit.theta) == 0:
        assert abs(fit.theta - 0.5) < 3 * fit.se
    return fit


def refit(**more):
    return lambda options, *_: fitted(options, **more).se


def of_fit(function):
    return lambda options, *_: function(fitted(options))


def pure(options, *_):
    X, y = DATA[["x", "w"]].to_numpy(), DATA.y.to_numpy()
    fit = jt.fit(X, y, **options)
    with jax.enable_x64(True):
        loss = jt.loss(fit.theta, X, y, mesh=MESH, **options)
    assert loss == pytest.approx(fit._record.estimate.loss, abs=1e-6)
    return loss


def weighted(options, *_):
    fit = fitted(options, weights="weight", clusters="cluster")
    return [*np.ravel(fit.se), *fit.coefficients["se"], *fit.component("x")["se"]]


def compared(options, *_):
    options = dict(options)
    lists = {
        "transforms": options.pop("transform", "boxcox"),
        "criteria": options.pop("criterion", None),
    }
    lists["criteria"] = "pl" if "scale" in options else lists["criteria"]
    return jt.compare(FORMULA, DATA, folds=2, **lists, **options)["loglik"]


def drawn(options, flags, folder, capsys):
    pytest.importorskip("matplotlib")
    fitted(options).report(folder / "fit.html")
    return (folder / "fit.html").read_text("utf-8").index("<img")


def saved(options, flags, folder, capsys):
    fit = fitted(options)
    fit.save(folder / "fit.jxt")
    for copy in (jt.load(folder / "fit.jxt"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        assert copy.check().equals(fit.check())
        np.testing.assert_array_equal(copy.predict_interval(DATA), fit.predict_interval(DATA))
    found, expected = (each.bootstrap(2, 0).thetas for each in (copy, fit))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    return found


def commanded(options, flags, folder, capsys):
    DATA.to_csv(folder / "data.csv", index=False)
    files = [str(folder / name) for name in ("data.csv", "fit.jxt")]
    assert main(["fit", files[0], FORMULA, *flags, "--json", "--save", files[1]]) == 0
    result = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(result["theta"], fitted(options).theta, atol=1e-5)
    assert main(["predict", files[1], files[0], "--interval", "0.9"]) == 0
    return [test["pvalue"] for test in result["check"]["tests"]]


def learned(options, *_):
    X = DATA[["x", "g"]]
    return regressor(**options).fit(X, DATA.y).predict(X)


def predicted(fit):
    new = DATA.head(5)
    effects = [*fit.marginal_effects(DATA), *fit.contrast("g", "a", "b", 0.5).iloc[0]]
    return [*fit.predict(new), *fit.density(new, new.y), *effects]


def two_part(options, *_):
    data = DATA.assign(y=DATA.y * (DATA.index % 8 > 0))
    fit = jt.fit_formula(FORMULA, data, zeros="w", **options)
    found = fit.average(lambda y: np.minimum(y, TOP)).iloc[0]
    assert found["estimate"] == pytest.approx(data.y.clip(upper=TOP).mean(), rel=0.01)
    assert found["se"] == pytest.approx(data.y.clip(upper=TOP).sem(), rel=0.1)
    return fit.check()["pvalue"]


MESH = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("rows",))
USES = {
    "weights, clusters and standard errors": [weighted],
    "the pairs and multiplier bootstraps": [
        of_fit(lambda fit, m=m: fit.bootstrap(3, 0, method=m).thetas)
        for m in ("pairs", "multiplier")
    ],
    "the residual bootstrap": [of_fit(lambda fit: fit.bootstrap(3, 0, method="residual").thetas)],
    "the recentred bootstrap": [of_fit(lambda fit: fit.bootstrap(3, 0, method="recentred").thetas)],
    "prediction, averages and marginal effects": [of_fit(predicted)],
    "`check` and `test_family`": [of_fit(lambda fit: [*fit.check()["pvalue"], *fit.test_family()])],
    "`test_independence`": [of_fit(lambda fit: fit.test_independence(3, 0))],
    "the profile interval": [of_fit(lambda fit: fit.confint(method="profile"))],
    "the paper's theorems": [
        of_fit(lambda fit, k=k: fit.covariance(f"theorem_4.{k}")) for k in (1, 2)
    ],
    "`ace`": [of_fit(jt.Fit.ace)],
    "`compare`": [compared],
    "plots and the report": [drawn],
    "saving and pickling": [saved],
    "the command line": [commanded],
    "scikit-learn": [learned],
    "the pure functions, also with `mesh=`": [pure],
    "`scale=`": [refit(scale=True)],
    "`zeros=`": [two_part],
    "`censoring=`": [refit(censoring=jt.Censoring(top=TOP))],
    "PL, MD, the Gaussian and your own criterion": [
        refit(criterion=c) for c in ("pl", "md", "gaussian", jt.Criterion(gaussian))
    ],
    "IV": [refit(criterion="iv")],
    "`bounds=` and `grid=`": [refit(bounds=(0.2, 1)), refit(grid=[0.25, 0.5, 0.75])],
    "given and cross-validated bandwidths": [refit(bandwidth=0.2), refit(bandwidth="cv")],
    '`bandwidth="joint"`': [refit(bandwidth="joint")],
    "another structure or smoother": [
        refit(structure="multiplicative"),
        refit(smoother=jt.MarginalIntegration()),
    ],
}


def test_the_table_has_a_row_for_every_use():
    assert list(dict.fromkeys(name for name, _ in cells())) == list(USES)
    assert set(cells().values()) == {"yes", "no"}


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "remedy"), sorted(cells(), key=lambda cell: cell[1]))
def test_each_cell_works_or_refuses_as_the_table_says(name, remedy, tmp_path, capsys):
    for use in USES[name]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jt.FitWarning)
            if cells()[name, remedy] == "no":
                with pytest.raises(jt.InputError, match=r"\. [A-Z]"):
                    use(*REMEDIES[remedy], tmp_path, capsys)
            else:
                assert np.isfinite(use(*REMEDIES[remedy], tmp_path, capsys)).all(axis=None)
