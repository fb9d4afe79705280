import numpy as np
import pytest
from scipy import stats

import jaxtrans as jt
from jaxtrans._api.fit_functions import array_sample
from jaxtrans._core.inference.resampling import Replicate
from jaxtrans._fitting.engine import Engine
from jaxtrans._fitting.inference import batches
from jaxtrans._runtime.options import Options
from tests.designs import from_boxcox, mixed, model_1, regression

X, Y = model_1(500)


@pytest.mark.parametrize("criterion", ["pl", "md"])
def test_influence_is_the_change_from_leaving_a_row_out(criterion):
    fit = jt.fit(X, Y, criterion=criterion)
    moves = [
        fit.theta - jt.fit(np.delete(X, i, 0), np.delete(Y, i), criterion=criterion).theta
        for i in range(40)
    ]
    assert np.corrcoef(fit.influence[:40], moves)[0, 1] > 0.95
    assert np.polyfit(fit.influence[:40], moves, 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("criterion", "methods"),
    [
        pytest.param("pl", ["curvature", "theorem_4.1"], marks=pytest.mark.thorough),
        pytest.param("md", ["theorem_4.2"], marks=pytest.mark.thorough),
    ],
)
def test_standard_errors_match_the_sampling_spread_with_normal_errors(criterion, methods):
    fits = [jt.fit(*model_1(500, seed), criterion=criterion) for seed in range(60)]
    spread = np.std([fit.theta for fit in fits])
    assert np.median([fit.se for fit in fits]) == pytest.approx(
        spread, rel=0.28
    )  # 3 × its own error
    for method in methods:
        errors = [np.sqrt(fit.covariance(method)) for fit in fits[:15]]
        assert np.median(errors) == pytest.approx(spread, rel=0.28)


def test_the_profile_interval_ends_at_the_chi_squared_cut(plain_fit):
    engine = plain_fit._record.engine
    rises = [
        engine.loss(end) - engine.loss(plain_fit.theta) for end in plain_fit.confint(0.9, "profile")
    ]
    np.testing.assert_allclose(2 * 500 * np.array(rises), stats.chi2.ppf(0.9, 1), 1e-6)


def test_the_test_of_theta_agrees_with_the_interval_and_the_summary(plain_fit):
    for end in plain_fit.confint(0.9):
        assert plain_fit.test_theta(end).pvalue == pytest.approx(0.1)
    summary = plain_fit.summary()
    assert "Test of log" in summary
    assert "Test of no transformation" in summary
    assert 0.17 < plain_fit.theta < 5 / 12
    assert "0.333 (cube root)" in summary


def test_a_method_that_does_not_apply_is_refused(plain_fit):
    with pytest.raises(jt.InputError, match="about MD"):
        plain_fit.confint(method="theorem_4.2")
    with pytest.raises(jt.InputError, match="between 0 and 1"):
        plain_fit.confint(95)


@pytest.mark.filterwarnings("ignore:The errors depend")  # as they seem to, if copies count as rows
@pytest.mark.filterwarnings("ignore:.*owes much")  # likewise
@pytest.mark.thorough
def test_clusters_of_copies_carry_no_more_information_than_one_row_each():
    data = mixed(500).loc[np.arange(2000) // 4].reset_index(names="id")
    naive, clustered = (
        jt.fit_formula("y ~ s(x) + w + g", data, clusters=c, criterion="md") for c in (None, "id")
    )
    assert clustered.se == pytest.approx(2 * naive.se, rel=0.01)
    np.testing.assert_allclose(clustered.coefficients.se, 2 * naive.coefficients.se, 0.01)
    assert clustered.bootstrap(60, seed=0).se == pytest.approx(clustered.se, rel=0.3)
    with pytest.raises(jt.InputError, match="cluster"):
        clustered.test_independence()


def test_coefficients_and_bands_cover_the_truth_at_the_reference_response(mixed_fit):
    unit, table = mixed_fit.reference**0.5, mixed_fit.coefficients
    assert list(table.index) == ["g[b]", "g[c]", "w"]
    assert (abs(table.estimate - unit * np.array([1, -1, 0.5])) < 3 * table.se).all()
    np.testing.assert_allclose(table.se / unit, np.sqrt(np.array([6, 6, 1]) / 2000), rtol=0.1)
    band = mixed_fit.component("x", 0.997)
    truth = unit * 2 * (np.sin(np.pi * band.index) - np.sin(np.pi * mixed(2000).x).mean())
    assert ((band.simultaneous_lower < truth) & (truth < band.simultaneous_upper)).all()
    assert (band.simultaneous_upper > band.upper).all()


@pytest.mark.parametrize(
    ("criterion", "method"),
    [
        ("pl", None),
        pytest.param("pl", "recentred", marks=pytest.mark.thorough),
        ("pl", "residual"),
        pytest.param("md", None, marks=pytest.mark.thorough),
    ],
)
def test_each_bootstrap_agrees_with_the_jackknife(criterion, method):
    fit = jt.fit(X, Y, criterion=criterion)
    boot = fit.bootstrap(150, seed=1, method=method)
    assert (boot.thetas.shape, boot.n_failed) == ((150,), 0)
    assert boot.se == pytest.approx(fit.se, rel=0.3)
    assert boot.thetas.mean() == pytest.approx(fit.theta, abs=0.5 * fit.se)
    lower, upper = boot.confint(0.9, "percentile")
    assert np.mean((lower < boot.thetas) & (boot.thetas < upper)) == pytest.approx(0.9, abs=0.015)
    np.testing.assert_allclose(
        boot.confint(0.9, "basic"), [2 * fit.theta - upper, 2 * fit.theta - lower]
    )


def test_a_seed_fixes_the_resamples_whatever_the_batch(plain_fit, capsys):
    thetas = plain_fit.bootstrap(150, seed=1).thetas
    np.testing.assert_allclose(
        plain_fit.bootstrap(7, seed=1, batch_size=1, progress=True).thetas, thetas[:7], atol=1e-8
    )
    assert "/7" in capsys.readouterr().err
    assert not np.isin(plain_fit.bootstrap(150, seed=2).thetas, thetas).any()
    assert not capsys.readouterr().err


def test_the_batch_follows_the_memory_budget_and_not_the_number_of_resamples():
    choices = [Options.parse({"batching": "gpu", "memory": memory}) for memory in (2**23, 2**26)]
    sample, _ = array_sample(X, Y, None, None, choices[0])
    lanes = [batches.batch_sizes(Engine(sample, o, "tight"), 10**6, None)[0] for o in choices]
    assert 1 < lanes[0] < lanes[1] < 100


def test_a_failed_resample_is_counted_and_spoils_no_other(plain_fit, monkeypatch):
    good, real = plain_fit.bootstrap(150, seed=1).thetas, batches.replicates

    def failing(*arguments):
        theta, loss, converged, _ = real(*arguments)
        theta[3], converged[5] = np.nan, False
        return Replicate(theta, loss, converged)

    monkeypatch.setattr(batches, "replicates", failing)
    with pytest.warns(jt.FitWarning, match="2 of 150"):
        boot = plain_fit.bootstrap(150, seed=1)
    assert boot.n_failed == 2
    np.testing.assert_array_equal(boot.thetas, np.delete(good, [3, 5]))


def test_an_interrupt_abandons_the_remaining_batches():
    started = []

    def launch(start):
        started.append(start)
        if start == 2:
            raise KeyboardInterrupt
        return np.linalg.svd(np.ones((150, 150)))

    with pytest.raises(KeyboardInterrupt):
        batches._in_batches(launch, 5000, 1, 1, False)
    assert len(started) < 5000


@pytest.mark.thorough
def test_independence_is_rejected_only_when_no_theta_gives_it():
    pvalues = [jt.fit(*model_1(500, seed)).test_independence(19, seed).pvalue for seed in range(12)]
    assert np.mean(pvalues) == pytest.approx(0.525, abs=0.25)  # uniform, to three standard errors
    e = np.random.default_rng(0).normal(size=500).clip(-3, 3)
    mean = regression(X * [0, 1])
    fit = jt.fit(X, from_boxcox(mean + (1 + X[:, 0]) * e))
    assert fit.test_independence(99, seed=0).pvalue == 0.01
