"""Fits in threads and processes that Python treats specially."""

import os
import subprocess
import sys

import pytest

import jaxtrans as jt
from jaxtrans._runtime import threads
from tests.designs import ROOT, mixed, model_1


def test_a_pool_that_python_has_closed_leaves_the_work_to_the_caller(monkeypatch):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    with threads.Pool(2) as pool:
        assert list(pool.map(abs, [-1, -2])) == [1, 2]
        assert isinstance(pool.submit(abs, "a").exception(), TypeError)


@pytest.mark.parametrize(
    "work",
    [
        lambda fit: jt.fit(*model_1(500)),
        lambda fit: fit.predict(mixed(5)),
        lambda fit: fit.bootstrap(3),
        lambda fit: fit.marginal_effects(),
        lambda fit: jt.estimate(*model_1(500)),
    ],
)
def test_work_in_a_process_other_than_jaxs_own_is_refused(work, mixed_fit, monkeypatch):
    assert threads._owner == os.getpid()
    monkeypatch.setattr(threads, "_owner", os.getppid())
    with pytest.raises(jt.InputError, match=r"forked.*spawn"):
        work(mixed_fit)


SCRIPT = """
import multiprocessing, threading
import jaxtrans as jt
from tests.designs import mixed

def fitted():
    return jt.fit_formula("y ~ s(x) + w + g", mixed(2000))

def theta():
    return fitted().theta

def predicted(fit):
    return fit.predict(mixed(5))

def in_a_fork(work, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(work, arguments).get(200)
        except jt.InputError as error:
            return "spawn" in str(error)

def late():
    threading.main_thread().join()
    print(fit.bootstrap(3, seed=0).se, jt.fit_formula("y ~ s(x) + w + g", mixed(1900)).n)
    print(len(fit.marginal_effects()), len(fit.predict_interval(mixed(5))))

print(in_a_fork(theta))
fit = fitted()
print(in_a_fork(theta), in_a_fork(predicted, fit))
threading.Thread(target=late).start()
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_fork_works_only_before_a_fit_and_a_thread_may_outlive_the_main_one(mixed_fit):
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert "Traceback" not in done.stderr
    theta, *refused, se, rows, effects, intervals = done.stdout.split()
    assert [float(theta), float(se)] == pytest.approx(
        [mixed_fit.theta, mixed_fit.bootstrap(3, seed=0).se]
    )
    assert (refused, rows, effects, intervals) == (["True", "True"], "1900", "4", "5")
