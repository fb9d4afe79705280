"""What the programs would be on a GPU, read from their CUDA lowering."""

import functools
import math
import re

import jax
import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._api.calls import call_of
from tests.designs import jit, model_1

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
    sizes = [
        math.prod(map(int, dims.split("x")[:-1]))
        for dims in re.findall(r"tensor<((?:\d+x)+)", text)
    ]
    assert n <= max(sizes) < n * n / 20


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
