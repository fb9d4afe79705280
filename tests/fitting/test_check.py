"""`fit.check()`, its verdict and its warning."""

import re

import numpy as np
import pytest
from scipy import stats

import jaxtrans as jt
from jaxtrans._fitting.checking import view
from jaxtrans._fitting.checking.coverage import Group
from jaxtrans._fitting.checking.findings import Check, Finding
from jaxtrans._fitting.inference.intervals import chi_square_tail
from jaxtrans._output import summary
from tests.designs import INTERACTING, from_boxcox, interacting, mixed, with_zeros, workers

FORMULA = "y ~ s(x) + w + g + s(v)"


def drawn(seed, errors, n=2000):
    """`mixed` with a covariate v that m ignores. `errors` takes the data and a generator."""
    data, rng = mixed(n, seed), np.random.default_rng([seed, 4])
    data["v"] = rng.uniform(-0.5, 0.5, n)
    return data.assign(y=from_boxcox(data.m + errors(data, rng)))


def skewed(data, rng):
    return (rng.gamma(3, size=len(data)) - 3) / 3**0.5


def strongest(fit):
    return fit.check().sort_values("pvalue").iloc[0]


@pytest.mark.parametrize("df", [1, 2, 3, 8, 15])
def test_the_tail_is_the_chi_squares(df):
    for statistic in (0, 0.3, 7, 90, 3000):
        assert chi_square_tail(statistic, df) == pytest.approx(
            stats.chi2.sf(statistic, df), rel=1e-9
        )


@pytest.mark.parametrize("clustered", [False, True])
def test_in_a_true_model_the_pvalues_are_about_uniform(clustered):
    def errors(data, rng):
        if not clustered:
            return skewed(data, rng)
        data["v"] = np.repeat(rng.uniform(-0.5, 0.5, 200), 10)
        data["weight"] = rng.uniform(0.2, 2, 2000)
        return 0.7 * (np.repeat(rng.normal(size=200), 10) + rng.normal(size=2000))

    options = {"clusters": np.arange(2000) // 10, "weights": "weight"} if clustered else {}
    fits = (jt.fit_formula(FORMULA, drawn(seed, errors), **options) for seed in range(12))
    pvalues = np.concatenate([fit.check()["pvalue"] for fit in fits])
    assert len(pvalues) == 12 * 16
    assert np.mean(pvalues < 0.05) < 0.1
    assert 0.35 < np.mean(pvalues < 0.5) < 0.62


def test_a_spread_that_triples_is_measured_and_warned_of_and_a_scale_mends_it():
    data = drawn(0, lambda data, rng: 3**data.v * skewed(data, rng))
    with pytest.warns(jt.FitWarning):
        fit = jt.fit_formula(FORMULA, data)
    assert re.search(r"where v is from 0\.\d+ to 0\.\d+, .*Try scale=True", fit.warnings[0])
    found = strongest(fit)
    assert (found["check"], found["term"], found["remedy"]) == ("spread", "v", "scale=True")
    assert found["effect"] == pytest.approx(3**0.8, rel=0.15)  # between the outer fifths
    assert "This matters" in fit.summary()
    assert fit._repr_html_().index("This matters") < fit._repr_html_().index("Formula")
    mended = jt.fit_formula(FORMULA, data, scale="s(v)")
    assert "None of 15 tests finds" in mended.summary()


def test_a_slight_departure_is_found_without_a_warning():
    fit = jt.fit_formula(FORMULA, drawn(1, lambda data, rng: 1.6**data.v * rng.normal(size=2000)))
    assert strongest(fit)["pvalue"] < 1e-4
    assert "prediction intervals" not in " ".join(fit.summary().split())


def test_coverage_that_is_no_clear_failure_gets_no_line():
    verdict = Check([], Group("v is 1", 40, 0.7, is_poor=False)).verdict(is_theta_sound=True)
    assert verdict == ["There are too few rows or covariates to test the model."]


@pytest.mark.parametrize(("few", "many", "named"), [(150, 156, "a"), (3000, 4000, "b")])
def test_the_verdict_names_the_strongest_evidence(few, many, named):
    found = [
        Finding("interaction", term, 0.1, statistic, df, chi_square_tail(statistic, df), "it")
        for term, statistic, df in [("a", few, 2), ("b", many, 4)]
    ]
    assert Check(found, None).verdict(is_theta_sound=True)[0].startswith(f"{named} interact")


def test_a_change_of_shape_is_told_from_one_of_spread():
    data = drawn(2, lambda data, rng: np.where(data.g == "b", -0.7, 0.7) * skewed(data, rng))
    found = jt.fit_formula(FORMULA, data, grid=[0.5]).check().set_index(["check", "term"])
    assert found["pvalue"]["shape", "g"] < 1e-6
    assert found["effect"]["spread", "g"] < 1.2


def test_an_interaction_is_measured_and_a_term_removes_it():
    data = drawn(3, lambda data, rng: 3.6 * data.x * data.v + skewed(data, rng))
    found = strongest(jt.fit_formula(FORMULA, data))
    assert (found["term"], found["remedy"]) == ("x and v", "interactions=True")
    assert found["effect"] == pytest.approx(3.6 / 12, rel=0.3)
    assert "x and v" not in set(jt.fit_formula(FORMULA + " + I(x*v)", data).check()["term"])


@pytest.mark.filterwarnings("ignore:.*owes much")
def test_a_large_fit_is_checked_on_a_sample_of_its_rows(monkeypatch):
    monkeypatch.setattr(view, "MOST_ROWS", 1000)
    fit = jt.fit_formula(FORMULA, drawn(4, lambda data, rng: 1.6**data.v * rng.normal(size=2000)))
    assert len(fit._record.view.errors) == 1000
    assert strongest(fit)["term"] == "v"


def test_a_fit_to_few_rows_has_nothing_to_check_and_says_so():
    data = mixed(14)
    fit = jt.fit_formula("y ~ w", data, criterion="gaussian", grid=[0.5])
    assert fit.check().empty
    assert "too few rows" in fit.summary()


def test_rounding_among_equal_fitted_values_is_not_taken_for_dependence():
    data = mixed(2000)
    mean = 8 + 2 * (data.g == "a") + (data.w > 0)
    data["y"] = from_boxcox(mean + skewed(data, np.random.default_rng(4)))
    fit = jt.fit_formula("y ~ g + I(w > 0)", data)
    assert len(set(fit._record.view.covariates[-1].values)) == 6 < len(set(fit.fitted))
    assert fit.warnings == []


@pytest.mark.parametrize(
    ("remedies", "ending"),
    [(["", ""], "That is what remains"), (["", "the term a:b"], "try the term a:b.")],
)
def test_the_verdict_says_when_nothing_more_would_help(remedies, ending):
    found = [Finding("interaction", "a and b", 0.25, 99, 1, 1e-9, remedy) for remedy in remedies]
    verdict = Check(found, None).verdict(is_theta_sound=True)
    assert "by 0.25 of the errors' spread" in verdict[0]
    assert ending in verdict[-1]


def followed(formula, options, remedy):
    if remedy.startswith("the term "):
        terms, bar, effects = formula.partition("|")
        return f"{terms} + {remedy.removeprefix('the term ')} {bar}{effects}", options
    return formula, options | eval(f"dict({remedy})")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_where_pairs_cannot_be_shrunk_the_remedies_are_terms_that_keep_their_cycles():
    data = workers().assign(hour=np.arange(2000) % 23 + 0.5)
    wave = np.cos(data.hour * np.pi / 12)
    data["y"] = from_boxcox(2 * (np.sqrt(data.y) - 1) + wave * (1 + 0.5 * data.w))
    formula = "y ~ s(x) + s(hour, period=24) + s(w) | worker"
    found = jt.fit_formula(formula, data).check().set_index(["check", "term"])["remedy"]
    assert found["interaction", "hour and w"] == "the term s(hour, by=w, period=24)"
    assert set(found["spread"]) == set(found["shape"]) == {""}
    mended = jt.fit_formula(followed(formula, {}, found["interaction", "hour and w"])[0], data)
    ends = mended.predict(data.head(1).loc[[0, 0]].assign(hour=[0, 24 - 1e-9]))
    assert ends[0] == pytest.approx(ends[1], rel=1e-3)


@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"grid": [0.5]}, {"scale=True", "interactions=True"}),
        (
            {"criterion": "gaussian"},
            {"scale=True", "interactions=True", 'transform="spline", criterion="ml"'},
        ),
        (
            {"criterion": "iv"},
            {
                'transform="spline", criterion="ml"',
                "the term s(x, by=g)",
                "the term g:w",
                "the term s(x, w)",
            },
        ),
    ],
)
def test_only_options_that_go_with_the_model_are_advised(options, expected):
    fit = jt.fit_formula("y ~ s(x) + w + g", mixed(2000), **options)
    assert set(fit.check()["remedy"]) - {""} == expected


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_the_terms_of_a_logit_are_advised_whole():
    data, formula = with_zeros(2900).rename(columns={"x": "an x"}), "y ~ s(`an x`) + w + d + g"
    found = jt.fit_formula(formula, data, zeros="w + g").check().query("check == 'zeros'")
    remedies = dict(zip(found["term"], found["remedy"], strict=True))
    assert remedies["w"] == 'zeros="g + s(w)"'
    for remedy in filter(None, remedies.values()):
        assert jt.fit_formula(formula, data, **followed(formula, {}, remedy)[1]).converged


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
def test_following_the_advice_ends_within_two_rounds():
    data, rng = interacting(2000), np.random.default_rng(1)
    errors = np.where(data.g == "b", -0.7, 0.7) * 2**data.x * skewed(data, rng)
    data["y"], model, advised = from_boxcox(data.m + errors), (INTERACTING, {}), []
    for _ in range(3):
        verdict = summary.verdict(jt.fit_formula(model[0], data, **model[1])._record)
        advised.append(re.findall(r"; try (.*?)\.(?: θ̂|$)", "\n".join(verdict), re.M))
        for remedy in advised[-1]:
            model = followed(*model, remedy)
    assert "interactions=True" in advised[0]
    assert advised[2] == []
    assert "shape changes with g" in verdict[0]
    assert "That is what remains" in verdict[-1]
