"""The work as it is arranged for a GPU gives the CPU's numbers."""

import collections

import jax
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._runtime import programs
from jaxtrans._runtime.sizing import size_classes
from tests.compiling import DEVICE
from tests.designs import (
    INTERACTING,
    bent,
    interacting,
    mixed,
    model_1,
    unequal,
    with_zeros,
    workers,
)
from tests.runtime.test_reuse import EDITS, new_programs
from tests.runtime.test_sharding import finish, start

pytestmark = pytest.mark.thorough
MANY = 40_000  # more rows than a CPU's chunk


def batched_results(**options):
    def numbers(fit):
        return [fit.theta, fit.se, *fit.coefficients.se, *fit.residuals[-3:]]

    plain = jt.fit_formula("y ~ s(x) + w + g", mixed(MANY), **options)
    joint = jt.fit_formula("y ~ s(x) + w + g", unequal(4000), scale=True, **options)
    results = {"plain": numbers(plain), "joint": numbers(joint)}
    return results | {
        method: plain.bootstrap(5, seed=0, method=method).thetas.tolist()
        for method in ("pairs", "multiplier")
    }


def on_a_cpu(function, *arguments, **options):
    """Even where JAX has a card."""
    with jax.default_device(jax.devices("cpu")[0]):
        return function(*arguments, batching="cpu", **options)


@pytest.fixture(scope="module")
def expected():
    return on_a_cpu(batched_results)


def assert_same(found, expected):
    for name, values in found.items():
        # A joint fit's Newton steps stop sooner than the plain search does.
        tolerance = 1e-5 if name == "joint" else 1e-6
        np.testing.assert_allclose(values, expected[name], tolerance, err_msg=name)


@pytest.mark.card
def test_on_one_device(expected):
    assert_same(batched_results(batching="gpu"), expected)


MODELS = {
    "MD": ("y ~ s(x) + w + g", mixed(2000), {"criterion": "md"}),
    "a spline and a cap": (
        "y ~ s(x) + w + g",
        bent(2000),
        {"transform": "spline", "censoring": jt.Censoring(top=150)},
    ),
    "zeros": ("y ~ s(x) + w + d + g", with_zeros(2000), {"zeros": True, "clusters": "cluster"}),
    "a panel": ("y ~ s(x) + w | worker + firm", workers(), {}),
    "interactions": (INTERACTING, interacting(2000), {"interactions": True}),
}


@pytest.mark.card
@pytest.mark.filterwarnings("ignore::jaxtrans.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model_agrees_to_a_thousandth_of_an_error(name):
    formula, data, given = MODELS[name]

    def estimates_and_errors(**options):
        fit = jt.fit_formula(formula, data, **given, **options)
        tables = [fit.coefficients, fit.contrast("x", -0.3, 0.3, of=0.5)]
        own = [[fit.theta, fit.se]] if np.ndim(fit.theta) == 0 else []
        return np.vstack([*own, *(table[["estimate", "se"]] for table in tables)])

    expected = on_a_cpu(estimates_and_errors)
    gaps = (estimates_and_errors(batching="gpu") - expected) / expected[:, 1:]
    assert abs(gaps).max() < 1e-3


def test_a_large_bootstrap_without_padding_draws_the_same_resamples():
    def thetas(**options):
        fit = jt.fit_formula("y ~ s(x) + w + g", mixed(37_000), **options)
        return fit.bootstrap(41, seed=0, progress=False).thetas

    expected = on_a_cpu(thetas)
    np.testing.assert_allclose(thetas(batching="gpu"), expected, atol=1e-3 * expected.std())


def test_on_several_devices(expected):
    found = finish(start("batching"))[0][0]
    assert_same(found, expected | {"shared resamples": expected["pairs"]})


@pytest.mark.card
def test_a_screened_search_in_several_chunks_and_in_single_precision():
    X, y = model_1(150_000, skewed=True)
    fit = on_a_cpu(jt.fit, X, y)
    with jax.enable_x64(True):
        assert jt.estimate(X, y, batching="gpu", memory=2**25) == pytest.approx(fit.theta, abs=1e-6)
    single = jt.estimate(X, y, batching="gpu")
    assert single.dtype == np.float32
    assert abs(single - fit.theta) < fit.se / 20


@pytest.mark.usefixtures("no_jax_cache")
@pytest.mark.card
def test_edits_compile_nothing_and_another_process_would_load_the_programs(monkeypatch):
    monkeypatch.setattr(size_classes, "_used", collections.defaultdict(set))
    # Those in memory may have come from JAX's cache, and so be missing from the disk.
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    rng = np.random.default_rng(1)
    extra = {"u": rng.normal(size=MANY), "v": rng.gamma(2, size=MANY), "h": np.arange(MANY) % 12}
    data = mixed(MANY).assign(**extra)

    def use(formula):
        fit = jt.fit_formula(formula, data, batching="gpu")
        fit.summary()
        return fit.theta

    first = use(EDITS[0])
    with new_programs() as names:
        assert len(set(map(use, EDITS))) == len(EDITS)
        assert names == []
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setattr(programs, "_compile", None)
    # A card adds in no fixed order.
    assert use(EDITS[0]) == pytest.approx(first, rel=0, abs=1e-9 if DEVICE == "gpu" else 0)
