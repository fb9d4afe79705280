"""What the programs would be on a GPU, read from their CUDA lowering."""

import dataclasses
import functools
import math
import re

import jax
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._api.calls import call_of
from jaxtrans._core.transforms.spline import PIECES, Spline
from jaxtrans._runtime import programs
from tests.designs import jit, mixed, model_1

N = 40_000
THETAS = np.linspace(-1, 2, 33)


def prepared(X, y, **options):
    call = call_of(X, y, None, options)
    return call.problem(), call.search


def fit(X, y, **options):
    problem, search = prepared(X, y, **options)
    found = problem.solve(search)
    theta, problem = found.theta, problem.at(found.theta, found.known)
    return problem.outcome(theta), problem.jackknife(theta, theta)


def resamples(X, y, **options):
    return [jt.bootstrap(jax.random.key(0), X, y, 8, m, **options) for m in ("pairs", "multiplier")]


def by_level(X, y, **options):
    codes, kinds = (
        (X[:, 1] > 0).astype(np.int32),
        {"by": (("categorical", 0), None), "periods": (None, 1)},
    )
    return jt.loss(0.5, jt.Covariates(X, categorical=codes, levels=(2,), **kinds), y, **options)


def crowded_updates(text):
    """The most that any scatter of a lowered program makes into a table of under 4,096 entries."""
    found = re.findall(r'"stablehlo.scatter".*?\}\) : \((.*?)\) ->', text, re.S)
    sizes = [list(map(entries, re.findall(r"tensor<((?:\d+x)*)", types))) for types in found]
    return max((updates for table, *_, updates in sizes if table < 4096), default=0)


def entries(dimensions):
    return math.prod(map(int, dimensions.split("x")[:-1]))


PROGRAMS = {
    "curves by level and a cycle": by_level,
    "profile": functools.partial(jt.profile, THETAS),
    "gradient": lambda X, y, **options: jax.grad(lambda y: jt.estimate(X, y, **options))(y),
    "fit": fit,
    "bootstrap": resamples,
}


@pytest.mark.parametrize(
    ("name", "n", "options"),
    [(name, N, {}) for name in PROGRAMS]
    + [
        ("profile", 200_000, {"criterion": "md"}),
        ("fit", N, {"criterion": "md"}),
        ("profile", N, {"criterion": jt.MD("empirical")}),
        pytest.param("fit", N, {"scale": True}, marks=pytest.mark.thorough),
        pytest.param(
            "fit",
            N,
            {"transform": "spline", "censoring": jt.Censoring(top=30)},
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_cuda_programs_stay_on_the_device_at_full_precision_without_n_by_n_arrays(name, n, options):
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(n, 2), (n,)]]
    program = jax.jit(functools.partial(PROGRAMS[name], batching="gpu", **options))
    text = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert calls
    assert not [call for call in calls if "callback" in call or "lapack" in call]
    products = [
        line
        for line in text.splitlines()
        if re.search(r"stablehlo\.(dot_general|convolution)", line)
    ]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert n <= max(map(entries, re.findall(r"tensor<((?:\d+x)+)", text))) < n * n / 20
    assert crowded_updates(text) < n / 2


def test_a_splines_gradient_is_not_crowded_on_a_gpu_and_is_the_cpus():
    def gradient(y, batching):
        layout = call_of(y, y, None, {"batching": batching}).plan.layout
        spline = Spline().placed(layout, layout.split(y), layout.split(y / y / len(y)))
        return jax.grad(lambda theta: spline.value(theta, y).sum())(np.linspace(0, 1, PIECES))

    y = model_1(2000)[1]
    on_gpu, on_cpu = (jit(functools.partial(gradient, batching=b)).lower(y) for b in ("gpu", "cpu"))
    assert crowded_updates(on_gpu.as_text()) < len(y) / 2 < crowded_updates(on_cpu.as_text())
    np.testing.assert_allclose(on_gpu.compile()(y), on_cpu.compile()(y), 1e-9)


@pytest.mark.parametrize(("batching", "is_crowded"), [("gpu", False), ("cpu", True)])
def test_a_predictions_gradient_adds_its_rows_as_the_device_needs(
    batching, is_crowded, mixed_fit, monkeypatch
):
    texts = []

    def lowering(stage, args, static, target):
        texts.append(jax.jit(stage.function).lower(*args).as_text())
        return call(stage, args, static, target)

    record, call = mixed_fit._record, programs.call
    x, factors = record.rows.sample.x, mixed(2000).w.to_numpy()
    units = np.eye(record.predictor.size)
    each = (dataclasses.replace(record.predictor, coefficients=unit) for unit in units)
    expected = [factors @ predictor.regression(x, len(factors)) for predictor in each]
    monkeypatch.setattr(programs, "call", lowering)
    found = dataclasses.replace(record.predictor, batching=batching).gradient(x, factors)
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert (crowded_updates(texts[0]) >= 1024) == is_crowded


def test_a_program_does_not_grow_with_its_chunks_or_its_terms():
    def lines(n, d):
        arguments = [jax.ShapeDtypeStruct(shape, float) for shape in [(n, d), (n,)]]
        program = jax.jit(functools.partial(fit, criterion="md", memory=2**20))
        return program.lower(*arguments).as_text().count("\n")

    assert lines(9000, 12) < 1.02 * lines(3000, 6)


def test_gpu_batching_gives_the_cpus_numbers():
    X, y = model_1(300)
    np.testing.assert_allclose(
        jt.profile(THETAS, X, y, batching="gpu", memory=2**21), jt.profile(THETAS, X, y), 1e-10
    )


def test_one_setting_bounds_the_working_memory_whatever_the_grid():
    arguments, budget = (
        [jax.ShapeDtypeStruct(shape, float) for shape in [(20_000, 2), (20_000,)]],
        2**25,
    )
    program = jit(
        functools.partial(jt.profile, np.linspace(-1, 2, 2000), batching="gpu", memory=budget)
    )
    compiled = program.lower(*arguments).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < budget
